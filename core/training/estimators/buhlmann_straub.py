"""The Bühlmann-Straub estimator, and Ohlsson's for members of groups.

They read the dispersion from how a policy's ratios `X = n/μ` scatter around its own mean, and the hidden risk
from how far the policies' means differ beyond that. They assume no law, so `n` may be a count or an amount.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from core.errors import FitError, Notice
from core.history.amounts import period_amounts
from core.history.periods import History
from core.history.rows import rows_of
from core.model import Model
from core.numerics.arrays import Floats, Ints, sums
from core.numerics.shards import Shards, total, view
from core.risk.parameters import Groups
from core.tariff.estimation.fitting import TrainingData
from core.tariff.report import BetweenPolicies, Tests
from core.tariff.terms import Shrunk

_ROUNDING = 1e-12
_MOST_ROUNDS = 100
_FEW_POLICIES = 10


@dataclass(frozen=True)
class _Units:
    """A shard's policies, or its groups, each with its weight and its mean ratio."""

    weight: Floats
    ratio: Floats


@dataclass(frozen=True)
class _Policies(_Units):
    group: Ints  # that of its last period; a policy that is in none is a group of its own
    squares: float  # Σ μ (X − X_i)²
    periods: int


def _policies(history: History, model: Model, grouped: bool) -> _Policies:
    rows = rows_of(history)
    priors, policy, group = model.prior.many(rows), rows.policy, np.arange(rows.policies)
    weight = sums(policy, priors.expected, rows.policies)
    ratio = sums(policy, priors.claims, rows.policies) / weight
    if grouped:
        last = rows.table["group"].gather(rows.firsts[1:] - 1).rank("dense").fill_null(0).to_numpy()
        group = np.unique(np.where(last > 0, last + rows.policies, group), return_inverse=True)[1]
    squares = priors.expected @ (priors.claims / priors.expected - ratio.take(policy)) ** 2
    return _Policies(weight, ratio, group, float(squares), len(policy))


def _within_sums(policies: _Policies) -> tuple[float, int, float]:
    freedom = policies.periods - len(policies.weight)
    return policies.squares, freedom, float(policies.weight @ policies.ratio**2)


def _between_sums(units: _Units) -> Floats:
    weight, off = units.weight, units.ratio - 1  # ratios lie around 1, so this keeps the squares' digits
    return np.array([len(weight), weight.sum(), weight @ weight, weight @ off, weight @ off**2])


def _credible(units: _Units, variance: float, noise: float) -> Floats:
    """The units' credibilities; or their weights, which is the limit of those, if they do not differ."""
    return units.weight * variance / (units.weight * variance + noise) if variance > 0 else units.weight


def _mean_sums(units: _Units, variance: float, noise: float) -> tuple[float, float]:
    credibility = _credible(units, variance, noise)
    return float(credibility @ units.ratio), float(credibility.sum())


class _Between(NamedTuple):
    """How far the units' true means differ."""

    units: int
    variance: float  # an estimate, so it can be negative
    mean: float  # weighted by credibility
    squares: float


def _between(units: Shards[_Units], noise: float) -> _Between:
    count, weight, weight_squares, first, second = total(units.map(_between_sums)).tolist()
    squares = second - first**2 / weight
    variance = (squares - (count - 1) * noise) / (weight - weight_squares / weight) if count > 1 else 0.0
    weighted, weights = total(units.map(_mean_sums, variance, noise))
    return _Between(round(count), variance, weighted / weights, squares)


def _grouped(policies: _Policies, weight: Floats) -> _Units:
    whole = sums(policies.group, weight, 0)
    return _Units(whole, sums(policies.group, weight * policies.ratio, 0) / whole)


def _member_sums(policies: _Policies) -> tuple[float, int, float]:
    """The squares of members around their group's mean, their degrees of freedom, and their weight."""
    weight, groups = policies.weight, _grouped(policies, policies.weight)
    return (
        float(weight @ (policies.ratio - groups.ratio.take(policies.group)) ** 2),
        len(weight) - len(groups.weight),
        float(weight @ (1 - weight / groups.weight.take(policies.group))),
    )


def _groups(policies: _Policies, variance: float, noise: float) -> _Units:
    return _grouped(policies, _credible(policies, variance, noise))


def _between_policies(policies: Shards[_Policies]) -> BetweenPolicies:
    """The estimate that takes no notice of groups, with the F test of whether policies differ at all."""
    from scipy.special import fdtrc

    squares, freedom, size = total(policies.map(_within_sums))
    if not freedom:
        raise FitError(
            "no_panel",
            "No policy has two periods with exposure, so chance cannot be told from hidden risk. The "
            "estimator 'buhlmann_straub' needs a panel: import more periods, or check the `policy_id` "
            "column.",
        )
    if squares <= _ROUNDING**2 * size:
        raise FitError(
            "no_dispersion",
            "Each policy has the same ratio of actual to expected in all its periods, so the dispersion is "
            "0 and nothing can be weighed against it. Check that the periods are not copies of each other.",
        )
    found = _between(policies, within := squares / freedom)
    statistic = max(found.squares, 0.0) / max(found.units - 1, 1) / within
    return BetweenPolicies(
        within=within,
        between=found.variance,
        mean=found.mean,
        statistic=statistic,
        p_value=float(fdtrc(found.units - 1, freedom, statistic)) if found.units > 1 else 1.0,
    )


def between_policies(model: Model, rows: Shards[History]) -> BetweenPolicies | None:
    """How far the policies of the training `rows` differ around a model's tariff, if they can show it."""
    try:
        return _between_policies(rows.derive(_policies, model, False))
    except FitError:
        return None


def _estimate(model: Model, rows: Shards[History], grouped: bool) -> BetweenPolicies:
    policies = rows.derive(_policies, model, grouped)
    found = _between_policies(policies)
    squares, freedom, weight = total(policies.map(_member_sums)) if grouped else (0.0, 0, 0.0)
    if not freedom:
        return found
    members = (squares - freedom * found.within) / weight
    groups = _between(
        view(policies, _groups, members, found.within), members if members > 0 else found.within
    )
    return found.model_copy(
        update={"between": members, "between_groups": groups.variance, "mean": groups.mean}
    )


def _amount_sums(history: History, cap: float | None) -> tuple[float, float, int]:
    rows = rows_of(history)
    whole, capped = (period_amounts(rows, limit) for limit in (None, cap))
    return float(whole.capped.sum()), float(capped.capped.sum()), int(whole.incomplete.sum())


def fit_buhlmann_straub(
    data: TrainingData, rows: Shards[History], fit_tariff: Callable[[TrainingData], Model]
) -> Model:
    """Fits the Poisson tariff to `data` with `fit_tariff`, and the variances to the same training `rows`.

    Shrunk levels and levels with no claim depend on the dispersion, so with them the two fits alternate.
    """
    # Counts start as Poisson's. For amounts, any start will do that grows with the unit of money.
    dispersion = 1.0 if isinstance(data.claims, int) else data.claims / data.rows
    for _ in range(_MOST_ROUNDS):
        model = fit_tariff(replace(data, dispersion=dispersion)).model_copy(update={"dispersion": dispersion})
        assert model.options
        found = _estimate(model, rows, model.options.groups)
        dispersion = found.within / found.mean
        leans = any(isinstance(term, Shrunk) for term in model.terms) or any(
            warning.code == "level_without_claims" for warning in model.warnings
        )
        if not leans or math.isclose(dispersion, model.dispersion, rel_tol=0.1 if data.rough else 1e-7):
            return _with_amounts(_with_variances(model, found), rows)
    raise FitError(
        "no_convergence",
        f"The dispersion did not settle in {_MOST_ROUNDS} rounds with the tariff's shrunk or claimless "
        "levels. Leave the factor that has them out.",
    )


def _with_variances(model: Model, found: BetweenPolicies) -> Model:
    assert model.fit and model.options
    fit, square = model.fit, found.mean**2
    shared = max(found.between_groups or 0.0, 0.0) / square
    variance = max(found.between, 0.0) / square + shared
    # Errors that take claims for Poisson counts would change with the unit of money.
    poisson = fit.poisson.model_copy(update={"standard_errors": fit.poisson.clustered_standard_errors})
    report = {
        "between_policies": found,
        "raw_sigma2": (found.between + (found.between_groups or 0.0)) / square,
        "poisson": poisson,
        "log_likelihood": dict.fromkeys(fit.log_likelihood),
        "tests": Tests(),
        # The mean is weighted by credibility, which makes the credibility estimates add up to the claims.
        "expected_claims": float(fit.claims),
        "actual_over_expected": 1.0,
    }
    fitted = {
        "calibration": model.calibration * found.mean,
        "sigma2": variance,
        "dispersion": found.within / found.mean,
        "groups": Groups(member_variance=variance, group_variance=shared) if model.options.groups else None,
        "standard_errors": model.clustered_standard_errors,
        "fit": fit.model_copy(update=report),
    }
    return model.model_copy(update=fitted).with_warnings(*_warnings(model, found))


def _warnings(model: Model, found: BetweenPolicies) -> Iterator[Notice]:
    assert model.fit and model.options
    between, shared = found.between / found.mean**2, (found.between_groups or 0.0) / found.mean**2
    if between <= 0 and shared <= 0:
        message = "Policies differ no more than their own periods do, so every coefficient is 1."
        yield Notice(code="no_lasting_hidden_risk", message=message)
    elif between <= 0:
        message = "Members of a group differ no more than their own periods do. They share all their risk."
        yield Notice(code="group_variance_capped", message=message)
    elif model.fit.policies < _FEW_POLICIES:
        message = (
            f"The hidden risk's variance rests on only {model.fit.policies} policies, so the credibility is "
            "uncertain."
        )
        yield Notice(code="few_policies", message=message)
    if model.options.groups and shared <= 0:
        why = "No group has two members" if found.between_groups is None else "Groups differ only by chance"
        yield Notice(code="no_group_effect", message=f"{why}, so each member is rated on its own claims.")


def _with_amounts(model: Model, rows: Shards[History]) -> Model:
    if not model.outcome.is_amount:
        return model
    whole, capped, incomplete = total(rows.map(_amount_sums, model.cap))
    message = (
        f"{incomplete:,} period(s) have claims whose cost is not known, or an `amount` below the costs of "
        "their claims, so the rates are too low. Give each claim its `cost`, or bring the amounts up to date."
    )
    model = model.model_copy(update={"excess_load": max(whole / capped, 1.0)})
    return model.with_warnings(Notice(code="amount_incomplete", message=message)) if incomplete else model


def with_second_opinion(model: Model, rows: Shards[History]) -> Model:
    """Looks again at a panel with no overdispersion: counts that vary less than Poisson's can hide a risk."""
    assert model.fit
    if (found := between_policies(model, rows)) is None or found.between <= 0:
        return model
    message = (
        "This estimator takes claims as Poisson counts, and these vary too little for it to see any hidden "
        f"risk: its variance is estimated at {model.fit.raw_sigma2:.4g}, so `sigma2` is 0, and every "
        f"coefficient is 1. {found.verdict}"
    )
    warnings = tuple(
        Notice(code=each.code, message=message) if each.code == "no_overdispersion" else each
        for each in model.warnings
    )
    fit = model.fit.model_copy(update={"between_policies": found})
    return model.model_copy(update={"fit": fit, "warnings": warnings})
