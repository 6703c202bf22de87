"""The risk model that gives each claim type a coefficient, from the claims of all types.

The policy's coefficient is the mean of the types', weighted by their prior frequencies in the quoted period:
the best linear prediction of its total risk.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl
from pydantic import Field

from core.errors import Notice
from core.history.counts import period_counts, typed_counts
from core.numerics.arrays import Floats
from core.risk.base import Bounding, Case, Coefficient, Explained, Predicted, RiskModel
from core.risk.batch import Batch
from core.risk.parameters import ClaimType, ClaimTypes
from core.risk.prior import Prior, PriorRows
from core.risk.solver import Prediction, solve
from core.tariff.evaluation import NO_NOTES, notes

FLOOR = 0.01
_CELLS_AT_ONCE = 1_000_000

_UNTYPED = Notice(
    code="claim_types_incomplete",
    message="A period's claims of the types that the model knows do not add up to its count of claims. Those "
    "missing are shared among the types by prior frequency; an excess is scaled down to the count.",
)


def _floored(name: str) -> Notice:
    return Notice(
        code="coefficient_floored",
        message=f"The linear formula gives {name!r} a coefficient below {FLOOR}, so it is held there.",
    )


def _completed(typed: Floats, claims: Floats, frequencies: Floats) -> Floats:
    """Completes the counts by type, so that they add up to each period's claims."""
    known = typed.sum(axis=1)
    kept = np.minimum(claims, known) / np.maximum(known, 1)
    missing = np.maximum(claims - known, 0) / frequencies.sum(axis=1)
    return np.asarray(typed * kept[:, None] + frequencies * missing[:, None])


class _Solved(NamedTuple):
    """The solution for several quotes: each type's prediction, before the floor, and their `total`."""

    per_claim: Floats  # [quote, the claim's type, the type predicted]; also the errors' covariance
    linear: Floats
    credibilities: Floats
    shares: Floats
    total: Prediction[Floats]


def _solve(types: ClaimTypes, expected: Floats, claims: Floats, frequencies: Floats) -> _Solved:
    covariance = np.array(types.covariance)
    per_claim = solve(covariance, expected, covariance[None])
    linear = 1 + np.einsum("qk,qkj->qj", claims - expected, per_claim)
    credibilities = np.einsum("qk,qkj->qj", expected, per_claim)
    shares = frequencies / frequencies.sum(axis=1, keepdims=True)
    total = Prediction(
        1 + (shares * (np.maximum(linear, FLOOR) - 1)).sum(axis=1),
        (shares * credibilities).sum(axis=1),
        np.einsum("qk,qkj,qj->q", shares, per_claim, shares),
    )
    return _Solved(per_claim, linear, credibilities, shares, total)


class TypeQuote(Coefficient):
    """One claim type's part of a quote."""

    prior_frequency: float
    posterior_frequency: float
    claims: float
    expected_claims: float
    contributions: dict[str, float] = Field(description="What each type's history adds to this coefficient.")


def type_frequencies(
    priors: PriorRows, types: Sequence[ClaimType], calibration: float
) -> tuple[Floats, pl.DataFrame]:
    """A column of prior frequencies for each type, and the errors of the rows that cannot be rated."""
    frequencies, errors = np.empty((len(priors.frequency), len(types))), [NO_NOTES]
    for j, each in enumerate(types):
        if each.tariff:
            found = each.tariff.frequencies(priors.rows.table)
            frequencies[:, j] = np.nan_to_num(found.values, nan=1.0)
            errors.append(found.errors)
        else:
            frequencies[:, j] = (each.share or 0.0) * calibration * priors.frequency
    return frequencies, pl.concat(errors)


@dataclass(frozen=True)
class ClaimTypeRisk(RiskModel):
    """Each claim type has a hidden risk of its own, and they are correlated."""

    description = "It rates with the covariance of the claim types."

    types: ClaimTypes
    count_columns: tuple[str, ...]  # the types whose counts are columns of the periods

    @cached_property
    def names(self) -> list[str]:
        return [each.name for each in self.types.types]

    @cached_property
    def _usual_shares(self) -> Floats:
        """Each type's share of all claims, which stands in for its tariff where no factors are given."""
        types = self.types.types
        if all(each.claims for each in types):
            weights = np.array([each.claims for each in types], np.float64)
        else:
            weights = np.array([each.share or 1 / len(types) for each in types])
        return np.asarray(weights / weights.sum())

    def variance(self, frequencies: Floats) -> Floats:
        shares = self._usual_shares
        return np.full(frequencies.shape, shares @ np.array(self.types.covariance) @ shares)

    def typical(self, frequency: float, claims: Sequence[int]) -> Prediction[float]:
        usual = tuple(
            ClaimType(name=name, share=share)
            for name, share in zip(self.names, self._usual_shares, strict=True)
        )
        by_shares = replace(self, types=self.types.model_copy(update={"types": usual}))
        return RiskModel.typical(by_shares, frequency, claims)

    def _frequencies(self, prior: Prior) -> list[float]:
        return [
            each.tariff.frequency(prior.factors)
            if each.tariff
            else (each.share or 0.0) * self.prior.calibration * prior.frequency
            for each in self.types.types
        ]

    def one(self, case: Case, rules: Bounding) -> Explained:
        names, periods = self.names, case.past.periods
        frequencies = np.array([self._frequencies(prior) for prior in (case.quoted, *case.past.priors)])
        typed, counts = period_counts(periods, names), np.array([float(row.claims) for row in periods])
        claims = _completed(typed, counts, frequencies[1:])
        expected = frequencies[1:] * np.array([row.exposure for row in periods])[:, None]
        seen, due = claims.sum(axis=0), expected.sum(axis=0)
        unit = self.prior.outcome.dispersion
        solved = _solve(self.types, due[None] / unit, seen[None] / unit, frequencies[:1])
        warnings, shown = [_UNTYPED] if (typed.sum(axis=1) != counts).any() else [], {}
        for j, name in enumerate(names):
            if solved.linear[0, j] < FLOOR:
                warnings.append(_floored(name))
            unbounded, prior = max(float(solved.linear[0, j]), FLOOR), float(frequencies[0, j])
            shown[name] = TypeQuote(
                coefficient=rules.one(unbounded),
                unbounded_coefficient=unbounded,
                credibility=solved.credibilities[0, j],
                standard_error=max(float(solved.per_claim[0, j, j]), 0.0) ** 0.5,
                prior_frequency=prior,
                posterior_frequency=prior * rules.one(unbounded),
                claims=seen[j],
                expected_claims=due[j],
                contributions=dict(zip(names, solved.per_claim[0, :, j] * (seen - due) / unit, strict=True)),
            )
        per_claim = solved.per_claim[0] @ solved.shares[0] / unit
        return Explained(
            Prediction(*(each.item() for each in solved.total)),
            (expected @ per_claim).tolist(),
            ((claims - expected) @ per_claim).tolist(),
            {"claim_types": shown},
            warnings,
        )

    def many(self, batch: Batch, rules: Bounding) -> Predicted:
        priors, names = batch.priors, self.names
        by_row, errors = type_frequencies(priors, self.types.types, self.prior.calibration)
        typed = typed_counts(priors.rows, self.count_columns, names)
        exposure, frequencies = priors.rows["exposure"] * ~priors.failed, by_row[batch.source]
        expected, claims = (
            np.column_stack([batch.total(column) for column in each.T]) / self.prior.outcome.dispersion
            for each in (by_row * exposure[:, None], _completed(typed, priors.claims, by_row))
        )
        linear, total = np.empty_like(expected), np.empty((3, batch.size))
        step = _CELLS_AT_ONCE // len(names) ** 2
        for start in range(0, batch.size, step):
            part = slice(start, start + step)
            solved = _solve(self.types, expected[part], claims[part], frequencies[part])
            linear[part], total[:, part] = solved.linear, solved.total
        incomplete = batch.total((typed.sum(axis=1) != priors.claims).astype(np.float64)) > 0
        warnings, columns = notes(incomplete, incomplete, lambda _: _UNTYPED), {}
        for j, name in enumerate(names):
            warnings += notes(linear[:, j] < FLOOR, np.full(batch.size, j), lambda k: _floored(names[k]))
            columns[f"coefficient:{name}"] = coefficient = rules.many(np.maximum(linear[:, j], FLOOR))
            columns[f"posterior_frequency:{name}"] = frequencies[:, j] * coefficient
        return Predicted(Prediction(*total), columns, warnings, [errors])
