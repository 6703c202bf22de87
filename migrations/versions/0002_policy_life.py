"""Terms, cancellation, billed values and amounts for periods; reported, shared and waived claims.

Every new column may be null, so neither database rewrites a stored row.
"""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("periods", sa.Column("term_end", sa.Integer(), nullable=True))
    op.add_column("periods", sa.Column("cancelled", sa.Boolean(), nullable=True))
    op.add_column("periods", sa.Column("external", sa.Boolean(), nullable=True))
    op.add_column("periods", sa.Column("billed_coefficient", sa.Double(), nullable=True))
    op.add_column("periods", sa.Column("billed_level", sa.Text(), nullable=True))
    op.add_column("periods", sa.Column("amount", sa.Double(), nullable=True))
    optional = sa.text(
        "term_end IS NOT NULL OR cancelled OR external OR billed_coefficient IS NOT NULL"
        " OR billed_level IS NOT NULL OR amount IS NOT NULL"
    )
    op.create_index(
        "ix_periods_optional", "periods", ["portfolio_id"], sqlite_where=optional, postgresql_where=optional
    )
    op.add_column("claims", sa.Column("reported", sa.Integer(), nullable=True))
    op.add_column("claims", sa.Column("accident_id", sa.Text(), nullable=True))
    op.add_column("claims", sa.Column("waived", sa.Boolean(), nullable=True))
    op.add_column("claims", sa.Column("live", sa.Boolean(), nullable=True))
    _mark_live_claims()


def _mark_live_claims() -> None:
    """Finds the claims that came by their own route in the audit trail, which names each of them."""
    claims = sa.table("claims", *map(sa.column, ("portfolio_id", "policy_id", "claim_id", "live")))
    portfolios = sa.table("portfolios", *map(sa.column, ("id", "name", "created_at")))
    audit = sa.table(
        "audit", *map(sa.column, ("at", "action", "portfolio", "policy_id")), sa.column("detail", sa.JSON())
    )
    stored = (
        sa.select(portfolios.c.id, audit.c.policy_id, audit.c.detail["claim_id"].as_string())
        .join_from(audit, portfolios, audit.c.portfolio == portfolios.c.name)
        .where(audit.c.action == "claim_stored", audit.c.at >= portfolios.c.created_at)
    )
    key = sa.tuple_(claims.c.portfolio_id, claims.c.policy_id, claims.c.claim_id)
    op.execute(claims.update().where(key.in_(stored)).values(live=sa.true()))
