"""What-ifs: one policy's timeline as it will be if some future happens.

They are then rated as any other is.
"""

from dataclasses import replace

from core.history.calendar import NEVER
from core.history.due import term_end_from
from core.history.earning import share_lived
from core.history.periods import Claim, Period
from core.history.timeline import UNBILLED, Bill, Loss, Span, Timeline, terms_of
from core.history.viewpoint import Viewpoint
from core.rating.engine import Rating

NO_CLAIM = Loss(0, 0, 0, waived=True)  # if not waived, it would stand for a hidden claim's accident
_NAMELESS = Claim()


def _with_spans(timeline: Timeline, spans: list[Span]) -> Timeline:
    shortfalls = [*timeline.shortfalls, *[0.0] * len(spans)][: len(spans)]
    return Timeline(timeline.calendar, spans, terms_of(spans), timeline.claims, shortfalls, timeline.stored)


def yearly_exposure(timeline: Timeline, place: int) -> float:
    """The exposure of a whole year like one of the periods."""
    span, term = timeline.spans[place], timeline.terms[place]
    return span.exposure * timeline.calendar.year_length(term.start) / (span.end - span.start + 1)  # type: ignore[no-any-return]


def lived_until(timeline: Timeline, view: Viewpoint) -> Timeline:
    """All that comes before `view.day` and is known. A term whose cover stops short is lived to its end."""
    day, spans = view.day, [span for span in timeline.spans if span.start < view.day and span.real]
    claims = [
        x if x.day < day and max(x.day, x.reported) <= view.known_to else NO_CLAIM for x in timeline.claims
    ]
    timeline = timeline.with_claims(claims)
    if not spans:
        return _with_spans(timeline, [])
    last, term = spans[-1], timeline.terms[len(spans) - 1]
    end = min(term.last_day, day - 1)
    bill = last.bill if term.bill is UNBILLED else term.bill
    if last.end == last.term_end == end == term.last_day and last is timeline.spans[-1] and bill is last.bill:
        return timeline  # as for most renewals
    spans[-1] = replace(last, term_end=term.last_day, bill=bill)
    if last.end > end:
        exposure = last.exposure * share_lived(last, -NEVER, end)
        spans[-1] = replace(spans[-1], end=end, exposure=exposure, cancelled=False)  # not cancelled by then
    elif last.end < end and not last.cancelled:
        exposure = last.exposure * (end - last.end) / (last.end - last.start + 1)
        spans.append(rest := Span(last.end + 1, end, exposure, last.row, term_end=term.last_day))
        timeline.stored = replace(timeline.stored, spans=[*timeline.stored.spans, rest])
    return _with_spans(timeline, spans)


def with_cover(before: Timeline, span: Span) -> Timeline:
    """Adds a period after all the others."""
    return _with_spans(before, [*before.spans, span])


def with_term(before: Timeline, rating: Rating, end: int, exposure: float) -> Timeline:
    """Adds the quoted day's risk, from that day to `end` and with no claim.

    A new term is billed as quoted.
    """
    scale, bill = rating.model.contract.scale, UNBILLED
    if not rating.quoted.inside:
        bill = Bill(rating.coefficient, *((rating.standing.place.level, scale.text) if scale else ()))
        if scale and rating.view.reported_before == NEVER:  # so it has counted any later report too
            eve = rating.view.day - 1
            claims = [replace(x, reported=eve) if x.day <= eve < x.reported else x for x in before.claims]
            before = before.with_claims(claims)
    return with_cover(before, Span(rating.view.day, end, exposure, rating.quoted.row, bill=bill))


def with_claims(timeline: Timeline, day: int, count: int) -> Timeline:
    """Adds so many claims at fault on a day. They have no cost and no type, so they pass every test."""
    place = timeline.starting(-NEVER, day + 1).stop - 1
    if not count:
        return timeline
    # They go among the listed claims, whose order decides which of one day's claims is forgiven.
    earlier = (n for n, x in enumerate(timeline.claims, 1) if x.listed and (x.day, -x.fault) <= (day, -1))
    at = max(earlier, default=0)
    claims = [replace(x, accident=x.accident + count) if x.accident >= at else x for x in timeline.claims]
    # As a bare count, a ledger would take one for a settled claim that has since been withdrawn.
    added = [Loss(place, day, listed=True, source=_NAMELESS)] * count
    return timeline.with_claims([*claims[:at], *added, *claims[at:]])


def term_to_come(timeline: Timeline, start: int) -> tuple[int, float]:
    """The last day of a term that starts on this day, and its length in years."""
    end = term_end_from(timeline, start)
    return end, (end - start + 1) / timeline.calendar.year_length(start)


def on_the_eve(view: Viewpoint, day: int, risk: Period) -> Viewpoint:
    """The viewpoint of a later renewal of this risk, once all before it has been lived."""
    return Viewpoint(day, max(view.earned_to, day - 1), risk=risk)
