"""Numerical tools that know nothing of insurance: arrays, a Newton solver, shards and chi-squared tests."""
