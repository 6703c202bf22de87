"""This module checks the dates of periods: their last days, their terms, and those that have no end."""

from dataclasses import dataclass

import polars as pl

from core.errors import Notice
from core.history.checks import DATES
from core.history.periods import OPEN_END
from core.history.terms import DAY, LONG_FIRST_TERM, is_open_expr, long_first_term
from service.ingest.fields import Field
from service.ingest.rows.problems import Problems

IS_OPEN = is_open_expr(pl.col("period"), pl.col("end"))


def with_last_days(
    frame: pl.DataFrame, fields: dict[str, Field], inclusive: bool, problems: Problems
) -> pl.DataFrame:
    """Makes `end` and `term_end` the last day covered, and an empty `end` open."""
    ends = {name: fields[name] for name in ("end", "term_end") if name in fields}
    for name, field in ends.items():
        if not inclusive and field.kind == "end":
            stated = pl.col(name)
            frame = frame.with_columns(pl.when(stated == OPEN_END).then(stated).otherwise(stated - DAY))
    wrong = problems.check(DATES, frame, {name: field.column for name, field in ends.items()})
    return frame.with_columns(pl.col("end").fill_null(OPEN_END), bad=pl.col("bad") | wrong)


@dataclass
class TermSurvey:
    """This survey counts the periods that are open, and those that look like the parts of a term."""

    open: int = 0
    changes: int = 0
    example: str = ""
    long: int = 0  # open periods whose first term is long
    first_long: str = ""

    def see(self, batch: pl.DataFrame) -> None:
        """Takes good rows, sorted by policy and period."""
        self.open += batch.select(IS_OPEN.sum()).item()
        if "term_end" in batch.columns:
            start, term_end = pl.col("period"), pl.col("term_end")
            long = batch.filter(IS_OPEN, term_end - start > LONG_FIRST_TERM, ~is_open_expr(start, term_end))
            self.long += long.height
            self.first_long = self.first_long or next(iter(long["policy_id"]), "")
            return
        days = (pl.col("end") - pl.col("period")).dt.total_days() + 1
        goes_on = (pl.col("policy_id") == pl.col("policy_id").shift(-1)) & (
            (pl.col("period").shift(-1) - pl.col("end")).dt.total_days() == 1
        )
        # Short terms follow each other at one length, with the same factors.
        factors = [pl.col(name) for name in batch.columns if name.startswith("factor:")]
        differs = pl.any_horizontal((days - days.shift(-1)).abs() > 3, *(x != x.shift(-1) for x in factors))
        found = batch.filter(goes_on & (days < 360) & differs)
        self.changes += found.height
        if found.height and not self.example:
            self.example = "policy {!r} on {}".format(*found.select("policy_id", "end").row(0))

    def warnings(self) -> list[Notice]:
        found = []
        if self.open:
            message = (
                f"{self.open:,} period(s) have no end, or one 50 years or more away. They are open: each "
                "reads as yearly terms, and renews on its anniversary."
            )
            found.append(Notice(code="open_periods", message=message))
        if self.long:
            found.append(
                long_first_term(f"{self.long:,} open period(s), such as policy {self.first_long!r}'s,")
            )
        if self.changes:
            message = (
                f"{self.changes:,} period(s) end within a year and go straight on in another, as that of "
                f"{self.example}. If those are changes and not renewals, add a column with the last day of "
                "the term, and name it as `term_end`."
            )
            found.append(Notice(code="periods_look_like_changes", message=message))
        return found
