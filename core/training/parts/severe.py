"""The share of a policy's claims that are severe: a beta law, by beta-binomial likelihood."""

from collections import Counter

import numpy as np
import polars as pl

from core.errors import Notice
from core.history.periods import History
from core.history.rows import rows_of
from core.numerics.arrays import Floats
from core.numerics.newton import Evaluation, maximise
from core.numerics.shards import Shards, total
from core.risk.parameters import Severe

_LOWER, _UPPER = np.array([1e-9, 0.0]), np.array([1 - 1e-9, 100.0])  # of the mean, and of 1/κ


def _tally(history: History) -> Counter[tuple[int, int]]:
    """Policies by their numbers of severe and of other claims."""
    if (listed := rows_of(history).listed) is None:
        return Counter()
    flag = pl.col("severe")
    policies = listed.drop_nulls("severe").group_by("policy_id").agg(flag.sum(), other=(~flag).sum())
    return Counter(policies.select("severe", "other").iter_rows())


def _likelihood(point: Floats, above: list[Floats]) -> Evaluation:
    """`Σ_j A_j log(p + jθ) + B_j log(1 − p + jθ) − C_j log(1 + jθ)`, with `θ = 1/κ`.

    `above` are `A`, `B` and `C`: how many policies have over `j` severe claims, other claims, and claims.
    """
    share, spread = point
    value, gradient, information = 0.0, np.zeros(2), np.zeros((2, 2))
    for counts, sign, start, slope in zip(above, (1, 1, -1), (share, 1 - share, 1), (1, -1, 0), strict=True):
        steps = np.arange(len(counts))
        inner = start + steps * spread
        derivatives = np.array([np.full(len(steps), slope), steps]) / inner
        value += sign * counts @ np.log(inner)
        gradient += sign * derivatives @ counts
        information += sign * (derivatives * counts) @ derivatives.T
    return Evaluation(value, gradient, information)


def fit_severe(rows: Shards[History]) -> tuple[Severe | None, list[Notice]]:
    """Fits the beta law of the share of severe claims. Gives None if no claim says whether it is severe."""
    if not (tally := total(rows.map(_tally))):
        return None, [Notice(code="no_severe_flags", message="No claim says whether it is severe.")]
    (severe, other), policies = np.array(list(tally)).T, np.array(list(tally.values()), float)
    above = [np.bincount(each, policies)[:0:-1].cumsum()[::-1] for each in (severe, other, severe + other)]
    share, spread = float(above[0].sum() / above[2].sum()), 0.0
    # At θ = 0 the pooled share is the best, and the slope there tells whether policies differ at all.
    if 0 < share < 1 and _likelihood(np.array([share, 0.0]), above).gradient[1] > 1e-9:
        share, spread = maximise(
            lambda point: _likelihood(point, above),
            np.array([share, 0.0]),
            ["share", "precision"],
            lower=_LOWER,
            upper=_UPPER,
            what="The fit of severe claims",
        ).point.tolist()
    if spread > 0:
        return Severe(share=share, precision=1 / spread), []
    message = (
        f"Policies differ in their share of severe claims no more than by chance: each gets {share:.4g}."
    )
    return Severe(share=share), [Notice(code="no_severe_effect", message=message)]
