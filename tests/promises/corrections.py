"""The answers of release 1 that were wrong, and so are no longer given.

Each entry has a pattern for `/CASE/QUESTION/place/in/the/answer`, and the reason. It excuses another value
there, never a missing one. Keep a pattern as narrow as the fault, and name the test that holds the right
value.
"""

CORRECTIONS: dict[str, str] = {}
