"""A member of a fleet or household, rated on its own claims and on the other members'.

A policy brings its whole history to the group of its quoted period. Another member counts by its periods in
that group whose observed part ended before the quoted period starts, so that a quote for a past date never
sees claims from the time that it predicts.
"""

import datetime as dt
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import polars as pl

from core.errors import InputError, Notice
from core.history.earning import earned_period
from core.history.periods import Period, When
from core.model import Model
from core.numerics.arrays import Floats
from core.rating.batch import Batch, Book
from core.rating.case import Explained, Past, by_period, expected_claims, is_before, risk_of
from core.risk.parameters import Groups
from core.risk.solver import Prediction, group_evidence, predict_group, predict_member
from core.tariff.evaluation import notes


def left_out(count: float) -> Notice:
    return Notice(
        code="group_periods_left_out",
        message=f"The model cannot rate {count:.0f} period(s) of the group's members, as with a level that "
        "it has not seen, so they inform no other member. A refit takes them in.",
    )


@dataclass(slots=True)
class Evidence:
    """Sums over members. The discounted ones are those of `group_evidence`. Recorded quotes store this."""

    members: int = 0
    expected_claims: float = 0.0
    claims: int = 0
    discounted_expected: float = 0.0
    discounted_claims: float = 0.0
    left_out: int = 0


_SUMS = [each.name for each in fields(Evidence)]


def evidence_of(
    model: Model,
    members: Iterable[Sequence[Period]],
    group: str | None,
    period: When | None,
    as_of: dt.date | None,
) -> Evidence:
    """With no `period`, all that has been observed counts."""
    assert model.groups
    found = Evidence()
    for periods in members if group is not None else ():
        expected, claims = 0.0, 0
        for row in periods:
            last = row.period
            if as_of is not None:
                row, last = earned_period(row, as_of), min(row.end or as_of, as_of)
            if row.group != group or not row.exposure > 0 or not (period is None or is_before(last, period)):
                continue
            try:
                risk = risk_of(model, row.factors, row.prior_frequency, None)
                expected += expected_claims(model, row.exposure, risk)
                claims += row.claims
            except InputError:
                found.left_out += 1
        discounted = group_evidence(model.groups, expected, float(claims))
        found.members += expected > 0
        found.expected_claims += expected
        found.claims += claims
        found.discounted_expected += discounted[0]
        found.discounted_claims += discounted[1]
    return found


def _predict(groups: Groups, expected: Any, claims: Any, others: tuple[Any, Any]) -> tuple[Any, ...]:
    own = group_evidence(groups, expected, claims)
    shared = predict_group(groups, others[0] + own[0], others[1] + own[1])
    return shared, *predict_member(groups, expected, claims, shared)


def explain(groups: Groups, past: Past, group: str | None, others: Evidence) -> Explained:
    shared, per_claim, prediction = _predict(
        groups,
        float(sum(past.expected)),
        float(sum(row.claims for row in past.periods)),
        (others.discounted_expected, others.discounted_claims),
    )
    explained = by_period(prediction, [per_claim] * len(past.periods), past)
    # What a discounted claim of another member adds to this one's coefficient.
    effect = shared.error_variance / (
        1 + (groups.member_variance - groups.group_variance) * sum(past.expected)
    )
    explained.fields["group"] = group and {
        "id": group,
        "coefficient": shared.coefficient,
        "credibility": shared.credibility,
        "other_members": others.members,
        "claims": others.claims,
        "expected_claims": others.expected_claims,
        "weight": effect * others.discounted_expected,
        "contribution": effect * (others.discounted_claims - others.discounted_expected),
    }
    return explained


class Members:
    """Running sums by group and by member, so that a quote's cost does not grow with its group."""

    def __init__(self, book: Book, groups: Groups) -> None:
        self.book, self.groups = book, groups
        table = book.rows.table
        last = table["period"] if book.as_of is None else table["end"].clip(upper_bound=book.as_of)
        counts = {
            "expected_claims": book.expected,
            "claims": book.claims * ~book.failed,
            "left_out": book.failed,
        }
        member, sums = ["group", "policy"], pl.col(_SUMS)
        running = (
            pl.DataFrame({"group": table["group"], "policy": book.rows.policy, "last": last, **counts})
            .filter(pl.col("group").is_not_null() & (table["exposure"] > 0))
            .sort("last", maintain_order=True)
            .with_columns(pl.col(*counts).cast(pl.Float64).cum_sum().over(member))
        )
        expected, claims = running["expected_claims"].to_numpy(), running["claims"].to_numpy()
        discounted = group_evidence(groups, expected, claims)
        self.by_member = running.with_columns(
            members=np.sign(expected), discounted_expected=discounted[0], discounted_claims=discounted[1]
        )
        steps = self.by_member.with_columns((sums - sums.shift(fill_value=0)).over(member))
        self.by_group = steps.with_columns(sums.cum_sum().over("group"))

    def _others(self, batch: Batch, group: pl.Series) -> pl.DataFrame:
        """The `Evidence` of each quote's other members."""
        policy = self.book.rows.policy.take(batch.source)
        quotes = pl.DataFrame({"group": group, "policy": policy, "last": batch.period})
        quotes = quotes.with_row_index("quote").sort("last")
        whole, own = (
            quotes.join_asof(
                running.select(*keys, "last", *_SUMS),
                on="last",
                by=keys,
                allow_exact_matches=False,
                check_sortedness=False,
            )
            .sort("quote")
            .select(_SUMS)
            .fill_null(0)
            for running, keys in ((self.by_group, ["group"]), (self.by_member, ["group", "policy"]))
        )
        counts = dict.fromkeys(("members", "claims", "left_out"), pl.Int64())
        return (whole - own).select(pl.all().clip(0)).cast(pl.Schema(counts))

    def predict(
        self, batch: Batch, expected: Floats
    ) -> tuple[Prediction[Floats], dict[str, Any], list[pl.DataFrame]]:
        """The prediction, the renewal's further columns, and warnings."""
        group = self.book.rows.table["group"].gather(batch.source)
        others = self._others(batch, group)
        discounted = others["discounted_expected"].to_numpy(), others["discounted_claims"].to_numpy()
        shared, _, prediction = _predict(
            self.groups, expected, batch.count(self.book.rows["claims"]), discounted
        )
        columns = {
            "group": group,
            "group_coefficient": np.where(group.is_null(), np.nan, shared.coefficient),
            "others": others.to_struct(),
        }
        unrated = others["left_out"].to_numpy()
        return prediction, columns, notes(unrated > 0, unrated, left_out)
