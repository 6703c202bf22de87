"""Estimates a tariff for each claim type, and the covariance of their hidden risks."""

import datetime as dt
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from core.errors import FitError, InputError, Notice
from core.history.counts import typed_counts
from core.history.periods import History
from core.history.rows import rows_of
from core.model import Model
from core.numerics.arrays import Bools, Floats
from core.numerics.masks import stacked
from core.numerics.shards import Shards, total, view
from core.risk.parameters import MOST_TYPES, ClaimType, ClaimTypes
from core.tariff.estimation.fitting import fit_terms, read_training_data
from core.tariff.tariff import Tariff
from core.tariff.terms import INTERCEPT
from core.text import level_key
from core.training.parts.moments import OwnMoments, link_scales, own_moments

_RARE = 100  # claims, below which a type informs no other
_MOST_UNTYPED = 0.1  # as a share of all claims


def _spellings(history: History) -> list[str]:
    listed = rows_of(history).listed
    return [] if listed is None else listed["type"].drop_nulls().unique().to_list()


def _names(model: Model, rows: Shards[History]) -> list[str]:
    if columns := model.definition.type_columns:
        return list(columns)
    spellings = sorted(set().union(*rows.map(_spellings)) - {""}, reverse=True)
    names = sorted({level_key(spelling): spelling for spelling in spellings}.values())
    if len(names) > MOST_TYPES:
        raise InputError(
            "too_many_claim_types",
            f"The claims have {len(names):,} types, such as {names[0]!r} and {names[1]!r}. "
            f"Merge them into at most {MOST_TYPES}, or check the `type` column.",
        )
    return names


def _survey(history: History, model: Model, names: list[str]) -> tuple[Floats, Floats, Floats]:
    """All claims, those with no type or too many, and periods; each type's claims and periods with one;
    and for each two types, the claims of the first beyond the second's in the same period.
    """
    rows = rows_of(history)
    counts = typed_counts(rows, model.definition.type_columns, names)
    overall = [rows["claims"].sum(), np.abs(rows["claims"] - counts.sum(axis=1)).sum(), len(counts)]
    counts = counts[counts.any(axis=1)]
    beyond = np.array([np.maximum(own[:, None] - counts, 0).sum(axis=0) for own in counts.T])
    return np.array(overall, float), np.array([counts.sum(axis=0), (counts > 0).sum(axis=0)]), beyond


def _of_type(history: History, model: Model, name: str) -> History:
    rows = rows_of(history)
    counts = typed_counts(rows, model.definition.type_columns, [name])[:, 0]
    return History(rows.table.with_columns(claims=pl.Series(counts).cast(pl.Int64)))


def _tariff_of(model: Model, rows: Shards[History], limit: int) -> Tariff:
    """Fits the model's terms to the counts of one type, under the whole book's trend and delays."""
    assert model.options
    timing = model.prior.timing
    weigh = partial(timing.many, as_of=model.options.as_of) if timing else None
    # These rows have been earned and counted already, and must not be cut a second time.
    whole = model.options.on_bases(model.base_levels).model_copy(
        update={"as_of": dt.date.max, "counted": None, "claim_types": False, "costs": False}
    )
    data = read_training_data(rows, model.definition, whole, weigh)
    fitted = fit_terms(data, model.definition, whole, limit)
    return fitted.tariff(fitted.poisson.theta)


def _moments(history: History, model: Model, types: list[ClaimType], decays: bool) -> OwnMoments:
    rows = rows_of(history)
    priors = replace(model.prior, types=tuple(types)).many(rows)
    counts = typed_counts(rows, model.definition.type_columns, [each.name for each in types])
    expected = stacked(priors.prior.by_type, priors.exposure).T * priors.exposure[:, None]
    return own_moments(rows.policy, expected, counts, link_scales(model, priors), decays=decays)


def projected(raw: Floats, squares: Floats) -> Floats:
    """The nearest covariance, with each type weighed by its precision. `squares` are the `Σ μ_j²`."""
    scale = np.outer(squares**0.25, squares**0.25)
    values, vectors = np.linalg.eigh(raw * scale)
    nearest = (vectors * np.maximum(values, 0)) @ vectors.T / scale
    return np.asarray((nearest + nearest.T) / 2)


def with_claim_types(model: Model, rows: Shards[History], limit: int, *, decays: bool) -> Model:
    """Adds `claim_types` to a model, from its training `rows`. `limit` caps each tariff's coefficients."""
    names = _names(model, rows)
    (claims, untyped, periods), (counts, present), beyond = total(rows.map(_survey, model, names))
    if untyped > _MOST_UNTYPED * claims:
        raise FitError(
            "claim_types_incomplete",
            f"The periods count {claims:,.0f} claims, but the claims that have a type differ from those "
            f"counts by {untyped:,.0f}. Import every claim with its type, or leave `claim_types` out.",
        )
    warnings = [
        *_count_warnings(names, counts, untyped),
        *_overlaps(names, counts, present / periods, beyond),
    ]
    types = []
    for name, count in zip(names, map(round, counts), strict=True):
        if not count:
            continue
        tariff = None
        try:
            tariff = model.tariff and _tariff_of(model, view(rows, _of_type, model, name), limit)
        except FitError:
            message = (
                f"No tariff can be fitted to the {count:,} claim(s) of {name!r}, "
                "so its prior frequency is a fixed share of the policy's."
            )
            warnings.append(Notice(code="claim_type_without_tariff", message=message))
        types.append(
            ClaimType(name=name, tariff=tariff, share=None if tariff else count / claims, claims=count)
        )
    excess, shared, own = total(rows.map(_moments, model, types, decays))
    squares = own + (model.groups.share if model.groups else 0.0) * (shared - own)
    raw = excess / squares
    common = counts[counts > 0] >= _RARE
    # A rare type keeps its own estimate: projection inflates its variance to explain covariances now dropped.
    alone = np.diag(np.maximum(np.diag(raw), 0.0))
    covariance = np.where(np.outer(common, common), projected(raw, np.diag(squares)), alone)
    warnings += _impossible_estimates([each.name for each in types], raw, common)
    found = ClaimTypes(
        types=tuple(_scaled(each, float(claims / counts.sum())) for each in types),
        covariance=(covariance if model.link.constant != 0 else np.zeros_like(raw)).tolist(),
        raw_covariance=raw.tolist(),
    )
    return model.model_copy(update={"claim_types": found}).with_warnings(*warnings)


def _scaled(kind: ClaimType, factor: float) -> ClaimType:
    """A quote shares out the claims that have no type, so the types together must expect those too."""
    if kind.tariff is None:
        return kind.model_copy(update={"share": min((kind.share or 0.0) * factor, 1.0)})
    beta = kind.tariff.beta | {INTERCEPT: kind.tariff.beta[INTERCEPT] + math.log(factor)}
    return kind.model_copy(update={"tariff": kind.tariff.model_copy(update={"beta": beta})})


def _count_warnings(names: list[str], counts: Floats, untyped: float) -> Iterator[Notice]:
    if untyped:
        yield Notice(
            code="claim_types_incomplete",
            message=f"The claims that have a type differ from the periods' counts by {untyped:,.0f}. "
            "The types' tariffs are scaled to the counts.",
        )
    for name, count in zip(names, counts, strict=True):
        if not count:
            message = f"{name!r} has no claim, so it gets no coefficient."
            yield Notice(code="claim_type_without_claims", message=message)
        elif count < _RARE:
            message = (
                f"{name!r} has {count:.0f} claim(s), under {_RARE}. It is rated on its own claims and "
                "informs no other type, and its variance is uncertain: consider merging it with another."
            )
            yield Notice(code="rare_claim_type", message=message)


def _impossible_estimates(names: list[str], raw: Floats, common: Bools) -> Iterator[Notice]:
    """Moment estimates can be no covariance at all. The model holds the nearest that is one, and says so."""
    deviations = np.sqrt(np.maximum(np.diag(raw), 0.0))
    beyond = np.triu(np.abs(raw) > np.outer(deviations, deviations), 1) & np.outer(common, common)
    faults = [
        f"{name!r} a negative variance" for name, own in zip(names, np.diag(raw), strict=True) if own < 0
    ]
    faults += [
        f"{names[j]!r} and {names[k]!r} a correlation beyond ±1"
        for j, k in np.argwhere(beyond & (np.outer(deviations, deviations) > 0)).tolist()
    ]
    if faults:
        yield Notice(
            code="covariance_repaired",
            message=f"The raw estimate gives {', and '.join(faults[:3])}, which cannot be. The model rates "
            "with the nearest valid covariance, and keeps the estimate as `raw_covariance`.",
        )


def _overlaps(names: list[str], counts: Floats, presence: Floats, beyond: Floats) -> Iterator[Notice]:
    """A column that is a part of another, as bodily injury is of liability, or a total is of its parts."""
    for part, whole in np.argwhere(beyond == 0).tolist():
        if part != whole and counts[part] >= 30 and presence[whole] < 0.5:
            yield Notice(
                code="claim_types_overlap",
                message=f"Each claim of {names[part]!r} comes with one of {names[whole]!r} in the same "
                "period. If it is a part of that type, it counts twice: subtract it from that column.",
            )
