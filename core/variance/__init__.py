"""The variance links, which say how the variance of the hidden risk depends on the prior frequency."""
