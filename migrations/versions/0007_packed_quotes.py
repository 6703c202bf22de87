"""Recorded quotes are stored compressed. Those that are there stay plain JSON."""

from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    if op.get_bind().dialect.name == "postgresql":  # SQLite's columns of text take bytes as they are
        names = "answer", "inputs", "renewal_row"
        changes = (f"ALTER {name} TYPE bytea USING convert_to({name}, 'UTF8')" for name in names)
        op.execute(f"ALTER TABLE quotes {', '.join(changes)}")
