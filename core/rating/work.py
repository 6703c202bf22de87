"""Estimates the work of a rating from the size of its timeline, so that too much is refused at once."""

from core.errors import InputError
from core.history.calendar import NEVER
from core.history.timeline import Timeline
from core.history.viewpoint import Viewpoint
from core.limits import MOST_STEPS, MOST_UNKNOWNS, too_many_unknowns
from core.model import Model
from core.numerics.masks import Number, Value, either, least, said, where
from core.risk.solver import solving_steps

_FEW = 15  # periods, and claims: no model takes so few past a limit
_FEWER = "Delete the oldest periods or claims, or ask for a nearer `as_of`, `period` or fewer `years`."


def _too_much(periods: float, claims: float, times: float) -> InputError:
    return InputError(
        "too_much_work",
        f"Rating {periods:,.0f} periods and {claims:,.0f} claims under this model is {times:,.1f} times the "
        f"work that one policy may take. {_FEWER}",
    )


def excess(
    timeline: Timeline, model: Model, view: Viewpoint, renewals: int = 0, replayed: bool = False
) -> Value:
    """For each policy, the error of a rating that would pass a limit, or None.

    An outlook gives the further `renewals` that it rates, each twice and each adding a period.
    With `replayed`, every past term is rated too, whatever the contract.
    """
    contract, spans, listed = model.contract, timeline.spans, timeline.stored.claims
    if len(spans) <= _FEW and len(timeline.claims) <= _FEW and not renewals:
        return None
    calendar, first, opens = timeline.calendar, NEVER, -NEVER
    if years := contract.window.lookback_years:
        opens = calendar.months_on(contract.window.closes(view.day, calendar), -12 * years)
    periods, rated = renewals, 0 if years else renewals
    for span in spans:
        first = least(first, where(span.real, span.start, NEVER))
        periods = periods + span.real
        in_window = (span.end >= opens) & (span.start < view.day) & (span.start <= view.earned_to)
        rated = rated + (in_window & (span.exposure > 0))
    # Limits and scales replay a renewal for each year of the history, and it sees half of that on average.
    replays = least(periods, renewals + (spans[-1].start - first) // calendar.shortest_year)
    passes = 1 + (periods if replayed and not contract.remembers else replays * contract.remembers) / 2
    types = len(model.prior.types) if model.prior else 0
    width = model.risk.unknowns_per_period if model.prior else 0
    claims: Number = sum(claim.listed for claim in listed)
    steps = passes * (periods * (1 + types**2 / 10) + claims * (1 + types / 2))
    steps = steps + solving_steps(rated * width) * (1 if contract.scale else (1 + passes) / 2)
    if contract.scale:  # which spells out each claim of a bare count
        steps = steps + (claims := sum(claim.count for claim in timeline.claims))
    steps = steps * (1 + renewals)
    return either(
        said(rated * width > MOST_UNKNOWNS, too_many_unknowns, rated, width),
        said(steps > MOST_STEPS, _too_much, periods, claims, steps / MOST_STEPS),
    )


def check_work(
    timeline: Timeline, model: Model, view: Viewpoint, renewals: int = 0, replayed: bool = False
) -> None:
    """Raises one policy's `excess`."""
    if error := excess(timeline, model, view, renewals, replayed):
        raise error
