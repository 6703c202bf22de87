"""This package fits a tariff: it turns a history into cells, a design matrix and the Poisson estimate."""
