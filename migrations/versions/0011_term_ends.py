"""An index of the days on which terms end, by which a renewal finds its policies."""

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"

_TERM_ENDS = (
    "(CASE WHEN last_day - period >= 18250 OR term_end - period >= 18250 OR last_day >= 2932896"
    " OR term_end >= 2932896 THEN 2932897 ELSE COALESCE(term_end, last_day) END)"
)


def upgrade() -> None:
    dated = sa.text("last_day IS NOT NULL")
    op.create_index(
        "ix_periods_term_ends",
        "periods",
        ["portfolio_id", sa.text(_TERM_ENDS), "period", "last_day", "term_end"],
        sqlite_where=dated,
        postgresql_where=dated,
    )
