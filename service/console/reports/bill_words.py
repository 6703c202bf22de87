"""This module says what a contract's rules did to one quote, in words that could be read to the customer.

Every figure is the quote's own, or its rule's. Nothing is rated here.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

from core.history.calendar import calendar_of
from core.model import Model
from core.rating.answers import Quote
from core.rules.limits import ChangeLimits
from service.console.wording import counted
from service.console.writing import number, percent


def _figure(coefficient: float) -> str:
    """Writes 1.25 as a scale does, and any other coefficient to four places."""
    return number(coefficient, 2 if math.isclose(coefficient, round(coefficient, 2)) else 4)


def _scale(quote: Quote, reached: float, by_history: bool) -> Iterator[str]:
    path, previous = quote.path or [], quote.previous_coefficient
    arrives = f"Level {quote.level} has the coefficient {_figure(reached)}."
    if not previous:
        yield f"The contract follows a scale, and a first term starts at its entry level. {arrives}"
        return
    moves = [year for year in path if year.periods == path[-1].periods]
    if any(each.code == "entered_scale" for each in quote.warnings):
        how = "that its claims history gives" if by_history else "whose coefficient is nearest to that"
        level = f", level {moves[0].level_before}" if moves else ""
        yield (
            f"The policy moves to a new scale at this renewal. The term before was charged "
            f"{_figure(previous)}, and the policy joins at the level {how}{level}."
        )
    else:
        yield f"The contract follows a scale, and the term before was charged {_figure(previous)}."
    yield " ".join([*(year.explanation for year in moves), arrives])


def _limits(limits: ChangeLimits, previous: float, free: float, held: float, source: str) -> str:
    ends = {"fall": limits.fall, "rise": limits.rise}
    allowed = " and ".join(f"{way} by at most {abs(100 * x):g}%" for way, x in ends.items() if x is not None)
    rule = f"In a year the coefficient may {allowed}, from the {_figure(previous)} of the term before."
    if math.isclose(free, held):
        return f"{rule} {source} gives {_figure(free)}, which is within that."
    return (
        f"{rule} {source} would give {_figure(free)}, so the limit holds it at {_figure(held)}. "
        "The rest can follow at later renewals."
    )


def _bounds(limits: ChangeLimits | None, previous: float | None, free: float, held: float) -> str:
    side = "above" if held < free else "below"
    words = f"The coefficient is never {side} {_figure(held)}, so that takes the place of {_figure(free)}."
    if limits and previous and not math.isclose(limits.apply(held, previous), held):
        change = percent(held / previous - 1, 1, "+")
        return f"{words} This bound comes before the yearly limit, which is why the change is {change}."
    return words


def _cutoff(quote: Quote, model: Model) -> Iterator[str]:
    window, calendar = model.contract.window, calendar_of(model.definition)
    if window.cutoff_months and quote.period is not None:
        last = calendar.when(window.closes(calendar.day(quote.period), calendar) - 1)
        yield f"Claims count up to {last}, {counted(window.cutoff_months, 'month')} before the renewal."
    if late := [each for each in quote.claims_left_out if each.reason == "after_cutoff"]:
        count, ids = sum(each.claims for each in late), ", ".join(filter(None, (x.claim_id for x in late)))
        yield (
            f"{counted(count, 'claim')}{f' ({ids})' * bool(ids)} came or became known too late for "
            "this renewal, and will count at a later one."
        )


def rule_sentences(quote: Quote, model: Model) -> list[str]:
    """The scale or the limits first, then what else acted on the bill, and then the cut-off."""
    previous, pair = quote.previous_coefficient, model.rules and model.rules.change_limits
    if kept := next((each for each in quote.warnings if each.code == "coefficient_kept"), None):
        return [f"{kept.message} It stays at {_figure(quote.coefficient)}."]
    limits, first, then = ChangeLimits(*pair) if pair else None, list[str](), list[str]()
    for before, step in pairwise(quote.steps):
        free, held = before.coefficient, step.coefficient
        if step.step == "scale" and model.contract.scale:
            first += _scale(quote, held, model.contract.scale.by_history)
        elif step.step == "change_limits" and limits and previous:
            source = "The level" if quote.level else "The claims history"
            first.append(_limits(limits, previous, free, held, source))
        elif step.step == "bounds" and free != held:
            then.append(_bounds(limits, previous, free, held))
        elif step.step == "balance" and model.rules:
            then.append(
                f"Every policy's coefficient includes a factor of {_figure(model.rules.balance or 1)}."
            )
    return [*first, *then, *_cutoff(quote, model)]
