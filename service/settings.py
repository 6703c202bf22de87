"""Settings, read from `BONUSMALUS_*` variables."""

from pathlib import Path
from typing import Literal

from pydantic import Field, PositiveFloat, PositiveInt, SecretStr
from pydantic_settings import BaseSettings, SettingsConfigDict

DATA_FOLDER = Path("bonusmalus-data")


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="BONUSMALUS_", frozen=True, env_ignore_empty=True)

    database_url: str = f"sqlite:///{DATA_FOLDER.as_posix()}/bonusmalus.db"
    files_url: str | None = None
    admin_key: SecretStr | None = Field(None, min_length=8)
    dask_scheduler: str | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    busy_seconds: PositiveFloat = 10
    lease_seconds: PositiveFloat = 15
    drain_seconds: float = Field(25, ge=0)
    concurrent_jobs: PositiveInt = 2
    shard_rows: PositiveInt = 250_000
    retention_hours: PositiveFloat = 7 * 24

    max_upload_bytes: PositiveInt = 2**30
    max_json_bytes: PositiveInt = 2**20
    max_columns: PositiveInt = 1000
    max_coefficients: PositiveInt = 2000
    max_periods_per_policy: PositiveInt = 500
