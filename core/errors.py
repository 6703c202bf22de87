"""The one family of errors, and the warning that goes with a result."""

from collections.abc import Iterable
from typing import Any, Literal

from pydantic import Field

from core.frozen import Frozen


class BonusMalusError(Exception):
    """A refusal, with a stable `code` and a `detail` that names the value and the remedy."""

    def __init__(self, code: str, detail: str, extra: dict[str, Any] | None = None) -> None:
        super().__init__(code, detail, extra)  # all three, so that it crosses processes whole
        self.code = code
        self.detail = detail
        self.extra = extra or {}

    def __str__(self) -> str:
        return self.detail


class InputError(BonusMalusError, ValueError):
    """The data or the options cannot be used as given."""


class FitError(BonusMalusError):
    """The data are valid but give no model."""


class Notice(Frozen):
    """A warning, or a finding."""

    code: str
    message: str
    severity: Literal["note", "refer"] = Field(
        "note", description="`refer` means that a person should look before anyone is billed."
    )


def refers(warnings: Iterable[Notice]) -> bool:
    """Whether any of the warnings is a referral."""
    return any(warning.severity == "refer" for warning in warnings)


def referral(code: str, message: str) -> Notice:
    """Makes a warning that a person should look at before anyone is billed."""
    return Notice(code=code, message=message, severity="refer")
