"""A numbered portfolio keeps its latest imported period. Stored ones get their last with exposure."""

import datetime as dt
import json

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"

_FILL = sa.text(
    "UPDATE portfolios SET latest_period = (SELECT max(period) FROM periods"
    " WHERE portfolio_id = :id AND exposure > 0 AND period <= :next_year) WHERE id = :id"
)


def upgrade() -> None:
    op.add_column("portfolios", sa.Column("latest_period", sa.BigInteger))
    connection = op.get_bind()
    for number, definition in connection.execute(sa.text("SELECT id, definition FROM portfolios")).all():
        if not json.loads(definition)["columns"].get("start"):
            connection.execute(_FILL, {"id": number, "next_year": dt.date.today().year + 1})
