"""What a contract does to a coefficient: bounds, the rounding of a premium, and commercial scales."""
