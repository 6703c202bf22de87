"""The tariff: its terms, its design matrix, its likelihoods and the one Newton solver."""
