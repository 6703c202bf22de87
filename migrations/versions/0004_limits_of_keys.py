"""A key may be limited to portfolios, expire, and be denied operations. Stored keys get no limit."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("api_keys", sa.Column("portfolios", sa.JSON()))
    op.add_column("api_keys", sa.Column("expires_at", sa.DateTime(timezone=True)))
    op.add_column("api_keys", sa.Column("deny", sa.JSON(), nullable=False, server_default="[]"))
