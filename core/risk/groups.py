"""The risk model of a group's members, each rated on its own claims and on the other members'.

A policy brings its whole history to the group of its quoted period. Another member counts by its periods in
that group whose observed part ended before the quoted period starts, so that a quote for a past date never
sees claims from the time that it predicts.
"""

import datetime as dt
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields

import numpy as np
import polars as pl
from pydantic import Field

from core.errors import InputError, Notice
from core.frozen import Frozen
from core.history.calendar import is_before
from core.history.periods import Period, When
from core.numerics.arrays import Floats
from core.risk.base import (
    Bounding,
    Case,
    Explained,
    GroupEvidence,
    MembersOf,
    Predicted,
    RiskModel,
    by_period,
)
from core.risk.batch import Batch
from core.risk.parameters import Groups
from core.risk.solver import Number, Prediction, discounted, predict_group, predict_member
from core.tariff.evaluation import notes

_SUMS = [each.name for each in fields(GroupEvidence)]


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


@dataclass(frozen=True)
class GroupRisk(RiskModel):
    """A member's hidden risk is its group's, plus a part of its own."""

    rates_groups = True
    description = "It rates with the member’s and the group’s variance."

    groups: Groups

    def variance(self, frequencies: Floats) -> Floats:
        return np.full(frequencies.shape, self.groups.member_variance)

    def shared_variance(self, rows: pl.DataFrame) -> float:
        members = rows.drop_nulls("group").group_by("group", "policy_id")
        totals = members.agg(pl.col("past_expected").min(), pl.col("prior").sum())
        past = totals["past_expected"].to_numpy() / self.prior.outcome.dispersion
        known, stake = discounted(self.groups, past, totals["prior"].to_numpy())
        sums = pl.DataFrame({"group": totals["group"], "known": known, "stake": stake, "square": stake**2})
        known, stake, square = sums.group_by("group").sum().drop("group").to_numpy().T
        return float((stake**2 - square) @ predict_group(self.groups, known, known).error_variance)

    def group_evidence(
        self, members_of: MembersOf, group: str | None, period: When | None, as_of: dt.date | None
    ) -> GroupEvidence:
        return GroupEvidence() if group is None else self.evidence_of(members_of(group), group, period, as_of)

    def evidence_of(
        self, members: Iterable[Sequence[Period]], group: str, period: When | None, as_of: dt.date | None
    ) -> GroupEvidence:
        """Sums the members' periods, as `read_member` gives them: those before `period`, or else all."""
        found, outcome = GroupEvidence(), self.prior.outcome
        for periods in members:
            expected, counted = 0.0, []
            for row in periods:
                last = row.period
                if as_of is not None and isinstance(last, dt.date):
                    last = max(last, min(row.end or as_of, as_of))
                if row.group == group and row.informs and (period is None or is_before(last, period)):
                    try:
                        prior = self.prior.one(row.factors, row.prior_frequency, None)
                        expected += self.prior.expected_claims(row.exposure, prior)
                        counted.append(row)
                    except InputError:
                        found.left_out += 1
            claims = sum(outcome.one(counted))
            shares = discounted(self.groups, expected / outcome.dispersion, claims / outcome.dispersion)
            found.members += expected > 0
            found.expected_claims += expected
            found.claims += claims
            found.discounted_expected += shares[0]
            found.discounted_claims += shares[1]
        return found

    def _predict(
        self, expected: Number, claims: Number, others_expected: Number, others_claims: Number
    ) -> tuple[Prediction[Number], Number, Prediction[Number]]:
        """The group's prediction, what one more claim of its own adds to the member's, and the member's."""
        own = discounted(self.groups, expected, claims)
        shared: Prediction[Number] = predict_group(
            self.groups, others_expected + own[0], others_claims + own[1]
        )
        per_claim, member = predict_member(self.groups, expected, claims, shared)
        return shared, per_claim, member

    def one(self, case: Case, rules: Bounding) -> Explained:
        past, others = case.past, case.others or GroupEvidence()
        counts = self.counts(past)
        expected, claims = float(sum(counts[0])), float(sum(counts[1]))
        shared, per_claim, prediction = self._predict(
            expected, claims, others.discounted_expected, others.discounted_claims
        )
        # What a discounted claim of another member adds to this one's coefficient.
        effect = discounted(self.groups, expected, shared.error_variance)[1]
        part = case.group and GroupPart(
            id=case.group,
            coefficient=shared.coefficient,
            credibility=shared.credibility,
            other_members=others.members,
            claims=others.claims,
            expected_claims=others.expected_claims,
            weight=effect * others.discounted_expected,
            contribution=effect * (others.discounted_claims - others.discounted_expected),
        )
        return by_period(prediction, [per_claim] * len(past.periods), *counts)._replace(
            fields={"group": part}, warnings=[periods_left_out(others.left_out)] if others.left_out else []
        )

    def many(self, batch: Batch, rules: Bounding) -> Predicted:
        group = batch.priors.rows.table["group"].gather(batch.source)
        others = self._others(batch, group)
        shared, _, prediction = self._predict(
            *self.total_counts(batch),
            others["discounted_expected"].to_numpy(),
            others["discounted_claims"].to_numpy(),
        )
        unrated = others["left_out"].to_numpy()
        coefficient = np.where(group.is_null(), np.nan, shared.coefficient)
        return Predicted(
            prediction,
            {"group": group, "group_coefficient": coefficient, "others": others.to_struct()},
            notes(unrated > 0, unrated, periods_left_out),
        )

    def _running_sums(self, batch: Batch) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The evidence up to each period's `last` day, for each group and then for each member."""
        priors, table = batch.priors, batch.priors.rows.table
        last = (
            table["period"]
            if priors.as_of is None
            else table["end"].clip(upper_bound=priors.as_of).clip(table["period"])
        )
        counts = {
            "expected_claims": priors.expected,
            "claims": priors.claims * ~priors.failed,
            "left_out": priors.failed,
        }
        member, sums = ["group", "policy"], pl.col(_SUMS)
        running = (
            pl.DataFrame({"group": table["group"], "policy": priors.rows.policy, "last": last, **counts})
            .filter(pl.col("group").is_not_null() & pl.Series(priors.rows.informs))
            .sort("last", maintain_order=True)
            .with_columns(pl.col(*counts).cast(pl.Float64).cum_sum().over(member))
        )
        expected, claims = running["expected_claims"].to_numpy(), running["claims"].to_numpy()
        unit = self.prior.outcome.dispersion
        shares = discounted(self.groups, expected / unit, claims / unit)
        by_member = running.with_columns(
            members=np.sign(expected), discounted_expected=shares[0], discounted_claims=shares[1]
        )
        steps = by_member.with_columns((sums - sums.shift(fill_value=0)).over(member))
        return steps.with_columns(sums.cum_sum().over("group")), by_member

    def _others(self, batch: Batch, group: pl.Series) -> pl.DataFrame:
        """Each quote's `GroupEvidence`: the group's sums less its own, at a cost linear in the members."""
        policy = batch.priors.rows.policy.take(batch.source)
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
            for running, keys in zip(self._running_sums(batch), (["group"], ["group", "policy"]), strict=True)
        )
        counted = ("members", "left_out", *(() if self.prior.outcome.is_amount else ["claims"]))
        counts = dict.fromkeys(counted, pl.Int64())
        return (whole - own).select(pl.all().clip(0)).cast(pl.Schema(counts))
