"""Designs a scale of steps from a book's history, and fits the tariff that goes with it."""
