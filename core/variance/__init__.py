"""The variance of the hidden risk: constant, power and kernel links."""
