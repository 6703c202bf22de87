"""Alembic migrations. A released one is never edited."""

# `import bonusmalus` looks for its name in this file, to tell this package from another of the same name.
