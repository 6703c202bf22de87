"""The closed form for a group's members, where there are no claim types, no decay and no link.

Each member is rated on its own claims and on the other members', and their totals are all that matters.
"""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from core.history.periods import When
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
from core.risk.members import GroupPart, counted_past, others_of, periods_left_out
from core.risk.parameters import Groups
from core.risk.solver import Number, Prediction, discounted, predict_group, predict_member


@dataclass(frozen=True)
class GroupRisk(RiskModel):
    """A member's hidden risk is its group's, plus a part of its own."""

    description = "It rates with the member’s and the group’s variance."

    groups: Groups

    @property
    def rates_groups(self) -> bool:
        return True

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
        found = GroupEvidence()
        for periods in members_of(group) if group else ():
            past = counted_past(self.prior, periods, group or "", period, as_of, found)
            expected, claims = discounted(self.groups, *(float(sum(each)) for each in self.counts(past)))
            found.discounted_expected += expected
            found.discounted_claims += claims
        return found

    def shared_risk(self, members: Sequence[GroupEvidence]) -> Explained:
        expected, claims = [x.discounted_expected for x in members], [x.discounted_claims for x in members]
        shared = predict_group(self.groups, sum(expected, 0.0), sum(claims, 0.0))
        return by_period(shared, [shared.error_variance] * len(members), expected, claims)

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
        priors, outcome = batch.priors, self.prior.outcome

        def sums_of(members: Batch) -> Floats:
            counts = (members.total(each * ~priors.failed) for each in (priors.expected, priors.claims))
            return np.column_stack(discounted(self.groups, *(each / outcome.dispersion for each in counts)))

        others = others_of(batch, priors.failed, sums_of, amounts=outcome.is_amount)
        expected, claims = np.maximum(others.sums, 0.0).T
        shared, _, prediction = self._predict(*self.total_counts(batch), expected, claims)
        columns = others.columns(shared.coefficient, discounted_expected=expected, discounted_claims=claims)
        return Predicted(prediction, columns, others.warnings)
