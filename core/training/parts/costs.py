"""The cost of claims: `log cost = x'γ + V + ε`, by least squares and the products of residuals."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from core.errors import Notice
from core.history.factors import Table, table_of
from core.history.periods import History
from core.history.rows import rows_of
from core.model import Model
from core.numerics.arrays import Floats, Ints, sums
from core.numerics.shards import Shards, total, view
from core.risk.parameters import Amounts
from core.tariff.estimation.basis import Basis
from core.tariff.estimation.main_effects import FEW, Claims, main_effects
from core.tariff.tariff import Tariff
from core.tariff.terms import factors_of, mains_of

_ENOUGH = 30  # paid claims for any factor, and policies with several for a policy effect


class _Costed(NamedTuple):
    """A shard's claims whose cost is known, and the totals of its policies."""

    table: Table
    cost: Floats
    policy: Ints
    claims: Floats
    expected: Floats

    @property
    def paid(self) -> Floats:
        return (self.cost > 0).astype(np.float64)

    @property
    def logs(self) -> Floats:
        """0 for a claim closed at no cost."""
        return np.log(np.where(self.cost > 0, self.cost, 1.0))


def _costed(history: History, model: Model) -> _Costed:
    priors = model.prior.many(rows_of(history))
    rows = priors.rows
    known = pl.DataFrame(schema={"row": pl.UInt32, "cost": pl.Float64})
    if rows.listed is not None:
        known = rows.listed.drop_nulls("cost")
    return _Costed(
        table_of(rows.table[known["row"]], factors_of(model.terms)),
        known["cost"].to_numpy(),
        rows.policy.take(known["row"].to_numpy()),
        sums(rows.policy, priors.claims, rows.policies),
        sums(rows.policy, priors.expected, rows.policies),
    )


def _paid_claims(costed: _Costed) -> Claims:
    return costed.table, costed.paid


def _paid_count(costed: _Costed) -> int:
    return int(costed.paid.sum())


def _normal_equations(costed: _Costed, basis: Basis) -> tuple[Floats, Floats]:
    design = basis.design(costed.table)
    return design.gram(costed.paid), design.transpose_times(costed.logs)


class _Sums(NamedTuple):
    cost: float
    prior: float  # exp(x'γ), over claims closed at no cost too: the frequency counts them
    squares: float
    products: float  # of the residuals of two claims of a policy
    pairs: float
    several: float  # policies with such a pair
    leaning: float  # residuals, each times its policy's other claims
    leaning_squares: float
    others: float
    excess: float  # with the next, the hidden variance of policy totals
    expected_squares: float


def _sums(costed: _Costed, tariff: Tariff) -> Floats:
    linear, size = tariff.evaluator.linears(costed.table), len(costed.claims)
    residual = costed.paid * (costed.logs - linear)
    paid, summed = sums(costed.policy, costed.paid, size), sums(costed.policy, residual, size)
    others = np.maximum(costed.claims - 1, 0)
    found = _Sums(
        cost=float(costed.cost.sum()),
        prior=np.exp(linear).sum(),
        squares=float(residual @ residual),
        products=float(summed @ summed - residual @ residual),
        pairs=float(paid @ (paid - 1)),
        several=float((paid > 1).sum()),
        leaning=float(others @ summed),
        leaning_squares=float(others**2 @ summed**2),
        others=float(others @ paid),
        excess=float(((costed.claims - costed.expected) ** 2 - costed.claims).sum()),
        expected_squares=float(costed.expected @ costed.expected),
    )
    return np.array(found)


def _correlation(found: _Sums, policy_variance: float) -> float | None:
    """Of `V` with `log U`, both taken as normal.

    Picking a claim shifts the mean of `V` by their covariance, which the intercept takes up. Picking two
    claims of a policy shifts it twice as far, so the residuals of such pairs average the covariance.
    """
    if not (policy_variance and found.others and found.excess > 0):
        return None
    spread = math.sqrt(policy_variance * math.log1p(found.excess / found.expected_squares))
    return min(max(found.leaning / found.others / spread, -1.0), 1.0)


def fit_amounts(model: Model, rows: Shards[History]) -> tuple[Amounts | None, list[Notice]]:
    """Fits the tariff of costs and its two variances. Gives None if no claim has a cost above 0."""
    costed, mains = rows.derive(_costed, model), list(mains_of(model.terms).values())
    if not (paid := total(costed.map(_paid_count))):
        return None, [
            Notice(code="no_paid_claims", message="No claim has a cost above 0, so costs are not rated.")
        ]
    effects = main_effects(view(costed, _paid_claims), mains if paid >= _ENOUGH else [], model.base_levels)
    tariff = effects.tariff(np.linalg.solve(*total(costed.map(_normal_equations, effects.basis))))
    found = _Sums(*total(costed.map(_sums, tariff)).tolist())
    whole = found.squares / max(paid - len(tariff.beta), 1)
    policy_variance = min(max(found.products / found.pairs, 0.0), whole) if found.several >= _ENOUGH else 0.0
    amounts = Amounts(
        tariff=tariff,
        scale=found.cost / found.prior,
        policy_variance=policy_variance,
        claim_variance=whole - policy_variance,
        correlation=_correlation(found, policy_variance),
        claims=paid,
    )
    return amounts, list(_warnings(amounts, found, effects.thin))


def _warnings(amounts: Amounts, found: _Sums, thin: list[str]) -> Iterator[Notice]:
    if thin:
        named = ", ".join(map(repr, thin[:10])) + (f" and {len(thin) - 10} more" if len(thin) > 10 else "")
        message = f"With under {FEW} paid claims each, {named} take the prior cost of their base level."
        yield Notice(code="few_paid_claims", message=message)
    if not amounts.policy_variance:
        why = (
            f"Only {found.several:.0f} policies have two paid claims or more, where {_ENOUGH} are needed"
            if found.several < _ENOUGH
            else f"Two costs of a policy have a covariance estimated at {found.products / found.pairs:.4g}"
        )
        yield Notice(code="no_cost_effect", message=f"{why}. Every cost coefficient is 1.")
    if abs(amounts.correlation or 0) == 1:
        yield Notice(
            code="correlation_out_of_range",
            message="The correlation of a policy's cost and frequency effects is estimated beyond ±1, and is "
            "held at that limit. The data do not determine it.",
        )
    if abs(amounts.correlation or 0) > 0.3 and found.leaning**2 > 4 * found.leaning_squares:
        yield Notice(
            code="cost_follows_frequency",
            message=f"A policy's cost and frequency effects have a correlation of {amounts.correlation:.2f}. "
            "The pure-premium coefficient takes it as 0.",
        )
