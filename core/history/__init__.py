"""A portfolio's past: what its columns mean, its periods and claims, and the calendar of its renewals."""
