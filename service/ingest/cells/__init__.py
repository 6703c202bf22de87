"""This package turns the text of cells into ids, levels, numbers and dates."""
