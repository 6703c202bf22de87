"""This module counts what a file takes away: what it removes, lowers or clears."""

from dataclasses import dataclass, field

import polars as pl

from core.errors import Notice
from service.ingest.results import Lowering

_LISTED = 100
_TOTALS = ("removed", "lowered", "cleared", "periods_removed")


@dataclass
class Losses:
    """Counts the removals and the lowerings of an import, and lists the first of them."""

    # By the report's field that counts them, in the order in which `changes` lists them.
    totals: dict[str, int] = field(default_factory=lambda: dict.fromkeys(_TOTALS, 0))
    _listed: dict[str, list[Lowering]] = field(default_factory=lambda: {name: [] for name in _TOTALS})

    @property
    def changes(self) -> list[Lowering]:
        return [each for listed in self._listed.values() for each in listed][:_LISTED]

    def add(self, change: str, name: str, rows: pl.DataFrame) -> None:
        """Takes rows of `policy_id`, `period`, `before`, `after` and any `claim_id`, for one field."""
        if rows.is_empty():
            return
        total = "periods_removed" if (change, name) == ("removed", "period") else change
        self.totals[total] += (
            int(rows["before"].sum()) if (change, name) == ("removed", "claims") else rows.height
        )
        rows = rows.select(pl.selectors.by_name(Lowering.model_fields, require_all=False))
        rows = (
            rows.with_columns(pl.col("before").cast(pl.String)) if rows["before"].dtype == pl.Date else rows
        )
        first = rows.sort("policy_id", "period", maintain_order=True).head(_LISTED - len(self._listed[total]))
        self._listed[total] += [Lowering(change=change, field=name, **row) for row in first.to_dicts()]

    def add_cleared(self, name: str, rows: pl.DataFrame) -> None:
        """Adds those of the rows that had a value `before`, and have none `after`."""
        self.add("cleared", name, rows.filter(pl.col("before").is_not_null(), pl.col("after").is_null()))

    def warnings(self) -> list[Notice]:
        found = []
        if first := next(iter(self._listed["removed"]), None):
            message = (
                f"The file removes {self.totals['removed']:,} stored claim(s), such as one of policy "
                f"{first.policy_id!r} in {first.period}. `changes` lists them. If they are real, send "
                "them again."
            )
            found.append(Notice(code="claims_removed", message=message))
        if first := next(iter(self._listed["lowered"]), None):
            after = "none" if first.after is None else f"{first.after:,.10g}"
            message = (
                f"The file lowers {self.totals['lowered']:,} stored cost(s) or count(s), such as the "
                f"`{first.field}` of policy {first.policy_id!r} in {first.period}, from "
                f"{first.before:,.10g} to {after}. `changes` lists them."
            )
            found.append(Notice(code="claims_lowered", message=message))
        if first := next(iter(self._listed["cleared"]), None):
            message = (
                f"The file clears {self.totals['cleared']:,} stored value(s), such as the `{first.field}` of "
                f"policy {first.policy_id!r} in {first.period}, which was {first.before}. See `changes`."
            )
            found.append(Notice(code="fields_cleared", message=message))
        if first := next(iter(self._listed["periods_removed"]), None):
            message = (
                f"The file removes {self.totals['periods_removed']:,} stored period(s), such as that of "
                f"policy {first.policy_id!r} from {first.period}. `changes` lists them."
            )
            found.append(Notice(code="periods_removed", message=message))
        return found
