"""A review rates one renewal twice: as the schedule stands, and with a proposed model from its first day."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from core.errors import InputError
from core.evidence.reviews import remarks, totals
from core.evidence.reviews.comparing import TERMS, Compared, Comparison, compare, priced, published
from core.evidence.reviews.results import Premiums, Review, UnderEach
from core.history.definition import Definition
from core.history.due import InWindow, period_due
from core.history.periods import History, When
from core.history.viewpoint import Viewpoint
from core.model import Model
from core.numerics.arrays import Floats
from core.numerics.shards import Shards, total, view
from core.rating.notices import YEAR_NOT_OBSERVED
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


def _referrals(compared: Compared) -> Floats:
    """How many policies a scale denies a bonus too early, and how many others are newly referred."""
    table = compared.table.select("^refer_.*$", "^warnings_.*$")
    table = table.filter(pl.col("refer_current") | pl.col("refer_proposed"))
    old, new = (
        table[f"warnings_{term}"].cast(pl.String).str.contains(YEAR_NOT_OBSERVED.code).fill_null(False)
        for term in TERMS[1:]
    )
    return np.array([(old | new).sum(), (table["refer_proposed"] & ~table["refer_current"] & ~new).sum()])


def _base_premiums(compared: Compared) -> Floats:
    return np.array([compared.table[name].sum() for name in ("base_premium", "proposed_base_premium")], float)


def _premiums(compared: Compared) -> Floats:
    premiums = [compared.table[f"premium_{term}"] for term in TERMS]
    return np.array([len(premiums[0]), premiums[0].null_count(), *(each.sum() for each in premiums)], float)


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
    was, becomes = total(both.map(_base_premiums)).tolist() if reprice else (0, 0)
    found = Review(
        findings=list(remarks.findings(change, from_before, becomes / was - 1 if was else None)),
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
    unpriced, referrals = policies - either - found.compared, total(rated.map(_referrals)).tolist()
    doubts = remarks.Doubts(unpriced, round(without_before), lost, *referrals)
    warnings = remarks.warnings(found, models, doubts)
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
