"""Diagnostics describe how well a model fits the history that it was trained on."""
