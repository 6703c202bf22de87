"""Checking a file's rows as periods or claims, against each other and against the stored history."""
