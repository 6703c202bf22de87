"""The closed form for a group's members, where there are no claim types, no decay and no link.

Each member is rated on its own claims and on the other members', and their totals are all that matters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from core.errors import Notice
from core.numerics.arrays import Floats
from core.numerics.masks import Number, Whole, most
from core.risk.base import Case, Explained, GroupEvidence, Lived, Predicted, RiskModel, by_period
from core.risk.members import group_part, periods_left_out
from core.risk.parameters import Groups
from core.risk.solver import Prediction, discounted, predict_group, predict_member


@dataclass(frozen=True)
class GroupRisk(RiskModel):
    """A member's hidden risk is its group's, plus a part of its own."""

    description = "It rates with the member’s and the group’s variance."

    groups: Groups

    @cached_property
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

    def member_sums(self, past: Sequence[Lived], years: Callable[[Whole], Number]) -> list[Number]:
        expected, claims = self.counts(past)
        return [*discounted(self.groups, sum(expected), sum(claims))]

    def group_evidence(self, totals: GroupEvidence, sums: Sequence[Number]) -> GroupEvidence:
        return replace(totals, discounted_expected=most(sums[0], 0.0), discounted_claims=most(sums[1], 0.0))

    def shared_risk(self, members: Sequence[GroupEvidence]) -> tuple[Prediction, Explained, list[Notice]]:
        expected, claims = [x.discounted_expected for x in members], [x.discounted_claims for x in members]
        shared = predict_group(self.groups, sum(expected, 0.0), sum(claims, 0.0))
        return shared, by_period([shared.error_variance] * len(members), expected, claims), []

    def predict(self, case: Case) -> Predicted:
        others, (expected, claims) = case.others or GroupEvidence(), map(sum, self.counts(case.past))
        own_expected, own_claims = discounted(self.groups, expected, claims)
        shared = predict_group(
            self.groups, others.discounted_expected + own_expected, others.discounted_claims + own_claims
        )
        per_claim, member = predict_member(self.groups, expected, claims, shared)
        return Predicted(member, (shared, per_claim), shared.coefficient, warnings=[periods_left_out(others)])

    def explain(self, case: Case, predicted: Predicted) -> Explained:
        others, (shared, per_claim) = case.others or GroupEvidence(), predicted.working
        expected, claims = self.counts(case.past)
        # What a discounted claim of another member adds to this one's coefficient.
        effect = discounted(self.groups, sum(expected), shared.error_variance)[1]
        part = case.group and group_part(
            case.group,
            others,
            coefficient=shared.coefficient,
            credibility=shared.credibility,
            weight=effect * others.discounted_expected,
            contribution=effect * (others.discounted_claims - others.discounted_expected),
        )
        return by_period([per_claim] * len(expected), expected, claims)._replace(fields={"group": part})
