"""Gives a fitted model its rules, and finds the balance factor."""

import datetime as dt
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np

from core.errors import FitError, Notice
from core.history.due import Due, NextInWindow, due_from
from core.history.earning import up_to
from core.history.periods import History
from core.history.viewpoint import Viewpoint, viewpoint
from core.model import Model
from core.numerics.arrays import Floats
from core.numerics.masks import Number, either, given, where
from core.numerics.shards import Shards, total, view
from core.options import TrainingOptions
from core.rating.billing import NEW
from core.rating.coming import coming_renewal
from core.rating.costs import cost_fields
from core.rating.engine import Walk, rate
from core.rating.fellows import BookMembers
from core.rating.renewal import renewal_of, renewing_volume
from core.rating.schedule import Schedule
from core.rating.work import excess
from core.rules.contract import Contract
from core.rules.counted import FAULTLESS_CLAIM_COUNTED
from core.rules.options import LEAST_BALANCE, MOST_BALANCE, RuleOptions, Rules

_NEAR_ENOUGH = 1e-10
_OTHER_SCALE = Notice(
    code="tariff_fitted_with_another_scale",
    message="The tariff was fitted with `given_scale`, around a scale that these rules do not bill, so its "
    "frequencies do not suit them. Train with these rules.",
)


def with_trained_rules(model: Model, options: TrainingOptions, shards: Shards[History]) -> Model:
    """Gives a model that was just fitted the rules of its options, balanced on its training periods."""
    trained = shards if options.until is None else view(shards, up_to, options.until)
    roles = model.definition.claim_columns
    counts_them = roles and roles.fault_share and not (options.counted and options.counted.minimum_fault)
    unsaid = FAULTLESS_CLAIM_COUNTED not in model.warnings
    if counts_them and unsaid and any(trained.map(_has_faultless_claims)):
        model = model.with_warnings(FAULTLESS_CLAIM_COUNTED)
    as_of = model.options.as_of if model.options else None
    return with_rules(model, options.rules, options.bounds, trained, as_of)


def _has_faultless_claims(history: History) -> bool:
    return history.claims is not None and (history.claims["fault_share"] == 0).any()


def with_rules(
    model: Model,
    rules: Rules | None,
    bounds: tuple[float, float] | None,
    shards: Shards[History] | None = None,
    as_of: dt.date | None = None,
) -> Model:
    """The same parameters under other rules and bounds. Only `"balance": true` reads the `shards`."""
    RuleOptions(rules=rules, bounds=bounds)  # refuses what does not go together
    changes: dict[str, object] = {"rules": rules, "bounds": bounds}
    if model.tariff_alone:
        changes["given_scale"] = suits = rules is not None and rules.scale == model.tariff_alone.scale
        others = tuple(each for each in model.warnings if each != _OTHER_SCALE)
        model = model.model_copy(update={"warnings": others if suits else (*others, _OTHER_SCALE)})
    if (options := model.options) and (options.rules, options.bounds) != (rules, bounds):
        model = model.model_copy(update={"options": options.model_copy(update=changes)})
    if rules and rules.balance is True:
        assert shards is not None
        bare = model.model_copy(update={"rules": None, "bounds": None})
        rules = rules.model_copy(update={"balance": _balance(bare, rules, bounds, shards, as_of)})
    return _under(model, rules, bounds)


def _under(model: Model, rules: Rules | None, bounds: tuple[float, float] | None) -> Model:
    model = model.model_copy(update={"rules": rules, "bounds": bounds})
    assert model.contract  # which refuses rules that do not suit the portfolio
    return model


@dataclass(frozen=True)
class _Renewal:
    """One shard's coming renewal, rated as far as the balance factor makes no difference."""

    walks: list[tuple[Walk, Number, Number]]  # each with its credibility coefficients, and its weights
    bare_income: float


def _renewal(history: History, bare: Model, ruled: Model, due: Due, view: Viewpoint) -> _Renewal:
    renewal = renewal_of(history, bare.definition, due, view)
    without, models = (Schedule.of(each).for_term(0) for each in (bare, ruled))
    free_fellows, fellows, walks, income = BookMembers(renewal.book), BookMembers(renewal.book), [], 0.0
    for places, timeline, own in renewal.timelines():
        free, walk = rate(timeline, without, own, free_fellows), Walk(timeline, models, own, fellows)
        walk.experience(0).take_from(free.walk.experience(0))  # the rules change no prior
        rating = walk.rating(own, walk.standing() if ruled.contract.remembers else NEW)
        problem = reduce(
            either, (rating.problem, free.problem, cost_fields(free)[1], excess(timeline, bare, own))
        )
        volume = renewing_volume(free) if bare.definition.exposure_kind == "volume" else 1.0
        weight = where(given(problem), 0.0, free.credibility.case.quoted.frequency * volume)
        weight = np.broadcast_to(weight, np.shape(places))
        walks.append((walk, rating.credibility.predicted.prediction.coefficient, weight))
        income += float(np.nansum(weight * free.coefficient))
    return _Renewal(walks, income)


def _incomes(renewal: _Renewal, contract: Contract) -> Floats:
    """What a shard's renewal collects under the contract, and with no rules."""
    income = 0.0
    for first, credibility, weight in renewal.walks:
        walk = first.under(contract)
        billed = walk.bill(walk.view, walk.standing() if contract.remembers else NEW, credibility)
        income += float(np.nansum(weight * billed.coefficient))
    return np.array([income, renewal.bare_income])


def _balance(
    bare: Model,
    rules: Rules,
    bounds: tuple[float, float] | None,
    shards: Shards[History],
    as_of: dt.date | None,
) -> float:
    """The factor at which the coming renewal collects what it would with no rules and no bounds."""
    from scipy.optimize import brentq

    def at(factor: float) -> Model:
        return _under(bare, rules.model_copy(update={"balance": factor}), bounds)

    due = NextInWindow() if bare.definition.dated else due_from(coming_renewal(shards, bare.definition, None))
    renewals = shards.derive(_renewal, bare, at(1.0), due, viewpoint(bare.definition, observed_until=as_of))

    @cache  # the search asks again for its two ends
    def surplus(factor: float) -> float:
        income, wanted = total(renewals.map(_incomes, at(factor).contract))
        if not wanted:
            raise FitError(
                "cannot_balance", "No policy of the coming renewal can be rated. Run a renewal to see why."
            )
        return float(income / wanted - 1)

    if abs(unbalanced := surplus(1.0)) < _NEAR_ENOUGH:
        return 1.0
    # The income never falls as the factor rises, so the answer lies on one side of 1.
    furthest = MOST_BALANCE if unbalanced < 0 else LEAST_BALANCE
    if (nearest := surplus(furthest)) * unbalanced > 0:
        raise FitError(
            "cannot_balance",
            f"No factor balances these rules. The nearest that the renewal comes is {1 + nearest:.2%} of "
            f"what it collects with no rules, at a factor of {furthest:g}. Widen `bounds` or "
            "`change_limits`, or leave `balance` out.",
            {"nearest_income": 1 + nearest},
        )
    return float(brentq(surplus, 1.0, furthest, xtol=_NEAR_ENOUGH))
