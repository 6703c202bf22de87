"""This package describes a file that has no portfolio yet, and proposes a definition for it."""
