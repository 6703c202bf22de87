"""Activation from a date: when each activation starts, and the schedule that a portfolio's add up to."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("activations", sa.Column("start", sa.Integer(), nullable=True))
    op.add_column("portfolios", sa.Column("schedule", sa.Text(), nullable=True))
