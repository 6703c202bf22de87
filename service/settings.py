"""Settings, read from `BONUSMALUS_*` variables."""

import base64
import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import Field, PositiveInt, SecretStr, ValidationInfo, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

DATA_FOLDER = Path("bonusmalus-data")
Seconds = Annotated[float, Field(gt=0, le=86_400)]


def webhook_key(secret: str) -> bytes:
    """The bytes that sign events. Standard Webhooks writes them as `whsec_` and base64."""
    text = secret.strip().removeprefix("whsec_").rstrip("=")
    return base64.b64decode(text + "=" * (-len(text) % 4), validate=True)


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="BONUSMALUS_", frozen=True, env_ignore_empty=True)

    database_url: str = f"sqlite:///{DATA_FOLDER.as_posix()}/bonusmalus.db"
    files_url: str | None = None
    admin_key: SecretStr | None = None
    dask_scheduler: str | None = None
    dask_wait_seconds: Seconds = 60
    path_prefix: str = "/"  # kept without its last slash
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    webhook_url: SecretStr | None = None  # its path may hold a token
    webhook_secret: SecretStr | None = Field(None, validate_default=True)

    busy_seconds: Seconds = 10
    lease_seconds: Seconds = Field(15, ge=1)
    drain_seconds: float = Field(25, ge=0, le=86_400)
    concurrent_jobs: PositiveInt = 2
    shard_rows: PositiveInt = 250_000
    retention_hours: float = Field(7 * 24, gt=0, le=1_000_000)

    max_upload_bytes: PositiveInt = 2**30
    max_json_bytes: PositiveInt = 2**20
    max_columns: PositiveInt = 1000
    max_coefficients: PositiveInt = 2000
    max_periods_per_policy: PositiveInt = 500

    @field_validator("path_prefix")
    @classmethod
    def _is_a_path(cls, prefix: str) -> str:
        prefix = prefix.rstrip("/")
        if not re.fullmatch(r"(/[\w~-][\w.~-]*)*", prefix, re.ASCII):
            raise ValueError("give a path of letters, digits and dashes, such as /rating")
        if re.match(r"/(v1|console|docs|metrics|healthz|readyz)(/|$)", prefix):
            raise ValueError("the service's own paths start like that, so choose another")
        return prefix

    @field_validator("admin_key")
    @classmethod
    def _can_be_sent(cls, key: SecretStr | None) -> SecretStr | None:
        if key is None:
            return None
        text = key.get_secret_value().strip()  # a secret read from a file ends with a newline
        if len(text) < 8 or not (text.isascii() and text.isprintable()):
            raise ValueError("give 8 or more ASCII characters, such as `openssl rand -hex 32` prints")
        return SecretStr(text)

    @field_validator("webhook_url")
    @classmethod
    def _is_an_address(cls, url: SecretStr | None) -> SecretStr | None:
        if url is None:
            return None
        text = url.get_secret_value().strip()
        with suppress(ValueError):  # a bad port, or a host with an empty label
            parts = urlsplit(text)
            is_plain = re.fullmatch(r"https?://[!-~]+", text) and "@" not in parts.netloc
            if is_plain and parts.port != 0 and (parts.hostname or "").encode("idna"):
                return SecretStr(text)
        raise ValueError("give an address such as https://HOST/PATH, in ASCII, with no user or password")

    @field_validator("webhook_secret")
    @classmethod
    def _can_sign(cls, secret: SecretStr | None, info: ValidationInfo) -> SecretStr | None:
        if secret is None and info.data.get("webhook_url") is None:
            return None
        if info.data.get("webhook_url") is None:
            raise ValueError("set BONUSMALUS_WEBHOOK_URL too, or neither")
        with suppress(ValueError):
            if secret and len(webhook_key(secret.get_secret_value())) >= 8:
                return secret
        raise ValueError(
            "a webhook needs 8 or more bytes in base64, such as `openssl rand -base64 32` prints"
        )
