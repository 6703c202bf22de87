"""This package holds the console's pages, with one module for each subject."""
