"""A review rates one renewal twice: as the schedule stands, and with a proposed model from its first day."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from core.errors import InputError, Notice
from core.evidence.outcomes import OWN_TARIFF
from core.evidence.reviews import totals
from core.evidence.reviews.comparing import TERMS, Compared, Comparison, compare, priced, published
from core.evidence.reviews.results import PremiumChange, Premiums, Review, UnderEach
from core.history.definition import Definition
from core.history.due import InWindow, period_due
from core.history.periods import History, When
from core.history.viewpoint import Viewpoint
from core.model import Model
from core.numerics.arrays import Floats
from core.numerics.shards import Shards, total, view
from core.rating.schedule import Schedule
from core.tariff.options import unknown_factor


class Reviewed(NamedTuple):
    """A review's result, and its table in the shards of the history."""

    result: Review
    tables: Shards[pl.DataFrame]


def check_factors(by: Sequence[str], definition: Definition) -> None:
    """Refuses a name in `by` that is no factor of the portfolio."""
    for name in by:
        if name not in definition.factors:
            raise unknown_factor(name, "by", definition)


def check_targets(models: Sequence[Model], why: str) -> None:
    """Refuses to set tariffs of claims against tariffs of amounts."""
    if len({model.target for model in models}) > 1:
        raise InputError(
            "nothing_to_compare",
            f"One model rates claims and another amounts, so their tariffs cannot be compared. {why}",
        )


def check_reprice(current: Sequence[Model], proposed: Model) -> None:
    """Refuses `reprice` where the ratio of the two tariffs would mean nothing."""
    check_targets([*current, proposed], "Leave `reprice` out, or propose a model with the same target.")


def _has_base_premiums(compared: Compared) -> bool:
    return any(compared.table[f"premium_{term}"].is_not_null().any() for term in TERMS[1:])


def _counts(compared: Compared) -> Floats:
    table = compared.table
    old, new = (table[f"error_{term}"].is_not_null() for term in TERMS[1:])
    referred = (table[f"refer_{term}"].sum() for term in TERMS[1:])
    either, lost = (old | new).sum(), (new & ~old).sum()
    return np.array([len(table), compared.cancelled, old.sum(), new.sum(), either, lost, *referred])


def _premiums(compared: Compared) -> Floats:
    premiums = [compared.table[f"premium_{term}"] for term in TERMS]
    return np.array([len(premiums[0]), premiums[0].null_count(), *(each.sum() for each in premiums)], float)


def _findings(change: PremiumChange, from_before: PremiumChange) -> Iterator[Notice]:
    said = (
        ("premium_change", change, "the current schedule"),
        ("premium_change_from_before", from_before, "the term before"),
    )
    for code, found, against in said:
        if found.total is not None:
            up = sum(band.policies for band in found.bands if (band.low or 0) >= 0.1) / found.policies
            down = sum(band.policies for band in found.bands if (band.high or 0) <= -0.1) / found.policies
            message = (
                f"Against {against}, the premiums of {found.policies:,} policies change by "
                f"{found.total:+z.1%} in all. They rise by more than 10% for {up:.1%} of them, and fall by "
                f"more than 10% for {down:.1%}."
            )
            yield Notice(code=code, message=message)


def _warnings(found: Review, models: Sequence[Model], unpriced: int, new: int, lost: int) -> Iterator[Notice]:
    """What a reader must know of the totals. `models` has the proposed one first."""
    proposed, current = models[0], models[1:]
    yield from proposed.quote_warnings
    said = {
        "no_base_premiums": found.basis == "tariff"
        and "No policy of this renewal has a base premium, so the current tariff times any volume stands in "
        "for it, in the term before too. Read the changes, and not the totals as money.",
        "base_premium_missing": unpriced
        and f"{unpriced:,} policies that both models rate have no base premium, so they are in no total. "
        "Store theirs, and review again.",
        "no_premium_before": new
        and f"{new:,} of the policies compared have no term before, or no premium for it. The `before` "
        "totals lack them, so read the change in `change_from_before`.",
        "newly_unrated": lost
        and f"{lost:,} policies that are rated now would be refused by the proposed model, so they are in no "
        "total. The table gives each reason, in `error_proposed`.",
        "tariff_not_repriced": not found.reprice
        and any(_level(each) != _level(proposed) for each in current)
        and "The proposed tariff differs from the current one, but the base premiums stay as they are, so "
        "only the coefficients move these premiums. Give `reprice` to move the base premiums too.",
    }
    yield from (
        Notice(code=code, message=message) for code, message in said.items() if isinstance(message, str)
    )
    if proposed.tariff is None:
        yield OWN_TARIFF


def _level(model: Model) -> tuple[object, ...]:
    """All that `reprice` reads of a model."""
    return model.beta, model.terms, model.calibration, model.trend, model.excess_load


def review(
    shards: Shards[History],
    current: Schedule,
    proposed: Model,
    version: int,
    window: tuple[When, When],
    seen: Viewpoint,
    *,
    by: Sequence[str] = (),
    reprice: bool = False,
) -> Reviewed:
    """Reviews the renewal of a `window` of days. For a numbered period, both ends are that period.

    `version` is the number under which the proposed model would join the `current` schedule.
    """
    (first, last), by = window, tuple(dict.fromkeys(by))
    check_factors(by, proposed.definition)
    versions = current.versions_between(first, last)
    models = [proposed, *(current.models[each] for each in versions)]
    if reprice:
        check_reprice(models[1:], proposed)
    due = (
        period_due(first, None) if isinstance(first, int) or isinstance(last, int) else InWindow(first, last)
    )
    factors = tuple(dict.fromkeys((*by, *(term.factor for term, _ in totals.held_terms(proposed)))))
    switched = current.switched(proposed, version, first)
    rated = shards.derive(compare, Comparison(current, versions, switched, version, due, seen, factors))
    if not (stored := any(rated.map(_has_base_premiums))):
        check_targets(models[1:], "Store base premiums, or review each side of the switch on its own.")
    rated = rated.derive(priced, stored, reprice)
    policies, cancelled, old, new, either, lost, *referred = total(rated.map(_counts)).tolist()
    if policies == either:
        raise _nothing_to_compare(window, policies, old, new)
    both, places = rated.derive(totals.with_both), 2 if stored else 12
    compared, without_before, *premiums = total(both.map(_premiums)).tolist()
    change, from_before = (totals.change(both, term, places) for term in ("current", "before"))
    found = Review(
        findings=list(_findings(change, from_before)),
        warnings=[],
        proposed=version,
        current=versions,
        first=first,
        last=last,
        as_of=seen.as_of,
        reprice=reprice,
        basis="base_premium" if stored else "tariff",
        policies=policies,
        compared=round(compared),
        cancelled=cancelled,
        unrated=UnderEach(current=old, proposed=new),
        referred=UnderEach(current=referred[0], proposed=referred[1]),
        premium=Premiums(**{term: round(each, places) for term, each in zip(TERMS, premiums, strict=True)}),
        change=change,
        change_from_before=from_before,
        segments=totals.segments(both, by, models, places),
        held=list(totals.held_levels(both, proposed)),
    )
    warnings = _warnings(found, models, policies - either - found.compared, round(without_before), lost)
    return Reviewed(found.model_copy(update={"warnings": list(warnings)}), view(rated, published, by))


def _nothing_to_compare(window: tuple[When, When], policies: int, old: int, new: int) -> InputError:
    when = f"in {window[0]}" if window[0] == window[1] else f"from {window[0]} to {window[1]}"
    if not policies:
        return InputError("nothing_to_compare", f"No policy renews {when}. Review another renewal.")
    return InputError(
        "nothing_to_compare",
        f"Of the {policies:,} policies that renew {when}, none can be rated by both models: {old:,} are "
        f"refused now, and {new:,} by the proposed one. Run a renewal with each to see why.",
    )
