"""Tells one policy's way through a scale, year by year."""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

from core.history.periods import When
from core.history.viewpoint import Viewpoint
from core.rating.billing import Standing, exposure_since
from core.rating.engine import Walk
from core.rules.billed_scale import Place, Year
from core.rules.scales.moves import AT_FAULT, MOST_CLAIMS, NOT_AT_FAULT, SHARED, Rules, counted
from core.rules.scales.results import Step


def path_of(walk: Walk, quoted: Standing) -> list[Step]:
    """Each year on the quoting model's scale that led to the `quoted` standing."""
    return _steps(walk, (*walk.trail, quoted))


def _steps(walk: Walk, standings: Iterable[Standing]) -> list[Step]:
    scale, timeline = walk.models.quoting.contract.scale, walk.timeline
    assert scale
    steps, before = list[Step](), None
    for standing in standings:
        if standing is before:
            continue
        if standing.moved_on == standing.term_start and standing.previous != standing.previous:
            steps = []  # a first term, before which all is forgotten
        if before and standing.entered_by >= 0 and scale.holds(standing.moved):
            earlier = walk.unbilled(standing.entered_by)
            steps = _steps(walk, (x for x in earlier if x.term_start <= before.term_start))
        if before and standing.moved_on > before.moved_on and scale.holds(moved := standing.moved):
            view = Viewpoint(standing.moved_on, walk.view.earned_to)
            exposure = exposure_since(timeline, scale, before.moved_on, view)[0] / max(len(moved.years), 1)
            periods = periods_between(walk, before.moved_on, standing.moved_on)
            steps += [step_of(moved, year, periods, exposure) for year in moved.years]
        if (
            steps
            and standing.billed
            and scale.holds(standing.place)
            and standing.place.level != steps[-1].level
        ):
            words = f"{steps[-1].explanation} The next term was billed at level {standing.place.level}."
            billed = {
                "level": standing.place.level,
                "coefficient": standing.place.coefficient,
                "explanation": words,
            }
            steps[-1] = replace(steps[-1], **billed)
        before = standing
    return steps


def periods_between(walk: Walk, first: int, day: int) -> tuple[When, ...]:
    """The periods of the terms from one day up to another."""
    spans, terms, when = walk.timeline.spans, walk.timeline.terms, walk.timeline.calendar.when
    return tuple([when(spans[at].start) for at in walk.timeline.starting(first, day) if terms[at].counts])


def step_of(place: Place, year: Year, periods: tuple[When, ...], exposure: float, words: str = "") -> Step:
    """Describes one year on a scale, by default with the working of its move."""
    describe = _described if len(year.claims) <= MOST_CLAIMS else _described.__wrapped__  # too large to keep
    figures, working = describe(place.rules, year, exposure if year.too_short else 1.0)
    return Step(periods, exposure, *figures, words or working)


@lru_cache(maxsize=1 << 12)
def _described(
    rules: Rules, year: Year, exposure: float
) -> tuple[tuple[int, int, int, str, str, float], str]:
    claims = counted(rules, year.claims)
    if claims or not year.too_short:
        text = rules.explain(year.before, claims)
    else:
        text = (
            f"No bonus: an exposure of {exposure:.4g} is below the {rules.scale.minimum_exposure:g} needed."
        )
    if NOT_AT_FAULT in year.claims:
        text += " A claim without fault does not count."
    if SHARED in year.claims and SHARED not in rules.counted:
        text += " A claim with shared fault does not count."
    at_fault, shared, faultless = map(year.claims.count, (AT_FAULT, SHARED, NOT_AT_FAULT))
    before, after = rules.level(year.before), rules.level(year.after)
    return (at_fault, shared, faultless, before, after, rules.coefficient(year.after)), text
