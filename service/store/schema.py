"""The declared schema. A test holds the migrations to it.

In a dated portfolio, `period`, `last_day`, `term_end` and `moment` count days since 1970-01-01, as `day` and
`reported` always do. A null flag is false.
"""

import datetime as dt
from collections.abc import Mapping
from typing import Any

import sqlalchemy as sa

from core.history.fields import CLAIM_FIELDS, PERIOD_FIELDS, Declared
from service.store.packing import Packed

metadata = sa.MetaData(
    naming_convention={
        "pk": "pk_%(table_name)s",
        "fk": "fk_%(table_name)s_%(column_0_N_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
        "ck": "ck_%(table_name)s_%(constraint_name)s",
    }
)


class Instant(sa.TypeDecorator[dt.datetime]):
    """UTC on both databases; SQLite keeps no zone."""

    impl = sa.DateTime(timezone=True)
    cache_ok = True

    def process_bind_param(self, value: dt.datetime | None, dialect: sa.Dialect) -> dt.datetime | None:
        return value and value.astimezone(dt.UTC)

    def process_result_value(self, value: dt.datetime | None, dialect: sa.Dialect) -> dt.datetime | None:
        if value is None:
            return None
        return value.astimezone(dt.UTC) if value.tzinfo else value.replace(tzinfo=dt.UTC)


def now() -> dt.datetime:
    return dt.datetime.now(dt.UTC)


# Ids sort by their bytes, as they do in SQLite and Polars, whatever the database's locale.
Id = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
Serial = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
# Not JSONB: a document must come back with its keys in order and its numbers as written.
Json = sa.JSON(none_as_null=True)


def _required(name: str, kind: Any, **options: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False, **options)


_TYPES = {"flag": sa.Boolean, "number": sa.Double} | dict.fromkeys(("date", "end", "whole"), sa.Integer)
# The name of each field's column, where that is not the field's own.
STORED_AS = {"end": "last_day"} | {
    name: each.stored_as for name, each in (PERIOD_FIELDS | CLAIM_FIELDS).items() if each.stored_as
}


def _declared(fields: Mapping[str, Declared]) -> list[sa.Column[Any]]:
    """A column for each declared field. Those that are in an index are ids."""
    kinds = {STORED_AS.get(name, name): _TYPES.get(each.kind.cell, sa.Text) for name, each in fields.items()}
    return [sa.Column(x, Id if x in ("claim_id", "group_id") else kind) for x, kind in kinds.items()]


def _portfolio(**options: Any) -> sa.Column[int]:
    return sa.Column("portfolio_id", sa.Integer, sa.ForeignKey("portfolios.id"), nullable=False, **options)


def _created() -> tuple[sa.Column[Any], ...]:
    return _required("created_at", Instant, default=now), _required("created_by", sa.Text)


def _of_model(version: str, **options: Any) -> sa.ForeignKeyConstraint:
    return sa.ForeignKeyConstraint(
        ["portfolio_id", version], ["models.portfolio_id", "models.version"], **options
    )


portfolios = sa.Table(
    "portfolios",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    _required("name", Id, unique=True),
    _required("definition", sa.Text),
    sa.Column("observed_until", sa.Integer),
    sa.Column("active_version", sa.Integer),
    _required("last_version", sa.Integer),
    *_created(),
    # What the activations add up to, once one has a start. It is here so that a quote needs no further read.
    sa.Column("schedule", sa.Text),
    sa.Column("latest_period", sa.BigInteger),  # the last numbered one that an import gave exposure
    sqlite_autoincrement=True,  # an id is never used again, so a cached model cannot be another's
)

# A period with any optional field. An index of them shows at once that a portfolio has none.
HAS_OPTIONAL_FIELD = (
    "term_end IS NOT NULL OR cancelled OR external OR billed_coefficient IS NOT NULL"
    " OR billed_level IS NOT NULL OR amount IS NOT NULL"
)

# The last day of a dated period's term, or `ENDLESS` if either lasts 50 years or to 9999-12-31.
ENDLESS = 2932897
TERM_ENDS = (
    "(CASE WHEN last_day - period >= 18250 OR term_end - period >= 18250 OR last_day >= 2932896"
    f" OR term_end >= 2932896 THEN {ENDLESS} ELSE COALESCE(term_end, last_day) END)"
)

# No foreign key: checking one for each row would double an import's time. The history lock stands in.
periods = sa.Table(
    "periods",
    metadata,
    sa.Column("portfolio_id", sa.Integer, primary_key=True),
    sa.Column("policy_id", Id, primary_key=True),
    sa.Column("period", sa.Integer, primary_key=True),
    sa.Column("last_day", sa.Integer),
    _required("exposure", sa.Double),
    _required("claims", sa.Integer),
    _required("factors", sa.Text),
    sa.Column("claims_by_type", sa.Text),
    *_declared(PERIOD_FIELDS),
    sa.Column("changed", sa.Text),  # names of fields, one a line
    sa.Index(
        "ix_periods_group",
        "portfolio_id",
        "group_id",
        sqlite_where=sa.text("group_id IS NOT NULL"),
        postgresql_where=sa.text("group_id IS NOT NULL"),
    ),
    sa.Index(
        "ix_periods_optional",
        "portfolio_id",
        sqlite_where=sa.text(HAS_OPTIONAL_FIELD),
        postgresql_where=sa.text(HAS_OPTIONAL_FIELD),
    ),
    sa.Index(
        "ix_periods_term_ends",
        "portfolio_id",
        sa.text(TERM_ENDS),
        "period",
        "last_day",  # without these two, SQLite reads the table's row for each entry
        "term_end",
        sqlite_where=sa.text("last_day IS NOT NULL"),
        postgresql_where=sa.text("last_day IS NOT NULL"),
    ),
    sqlite_with_rowid=False,
)

# A claim belongs to the period that holds its `moment`, so one that comes before its period is not lost.
claims = sa.Table(
    "claims",
    metadata,
    sa.Column("id", Serial, primary_key=True),
    _required("portfolio_id", sa.Integer),
    _required("policy_id", Id),
    _required("moment", sa.Integer),
    *_declared(CLAIM_FIELDS),
    sa.Column("live", sa.Boolean),
    sa.UniqueConstraint("portfolio_id", "claim_id"),
    sa.Index("ix_claims_policy", "portfolio_id", "policy_id", "moment"),
)

# Claim `c` falls in period `p`.
MATCH = (
    "c.portfolio_id = p.portfolio_id AND c.policy_id = p.policy_id"
    " AND c.moment BETWEEN p.period AND COALESCE(p.last_day, p.period)"
)

# What the periods and claims add up to. `totals.py` keeps them, and lists the names.
totals = sa.Table(
    "totals",
    metadata,
    sa.Column("portfolio_id", sa.Integer, primary_key=True),
    sa.Column("name", Id, primary_key=True),
    sa.Column("key", Id, primary_key=True),
    _required("count", sa.BigInteger),
    sqlite_with_rowid=False,
)

# The one spelling of each level.
levels = sa.Table(
    "levels",
    metadata,
    _portfolio(primary_key=True),
    sa.Column("field", Id, primary_key=True),
    sa.Column("key", Id, primary_key=True),
    _required("level", sa.Text),
)

# `document` is the model; the other columns, and `model_betas`, repeat it for readers with plain SQL.
models = sa.Table(
    "models",
    metadata,
    _portfolio(primary_key=True),
    sa.Column("version", sa.Integer, primary_key=True),
    sa.Column("job_id", Id, unique=True),
    _required("variance", sa.Text),
    sa.Column("a", sa.Double),
    sa.Column("e", sa.Double),
    sa.Column("sigma2", sa.Double),
    _required("document", Json),
    *_created(),
)

model_betas = sa.Table(
    "model_betas",
    metadata,
    sa.Column("portfolio_id", sa.Integer, primary_key=True),
    sa.Column("version", sa.Integer, primary_key=True),
    sa.Column("position", sa.Integer, primary_key=True),
    _required("name", sa.Text),
    _required("beta", sa.Double),
    _of_model("version", ondelete="CASCADE"),
)

model_reports = sa.Table(
    "model_reports",
    metadata,
    sa.Column("portfolio_id", sa.Integer, primary_key=True),
    sa.Column("version", sa.Integer, primary_key=True),
    sa.Column("kind", Id, primary_key=True),
    _required("document", Json),
    _of_model("version", ondelete="CASCADE"),
)

activations = sa.Table(
    "activations",
    metadata,
    sa.Column("id", Serial, primary_key=True),
    _required("portfolio_id", sa.Integer),
    _required("version", sa.Integer),
    *_created(),
    sa.Column("start", sa.Integer),  # of the first term that it rates; null for all terms
    _of_model("version"),
)

scales = sa.Table(
    "scales",
    metadata,
    _portfolio(primary_key=True),
    sa.Column("name", Id, primary_key=True),
    _required("document", Json),
    *_created(),
)

jobs = sa.Table(
    "jobs",
    metadata,
    sa.Column("position", Serial, primary_key=True),
    _required("id", Id, unique=True),
    _portfolio(),
    _required("kind", sa.Text),
    _required("status", sa.Text),
    _required("options", Json),
    _required("stage", sa.Text),
    _required("fraction", sa.Double),
    sa.Column("result", Json),
    sa.Column("error", Json),
    sa.Column("output", sa.Text),
    _required("attempts", sa.Integer),
    sa.Column("lease", sa.Text),
    sa.Column("lease_until", sa.Double),
    *_created(),
    sa.Column("started_at", Instant),
    sa.Column("finished_at", Instant),
    sa.CheckConstraint("status IN ('queued', 'running', 'succeeded', 'failed', 'cancelled')", name="status"),
    sa.CheckConstraint("(status = 'running') = (lease IS NOT NULL)", name="lease"),
    sa.Index("ix_jobs_status", "status", "position"),
    sa.Index("ix_jobs_portfolio", "portfolio_id", "position"),
)

# A row of a recorded renewal has `renewal_row`; if it could not be rated, it has no `answer`.
quotes = sa.Table(
    "quotes",
    metadata,
    sa.Column("position", Serial, primary_key=True),
    _required("id", Id, unique=True),
    _required("portfolio_id", sa.Integer),
    sa.Column("policy_id", Id),
    _required("model_version", sa.Integer),
    sa.Column("job_id", Id),
    sa.Column("answer", Packed),
    _required("inputs", Packed),
    sa.Column("renewal_row", Packed),
    *_created(),
    _of_model("model_version"),
    sa.Index("ix_quotes_policy", "portfolio_id", "policy_id"),
    sa.Index("ix_quotes_job", "job_id", "position"),
    sa.Column("period", sa.Integer),  # these two repeat the answer
    sa.Column("refer", sa.Boolean),
    sa.Index("ix_quotes_period", "portfolio_id", "period"),
)

decisions = sa.Table(
    "decisions",
    metadata,
    sa.Column("id", Serial, primary_key=True),
    _required("portfolio_id", sa.Integer),
    _required("quote_id", Id),
    _required("decision", sa.Text),
    _required("reason", sa.Text),
    sa.Column("coefficient", sa.Double),
    sa.Column("level", sa.Text),
    _required("lapsed", sa.Boolean),
    *_created(),
    sa.Index("ix_decisions_quote", "quote_id"),
)

# The latest of a term is its bill, for as long as the term's periods are `accepted`.
acceptances = sa.Table(
    "acceptances",
    metadata,
    sa.Column("id", Serial, primary_key=True),
    _required("portfolio_id", sa.Integer),
    _required("policy_id", Id),
    _required("period", sa.Integer),
    _required("quote_id", Id),
    _required("last_position", sa.BigInteger),  # of the quotes that had been recorded by then
    *_created(),
    sa.Index("ix_acceptances_term", "portfolio_id", "policy_id", "period"),
    sa.Index("ix_acceptances_quote", "quote_id"),
)

corrections = sa.Table(
    "corrections",
    metadata,
    sa.Column("id", Serial, primary_key=True),
    _required("portfolio_id", sa.Integer),
    _required("policy_id", Id),
    _required("reason", sa.Text),
    _required("answer", sa.Text),
    *_created(),
    sa.Index("ix_corrections_policy", "portfolio_id", "policy_id"),
)

api_keys = sa.Table(
    "api_keys",
    metadata,
    sa.Column("id", Id, primary_key=True),
    _required("name", sa.Text),
    _required("role", sa.Text),
    _required("digest", Id, unique=True),
    *_created(),
    sa.Column("revoked_at", Instant),
    sa.Column("portfolios", Json),  # their names; null is all of them
    sa.Column("expires_at", Instant),
    _required("deny", Json, server_default="[]"),
    sa.CheckConstraint("role IN ('quote', 'write', 'admin')", name="role"),
)

# By the portfolio's name, with no foreign key: the trail outlives what it tells of.
audit = sa.Table(
    "audit",
    metadata,
    sa.Column("id", Serial, primary_key=True),
    _required("at", Instant, default=now),
    _required("actor", sa.Text),
    _required("action", sa.Text),
    sa.Column("portfolio", Id),
    sa.Column("policy_id", Id),
    _required("detail", Json),
    sa.Index("ix_audit_policy", "portfolio", "policy_id"),
    sa.Index("ix_audit_time", "portfolio", "at"),
)

# `id` is null until the event is published. By the portfolio's name, as in the trail.
events = sa.Table(
    "events",
    metadata,
    sa.Column("position", Serial, primary_key=True),
    sa.Column("id", sa.BigInteger, unique=True),
    _required("at", Instant, default=now),
    _required("type", sa.Text),
    _required("portfolio", Id),
    sa.Column("policy_id", Id),
    _required("data", Json),
    sa.Index("ix_events_policy", "portfolio", "policy_id"),
)

# The quotes that a recheck has found stale, so that each has one event, however long it stays so.
stale_quotes = sa.Table(
    "stale_quotes",
    metadata,
    sa.Column("quote_id", Id, primary_key=True),
    _required("portfolio", Id),
    _required("policy_id", Id),
    sa.Index("ix_stale_quotes_policy", "portfolio", "policy_id"),
)

# How far the events have been published, expired and sent to the webhook, whose sender holds a lease.
feed_marks = sa.Table(
    "feed_marks",
    metadata,
    sa.Column("name", Id, primary_key=True),
    _required("event_id", sa.BigInteger),
    sa.Column("lease", sa.Text),
    sa.Column("lease_until", sa.Double),
)

# Only the id of what a request made, never the answer, so that an erasure has nothing to find here.
idempotency = sa.Table(
    "idempotency",
    metadata,
    sa.Column("key", Id, primary_key=True),
    _required("request", sa.Text),
    sa.Column("made", sa.Text),
    _required("created_at", Instant, default=now),
    sa.Index("ix_idempotency_age", "created_at"),
)

sessions = sa.Table(
    "sessions",
    metadata,
    sa.Column("digest", Id, primary_key=True),
    _required("masked_key", sa.Text),
    _required("created_at", Instant, default=now),
)
