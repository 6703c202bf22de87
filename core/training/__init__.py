"""Training takes a history and options, and gives a model."""
