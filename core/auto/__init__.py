"""`auto`: training options chosen by validation within the training periods."""
