"""Fitting a tariff: from a history to cells, a design matrix, and the Poisson estimate."""
