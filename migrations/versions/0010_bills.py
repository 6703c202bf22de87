"""Quotes can be decided, accepted and corrected. Stored ones gain the columns by which they are listed."""

import datetime as dt
import json
from typing import Any

import sqlalchemy as sa
from alembic import op

from service.store.packing import unpack

revision = "0010"
down_revision = "0009"

_ID = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
_SERIAL = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def _table(name: str, *columns: sa.Column[Any]) -> None:
    op.create_table(
        name,
        sa.Column("id", _SERIAL, nullable=False),
        sa.Column("portfolio_id", sa.Integer(), nullable=False),
        *columns,
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("created_by", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=f"pk_{name}"),
    )


def _fill_quotes() -> None:
    connection, after = op.get_bind(), 0
    select = "SELECT position, answer FROM quotes WHERE position > :after AND answer IS NOT NULL ORDER BY 1"
    update = "UPDATE quotes SET period = :period, refer = :refer WHERE position = :position"
    while rows := connection.execute(sa.text(f"{select} LIMIT 5000"), {"after": after}).all():
        found = []
        for after, stored in rows:
            answer = json.loads(unpack(stored))
            if isinstance(period := answer["period"], str):
                period = (dt.date.fromisoformat(period) - dt.date(1970, 1, 1)).days
            found.append({"position": after, "period": period, "refer": answer.get("refer", False)})
        connection.execute(sa.text(update), found)


def upgrade() -> None:
    op.add_column("periods", sa.Column("accepted", sa.Text()))
    op.add_column("quotes", sa.Column("period", sa.Integer()))
    op.add_column("quotes", sa.Column("refer", sa.Boolean()))
    _fill_quotes()
    op.create_index("ix_quotes_period", "quotes", ["portfolio_id", "period"])
    _table(
        "decisions",
        sa.Column("quote_id", _ID, nullable=False),
        sa.Column("decision", sa.Text(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("coefficient", sa.Double()),
        sa.Column("level", sa.Text()),
        sa.Column("lapsed", sa.Boolean(), nullable=False),
    )
    op.create_index("ix_decisions_quote", "decisions", ["quote_id"])
    _table(
        "acceptances",
        sa.Column("policy_id", _ID, nullable=False),
        sa.Column("period", sa.Integer(), nullable=False),
        sa.Column("quote_id", _ID, nullable=False),
        sa.Column("last_position", sa.BigInteger(), nullable=False),
    )
    op.create_index("ix_acceptances_term", "acceptances", ["portfolio_id", "policy_id", "period"])
    op.create_index("ix_acceptances_quote", "acceptances", ["quote_id"])
    _table(
        "corrections",
        sa.Column("policy_id", _ID, nullable=False),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("answer", sa.Text(), nullable=False),
    )
    op.create_index("ix_corrections_policy", "corrections", ["portfolio_id", "policy_id"])
