"""The kept totals of each portfolio's history. The service counts them when it finds none."""

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"

_ID = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.create_table(
        "totals",
        sa.Column("portfolio_id", sa.Integer(), nullable=False),
        sa.Column("name", _ID, nullable=False),
        sa.Column("key", _ID, nullable=False),
        sa.Column("count", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("portfolio_id", "name", "key", name="pk_totals"),
        sqlite_with_rowid=False,
    )
