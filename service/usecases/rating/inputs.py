"""What a recorded quote was computed from, and how it is priced from that alone. This is a stored format."""

import datetime as dt
import math
from dataclasses import dataclass, replace

from pydantic import Field, TypeAdapter

from core.frozen import Frozen
from core.history.calendar import NEVER, Calendar
from core.history.periods import Period, PlacedClaim, PolicyHistory, When
from core.history.viewpoint import Viewpoint
from core.rating.answers import PricedQuote, QuoteFields
from core.rating.causes import explanation
from core.rating.engine import Fellows, Rating, quoted_on
from core.rating.experience import Experience
from core.rating.explaining import period_of
from core.rating.pricing import priced_fields
from core.rating.quoting import RiskChange, rate_policy, timeline_for
from core.rating.schedule import Schedule
from core.risk.base import GroupEvidence

FORMAT = 3
_NO_CHANGE = RiskChange()
# Tells one use of a group's evidence from another: the model's version, the day, the last days lived and
# known, whether that renewal is replayed, and the group.
_Use = tuple[int, int, int, int, bool, str | None]


@dataclass(slots=True)
class Standing:
    """Where a group's member stood. Release 2 kept this in place of the evidence of earlier renewals."""

    previous: float | None = None
    kept: float | None = None  # the coefficient of the term that the quoted day lies inside
    replayed: bool = False


class Inputs(Frozen):
    """All that a recorded quote was computed from, but for its models."""

    format: int | None = Field(None, description="Null in releases 1 and 2.")
    periods: list[Period]
    others: GroupEvidence | None = Field(None, description="Sums over the group's other members.")
    others_then: list[tuple[_Use, GroupEvidence]] | None = Field(
        None, description="The same at each replayed or forecast renewal, where it differs."
    )
    standing: Standing | None = None
    schedule: list[tuple[int, When | None]] | None = Field(None, description="Each version, and its start.")
    named: bool | None = Field(None, description="Whether the request named its model.")
    period: When | None = None
    as_of: dt.date | None = None
    look_back: bool | None = Field(None, description="Whether `as_of` hid later claims. Null in release 1.")
    latest_period: int | None = Field(None, description="Whence `development` counted. Null if unused.")
    unmatched: tuple[PlacedClaim, ...] | None = None
    factors: dict[str, str | float | None] | None = None
    prior_frequency: float | None = None
    group: str | None = None
    exposure: float = 1.0
    base_premium: float | None = None

    def viewpoint(self, calendar: Calendar) -> Viewpoint:
        """The viewpoint of the quote. In release 1, `as_of` always hid later claims."""
        lived = self.as_of.toordinal() if self.as_of else NEVER
        day = None if self.period is None else calendar.day(self.period)
        return Viewpoint(day, lived, NEVER if self.look_back is False else lived)


_adapter = TypeAdapter(Inputs)


def as_text(inputs: Inputs) -> str:
    return _adapter.dump_json(inputs, exclude_none=True).decode()


def from_text(text: str) -> Inputs:
    return _adapter.validate_json(text, strict=True)


def _use(experience: Experience, group: str | None, view: Viewpoint) -> _Use:
    return experience.version, view.day, view.earned_to, view.known_to, view.reported_before != NEVER, group


def evidence_in(inputs: Inputs) -> Fellows:
    """Gives a group's evidence as the inputs hold it."""
    then, usual = dict(inputs.others_then or ()), inputs.others or GroupEvidence()
    return lambda experience, group, view: then.get(_use(experience, group, view), usual)


def rated(
    schedule: Schedule, policy_id: str | None, inputs: Inputs, fellows: Fellows | None = None
) -> Rating:
    """Rates the inputs. With no `fellows`, a group's evidence is that which they hold."""
    calendar = schedule.calendar
    view, history = inputs.viewpoint(calendar), PolicyHistory(inputs.periods, inputs.unmatched or ())
    if inputs.standing and inputs.format is None and fellows is None:
        history = _as_replayed(history, inputs.standing, calendar, view)
    change = RiskChange(inputs.factors, inputs.prior_frequency, inputs.group)
    if policy_id is None:
        schedule = replace(schedule, rated_the_past=False)
    if inputs.latest_period is not None:
        schedule = schedule.with_latest(inputs.latest_period)
    changes = change if policy_id is None or change != _NO_CHANGE else None
    return rate_policy(history, schedule, view, policy_id, fellows or evidence_in(inputs), changes)


class Pricing:
    """A quote on its way from its inputs to its record. Making one rates them, and `price` does the rest.

    With no `members`, a group's evidence is that which the inputs hold.
    """

    def __init__(
        self, schedule: Schedule, policy_id: str | None, inputs: Inputs, members: Fellows | None = None
    ) -> None:
        used = dict(inputs.others_then or () if members is None else ())

        def fellows(experience: Experience, group: str | None, view: Viewpoint) -> GroupEvidence:
            assert members
            if (use := _use(experience, group, view)) not in used:
                used[use] = members(experience, group, view)
            return used[use]

        self._schedule, self._inputs, self._used, self._has_members = schedule, inputs, used, bool(members)
        self._rating = rated(schedule, policy_id, inputs, fellows if members else None)

    def price(self) -> tuple[QuoteFields, Inputs]:
        """The priced quote's fields, and the inputs complete with the schedule and the members' evidence."""
        rating, inputs, schedule = self._rating, self._inputs, self._schedule
        calendar, others = schedule.calendar, rating.credibility.case.others
        period = period_of(rating, inputs.viewpoint(calendar))
        fields = priced_fields(rating, period, inputs.exposure, inputs.base_premium)
        if self._has_members and rating.quoted.row.group and (others or len(schedule.entries) > 1):
            explanation(rating)  # so that the inputs hold all that it will need of the group
        complete = {
            "format": FORMAT,
            "latest_period": rating.walk.latest_period,
            "others": others,
            "others_then": [(use, found) for use, found in self._used.items() if found != others] or None,
            "standing": _standing(rating) if others and rating.model.contract.remembers else None,
            "schedule": [
                (version, None if day == -NEVER else calendar.when(day)) for day, version in schedule.entries
            ],
            "named": schedule.named is not None or None,
        }
        return fields, inputs.model_copy(update=complete)


def priced(
    schedule: Schedule, policy_id: str | None, inputs: Inputs, members: Fellows | None = None
) -> tuple[PricedQuote, Inputs]:
    """Does the whole of a `Pricing`."""
    fields, complete = Pricing(schedule, policy_id, inputs, members).price()
    return PricedQuote.model_validate(fields), complete


def _standing(rating: Rating) -> Standing:
    previous = None if math.isnan(rating.standing.previous) else rating.standing.previous
    return Standing(previous, rating.coefficient if rating.kept else None, rating.standing.previous_replayed)


def _as_replayed(
    history: PolicyHistory, standing: Standing, calendar: Calendar, view: Viewpoint
) -> PolicyHistory:
    """The history with the coefficients of a release 2 `standing` as its last bills."""
    timeline, view = timeline_for(history, calendar, view)
    quoted = quoted_on(timeline, view)
    before = timeline.on(quoted.term_start - 1)[1].start
    bills = {before: standing.previous} | ({quoted.term_start: standing.kept} if quoted.inside else {})
    periods = [
        replace(span.row, billed_coefficient=bills.get(term.start) or span.row.billed_coefficient)
        for span, term in zip(timeline.stored.spans, timeline.terms, strict=False)
        if span.real
    ]
    return PolicyHistory(periods, history.unmatched)
