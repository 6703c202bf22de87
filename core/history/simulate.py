"""Simulated portfolios whose hidden risk follows the gamma process, so that the truth is known."""

import math
from collections.abc import Callable

import numpy as np
import polars as pl

from core.errors import InputError
from core.history.definition import Definition
from core.numerics.arrays import Floats, Ints

DEFINITION = Definition(
    columns={role: role for role in ("policy_id", "period", "claims", "exposure", "base_premium")},
    factors={"region": "categorical", "vehicle": "categorical", "driver_age": "numeric"},
)

# Each level's share of the book and its log relativity. The first is the base level.
_LEVELS = {
    "region": {"town": (0.4, 0.0), "country": (0.25, -0.5), "city": (0.25, 0.45), "capital": (0.1, 0.8)},
    "vehicle": {"family": (0.45, 0.0), "small": (0.3, -0.35), "van": (0.15, 0.3), "sports": (0.1, 0.7)},
}
_YEARLY_CHANGE = {"region": 0.05, "vehicle": 0.15}
BASE_LEVELS = {factor: next(iter(levels)) for factor, levels in _LEVELS.items()}
BETA = {"intercept": -1.2, "driver_age": -0.018} | {
    f"{factor}={level}": effect
    for factor, levels in _LEVELS.items()
    for level, (_, effect) in levels.items()
    if level != BASE_LEVELS[factor]
}
_CLAIM_COST = 3000.0
_BLOCK = 200_000  # policies at a time, which bounds the memory beyond the result's own


def simulate(
    policies: int,
    periods: int = 5,
    seed: int = 0,
    *,
    a: float = 3.0,
    e: float = -0.75,
    first_period: int = 2020,
    first_policy: int = 1,
    variance: Callable[[Floats], Floats] | None = None,
    truth: bool = False,
) -> pl.DataFrame:
    """Simulates a table that `DEFINITION` describes. Drivers age, move house and change vehicle.

    The hidden risk has variance `λ^e / a`, or `variance(λ)`; an infinite `a` gives none.
    With `truth` the table also has `true_frequency`, which is λ, and `true_risk`.
    """
    if policies < 1 or periods < 1 or not a > 0 or not math.isfinite(e):
        raise InputError(
            "invalid_simulation",
            f"Cannot simulate {policies} policies over {periods} periods with a = {a} and e = {e}: "
            "give at least one of each, a positive `a` and a finite `e`.",
        )
    random = np.random.default_rng(seed)
    link = variance or (lambda frequency: frequency**e / a)
    years = np.arange(first_period, first_period + periods)
    blocks = (
        _block(random, first_policy + np.arange(start, min(start + _BLOCK, policies)), years, link)
        for start in range(0, policies, _BLOCK)
    )
    return pl.concat(block if truth else block.drop("true_frequency", "true_risk") for block in blocks)


def _block(
    random: np.random.Generator, numbers: Ints, years: Ints, link: Callable[[Floats], Floats]
) -> pl.DataFrame:
    shape = len(numbers), len(years)
    age = random.integers(18, 76, (shape[0], 1)) + np.arange(shape[1])
    index = BETA["intercept"] + BETA["driver_age"] * age
    factors = {}
    for factor, levels in _LEVELS.items():
        shares, effects = np.array(list(levels.values())).T
        codes = random.choice(len(levels), shape, p=shares)
        stays = random.random(shape) >= _YEARLY_CHANGE[factor]
        for year in range(1, shape[1]):
            codes[:, year] = np.where(stays[:, year], codes[:, year - 1], codes[:, year])
        index += effects[codes]
        factors[factor] = pl.Series(list(levels)).gather(codes.ravel())
    frequency = np.exp(index)
    risk = _gamma_process(random, link(frequency))
    exposure = np.ones(shape)
    exposure[:, 0] = random.integers(1, 13, shape[0]) / 12  # policies join in any month
    ids = "P" + pl.Series(numbers).cast(pl.String).str.zfill(8)
    return pl.DataFrame(
        {
            "policy_id": ids.gather(np.repeat(np.arange(shape[0]), shape[1])),
            "period": np.tile(years, shape[0]),
            "exposure": exposure.ravel(),
            "claims": random.poisson(exposure * frequency * risk).ravel(),
            "base_premium": (_CLAIM_COST * frequency).round(2).ravel(),
            **factors,
            "driver_age": age.ravel(),
            "true_frequency": frequency.ravel(),
            "true_risk": risk.ravel(),
        }
    )


def _gamma_process(random: np.random.Generator, variance: Floats) -> Floats:
    """`σ² G(1/σ²)`, with one path `G` for each row: its increments between the sorted shapes are gamma."""
    shape = 1 / np.maximum(variance, 1e-12)
    order = np.argsort(shape, axis=1)
    path = random.gamma(np.diff(np.take_along_axis(shape, order, axis=1), prepend=0)).cumsum(axis=1)
    risk = np.empty_like(shape)
    np.put_along_axis(risk, order, path, axis=1)
    return np.where(variance > 0, risk / shape, 1.0)
