"""The scale that a billed level belongs to, and the fields that a change set."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.add_column("periods", sa.Column("scale_version", sa.Integer(), nullable=True))
    op.add_column("periods", sa.Column("changed", sa.Text(), nullable=True))
    op.create_index("ix_audit_time", "audit", ["portfolio", "at"])
