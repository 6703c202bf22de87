"""This package says what each of the console's charts shows, and draws it."""
