"""The feed of events, how far it has been sent, and the quotes that it has called stale."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"

_ID = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.create_table(
        "events",
        sa.Column("position", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("id", sa.BigInteger()),
        sa.Column("at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("type", sa.Text(), nullable=False),
        sa.Column("portfolio", _ID, nullable=False),
        sa.Column("policy_id", _ID),
        sa.Column("data", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("position", name="pk_events"),
        sa.UniqueConstraint("id", name="uq_events_id"),
    )
    op.create_index("ix_events_policy", "events", ["portfolio", "policy_id"])
    op.create_table(
        "stale_quotes",
        sa.Column("quote_id", _ID, nullable=False),
        sa.Column("portfolio", _ID, nullable=False),
        sa.Column("policy_id", _ID, nullable=False),
        sa.PrimaryKeyConstraint("quote_id", name="pk_stale_quotes"),
    )
    op.create_index("ix_stale_quotes_policy", "stale_quotes", ["portfolio", "policy_id"])
    op.create_table(
        "feed_marks",
        sa.Column("name", _ID, nullable=False),
        sa.Column("event_id", sa.BigInteger(), nullable=False),
        sa.Column("lease", sa.Text()),
        sa.Column("lease_until", sa.Double()),
        sa.PrimaryKeyConstraint("name", name="pk_feed_marks"),
    )
