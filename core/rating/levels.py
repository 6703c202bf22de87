"""Where a history stands on a scale that it need not be billed by. It walks from the scale's start.

No model is needed: every claim counts, whenever it was reported, and what was billed is passed over.
"""

from dataclasses import dataclass, replace
from itertools import groupby
from operator import attrgetter
from typing import Any

from core.errors import Notice
from core.history.calendar import NEVER
from core.history.definition import Definition
from core.history.timeline import UNBILLED, Span, Timeline
from core.history.viewpoint import Viewpoint
from core.numerics.masks import anywhere, where
from core.rating import futures
from core.rating.billing import Standing, exposure_since
from core.rating.engine import Walk, quoted_on
from core.rating.notices import YEAR_NOT_OBSERVED
from core.rating.paths import path_of, periods_between, step_of
from core.rating.schedule import Schedule
from core.rating.work import check_work
from core.rules.billed_scale import BilledScale, Year, faults_of
from core.rules.contract import Contract
from core.rules.counted import Counted
from core.rules.scales.results import NextLevel, PolicyLevel, Step
from core.rules.scales.scale import Scale


@dataclass(frozen=True)
class _ScaleAlone:
    """Stands for a model in the engine, which asks a scale's model for nothing but its contract."""

    definition: Definition
    contract: Contract
    prior: None = None


def walk_on(
    scale: Scale,
    definition: Definition,
    timeline: Timeline,
    view: Viewpoint,
    start: str | None = None,
    counted: Counted | None = None,
) -> Walk:
    """The walk of a timeline's terms on a scale alone, from the level `start` or else the scale's own.

    Beside a model, give its `counted`: the scale must move on the claims that the model's tariff expects.
    """
    contract = Contract(counted, scale=BilledScale(scale, definition.exposure_kind == "time", start))
    # A report that is hidden from the viewpoint must stay so.
    claims = [
        replace(x, reported=where(x.reported > view.known_to, x.reported, -NEVER)) for x in timeline.claims
    ]
    return walk_under(contract, definition, replace(timeline, claims=claims), view)


def walk_under(contract: Contract, definition: Definition, timeline: Timeline, view: Viewpoint) -> Walk:
    """The walk of a timeline's terms from the start of a contract's scale, whatever was billed."""
    model: Any = _ScaleAlone(definition, contract)
    terms = [term if term.bill is UNBILLED else replace(term, bill=UNBILLED) for term in timeline.terms]
    return Walk(replace(timeline, terms=terms), Schedule.of(model).for_term(0), view)


def policy_level(
    scale: Scale, definition: Definition, timeline: Timeline, view: Viewpoint, start: str | None
) -> PolicyLevel:
    """One policy's level on `view.day`, with its path and where the year's claims would take it."""
    walk = walk_on(scale, definition, timeline, view, start)
    check_work(timeline, walk.models.quoting, view)
    standing = walk.bill(view, walk.standing())
    place, path = standing.place, path_of(walk, standing)
    if standing.moved_on < view.day:
        scope = walk.experience(0).counted
        own = [
            (x.day, weight * x.count, x.fault) for x, weight in zip(scope.claims, scope.weights, strict=True)
        ]
        faults = faults_of([claim[1:] for claim in sorted(own) if standing.moved_on <= claim[0] < view.day])
        exposure = exposure_since(timeline, walk.models.quoting.contract.scale, standing.moved_on, view)[0]  # type: ignore[arg-type]
        words = "This year is not over: it will move the level when it is."
        periods = periods_between(walk, standing.moved_on, view.day)
        path.append(step_of(place, Year(faults, False, place.state, place.state), periods, exposure, words))
    after = [_after_the_year(walk, standing, start, claims).place for claims in range(3)]
    warnings = [
        *_spread(path),
        *_disagreeing(timeline, view),
        *[YEAR_NOT_OBSERVED] * anywhere(standing.unobserved),
    ]
    return PolicyLevel(
        period=timeline.calendar.when(view.day),
        level=place.level,
        coefficient=place.coefficient,
        path=tuple(path),
        next_renewal=tuple(
            NextLevel(claims=n, level=x.level, coefficient=x.coefficient) for n, x in enumerate(after)
        ),
        warnings=tuple(warnings),
    )


def _after_the_year(walk: Walk, standing: Standing, start: str | None, claims: int) -> Standing:
    """The standing at the next move, after so many more claims at fault on the quoted day."""
    stored, view, model = walk.timeline, walk.view, walk.models.quoting
    assert model.contract.scale
    quoted, lived, day = quoted_on(stored, view), futures.lived_until(stored, view), view.day
    while day == view.day or day - standing.moved_on < stored.calendar.shortest_year:
        term_start = quoted.term_start if day == view.day else day
        end = futures.term_to_come(stored, term_start)[0]
        years = (end - day + 1) / stored.calendar.year_length(term_start)
        lived, day = futures.with_cover(lived, Span(day, end, years, quoted.row)), end + 1
    view = futures.on_the_eve(view, day, quoted.row)
    future = walk_on(
        model.contract.scale.scale,
        model.definition,
        futures.with_claims(lived, walk.view.day, claims),
        view,
        start,
    )
    return future.bill(view, future.standing())


def _spread(path: list[Step]) -> list[Notice]:
    moves = [list(years) for _, years in groupby(path, attrgetter("periods"))]
    return [
        Notice(
            code="claims_spread_over_years",
            message=f"The exposure of {years[0].exposure * len(years):.4g} from period {years[0].periods[0]} "
            f"counts as {len(years)} years, with its claims spread evenly over them. Store one period a year "
            "to place them exactly.",
        )
        for years in moves
        if len(years) > 1 and any(x.at_fault or x.shared_fault or x.not_at_fault for x in years)
    ]


def _disagreeing(timeline: Timeline, view: Viewpoint) -> list[Notice]:
    rows = [span.row for span in timeline.stored.spans if span.start < view.day]
    return [
        Notice(
            code="claim_count_differs",
            message=f"Period {row.period} counts {row.claims} claims but lists "
            f"{len(row.claim_details)}. The count was used, with any unlisted claim taken as at fault.",
        )
        for row in rows
        if len(row.claim_details) != row.claims and any(x.fault_share is not None for x in row.claim_details)
    ]
