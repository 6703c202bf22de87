"""What each term of a policy was charged: its bill, or else what the model scheduled for it gives."""

import math
from dataclasses import replace
from typing import NamedTuple

from core.history.calendar import NEVER
from core.history.life.bills import StoredTerm, terms_in
from core.history.periods import PolicyHistory
from core.history.viewpoint import Viewpoint
from core.rating.engine import Fellows, Walk
from core.rating.quoting import timeline_for
from core.rating.schedule import Schedule
from core.rating.work import check_work


class Charged(NamedTuple):
    """A term with its coefficient, which is None if the term has no bill and cannot be rated."""

    term: StoredTerm
    coefficient: float | None
    level: str | None
    version: int | None  # of the model that replayed it


def as_stored(term: StoredTerm) -> Charged:
    """A term with what is stored of its bill."""
    return Charged(term, term.bill["billed_coefficient"], term.bill["billed_level"], None)


def charges(
    history: PolicyHistory,
    schedule: Schedule,
    view: Viewpoint,
    policy_id: str,
    fellows: Fellows | None = None,
) -> list[Charged]:
    """Every stored term, oldest first. An open period has those that have begun by the last day lived."""
    calendar = schedule.calendar
    last_begun = max(calendar.day(history.periods[-1].period), view.earned_to if calendar.dated else -NEVER)
    timeline = timeline_for(history, calendar, view.on(last_begun), policy_id, schedule.scale_text)[0]
    latest = timeline.terms[-1].start
    models = schedule.for_term(max(latest, schedule.entries[0][0]))
    walk = Walk(timeline, models, view.on(latest + 1), fellows)
    check_work(timeline, models.quoting, walk.view, replayed=True)
    standings, found = [*walk.standings()], []
    for term in terms_in(timeline):
        standing = standings[term.place + 1]
        if not term.term.counts:  # it is still to come, and so makes no renewal yet
            rating = walk.rating(view.replay(term.term.start, calendar), standing)
            standing = replace(rating.standing, problem=rating.problem)
        version = models.version
        if models.follows_schedule:
            ((version, _),) = models.replaying(term.term)
        level = standing.place.level if standing.place else None
        coefficient = None if math.isnan(standing.coefficient) else standing.coefficient
        if term.is_billed:
            own = term.term.bill.level
            found.append(Charged(term, coefficient, own if term.is_accepted else own or level, None))
        elif standing.problem:
            found.append(Charged(term, None, None, None))
        else:
            found.append(Charged(term, coefficient, level, version))
    return found
