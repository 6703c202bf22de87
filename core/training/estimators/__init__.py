"""The estimators, which fit the tariff together with the variance of the hidden risk."""
