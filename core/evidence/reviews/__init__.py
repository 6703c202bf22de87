"""A review says what customers would pay under a proposed model."""
