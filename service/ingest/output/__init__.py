"""This package writes tables out as files."""
