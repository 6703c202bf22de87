"""What a review says in words: its findings, and what a reader must know of its totals."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from core.errors import Notice
from core.evidence.outcomes import OWN_TARIFF
from core.evidence.reviews.results import PremiumChange, Review
from core.model import Model
from core.rules.counted import Counted


class Doubts(NamedTuple):
    """The numbers of policies that the warnings speak of."""

    unpriced: int
    without_before: int
    newly_unrated: int
    unobserved: int
    newly_referred: int


def findings(change: PremiumChange, from_before: PremiumChange, repriced: float | None) -> Iterator[Notice]:
    """`repriced` is the change in the total of base premiums, or None if they stay."""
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
    if repriced is not None:
        message = f"Repricing moves the base premiums by {repriced:+z.1%} in all, before any coefficient."
        yield Notice(code="base_premium_change", message=message)


def warnings(found: Review, models: Sequence[Model], doubts: Doubts) -> Iterator[Notice]:
    """What a reader must know of the totals. `models` has the proposed one first."""
    proposed, current = models[0], models[1:]
    unpriced, new, lost, unobserved, referred = doubts
    yield from proposed.quote_warnings
    said = {
        "repriced_on_other_claims": found.reprice
        and any(_counted(each) != _counted(proposed) for each in current)
        and "The models count different claims, and each tariff expects only those that its model counts. "
        "So repricing takes a claim that no longer counts for one that no longer costs, or the reverse. If "
        "the cover is the same, scale the proposed base premiums to the level that you need.",
        "balanced_on_its_own_past": proposed.rules
        and proposed.rules.balance
        and proposed.rules.change_limits
        and "`balance: true` finds its factor as if the proposed model had billed every term with no stored "
        "bill. Here the limits start from what the current schedule charged, so that factor need not keep "
        "the income in the first years. To reach a total, give `balance` as a number, and review again.",
        "years_not_observed": unobserved
        and f"{unobserved:,} policies earn no bonus on a scale only because too little of their year has "
        "been lived by `as_of`, so the totals overstate what the claim-free among them will pay. Review a "
        "window that ends nearer to `as_of`.",
        "newly_referred": referred
        and f"{referred:,} policies that are not referred now would be under the proposed model. They are in "
        "the totals, and the table gives each reason, in `warnings_proposed`.",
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


def _counted(model: Model) -> dict[str, object]:
    counted = model.counted or Counted()
    return counted.model_dump() | {"exclude_types": set(counted.exclude_types)}
