"""Describing a file that has no portfolio yet, and proposing a definition for it."""
