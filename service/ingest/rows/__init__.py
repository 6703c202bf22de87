"""This package checks a file's rows as periods or claims, against each other and the stored history."""
