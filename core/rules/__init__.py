"""What a contract does to a coefficient: which claims count, windows, balance, limits, bounds and scales."""
