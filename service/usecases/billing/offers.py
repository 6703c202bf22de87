"""A recorded quote with all that a decision, an acceptance or a correction needs, and when it is stale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from pydantic_core import from_json

from core.errors import BonusMalusError
from core.history.life.record import Life
from core.history.life.renewing import history_in
from core.history.periods import PolicyHistory, When
from core.history.viewpoint import Viewpoint
from core.rating.engine import Fellows, Quoted, Rating, quoted_on
from core.rating.experience import Experience
from core.rating.quoting import timeline_for
from core.rating.schedule import Schedule
from core.risk.base import GroupEvidence
from core.rules.premium import premium
from service.store.database import Connection, Query, query_of
from service.store.tables import bills
from service.store.tables.bills import Decision, Status
from service.usecases.context import Service
from service.usecases.rating import inputs as recorded
from service.usecases.rating import quotes
from service.usecases.rating.inputs import Inputs, rated
from service.usecases.rating.quotes import QuoteRecord
from service.usecases.values import parse_when

OPEN: tuple[Status, ...] = ("offered", "referred", "approved")  # those that may still be accepted


class Figures(NamedTuple):
    """What a quote asks the customer to pay."""

    coefficient: float
    level: str | None
    premium: float | None

    @classmethod
    def of(cls, rating: Rating, base_premium: float | None) -> "Figures":
        base = rating.quoted.row.base_premium if base_premium is None else base_premium
        level = rating.standing.place.level if rating.model.contract.scale else None
        return cls(rating.coefficient, level, None if base is None else premium(base, rating.coefficient))

    def bills_as(self, other: "Figures") -> bool:
        """Whether the two have one coefficient and one level."""
        return self.level == other.level and math.isclose(self.coefficient, other.coefficient, rel_tol=1e-9)


@dataclass(frozen=True)
class Offer:
    """A recorded quote, and what has become of it."""

    record: QuoteRecord
    inputs: Inputs
    schedule: Schedule  # as it was when the quote was recorded
    period: When | None
    figures: Figures
    status: Status
    decisions: Sequence[Decision]
    last_decision: int | None = None  # its number, which tells a later decision from it

    @cached_property
    def rating(self) -> Rating:
        """The quote, rated again from what was recorded."""
        return rated(self.schedule, self.record.policy_id, self.inputs)

    @property
    def quoted(self) -> Quoted:
        """Where the quoted day lay in the recorded history. Unlike `rating`, it takes no time."""
        if "rating" in vars(self):  # it has been made already
            return self.rating.quoted
        calendar, then = self.schedule.calendar, self.inputs
        history = PolicyHistory(then.periods, then.unmatched or ())
        return quoted_on(*timeline_for(history, calendar, then.viewpoint(calendar)))

    @property
    def override(self) -> Decision | None:
        """The override that holds, if one does."""
        last = self.decisions[-1] if self.decisions else None
        return last if last and last.decision == "override" and not last.lapsed else None

    @property
    def charged(self) -> tuple[float, str | None]:
        """The coefficient and the level that an acceptance bills."""
        if (override := self.override) and override.coefficient:
            return override.coefficient, override.level
        return self.figures.coefficient, self.figures.level


def load(
    connection: Connection, service: Service, records: Sequence[QuoteRecord], basis: Query | None = None
) -> list[Offer]:
    """Reads what became of some quotes of one portfolio. Whatever can change is read through `basis`."""
    statuses = bills.statuses(basis or query_of(connection), [record.id for record in records])
    decided = bills.decisions_on(connection, [name for name, (_, last) in statuses.items() if last])
    schedules, found = dict[object, Schedule](), []
    for record in records:
        inputs, answer = recorded.from_text(record.inputs), from_json(record.answer)
        entries = record.created_at if inputs.schedule is None else tuple(inputs.schedule)
        if (key := (record.model_version, entries, inputs.named)) not in schedules:
            schedules[key] = quotes.as_recorded(connection, service, record)[1]
        period = None if answer["period"] is None else parse_when(answer["period"])
        figures = Figures(answer["coefficient"], answer.get("level"), answer["premium"])
        (status, last), decisions = statuses[record.id], decided.get(record.id, [])
        found.append(Offer(record, inputs, schedules[key], period, figures, status, decisions, last))
    return found


class Stale(NamedTuple):
    """Why a quote no longer stands."""

    cause: str  # goes on from "Since the quote was recorded, "
    revised: Figures | None = None
    final: bool = False  # the policy is gone, so that no acceptance can be allowed


def staleness(offer: Offer, life: Life, members: Fellows) -> Stale | None:
    """Whether a quote still stands, given its policy as stored now. Time lived since changes nothing."""
    then, policy_id = offer.inputs, offer.record.policy_id
    if policy_id is None:
        return None
    if not life.periods:
        return Stale("the policy has been deleted", final=True)
    last = life.periods[-1]
    if last.cancelled and not any(
        x.cancelled and x.end == last.end and x.period == last.period for x in then.periods
    ):
        return Stale("the policy has been cancelled", final=True)
    history, dated = history_in(life), offer.schedule.calendar.dated
    if not dated:
        lived = {period.period: period.exposure for period in then.periods}
        history.periods = [replace(x, exposure=lived.get(x.period, x.exposure)) for x in history.periods]
        members = _as_lived(members, then)
    stored = {"periods": history.periods, "unmatched": history.unmatched or None}
    try:
        if then.others or then.look_back is not False or any(getattr(then, x) != stored[x] for x in stored):
            now = then.model_copy(update=stored | {"period": offer.period, "look_back": False})
            rating = rated(offer.schedule, policy_id, now, members)
        else:
            rating = offer.rating
    except BonusMalusError as error:
        return Stale(f"the policy has changed so that it cannot be rated ({error.detail.rstrip('.')})")
    revised = Figures.of(rating, then.base_premium)
    if revised.bills_as(offer.figures) and revised.premium == offer.figures.premium:
        return None
    was, now_is = (_worded(figures) for figures in (offer.figures, revised))
    return Stale(f"its {was} has become a {now_is}", revised)


def _worded(figures: Figures) -> str:
    level = f" at level {figures.level}" if figures.level else ""
    paid = "" if figures.premium is None else f" for {figures.premium:.2f}"
    return f"coefficient of {figures.coefficient:.6g}{level}{paid}"


def _as_lived(members: Fellows, then: Inputs) -> Fellows:
    """Keeps the recorded sums of a numbered group, unless its claims have changed."""

    def fellows(experience: Experience, group: str | None, view: Viewpoint) -> GroupEvidence:
        old, new = recorded.evidence_in(then)(experience, group, view), members(experience, group, view)
        return old if old.claims == new.claims else new

    return fellows
