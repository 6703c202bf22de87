"""Estimates the work of a rating from the size of its timeline, so that too much is refused at once.

A step is about a microsecond. `python -m benchmarks.extremes` shows whether the estimates still hold.
"""

from collections.abc import Mapping
from typing import NamedTuple

from core.errors import InputError
from core.history.calendar import NEVER
from core.history.timeline import Timeline
from core.history.viewpoint import Viewpoint
from core.limits import MOST_SERIES_STEPS, MOST_STEPS, MOST_UNKNOWNS, too_many_unknowns
from core.model import Model
from core.numerics.masks import Number, Value, either, given, least, said, where
from core.risk.solver import solving_steps

_FEW = 15  # periods, and claims: no model takes so few past a limit
_USUAL = 0.75  # how far along a series its average rating is, since work grows faster than the history
_FEWER = "Delete the oldest periods or claims, or ask for a nearer `as_of` or `period`."


class _Size(NamedTuple):
    periods: Number
    years: Number  # from the first period to the last: limits and scales move once in each
    rated: Number  # the periods in the window
    claims: Number  # each listed one, and each bare count
    count: Number  # those claims, with every one of a bare count
    accepted: Number  # the terms that have a ledger


def _size(timeline: Timeline, model: Model, view: Viewpoint) -> _Size:
    calendar, window, spans = timeline.calendar, model.contract.window, timeline.spans
    first, opens, periods, rated = NEVER, -NEVER, 0, 0
    if window.lookback_years:
        opens = calendar.months_on(window.closes(view.day, calendar), -12 * window.lookback_years)
    for span in spans:
        first = least(first, where(span.real, span.start, NEVER))
        periods = periods + span.real
        in_window = (span.end >= opens) & (span.start < view.day) & (span.start <= view.earned_to)
        rated = rated + (in_window & (span.exposure > 0))
    years = least(periods, (spans[-1].start - first) // calendar.shortest_year)
    counts = [claim.count for claim in timeline.claims]
    claims = sum(claim.listed | (claim.count > 0) for claim in timeline.claims)
    own = zip(spans, timeline.terms, strict=True)
    accepted = sum(x.real & (x.start == term.start) & given(term.bill.accepted) for x, term in own)
    return _Size(periods, years, rated, claims, sum(counts), accepted)


def _width(model: Model) -> int:
    return model.risk.unknowns_per_period if model.prior else 0


def _steps(size: _Size, model: Model, replayed: bool = False) -> Number:
    """The work of one rating. With `replayed`, every past term is rated too, whatever the contract."""
    contract, (periods, years, rated, claims, count, accepted) = model.contract, size
    types = len(model.prior.types) if model.prior else 0
    # A walk applies the rules on the history in every term, each to all of its claims and periods.
    visits = 1 + periods * (replayed or contract.remembers)
    steps = (
        15 * periods + 4 * claims + visits * (10 + len(contract.history_rules) * (2.5 * claims + periods / 4))
    )
    replays = years if contract.remembers else periods * replayed
    if contract.scale:  # which needs no prediction of a past term, but spells out each claim of a bare count
        steps, replays = steps + replays * (claims + periods) / 2.5 + count / 2, 0
    if contract.remembers:  # each ledger is matched with the claims, and each move reads all the ledgers
        steps = steps + accepted * claims * (6 + periods / 6 + accepted / 3)
    # A replay sees half of the periods on average, and its solve takes a quarter of the time.
    seen = claims * (0.6 + types * 1.2) * (1 + replays) + periods * (3 + types**2 / 10) * (1 + replays / 2)
    return steps + seen + solving_steps(rated * _width(model)) * (1 + replays / 4)


def _too_much(periods: float, claims: float, times: float) -> InputError:
    return InputError(
        "too_much_work",
        f"Rating {periods:,.0f} periods and {claims:,.0f} claims under this model is {times:,.1f} times the "
        f"work that one policy may take. {_FEWER}",
    )


def _excess(size: _Size, model: Model, steps: Number) -> Value:
    return either(
        said(size.rated * _width(model) > MOST_UNKNOWNS, too_many_unknowns, size.rated, _width(model)),
        said(steps > MOST_STEPS, _too_much, size.periods, size.count, steps / MOST_STEPS),
    )


def _is_small(timeline: Timeline) -> bool:
    return len(timeline.spans) <= _FEW and len(timeline.claims) <= _FEW


def excess(timeline: Timeline, model: Model, view: Viewpoint) -> Value:
    """For each policy, the error of a rating that would pass a limit, or None."""
    if _is_small(timeline):
        return None
    return _excess(size := _size(timeline, model, view), model, _steps(size, model))


def check_work(timeline: Timeline, model: Model, view: Viewpoint, replayed: bool = False) -> float:
    """Raises one policy's `excess`. Otherwise it gives the steps, or 0 if they are too few to count."""
    if _is_small(timeline):
        return 0.0
    steps = _steps(size := _size(timeline, model, view), model, replayed)
    if error := _excess(size, model, steps):
        raise error
    return float(steps)


def _check_series(size: _Size, model: Model, ratings: int, what: str, remedy: str) -> None:
    """Refuses so many ratings of a history that has this size on average."""
    if (times := ratings * _steps(size, model) / MOST_SERIES_STEPS) > 1:
        raise InputError(
            "too_much_work",
            f"With this policy and model, {what} is {times:,.1f} times the work that one request may take. "
            f"{remedy}",
        )


def _longer(size: _Size, model: Model, periods: float, years: float) -> _Size:
    rated = size.rated if model.contract.window.lookback_years else size.rated + periods
    return size._replace(periods=size.periods + periods, years=size.years + years, rated=rated)


def check_outlook(timeline: Timeline, model: Model, view: Viewpoint, renewals: int, years: int) -> None:
    """Refuses too long an outlook. It rates each renewal twice, and each adds a period."""
    size, remedy = _size(timeline, model, view), "Ask for fewer `years`, or for a quote of one renewal."
    if error := _excess(size, model, _steps(size, model)):
        raise error
    usual = _longer(size, model, _USUAL * renewals, _USUAL * years)
    _check_series(usual, model, 2 * renewals, f"an outlook of {renewals:,} renewals", remedy)
    if error := _excess(_longer(size, model, renewals, years), model, 0):
        raise error


def check_correction(timeline: Timeline, model: Model, view: Viewpoint, terms: int, remedy: str) -> None:
    """Refuses a correction of too many of the last terms. Each is rated, accepted and quoted anew."""
    size = _size(timeline, model, view)
    fewer = (1 - _USUAL) * terms
    usual = _longer(size, model, -min(fewer, size.rated), -size.years * fewer / size.periods)
    usual = usual._replace(accepted=min(size.accepted + _USUAL * terms, usual.periods))
    _check_series(usual, model, 4 * terms, f"a correction of {terms:,} terms", remedy)


def group_steps(lengths: Mapping[int, int], member: Timeline, model: Model, view: Viewpoint) -> float:
    """The solves of a group, for a viewpoint and for each later renewal that a member's quote replays.

    `lengths` has how many members have each number of periods.
    """
    contract, width = model.contract, _width(model)
    if not width or contract.window.lookback_years:
        return 0.0
    one = sum(solving_steps(x * width) * count for x, count in lengths.items() if x * width <= MOST_UNKNOWNS)
    later = (member.spans[-1].start - view.day) // member.calendar.shortest_year
    return float(one * (1 + max(later, 0) * contract.remembers / 4))
