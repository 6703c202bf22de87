"""This package reads each kind of file into a `Source`, and any `Source` into a table of raw cells."""
