"""This module counts what a file takes away: the claims that it removes, and the figures that it lowers."""

from dataclasses import dataclass, field

import polars as pl

from core.errors import Notice
from service.ingest.results import Lowering

_LISTED = 100


@dataclass
class Losses:
    """Counts the removals and the lowerings of an import, and lists the first of them."""

    removed: int = 0
    lowered: int = 0
    changes: list[Lowering] = field(default_factory=list)
    _first: dict[str, Lowering] = field(default_factory=dict)

    def add(self, change: str, name: str, rows: pl.DataFrame) -> None:
        """Takes rows of `policy_id`, `period`, `before`, `after` and any `claim_id`, for one field."""
        if rows.is_empty():
            return
        if change == "lowered":
            self.lowered += rows.height
        else:
            self.removed += int(rows["before"].sum()) if name == "claims" else rows.height
        rows = rows.select(pl.selectors.by_name(Lowering.model_fields, require_all=False))
        first = rows.sort("policy_id", "period", maintain_order=True).head(_LISTED).to_dicts()
        listed = [Lowering(change=change, field=name, **row) for row in first]
        self._first.setdefault(change, listed[0])
        self.changes += listed[: _LISTED - len(self.changes)]

    def warnings(self) -> list[Notice]:
        found = []
        if first := self._first.get("removed"):
            message = (
                f"The file removes {self.removed:,} stored claim(s), such as one of policy "
                f"{first.policy_id!r} in {first.period}. `changes` lists them. If they are real, send "
                "them again."
            )
            found.append(Notice(code="claims_removed", message=message))
        if first := self._first.get("lowered"):
            after = "none" if first.after is None else f"{first.after:,.10g}"
            message = (
                f"The file lowers {self.lowered:,} stored cost(s) or count(s), such as the `{first.field}` "
                f"of policy {first.policy_id!r} in {first.period}, from {first.before:,.10g} to {after}. "
                "`changes` lists them."
            )
            found.append(Notice(code="claims_lowered", message=message))
        return found
