"""The first schema."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

ID = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
SERIAL = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.create_table(
        "api_keys",
        sa.Column("id", ID, nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("role", sa.Text(), nullable=False),
        sa.Column("digest", ID, nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("created_by", sa.Text(), nullable=False),
        sa.Column("revoked_at", sa.DateTime(timezone=True), nullable=True),
        sa.CheckConstraint("role IN ('quote', 'write', 'admin')", name=op.f("ck_api_keys_role")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_api_keys")),
        sa.UniqueConstraint("digest", name=op.f("uq_api_keys_digest")),
    )
    op.create_table(
        "audit",
        sa.Column("id", SERIAL, nullable=False),
        sa.Column("at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("actor", sa.Text(), nullable=False),
        sa.Column("action", sa.Text(), nullable=False),
        sa.Column("portfolio", ID, nullable=True),
        sa.Column("policy_id", ID, nullable=True),
        sa.Column("detail", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_audit")),
    )
    op.create_index("ix_audit_policy", "audit", ["portfolio", "policy_id"], unique=False)
    op.create_table(
        "claims",
        sa.Column("id", SERIAL, nullable=False),
        sa.Column("portfolio_id", sa.Integer(), nullable=False),
        sa.Column("policy_id", ID, nullable=False),
        sa.Column("claim_id", ID, nullable=True),
        sa.Column("moment", sa.Integer(), nullable=False),
        sa.Column("day", sa.Integer(), nullable=True),
        sa.Column("type", sa.Text(), nullable=True),
        sa.Column("cost", sa.Double(), nullable=True),
        sa.Column("fault_share", sa.Double(), nullable=True),
        sa.Column("severe", sa.Boolean(), nullable=True),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_claims")),
        sa.UniqueConstraint("portfolio_id", "claim_id", name=op.f("uq_claims_portfolio_id_claim_id")),
    )
    op.create_index("ix_claims_policy", "claims", ["portfolio_id", "policy_id", "moment"], unique=False)
    op.create_table(
        "idempotency",
        sa.Column("key", ID, nullable=False),
        sa.Column("request", sa.Text(), nullable=False),
        sa.Column("made", sa.Text(), nullable=True),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.PrimaryKeyConstraint("key", name=op.f("pk_idempotency")),
    )
    op.create_index("ix_idempotency_age", "idempotency", ["created_at"], unique=False)
    op.create_table(
        "periods",
        sa.Column("portfolio_id", sa.Integer(), nullable=False),
        sa.Column("policy_id", ID, nullable=False),
        sa.Column("period", sa.Integer(), nullable=False),
        sa.Column("last_day", sa.Integer(), nullable=True),
        sa.Column("exposure", sa.Double(), nullable=False),
        sa.Column("claims", sa.Integer(), nullable=False),
        sa.Column("factors", sa.Text(), nullable=False),
        sa.Column("claims_by_type", sa.Text(), nullable=True),
        sa.Column("prior_frequency", sa.Double(), nullable=True),
        sa.Column("base_premium", sa.Double(), nullable=True),
        sa.Column("group_id", ID, nullable=True),
        sa.PrimaryKeyConstraint("portfolio_id", "policy_id", "period", name=op.f("pk_periods")),
        sqlite_with_rowid=False,
    )
    op.create_index(
        "ix_periods_group",
        "periods",
        ["portfolio_id", "group_id"],
        unique=False,
        sqlite_where=sa.text("group_id IS NOT NULL"),
        postgresql_where=sa.text("group_id IS NOT NULL"),
    )
    op.create_table(
        "portfolios",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("name", ID, nullable=False),
        sa.Column("definition", sa.Text(), nullable=False),
        sa.Column("observed_until", sa.Integer(), nullable=True),
        sa.Column("active_version", sa.Integer(), nullable=True),
        sa.Column("last_version", sa.Integer(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("created_by", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_portfolios")),
        sa.UniqueConstraint("name", name=op.f("uq_portfolios_name")),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "jobs",
        sa.Column("position", SERIAL, nullable=False),
        sa.Column("id", ID, nullable=False),
        sa.Column("portfolio_id", sa.Integer(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("status", sa.Text(), nullable=False),
        sa.Column("options", sa.JSON(), nullable=False),
        sa.Column("stage", sa.Text(), nullable=False),
        sa.Column("fraction", sa.Double(), nullable=False),
        sa.Column("result", sa.JSON(), nullable=True),
        sa.Column("error", sa.JSON(), nullable=True),
        sa.Column("output", sa.Text(), nullable=True),
        sa.Column("attempts", sa.Integer(), nullable=False),
        sa.Column("lease", sa.Text(), nullable=True),
        sa.Column("lease_until", sa.Double(), nullable=True),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("created_by", sa.Text(), nullable=False),
        sa.Column("started_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("finished_at", sa.DateTime(timezone=True), nullable=True),
        sa.CheckConstraint("(status = 'running') = (lease IS NOT NULL)", name=op.f("ck_jobs_lease")),
        sa.CheckConstraint(
            "status IN ('queued', 'running', 'succeeded', 'failed', 'cancelled')", name=op.f("ck_jobs_status")
        ),
        sa.ForeignKeyConstraint(["portfolio_id"], ["portfolios.id"], name=op.f("fk_jobs_portfolio_id")),
        sa.PrimaryKeyConstraint("position", name=op.f("pk_jobs")),
        sa.UniqueConstraint("id", name=op.f("uq_jobs_id")),
    )
    op.create_index("ix_jobs_portfolio", "jobs", ["portfolio_id", "position"], unique=False)
    op.create_index("ix_jobs_status", "jobs", ["status", "position"], unique=False)
    op.create_table(
        "levels",
        sa.Column("portfolio_id", sa.Integer(), nullable=False),
        sa.Column("field", ID, nullable=False),
        sa.Column("key", ID, nullable=False),
        sa.Column("level", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(["portfolio_id"], ["portfolios.id"], name=op.f("fk_levels_portfolio_id")),
        sa.PrimaryKeyConstraint("portfolio_id", "field", "key", name=op.f("pk_levels")),
    )
    op.create_table(
        "models",
        sa.Column("portfolio_id", sa.Integer(), nullable=False),
        sa.Column("version", sa.Integer(), nullable=False),
        sa.Column("job_id", ID, nullable=True),
        sa.Column("variance", sa.Text(), nullable=False),
        sa.Column("a", sa.Double(), nullable=True),
        sa.Column("e", sa.Double(), nullable=True),
        sa.Column("sigma2", sa.Double(), nullable=True),
        sa.Column("document", sa.JSON(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("created_by", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(["portfolio_id"], ["portfolios.id"], name=op.f("fk_models_portfolio_id")),
        sa.PrimaryKeyConstraint("portfolio_id", "version", name=op.f("pk_models")),
        sa.UniqueConstraint("job_id", name=op.f("uq_models_job_id")),
    )
    op.create_table(
        "scales",
        sa.Column("portfolio_id", sa.Integer(), nullable=False),
        sa.Column("name", ID, nullable=False),
        sa.Column("document", sa.JSON(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("created_by", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(["portfolio_id"], ["portfolios.id"], name=op.f("fk_scales_portfolio_id")),
        sa.PrimaryKeyConstraint("portfolio_id", "name", name=op.f("pk_scales")),
    )
    op.create_table(
        "activations",
        sa.Column("id", SERIAL, nullable=False),
        sa.Column("portfolio_id", sa.Integer(), nullable=False),
        sa.Column("version", sa.Integer(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("created_by", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["portfolio_id", "version"],
            ["models.portfolio_id", "models.version"],
            name=op.f("fk_activations_portfolio_id_version"),
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_activations")),
    )
    op.create_table(
        "model_betas",
        sa.Column("portfolio_id", sa.Integer(), nullable=False),
        sa.Column("version", sa.Integer(), nullable=False),
        sa.Column("position", sa.Integer(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("beta", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(
            ["portfolio_id", "version"],
            ["models.portfolio_id", "models.version"],
            name=op.f("fk_model_betas_portfolio_id_version"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("portfolio_id", "version", "position", name=op.f("pk_model_betas")),
    )
    op.create_table(
        "model_reports",
        sa.Column("portfolio_id", sa.Integer(), nullable=False),
        sa.Column("version", sa.Integer(), nullable=False),
        sa.Column("kind", ID, nullable=False),
        sa.Column("document", sa.JSON(), nullable=False),
        sa.ForeignKeyConstraint(
            ["portfolio_id", "version"],
            ["models.portfolio_id", "models.version"],
            name=op.f("fk_model_reports_portfolio_id_version"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("portfolio_id", "version", "kind", name=op.f("pk_model_reports")),
    )
    op.create_table(
        "quotes",
        sa.Column("position", SERIAL, nullable=False),
        sa.Column("id", ID, nullable=False),
        sa.Column("portfolio_id", sa.Integer(), nullable=False),
        sa.Column("policy_id", ID, nullable=True),
        sa.Column("model_version", sa.Integer(), nullable=False),
        sa.Column("job_id", ID, nullable=True),
        sa.Column("answer", sa.Text(), nullable=True),
        sa.Column("inputs", sa.Text(), nullable=False),
        sa.Column("renewal_row", sa.Text(), nullable=True),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("created_by", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["portfolio_id", "model_version"],
            ["models.portfolio_id", "models.version"],
            name=op.f("fk_quotes_portfolio_id_model_version"),
        ),
        sa.PrimaryKeyConstraint("position", name=op.f("pk_quotes")),
        sa.UniqueConstraint("id", name=op.f("uq_quotes_id")),
    )
    op.create_index("ix_quotes_job", "quotes", ["job_id", "position"], unique=False)
    op.create_index("ix_quotes_policy", "quotes", ["portfolio_id", "policy_id"], unique=False)
    op.create_table(
        "sessions",
        sa.Column("digest", ID, nullable=False),
        sa.Column("masked_key", sa.Text(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.PrimaryKeyConstraint("digest", name=op.f("pk_sessions")),
    )
