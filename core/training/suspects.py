"""Factors that a plain fit gets wrong: those known only after a claim, and those with a very long tail."""

import numpy as np

from core.errors import Notice, referral
from core.history.definition import Definition
from core.history.hindsight import shows_hindsight
from core.history.periods import History, factor_column
from core.numerics.arrays import Floats
from core.numerics.shards import Shards
from core.options import TrainingOptions
from core.tariff.estimation.cells import Cells, rated_factors, training_rows
from core.tariff.options import TermOption

_PROBE = 2000
_SKEWED = 4.0  # the skewness of an exponential law is 2


def _departures(cells: Cells) -> tuple[float, float, dict[str, tuple[float, float]]]:
    """Counts the periods with claims and without: in all, and where each factor is off its usual value.

    The usual value is the commonest among the periods with no claim.
    """
    claimed, free = (cells.to_cells(rows.astype(float)) for rows in (cells.claims > 0, cells.claims == 0))
    probe, found = np.flatnonzero(free)[:_PROBE], {}
    columns = {name: column.codes for name, column in cells.table.coded.items()} | cells.table.numbers
    for name, values in columns.items() if len(probe) else ():
        distinct, place = np.unique(values.take(probe), return_inverse=True)
        weights = np.bincount(place, free.take(probe))
        if weights.max() < 0.9 * weights.sum():  # the usual case, which needs no pass over the rows
            found[name] = 0.0, float(weights.sum() - weights.max()) * free.sum() / weights.sum()
        else:
            usual = distinct[weights.argmax()]
            unusual = ~np.isnan(values) if np.isnan(usual) else values != usual
            found[name] = float(claimed[unusual].sum()), float(free[unusual].sum())
    return float(claimed.sum()), float(free.sum()), found


def known_after_claims(cells: Shards[Cells]) -> list[Notice]:
    """Refers each factor that has one value on the periods with no claim, and others on many with one."""
    parts = cells.map(_departures)
    claimed, free = sum(part[0] for part in parts), sum(part[1] for part in parts)
    found = []
    for name in dict.fromkeys(name for part in parts for name in part[2]):
        with_claims, without = np.sum([part[2].get(name, (0, 0)) for part in parts], axis=0).tolist()
        if shows_hindsight(with_claims, without, claimed / (claimed + free)):
            message = (
                f"The factor {name!r} leaves its usual value in {with_claims + without:,.0f} periods, and "
                f"{with_claims:,.0f} of them have a claim. It looks known only after a claim, and then "
                "cannot predict one. Train with it in `exclude`."
            )
            found.append(referral("factor_known_after_claim", message))
    return found


def _moments(history: History, definition: Definition, options: TrainingOptions, names: list[str]) -> Floats:
    """For each factor: its rows, the sums of its first three powers, its zeros and its negative values."""
    periods = training_rows(history, definition, options).periods
    columns = (periods[factor_column(name)].drop_nulls().to_numpy() for name in names)
    return np.array([[len(x), x.sum(), x @ x, (x * x) @ x, (x == 0).sum(), (x < 0).sum()] for x in columns])


def with_logarithms(
    shards: Shards[History], definition: Definition, options: TrainingOptions
) -> TrainingOptions:
    """Gives each heavily skewed numeric factor that has no term yet the term of its logarithm.

    Entered as it is, a sum insured lets a few huge risks decide its slope, and prices them absurdly.
    """
    given = {term.factor for term in options.terms}
    names = [
        x for x in rated_factors(definition, options) if definition.factors[x] == "numeric" and x not in given
    ]
    if not names or not (parts := shards.map(_moments, definition, options, names)):
        return options
    with np.errstate(all="ignore"):
        rows, *sums = np.sum(parts, axis=0).T
        mean, square, cube, zeros, negatives = sums / rows
        variance = square - mean**2
        skewness = (cube - 3 * mean * variance - mean**3) / variance**1.5
    # A flag or a share that is mostly 0 is skewed too, but has no long tail.
    skewed = (skewness > _SKEWED) & (variance > 0.25 * mean**2) & (zeros < 0.5) & (negatives == 0)
    logs = [
        TermOption(factor=x, form="fractional", powers=(0.0,))
        for x, is_so in zip(names, skewed, strict=True)
        if is_so
    ]
    return options.model_copy(update={"terms": (*options.terms, *logs)}) if logs else options
