"""The checks that refer a quote to a person."""
