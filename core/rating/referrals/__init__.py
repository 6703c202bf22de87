"""The checks that refer a quote to a person. Each has a scalar and an array form, which share its wording."""
