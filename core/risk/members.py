"""Which periods of a group's other members inform a quote, and their sums, for one quote and for a batch.

A policy brings its whole history to the group of its quoted period. Another member counts by its periods in
that group whose observed part ended before the quoted period starts, so that a quote for a past date never
sees claims from the time that it predicts.
"""

import datetime as dt
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from pydantic import Field

from core.errors import InputError, Notice
from core.frozen import Frozen
from core.history.calendar import is_before
from core.history.periods import Period, When
from core.numerics.arrays import Bools, Floats
from core.risk.base import GroupEvidence
from core.risk.batch import Batch
from core.risk.prior import Past, Prior, PriorModel
from core.tariff.evaluation import notes

_TOTALS = ("members", "expected_claims", "claims", "left_out")


class GroupPart(Frozen):
    """The group's part in a member's quote. Counts, weight and contribution are of the other members."""

    id: str
    coefficient: float = Field(description="Of the risk that the members share, before any bounds.")
    credibility: float
    other_members: int = Field(description="Those with history in the group.")
    claims: int | float = Field(description="A count, or with amounts their capped total.")
    expected_claims: float = Field(description="Under the tariff alone.")
    weight: float = Field(description="Its part of `credibility`.")
    contribution: float = Field(description="Its part of `unbounded_coefficient` − 1.")


def periods_left_out(count: float) -> Notice:
    """The warning that some periods of a group's members could not be rated."""
    return Notice(
        code="group_periods_left_out",
        message=f"The model cannot rate {count:.0f} period(s) of the group's members, as with a level that "
        "it has not seen, so they inform no other member. A refit takes them in.",
    )


def counted_past(
    model: PriorModel,
    periods: Sequence[Period],
    group: str,
    period: When | None,
    as_of: dt.date | None,
    found: GroupEvidence,
    check: Callable[[Prior], object] | None = None,
) -> Past:
    """One member's periods that count before `period`, or all if that is None. Their totals go into `found`.

    The periods are as `read_member` gives them. One is left out
    if the model cannot rate it, or if `check` raises an InputError for its prior.
    """
    past = Past([], [], [], [])
    for row in periods:
        last = row.period
        if as_of is not None and isinstance(last, dt.date):
            last = max(last, min(row.end or as_of, as_of))
        if row.group == group and row.informs and (period is None or is_before(last, period)):
            try:
                prior = model.one(row.factors, row.period, row.prior_frequency, None)
                expected = model.expected_claims(exposure := model.exposure_of(row, as_of), prior)
                if check:
                    check(prior)
            except InputError:
                found.left_out += 1
                continue
            past.periods.append(row)
            past.priors.append(prior)
            past.expected.append(expected)
            past.exposures.append(exposure)
    found.members += any(past.expected)
    found.expected_claims += sum(past.expected)
    found.claims += sum(model.outcome.one(past.periods))
    return past


class Others(NamedTuple):
    """For each quote of a batch, its group and the sums over that group's other members."""

    group: pl.Series
    totals: pl.DataFrame  # the fields of `GroupEvidence` that every risk model has
    sums: Floats  # a row of the risk model's own

    def columns(self, coefficient: Floats, **recorded: Floats | pl.Series) -> dict[str, Floats | pl.Series]:
        """The renewal's columns, given the group's coefficient and the other fields of `GroupEvidence`."""
        return {
            "group": self.group,
            "group_coefficient": np.where(self.group.is_null(), np.nan, coefficient),
            "others": self.totals.with_columns(**recorded).to_struct(),
        }

    @property
    def warnings(self) -> list[pl.DataFrame]:
        unrated = self.totals["left_out"].to_numpy()
        return notes(unrated > 0, unrated, periods_left_out)


def _member_histories(batch: Batch) -> tuple[pl.DataFrame, Batch]:
    """Each member's history in each of its groups, as it stands on any day that the batch quotes."""
    priors, table = batch.priors, batch.priors.rows.table
    last = (
        table["period"]
        if priors.as_of is None
        else table["end"].clip(upper_bound=priors.as_of).clip(table["period"])
    )
    member, place, seen_from = ["group", "policy"], pl.col("place"), pl.col("seen_from")
    starts = batch.period.unique().sort()
    ordered = (
        pl.DataFrame({"group": table["group"], "policy": priors.rows.policy, "last": last})
        .with_columns(seen_from=starts.search_sorted(last, "right"))
        .with_row_index("row")[batch.past]
        .drop_nulls("group")
        .sort(*member, "last", maintain_order=True)
        .with_row_index("place")
    )
    stages = ordered.with_columns(first=place.min().over(member)).filter(
        seen_from < seen_from.shift(-1, fill_value=len(starts)).over(member)
    )
    rows, ends, first, source = (
        column.to_numpy().astype(np.intp)
        for column in (ordered["row"], *stages.select("place", "first", "row"))
    )
    histories = Batch(priors, stages["last"], source, rows, first, ends - first + 1, reordered=True)
    return stages.select(*member, "last"), histories


def others_of(batch: Batch, failed: Bools, sums_of: Callable[[Batch], Floats], *, amounts: bool) -> Others:
    """Gives each quote its group's sums less its own, at a cost linear in the members.

    `sums_of` gives a row of sums for each history of a batch, in which the rows that `failed` must not count.
    """
    priors, (stages, histories) = batch.priors, _member_histories(batch)
    expected, claims = (histories.total(each * ~failed) for each in (priors.expected, priors.claims))
    values = np.column_stack(
        [np.sign(expected), expected, claims, histories.total(failed.astype(float)), sums_of(histories)]
    )
    names = [*_TOTALS, *map(str, range(values.shape[1] - len(_TOTALS)))]
    member, sums = ["group", "policy"], pl.col(names)
    by_member = stages.hstack(pl.DataFrame(dict(zip(names, values.T, strict=True)))).sort(
        "last", maintain_order=True
    )
    steps = by_member.with_columns((sums - sums.shift(fill_value=0)).over(member))
    group = priors.rows.table["group"].gather(batch.source)
    quotes = pl.DataFrame(
        {"group": group, "policy": priors.rows.policy.take(batch.source), "last": batch.period}
    )
    whole, own = (
        quotes.with_row_index("quote")
        .sort("last")
        .join_asof(running, on="last", by=keys, allow_exact_matches=False, check_sortedness=False)
        .sort("quote")
        .select(names)
        .fill_null(0)
        for running, keys in (
            (steps.with_columns(sums.cum_sum().over("group")), ["group"]),
            (by_member, member),
        )
    )
    found = whole - own
    counts = dict.fromkeys(("members", "left_out", *(() if amounts else ["claims"])), pl.Int64())
    totals = found.select(pl.col(_TOTALS).clip(0)).cast(pl.Schema(counts))
    return Others(group, totals, found.drop(_TOTALS).to_numpy())
