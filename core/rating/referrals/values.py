"""Referrals for numbers far from those that the model was trained on, as after a slip of the hand."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import polars as pl

from core.errors import Notice, referral
from core.history.periods import FactorValue, Period, When, factor_column
from core.history.reading import Reading
from core.history.rows import Rows
from core.model import Model
from core.numerics.arrays import Floats, Ints
from core.rating.referrals.noting import of_first_row, worded
from core.risk.base import Case
from core.risk.batch import Batch
from core.text import level_key

_MARGIN = 0.1  # of a factor's range
_MOST_EXPOSURE = 2.0
_TIMES = 10.0


def _out_of_range(name: str, low: float, high: float, value: float) -> Notice:
    return referral(
        "factor_out_of_range",
        f"{name!r} is {value:g}, far outside the range seen in training, {low:g} to {high:g}. Check the "
        "value and its unit.",
    )


def _long(model: Model, stored: bool, period: When | None, exposure: float) -> Notice:
    whose, seen = "The quote" if period is None else f"Period {period}", model.largest_exposure
    known = "" if seen is None else f", and the largest in training was {seen:g}"
    return Notice(
        code="implausible_exposure",
        message=f"{whose} has an exposure of {exposure:g}{known}. Give it in years, not months or days.",
        severity="note" if stored and seen is None else "refer",
    )


def _extreme(coefficient: float) -> Notice:
    return referral(
        "extreme_coefficient",
        f"The coefficient is {coefficient:.3g}, outside 0.1 to 10. Check the policy's claims and exposure, "
        "or give the model `bounds`.",
    )


def _extreme_prior(low: float, high: float, frequency: float) -> Notice:
    return referral(
        "extreme_coefficient",
        f"The prior frequency is {frequency:.3g}, ten times outside the range seen in training, {low:.3g} to "
        f"{high:.3g}. Check the factors or the `prior_frequency` given.",
    )


def _exposure_limit(model: Model) -> float:
    if model.largest_exposure is None:
        return np.inf if model.definition.exposure_kind == "volume" else _MOST_EXPOSURE
    return max(_MOST_EXPOSURE, 2 * model.largest_exposure)


def value_referrals(
    model: Model, reading: Reading, case: Case, coefficient: float, stored: bool
) -> list[Notice]:
    """Checks one quote's numbers. `stored` is false for a history that came with the request."""
    found, seen = [], None
    for prior in (case.quoted, *case.past.priors) if model.known_ranges else ():
        if prior is not seen:  # most periods share the prior of the one before
            seen = prior
            for name, (low, high) in model.known_ranges.items():
                given, margin = prior.factors.get(name), _MARGIN * (high - low)
                value = low if given is None else float(given)
                if value < low - margin or value > high + margin:
                    notice = _out_of_range(name, low, high, value)
                    found += [] if notice in found else [notice]
    if reading.as_of is None:
        for row in reading.stored:
            if row.exposure > _MOST_EXPOSURE and row.exposure > _exposure_limit(model):
                found.append(_long(model, stored, row.period, row.exposure))
                break
    if not 1 / _TIMES <= coefficient <= _TIMES:
        found.append(_extreme(coefficient))
    if (edges := model.prior_frequency_range) and not edges[0] / _TIMES <= case.quoted.frequency <= edges[
        1
    ] * _TIMES:
        found.append(_extreme_prior(*edges, case.quoted.frequency))
    return found


def value_notes(
    model: Model, stored: Rows, batch: Batch, policy: Ints, coefficient: Floats
) -> list[pl.DataFrame]:
    """Checks the numbers of each quote of a table, whose policies among the `stored` rows are `policy`."""
    rows, on_rows, found = batch.priors.rows, [], []
    for name, (low, high) in model.known_ranges.items():
        values, margin = rows[factor_column(name)], _MARGIN * (high - low)
        outside = (values < low - margin) | (values > high + margin)
        on_rows += worded(outside, partial(_out_of_range, name, low, high), values)
    if on_rows:
        found.append(batch.notes_by_quote(pl.concat(on_rows).sort("row", maintain_order=True)))
    if batch.priors.as_of is None:
        long, about = stored["exposure"] > _exposure_limit(model), stored.table.select("period", "exposure")
        found += of_first_row(stored, long, policy, partial(_long, model, True), *about)
    found += worded((coefficient < 1 / _TIMES) | (coefficient > _TIMES), _extreme, coefficient)
    if edges := model.prior_frequency_range:
        prior = batch.priors.frequency.take(batch.source)
        outside = (prior < edges[0] / _TIMES) | (prior > edges[1] * _TIMES)
        found += worded(outside, partial(_extreme_prior, *edges), prior)
    return found


def quoted_exposure(model: Model, exposure: float) -> list[Notice]:
    """Checks the exposure that a quote is asked for."""
    return [_long(model, False, None, exposure)] if exposure > _exposure_limit(model) else []


def stale_premium(source: Period, factors: Mapping[str, FactorValue]) -> list[Notice]:
    """Checks a quote on these factors whose premium rests on the base premium stored with `source`."""
    if source.base_premium is None or factors == source.factors:
        return []

    def key(value: FactorValue) -> FactorValue:
        return level_key(value) if isinstance(value, str) else value

    changes = [
        f"{name!r} to {new!r}" for name, new in factors.items() if key(new) != key(source.factors.get(name))
    ]
    if not changes:
        return []
    message = (
        f"The request changes {', '.join(changes)}, but the premium rests on the stored base premium of "
        f"{source.base_premium:,.2f}. Give the new `base_premium`."
    )
    return [referral("base_premium_stale", message)]
