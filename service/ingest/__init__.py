"""This package reads a user's file into a checked table, and writes tables out again as files."""
