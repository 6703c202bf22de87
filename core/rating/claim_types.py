"""A coefficient for each claim type, from the claims of all types.

The policy's coefficient is the mean of the types', weighted by their prior frequencies in the quoted period:
the best linear prediction of its total risk.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from core.errors import Notice
from core.history.counts import period_counts, typed_counts
from core.model import Model
from core.numerics.arrays import Floats
from core.rating.batch import Batch, Book
from core.rating.case import Explained, Past, Risk
from core.risk.parameters import ClaimType, ClaimTypes
from core.risk.solver import Prediction, solve
from core.rules.premium import all_bounded, bounded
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
    """Counts by type that add up to each period's claims."""
    known = typed.sum(axis=1)
    kept = np.minimum(claims, known) / np.maximum(known, 1)
    missing = np.maximum(claims - known, 0) / frequencies.sum(axis=1)
    return np.asarray(typed * kept[:, None] + frequencies * missing[:, None])


class _Solved(NamedTuple):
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


def explain(model: Model, types: ClaimTypes, past: Past, quoted: Risk, warnings: list[Notice]) -> Explained:
    names = [each.name for each in types.types]
    frequencies = np.array(
        [
            [
                each.tariff.frequency(risk.factors)
                if each.tariff
                else (each.share or 0.0) * model.calibration * risk.frequency
                for each in types.types
            ]
            for risk in (quoted, *past.risks)
        ]
    )
    typed, counts = period_counts(past.periods, names), np.array([float(row.claims) for row in past.periods])
    claims = _completed(typed, counts, frequencies[1:])
    expected = frequencies[1:] * np.array([row.exposure for row in past.periods])[:, None]
    seen, due = claims.sum(axis=0), expected.sum(axis=0)
    solved = _solve(types, due[None], seen[None], frequencies[:1])
    if (typed.sum(axis=1) != counts).any():
        warnings.append(_UNTYPED)
    shown = {}
    for j, name in enumerate(names):
        if solved.linear[0, j] < FLOOR:
            warnings.append(_floored(name))
        free, prior = max(float(solved.linear[0, j]), FLOOR), float(frequencies[0, j])
        shown[name] = {
            "coefficient": bounded(model, free),
            "unbounded_coefficient": free,
            "credibility": float(solved.credibilities[0, j]),
            "standard_error": max(float(solved.per_claim[0, j, j]), 0.0) ** 0.5,
            "prior_frequency": prior,
            "posterior_frequency": prior * bounded(model, free),
            "claims": float(seen[j]),
            "expected_claims": float(due[j]),
            "contributions": dict(
                zip(names, (solved.per_claim[0, :, j] * (seen - due)).tolist(), strict=True)
            ),
        }
    per_claim = solved.per_claim[0] @ solved.shares[0]
    return Explained(
        Prediction(*(each.item() for each in solved.total)),
        (expected @ per_claim).tolist(),
        ((claims - expected) @ per_claim).tolist(),
        {"claim_types": shown},
    )


def type_frequencies(book: Book, types: Sequence[ClaimType]) -> tuple[Floats, pl.DataFrame]:
    """A column of prior frequencies for each type, and the rows that cannot be rated."""
    frequencies, errors = np.empty((len(book.frequency), len(types))), [NO_NOTES]
    for j, each in enumerate(types):
        if each.tariff:
            found = each.tariff.frequencies(book.rows.table)
            frequencies[:, j] = np.nan_to_num(found.values, nan=1.0)
            errors.append(found.errors)
        else:
            frequencies[:, j] = (each.share or 0.0) * book.model.calibration * book.frequency
    return frequencies, pl.concat(errors)


class Types:
    """A shard's rows, by type."""

    def __init__(self, book: Book, types: ClaimTypes) -> None:
        self.book, self.types = book, types
        self.names = [each.name for each in types.types]
        self.frequencies, self.errors = type_frequencies(book, types.types)
        typed = typed_counts(book.rows, book.model.definition.type_columns, self.names)
        self.incomplete = (typed.sum(axis=1) != book.claims).astype(np.float64)
        self.claims = _completed(typed, book.claims, self.frequencies)
        self.expected = self.frequencies * (book.rows["exposure"] * ~book.failed)[:, None]

    def predict(self, batch: Batch) -> tuple[Prediction[Floats], dict[str, Any], list[pl.DataFrame]]:
        """The prediction, the renewal's further columns, and warnings."""
        expected, claims = (
            np.column_stack([batch.total(column) for column in each.T])
            for each in (self.expected, self.claims)
        )
        frequencies = self.frequencies[batch.source]
        linear, total = np.empty_like(expected), np.empty((3, batch.size))
        step = _CELLS_AT_ONCE // len(self.names) ** 2
        for start in range(0, batch.size, step):
            part = slice(start, start + step)
            solved = _solve(self.types, expected[part], claims[part], frequencies[part])
            linear[part], total[:, part] = solved.linear, solved.total
        incomplete = batch.total(self.incomplete) > 0
        warnings = notes(incomplete, incomplete, lambda _: _UNTYPED)
        columns = {}
        for j, name in enumerate(self.names):
            warnings += notes(linear[:, j] < FLOOR, np.full(batch.size, j), lambda k: _floored(self.names[k]))
            coefficient = all_bounded(self.book.model, np.maximum(linear[:, j], FLOOR))
            columns[f"coefficient:{name}"] = coefficient
            columns[f"posterior_frequency:{name}"] = frequencies[:, j] * coefficient
        return Prediction(*total), columns, warnings
