"""The risk model that combines claim types, groups, decay and the link, under the one covariance.

The policy's coefficient is the mean of the types', weighted by their prior frequencies in the quoted period:
the best linear prediction of its total risk. A model without claim types has one type, all claims.
"""

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import polars as pl

from core.errors import Notice
from core.history.calendar import column_years, years_of
from core.history.counts import period_counts, typed_counts
from core.history.periods import When
from core.numerics.arrays import Bools, Floats, Ints, counts_before
from core.risk.base import Bounding, Case, Explained, GroupEvidence, MembersOf, Predicted, RiskModel
from core.risk.batch import Batch
from core.risk.claim_types import UNTYPED, TypeQuote, completed, prior_by_type, type_frequencies
from core.risk.covariance import Covariance, Evidence, Periods, Solution, stacks
from core.risk.groups import GroupRisk
from core.risk.members import GroupPart, counted_past, others_of, periods_left_out
from core.risk.parameters import ClaimTypes, Decay, Groups
from core.risk.prior import Past, Prior, PriorRows
from core.risk.solver import Prediction, correlation
from core.tariff.evaluation import NO_NOTES, notes

FLOOR = 0.01


class TypedRows(NamedTuple):
    """The rows of a shard by claim type. Those that `failed` expect no claim, and have none."""

    periods: Periods
    frequencies: Floats
    untyped: Bools  # whether its claims by type differ from its count
    failed: Bools
    errors: pl.DataFrame


def _mean(shares: Floats, coefficients: Floats) -> Floats:
    return np.asarray(1 + np.vecdot(shares, np.maximum(coefficients, FLOOR) - 1))


def _total(solved: Solution, shares: Floats) -> Prediction[Floats]:
    error = np.einsum("qk,qkj,qj->q", shares, solved.errors, shares)
    return Prediction(_mean(shares, solved.coefficient), np.vecdot(shares, solved.credibility), error)


@dataclass(frozen=True)
class JointRisk(RiskModel):
    """Each claim type has a hidden risk. They are correlated, shared in part with a group, and may decay."""

    types: ClaimTypes | None
    groups: Groups | None
    decay: Decay | None
    link_scale: float | None
    count_columns: tuple[str, ...]  # the types whose counts are columns of the periods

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

    def _scale(self, variances: Floats) -> Floats:
        return variances / self.link_scale if self.link_scale else np.ones(variances.shape)

    def _floored(self, place: int) -> Notice:
        name = repr(self._names[place]) if self.types else self._names[place]
        message = f"The linear formula gives {name} a coefficient below {FLOOR}, so it is held there."
        return Notice(code="coefficient_floored", message=message)

    def _frequencies(self, prior: Prior) -> list[float]:
        if self.types:
            return prior_by_type(prior, self.types.types, self.prior.calibration)
        return [self.prior.calibration * prior.frequency]

    def _periods(self, past: Past) -> tuple[Periods, bool]:
        """Some periods by type, and whether any has claims that the types do not account for."""
        expected, claims = (np.array(each, np.float64)[:, None] for each in self.counts(past))
        untyped, unit = False, self.prior.outcome.dispersion
        if self.types:
            typed, counts = (
                period_counts(past.periods, self._names),
                np.array([row.claims for row in past.periods]),
            )
            frequencies = np.array([self._frequencies(prior) for prior in past.priors]).reshape(typed.shape)
            expected = frequencies * np.array(past.exposures)[:, None] / unit
            claims = completed(typed, counts, frequencies) / unit
            untyped = bool((typed.sum(axis=1) != counts).any())
        scale = self._scale(np.array([prior.variance for prior in past.priors]))
        return Periods(
            expected, claims, scale, np.array([years_of(row.period) for row in past.periods])
        ), untyped

    def periods_of(self, priors: PriorRows) -> TypedRows:
        """All rows of a shard by type, as `_periods` gives some."""
        frequencies = self.prior.calibration * priors.frequency[:, None]
        claims, failed, errors = priors.claims[:, None], priors.failed.copy(), NO_NOTES
        untyped = np.zeros(len(failed), bool)
        if self.types:
            frequencies, errors = type_frequencies(priors, self.types.types, self.prior.calibration)
            typed = typed_counts(priors.rows, self.count_columns, self._names)
            claims, untyped = completed(typed, priors.claims, frequencies), typed.sum(axis=1) != priors.claims
            failed[errors["row"].to_numpy()] = True
        counts = ~failed[:, None] / self.prior.outcome.dispersion
        expected, years = (
            frequencies * priors.exposure[:, None],
            column_years(priors.rows.table["period"]),
        )
        periods = Periods(expected * counts, claims * counts, self._scale(priors.variance), years)
        return TypedRows(periods, frequencies, untyped, failed, errors)

    def _stacks(self, batch: Batch, periods: Periods) -> Iterator[tuple[Ints, Periods]]:
        if not self._is_steady:
            return stacks(Periods(*(each[batch.past] for each in periods)), batch.offsets, batch.lengths)
        expected, claims = (
            np.column_stack([batch.total(column) for column in each.T]) for each in periods[:2]
        )
        totals = Periods(expected, claims, np.ones(batch.size), np.zeros(batch.size))
        return stacks(totals, np.arange(batch.size), np.ones(batch.size, np.intp))

    def _evidence(self, found: Iterator[tuple[Ints, Periods]], size: int) -> Floats:
        rows = np.zeros((size, len(self._names) * (len(self._names) + 2)))
        for chosen, past in found:
            rows[chosen] = self.covariance.evidence(past).rows
        return rows

    def _recorded(self, others: GroupEvidence | None) -> Evidence:
        sums = others.sums if others and others.sums else self._evidence(iter(()), 1)[0]
        return Evidence.of_rows(np.array([sums]), len(self._names))

    def group_evidence(
        self, members_of: MembersOf, group: str | None, period: When | None, as_of: dt.date | None
    ) -> GroupEvidence | None:
        if self.groups is None:
            return None
        found, check = GroupEvidence(), self._frequencies if self.types else None
        members = members_of(group) if group else ()
        pasts = [counted_past(self.prior, rows, group or "", period, as_of, found, check) for rows in members]
        joined = Past._make(list(chain(*(past[part] for past in pasts))) for part in range(len(Past._fields)))
        lengths = np.array([len(past.periods) for past in pasts], np.intp)
        by_length = stacks(self._periods(joined)[0], counts_before(lengths)[:-1], lengths)
        found.sums = self._evidence(by_length, len(pasts)).sum(axis=0).tolist()
        return found

    def one(self, case: Case, rules: Bounding) -> Explained:
        (periods, untyped), others = self._periods(case.past), self._recorded(case.others)
        past = Periods(*(each[None] for each in periods))
        if self._is_steady or not case.past.periods:
            expected, claims = (each.sum(axis=1, keepdims=True) for each in past[:2])
            past = Periods(expected, claims, np.ones((1, 1)), np.zeros((1, 1)))
        scale = self._scale(np.array([case.quoted.variance]))
        solved = self.covariance.predict(past, scale, np.array([float(case.start)]), others)
        frequencies = np.array(self._frequencies(case.quoted))
        shares, surprise = frequencies / frequencies.sum(), periods.claims - periods.expected
        warnings = [UNTYPED] if untyped else []
        warnings += map(self._floored, np.flatnonzero(solved.coefficient[0] < FLOOR).tolist())
        fields: dict[str, object] = {}
        if self.groups:
            totals, effect = case.others or GroupEvidence(), solved.per_others_claim[0] @ shares
            warnings += [periods_left_out(totals.left_out)] if totals.left_out else []
            fields["group"] = case.group and GroupPart(
                id=case.group,
                coefficient=_mean(shares, solved.group_coefficient).item(),
                credibility=solved.group_credibility[0] @ shares,
                other_members=totals.members,
                claims=totals.claims,
                expected_claims=totals.expected_claims,
                weight=others.expected[0] @ effect,
                contribution=(others.claims - others.expected)[0] @ effect,
            )
        if self.types:
            by_type = (surprise[..., None] * solved.per_claim[0]).sum(axis=0)
            by_type += (others.claims - others.expected).T * solved.per_others_claim[0]
            fields["claim_types"] = self._type_quotes(solved, periods, by_type, case.quoted, rules)
        per_claim = solved.per_claim[0] @ shares
        weights, contributions = (
            (each * per_claim).sum(axis=1).tolist() for each in (periods.expected, surprise)
        )
        prediction = Prediction(*(each.item() for each in _total(solved, shares[None])))
        return Explained(prediction, weights, contributions, fields, warnings)

    def _type_quotes(
        self, solved: Solution, periods: Periods, contributions: Floats, quoted: Prior, rules: Bounding
    ) -> dict[str, TypeQuote]:
        expected, claims = (each.sum(axis=0) * self.prior.outcome.dispersion for each in periods[:2])
        shown = {}
        for j, (name, prior) in enumerate(zip(self._names, self._frequencies(quoted), strict=True)):
            unbounded = max(float(solved.coefficient[0, j]), FLOOR)
            shown[name] = TypeQuote(
                coefficient=rules.one(unbounded),
                unbounded_coefficient=unbounded,
                credibility=solved.credibility[0, j],
                standard_error=max(float(solved.errors[0, j, j]), 0.0) ** 0.5,
                prior_frequency=prior,
                posterior_frequency=prior * quoted.trend * rules.one(unbounded),
                claims=claims[j],
                expected_claims=expected[j],
                contributions=dict(zip(self._names, contributions[:, j], strict=True)),
            )
        return shown

    def many(self, batch: Batch, rules: Bounding) -> Predicted:
        typed, size, types = self.periods_of(batch.priors), batch.size, len(self._names)

        def sums_of(members: Batch) -> Floats:
            return self._evidence(self._stacks(members, typed.periods), members.size)

        others = self.groups and others_of(batch, typed.failed, sums_of, amounts=self.prior.outcome.is_amount)
        frequencies, years = typed.frequencies[batch.source], column_years(batch.period)
        shares, scale = (
            frequencies / frequencies.sum(axis=1, keepdims=True),
            typed.periods.scale[batch.source],
        )
        linear, total, shared = np.empty_like(shares), np.empty((3, size)), np.empty(size)
        for chosen, past in self._stacks(batch, typed.periods):
            told = others.sums[chosen] if others else self._evidence(iter(()), len(chosen))
            solved = self.covariance.predict(
                past, scale[chosen], years[chosen], Evidence.of_rows(told, types)
            )
            linear[chosen], total[:, chosen] = solved.coefficient, _total(solved, shares[chosen])
            shared[chosen] = _mean(shares[chosen], solved.group_coefficient)
        untyped = batch.count(typed.untyped.astype(np.intp)) > 0
        warnings, columns = notes(untyped, untyped, lambda _: UNTYPED), dict[str, Floats | pl.Series]()
        for j, name in enumerate(self._names):
            warnings += notes(linear[:, j] < FLOOR, np.full(size, j), self._floored)
            if self.types:
                columns[f"coefficient:{name}"] = coefficient = rules.many(np.maximum(linear[:, j], FLOOR))
                columns[f"posterior_frequency:{name}"] = frequencies[:, j] * batch.trend * coefficient
        if others:
            columns |= others.columns(shared, sums=pl.Series(others.sums))
            warnings += others.warnings
        return Predicted(Prediction(*total), columns, warnings, [typed.errors])

    def shared_risk(self, members: Sequence[GroupEvidence]) -> Explained:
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
        return Explained(
            prediction, (weights @ shares).tolist(), (contributions @ shares).tolist(), {}, warnings
        )

    @property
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
        return self._usual_variance * self._scale(self.prior.link.many(frequencies))

    def correlation(self, years: Floats) -> Floats:
        if self.decay is None:
            return super().correlation(years)
        return self.covariance.share + (1 - self.covariance.share) * correlation(self.decay, years)

    def shared_variance(self, rows: pl.DataFrame) -> float:
        """It is taken from the closed form, as if for one type and with nothing that decays."""
        whole = max(self._usual_variance, 0.0)
        plain = Groups.model_construct(member_variance=whole, group_variance=self.covariance.share * whole)
        return GroupRisk(self.prior, plain).shared_variance(rows) if self.groups else 0.0

    def typical(
        self, frequency: float, claims: Sequence[int], shares: Sequence[float] | None = None
    ) -> Prediction[float]:
        return RiskModel.typical(
            replace(self, types=self.types and self.types.by_shares), frequency, claims, shares
        )
