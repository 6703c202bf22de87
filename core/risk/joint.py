"""The risk model that combines claim types, groups, decay and the link, under the one covariance.

The policy's coefficient is the mean of the types', weighted by their prior frequencies in the quoted period:
the best linear prediction of its total risk. A model without claim types has one type, all claims.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from core.errors import Notice
from core.history.counts import typed_counts
from core.history.timing import term_years
from core.numerics.arrays import Floats
from core.numerics.masks import Number, Whole, given, said, stacked, unstacked
from core.risk.base import Case, Explained, GroupEvidence, Lived, Predicted, RiskModel
from core.risk.claim_types import UNTYPED, completed
from core.risk.covariance import Covariance, Evidence, Periods, Solution, in_parts
from core.risk.groups import GroupRisk
from core.risk.members import group_part, periods_left_out
from core.risk.parameters import ClaimTypes, Decay, Groups
from core.risk.prior import Prior, PriorRows
from core.risk.solver import Prediction, correlation

FLOOR = 0.01


def _mean(shares: Floats, coefficients: Floats) -> Floats:
    return np.asarray(1 + np.vecdot(shares, np.maximum(coefficients, FLOOR) - 1))


def _total(solved: Solution, shares: Floats) -> Prediction:
    error = np.einsum("qk,qkj,qj->q", shares, solved.errors, shares)
    return Prediction(_mean(shares, solved.coefficient), np.vecdot(shares, solved.credibility), error)


@dataclass(frozen=True)
class JointRisk(RiskModel):
    """Each claim type has a hidden risk. They are correlated, shared in part with a group, and may decay."""

    types: ClaimTypes | None
    groups: Groups | None
    decay: Decay | None
    link_scale: float | None

    @cached_property
    def covariance(self) -> Covariance:
        whole = [[self.groups.member_variance if self.groups else 1.0]]
        share = self.groups.share if self.groups else 0.0
        return Covariance(np.array(self.types.covariance if self.types else whole), share, self.decay)

    @cached_property
    def _names(self) -> list[str]:
        return [each.name for each in self.types.types] if self.types else ["the policy"]

    @cached_property
    def _usual_shares(self) -> Floats:
        return np.array(self.types.usual_shares if self.types else [1.0])

    @property
    def _is_steady(self) -> bool:
        """Whether all periods have the same covariances, so that a history's totals say all that it can."""
        return self.decay is None and self.link_scale is None

    @property
    def unknowns_per_period(self) -> int:
        return 0 if self._is_steady else len(self._names)

    def _scale(self, variances: Floats) -> Floats:
        return variances / self.link_scale if self.link_scale else np.ones(variances.shape)

    def _floored(self, place: int) -> Notice:
        name = repr(self._names[place]) if self.types else self._names[place]
        message = f"The linear formula gives {name} a coefficient below {FLOOR}, so it is held there."
        return Notice(code="coefficient_floored", message=message)

    def _frequencies(self, prior: Prior) -> Sequence[Number]:
        return prior.by_type or [self.prior.calibration * prior.frequency]

    def _by_type(self, frequencies: Floats, exposure: Floats, claims: Floats, typed: Floats) -> list[Floats]:
        """The expected and the actual claims over the dispersion, with a last axis for the types."""
        actual = completed(typed, claims, frequencies) if self.types else claims[..., None]
        return [each / self.prior.outcome.dispersion for each in (frequencies * exposure[..., None], actual)]

    def periods_of(self, priors: PriorRows) -> Periods:
        """All rows of a training's table by type."""
        usable, rows = ~np.bool_(given(priors.prior.problem)), priors.rows
        frequencies = stacked(self._frequencies(priors.prior), priors.exposure).T
        typed = typed_counts(rows, self.prior.definition.type_columns, self._names if self.types else [])
        expected, claims = self._by_type(frequencies, priors.exposure * usable, priors.claims * usable, typed)
        return Periods(expected, claims, self._scale(priors.variance), term_years(rows.table))

    def _periods(self, past: Sequence[Lived], years: Callable[[Whole], Number], *beside: Number) -> Periods:
        """Histories by type, with the axes policy, period and type. An empty one has a period of nothing."""
        types, nothing = len(self._names), [0.0, 0.0, 0.0, 0.0, *[1.0] * 2 * len(self._names)]
        rows = [
            [
                x.timed,
                x.claims,
                x.prior.variance,
                years(x.term_start),
                *self._frequencies(x.prior),
                *(x.by_type or [0]),
            ]
            for x in past
        ]
        flat = stacked([number for row in rows or [nothing] for number in row], *beside)
        table = flat.T.reshape(flat.shape[1], -1, 4 + 2 * types)
        exposure, claims, variance, times = (table[..., column] for column in range(4))
        expected, claims = self._by_type(table[..., 4 : 4 + types], exposure, claims, table[..., 4 + types :])
        return Periods(expected, claims, self._scale(variance), times)

    def _solvable(self, periods: Periods) -> Periods:
        """The periods, or their totals if those say all that a history can."""
        if not self._is_steady:
            return periods
        expected, claims = (each.sum(axis=1, keepdims=True) for each in periods[:2])
        return Periods(expected, claims, np.ones((len(claims), 1)), np.zeros((len(claims), 1)))

    def member_sums(self, past: Sequence[Lived], years: Callable[[Whole], Number]) -> list[Number]:
        parts = in_parts(self._solvable(self._periods(past, years)))
        return [*map(unstacked, np.vstack([self.covariance.evidence(part).rows for _, part in parts]).T)]

    def group_evidence(self, totals: GroupEvidence, sums: Sequence[Number]) -> GroupEvidence:
        return replace(totals, sums=list(sums))

    def _sums(self, others: GroupEvidence | None) -> Sequence[Number]:
        return others.sums if others and others.sums else [0.0] * len(self._names) * (len(self._names) + 2)

    def predict(self, case: Case) -> Predicted:
        types, frequencies = len(self._names), self._frequencies(case.quoted)
        quoted = [case.quoted.variance, case.years(case.term_start), *frequencies, *self._sums(case.others)]
        periods = self._periods(case.past, case.years, *quoted)
        table = np.broadcast_to(stacked(quoted).T, (len(periods.claims), len(quoted)))
        scale, shares = self._scale(table[:, 0]), table[:, 2 : 2 + types]
        shares, others = shares / shares.sum(axis=1, keepdims=True), table[:, 2 + types :]
        parts = [
            self.covariance.predict(past, scale[part], table[part, 1], Evidence.of_rows(others[part], types))
            for part, past in in_parts(self._solvable(periods))
        ]
        solved = parts[0] if len(parts) == 1 else Solution(*map(np.concatenate, zip(*parts, strict=True)))
        linear = [*map(unstacked, solved.coefficient.T)]
        untyped = self.types is not None and sum(abs(sum(x.by_type) - x.claims) for x in case.past) > 1e-9
        warnings = [
            said(untyped, lambda: UNTYPED),
            *(said(each < FLOOR, self._floored, place) for place, each in enumerate(linear)),
            periods_left_out(case.others or GroupEvidence()),
        ]
        return Predicted(
            Prediction(*map(unstacked, _total(solved, shares))),
            (solved, periods, shares[0], others[:1]),
            unstacked(_mean(shares, solved.group_coefficient)) if self.groups else None,
            [*map(unstacked, np.maximum(solved.coefficient.T, FLOOR))] if self.types else (),
            warnings,
        )

    def explain(self, case: Case, predicted: Predicted) -> Explained:
        solved, periods, shares, sums = predicted.working
        expected, claims = (each[0, : len(case.past)] for each in periods[:2])
        others, fields = Evidence.of_rows(sums, len(self._names)), dict[str, object]()
        if self.groups:
            effect = solved.per_others_claim[0] @ shares
            fields["group"] = case.group and group_part(
                case.group,
                case.others or GroupEvidence(),
                coefficient=predicted.group_coefficient,
                credibility=solved.group_credibility[0] @ shares,
                weight=others.expected[0] @ effect,
                contribution=(others.claims - others.expected)[0] @ effect,
            )
        if self.types:
            by_type = ((claims - expected)[..., None] * solved.per_claim[0]).sum(axis=0)
            by_type += (others.claims - others.expected).T * solved.per_others_claim[0]
            unit = self.prior.outcome.dispersion
            fields["claim_types"] = {
                name: {
                    "credibility": solved.credibility[0, j],
                    "standard_error": max(float(solved.errors[0, j, j]), 0.0) ** 0.5,
                    "claims": claims[:, j].sum() * unit,
                    "expected_claims": expected[:, j].sum() * unit,
                    "contributions": dict(zip(self._names, by_type[:, j], strict=True)),
                }
                for j, name in enumerate(self._names)
            }
        per_claim = solved.per_claim[0] @ shares
        weights, contributions = ((x * per_claim).sum(axis=1).tolist() for x in (expected, claims - expected))
        return Explained(weights, contributions, fields)

    def shared_risk(self, members: Sequence[GroupEvidence]) -> tuple[Prediction, Explained, list[Notice]]:
        """It is that of a new member with the usual mix of types, at the link's mean."""
        if self.groups is None:
            return super().shared_risk(members)
        rows = np.array([member.sums for member in members]).reshape(
            len(members), len(self._names) * (len(self._names) + 2)
        )
        each, shares = Evidence.of_rows(rows, len(self._names)), self._usual_shares
        unknown = self.covariance.group_errors(each.information.sum(axis=0, keepdims=True))[0]
        weights, contributions = each.expected @ unknown, (each.claims - each.expected) @ unknown
        coefficients = 1 + contributions.sum(axis=0)
        prediction = Prediction(
            _mean(shares, coefficients).item(),
            float(weights.sum(axis=0) @ shares),
            max(float(shares @ unknown @ shares), 0.0),
        )
        warnings = [self._floored(j) for j in np.flatnonzero(coefficients < FLOOR).tolist()]
        return prediction, Explained((weights @ shares).tolist(), (contributions @ shares).tolist()), warnings

    @cached_property
    def rates_groups(self) -> bool:
        return self.groups is not None

    @property
    def description(self) -> str:
        parts = {
            "the covariance of the claim types": self.types,
            "the member’s and the group’s variance": self.groups,
            f"the link {self.prior.link.formula}, over its mean": self.link_scale,
        }
        return f"It rates with {', and '.join(words for words, part in parts.items() if part)}."

    @property
    def _usual_variance(self) -> float:
        return float(self._usual_shares @ self.covariance.types @ self._usual_shares)

    def variance(self, frequencies: Floats) -> Floats:
        return self._usual_variance * self._scale(self.prior.link.at(frequencies))

    def correlation(self, years: Floats) -> Floats:
        if self.decay is None:
            return super().correlation(years)
        return self.covariance.share + (1 - self.covariance.share) * correlation(self.decay, years)

    def shared_variance(self, rows: pl.DataFrame) -> float:
        """It is taken from the closed form, as if for one type and with nothing that decays."""
        whole = max(self._usual_variance, 0.0)
        plain = Groups.model_construct(member_variance=whole, group_variance=self.covariance.share * whole)
        return GroupRisk(self.prior, plain).shared_variance(rows) if self.groups else 0.0
