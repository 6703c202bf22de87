"""The one rating engine. Every quote, renewal, forecast, chart and backtest is a call of `rate`, or a `Walk`.

It goes through a policy's terms in order. Each is charged what was billed for it, or else what the model
scheduled for it gives on the claims reported before its first day. The quoted day is rated last.

>>> from core.history.calendar import NUMBERS
>>> from core.history.policies import years
>>> from core.model import load_model
>>> from core.history.definition import Definition
>>> from core.rating.schedule import Schedule
>>> parameters = {"variance": "constant", "sigma2": 1, "beta": {"intercept": -2.302585093}}  # λ = 0.1
>>> rules = {"rules": {"change_limits": [-0.1, 0.25]}}
>>> model = load_model(parameters | rules, Definition(columns={"claims": "n"}))
>>> day = NUMBERS.day(2025)
>>> rating = rate(years(2023, [0, 1]), Schedule.of(model).for_term(day), Viewpoint(day))
>>> [(step, round(coefficient, 4)) for step, coefficient in rating.steps]  # 2 / 1.2, held at 1.25 / 1.1
[('credibility', 1.6667), ('change_limits', 1.1364)]
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass

from core.history.calendar import NEVER
from core.history.due import term_end_from
from core.history.periods import Period
from core.history.scope import Scope
from core.history.timeline import UNBILLED, UNKNOWN, Term, Timeline, goes_on
from core.history.timing import middle
from core.history.viewpoint import Viewpoint
from core.limits import expect
from core.model import Model
from core.numerics.masks import (
    Mask,
    Number,
    Value,
    Whole,
    anywhere,
    each_number,
    either,
    given,
    merged,
    most,
    not_,
    where,
)
from core.rating.billing import (
    NEW,
    Standing,
    Stated,
    Steps,
    as_billed,
    by_history,
    is_move,
    renewed,
    stated_bill,
)
from core.rating.experience import Experience
from core.rating.schedule import Models
from core.rating.settlement import as_accepted, unsettled
from core.risk.base import Case, GroupEvidence, Predicted
from core.risk.prior import Prior
from core.rules.contract import Contract

# Says what the other members of a group tell of its risk, from a viewpoint.
Fellows = Callable[[Experience, Value, Viewpoint], GroupEvidence]
NOTHING_STORED = Period(0, 0.0, 0)


@dataclass(slots=True)
class Quoted:
    """Where the quoted day lies in a timeline."""

    term: Term  # the last to have begun by that day
    inside: Mask  # the day is a later one of that term, and so no renewal
    term_start: Whole
    row: Value  # the stored period that lends the day its risk


def quoted_on(timeline: Timeline, view: Viewpoint) -> Quoted:
    """Finds the quoted day's term. A day that no stored term holds begins one."""
    day, (span, term) = view.day, timeline.on(view.day)
    inside = term.counts & goes_on(span, term, day)
    row = view.risk or where(span.start <= day, span.row, NOTHING_STORED)
    return Quoted(term, inside, where(inside, term.start, day), row)


@dataclass(slots=True)
class Credibility:
    """The prediction of a policy's hidden risk for one day, with all that it rests on."""

    scope: Scope
    case: Case
    predicted: Predicted
    problem: Value


@dataclass(slots=True)
class Rating:
    """All that the engine finds for the quoted day. Where it has a `problem`, its numbers mean nothing."""

    walk: "Walk"
    view: Viewpoint
    quoted: Quoted
    credibility: Credibility
    standing: Standing
    steps: Steps
    kept: Mask  # an earlier coefficient stands
    trend: Number
    trend_held: Mask
    problem: Value

    @property
    def model(self) -> Model:
        return self.walk.models.quoting

    @property
    def timeline(self) -> Timeline:
        return self.walk.timeline

    @property
    def coefficient(self) -> Number:
        """The coefficient that is billed."""
        return self.steps[-1][1]

    @property
    def billed_already(self) -> Number:
        """What is stored as billed for the term that the quoted day begins. Unknown if nothing is."""
        if (term := self.quoted.term).bill is UNBILLED or not anywhere(begins := term.start == self.view.day):
            return UNKNOWN
        return where(begins, self.walk.stated(term).coefficient, UNKNOWN)

    @property
    def posterior(self) -> Number:
        """The claims, or the capped amount, to expect of a unit of exposure at that coefficient."""
        return self.model.calibration * self.credibility.case.quoted.frequency * self.trend * self.coefficient


def rate(timeline: Timeline, models: Models, view: Viewpoint, fellows: Fellows | None = None) -> Rating:
    """Rates `view.day`, for one policy or for many."""
    walk = Walk(timeline, models, view, fellows)
    return walk.rating(view, walk.standing() if models.quoting.contract.remembers else NEW)


class Walk:
    """A way through one timeline's terms, up to the day of a viewpoint."""

    __slots__ = (
        "_contract",
        "_experiences",
        "_replayed",
        "_unbilled",
        "fellows",
        "models",
        "timeline",
        "trail",
        "view",
    )

    def __init__(
        self, timeline: Timeline, models: Models, view: Viewpoint, fellows: Fellows | None = None
    ) -> None:
        self.timeline, self.models, self.view, self.fellows = timeline, models, view, fellows
        self._experiences: dict[int, Experience] = {}
        self._replayed: dict[tuple[int, int], tuple[Number, Value]] = {}
        self._unbilled: dict[int, list[Standing]] = {}
        self._contract: Contract | None = None
        self.trail: Sequence[Standing] = ()  # the `standings` on the way to the last `standing`

    def under(self, contract: Contract) -> "Walk":
        """The same walk with other rules on the bill. It reuses the predictions, which those do not touch."""
        other = copy(self)
        other._contract = contract
        return other

    def what_if(self, timeline: Timeline, models: Models, view: Viewpoint) -> "Walk":
        """A walk through one policy's edited timeline. It reuses what is known of the periods it shares."""
        other = Walk(timeline, models, view, self.fellows)
        for version, experience in self._experiences.items():
            other.experience(version).take_from(experience)
        return other

    def experience(self, version: int) -> Experience:
        if (found := self._experiences.get(version)) is None:
            model = self.models.schedule.models[version]
            found = self._experiences[version] = Experience(self.timeline, model, version, self.view)
        return found

    @property
    def latest_period(self) -> int | None:
        """The period from which the `development` of its models has counted, if any has one."""
        return next((x.model.latest_period for x in self._experiences.values() if x.model.development), None)

    def standing(self) -> Standing:
        """What is charged in the last term that starts before the viewpoint's day."""
        self.trail = [*self.standings(self._origin())]
        return self.trail[-1]

    def charged_last(self, before: Standing) -> Standing:
        """What a term that begins with the last period is charged, given the `standing` before it."""
        return self._charged(before, len(self.timeline.spans) - 1, True)

    def standings(self, origin: Whole = -NEVER) -> Iterator[Standing]:
        """The standing before each period, and after them all. No term before `origin` is predicted."""
        return self._through(self._charged, origin)

    def unbilled(self, version: int) -> list[Standing]:
        """The `standings` had one model rated every term, whatever was billed."""

        def charged(before: Standing, place: int, wanted: Mask) -> Standing:
            view = self.view.replay(self.timeline.terms[place].start, self.timeline.calendar)
            return self._replay(version, before, place, view, None, wanted)

        if version not in self._unbilled:
            self._unbilled[version] = [*self._through(charged, -NEVER)]
        return self._unbilled[version]

    def _through(
        self, charged: Callable[[Standing, int, Mask], Standing], origin: Whole
    ) -> Iterator[Standing]:
        standing, day = NEW, self.view.day
        for place, (span, term) in enumerate(zip(self.timeline.spans, self.timeline.terms, strict=True)):
            yield standing
            begins = span.real & term.counts & (standing.term_start < term.start) & (span.start < day)
            if anywhere(begins):
                standing = merged(begins, charged(standing, place, begins & (term.start >= origin)), standing)
        yield standing

    def _origin(self) -> Whole:
        """The start of the earliest term on whose coefficient the quote can rest."""
        origin, models = -NEVER, self.models
        if models.any_scale:  # a scale checks each bill against the one before
            return origin
        alone = not (models.follows_schedule or models.quoting.contract.remembers)
        for term in self.timeline.terms:
            if alone or term.bill is not UNBILLED:
                over = term.counts & (term.last_day < self.view.day)
                origin = most(origin, where(over & (alone or self.stated(term).billed), term.start, -NEVER))
        return origin

    def stated(self, term: Term) -> Stated:
        """Reads a term's stored bill."""
        level_scale = None if term.bill.level is None else self.models.scale_of_level(term)
        return stated_bill(term, level_scale, self.models.billed_under(term))

    def _charged(self, before: Standing, place: int, wanted: Mask) -> Standing:
        """What the term that begins with a period is charged."""
        term, quoting = self.timeline.terms[place], self.models.version
        view = self.view.replay(term.start, self.timeline.calendar)
        stated = None if term.bill is UNBILLED else self.stated(term)
        if not self.models.follows_schedule:
            return self._replay(quoting, before, place, view, stated, wanted)
        found = before
        for version, own in self.models.replaying(term):
            charged = self._replay(version, before, place, view, stated, wanted & own)
            if version != quoting and anywhere(failed := own & given(charged.problem) & not_(charged.billed)):
                charged = merged(failed, self._replay(quoting, before, place, view, stated, failed), charged)
            found = charged if found is before else merged(own, charged, found)
        return found

    def _replay(
        self, version: int, before: Standing, place: int, view: Viewpoint, stated: Stated | None, wanted: Mask
    ) -> Standing:
        expect(len(self.timeline.claims))
        experience = self.experience(version)
        contract = self._contract or experience.contract
        scope = contract.remembered(experience.counted, view)
        moves, credibility, problem = is_move(before, scope, view.day), UNKNOWN, None
        wanted = wanted & (moves | (not contract.remembers)) & (stated is None or not_(stated.billed))
        if not contract.scale and anywhere(wanted):
            if (replayed := self._replayed.get((version, place))) is None:
                row = self.timeline.spans[place].row
                found = self._credibility(experience, scope, view, experience.prior(place), row, view.day)
                replayed = self._replayed[version, place] = (
                    found.predicted.prediction.coefficient,
                    found.problem,
                )
            credibility, problem = replayed
        accepted = stated is not None and stated.accepted
        standing = self._renewed(version, before, contract, scope, view, credibility, moves, accepted)[0]
        if problem is not None:
            standing.problem = either(standing.problem, where(wanted, problem, None))
        if stated is None:
            return standing
        return as_billed(standing, stated, contract.scale, self.timeline.calendar)

    def _renewed(
        self,
        version: int,
        before: Standing,
        contract: Contract,
        scope: Scope,
        view: Viewpoint,
        credibility: Number,
        moves: Mask,
        accepted: Mask = False,
    ) -> tuple[Standing, Steps]:
        """Does `renewed`, with what takes the whole walk to know: entry by history, and what is settled."""
        enters: Mask = False
        if contract.scale and contract.scale.by_history:
            enters = (before.term_start >= scope.began) & not_(
                each_number(contract.scale.holds, before.place)
            )
        if entering := anywhere(enters):
            before = by_history(before, enters, self.unbilled(version))
        if contract.scale and scope.claims and anywhere(accepted | (before.ledgers_from < NEVER)):
            scope, view = unsettled(scope, view, self.experience(version).ledgers, before, accepted)
        standing, steps = renewed(before, contract, scope, view, credibility, moves)
        if entering:
            standing.entered, standing.entered_by = standing.entered | enters, where(enters, version, -1)
        return as_accepted(standing, before, accepted) if anywhere(accepted) else standing, steps

    def _credibility(
        self,
        experience: Experience,
        remembered: Scope,
        view: Viewpoint,
        prior: Prior,
        row: Value,
        start: Whole,
    ) -> Credibility:
        risk = experience.model.risk
        scope = experience.contract.window.apply(remembered, view)
        past, problem = experience.past(scope, view)
        case = Case(past, prior, start, self.timeline.calendar.years)
        if risk.rates_groups:
            case.group = row.group
            case.others = self.fellows(experience, case.group, view) if self.fellows else GroupEvidence()
        return Credibility(scope, case, risk.predict(case), either(prior.problem, problem))

    def _seen(self, view: Viewpoint, before: Standing) -> Viewpoint:
        """Under a scale, a claim that is reported on the quoted day or later waits for the next move.

        At the renewal after an accepted term, the day of a report decides nothing.
        """
        if self.models.quoting.contract.scale and self.timeline.calendar.dated:
            follows = anywhere(before.accepted) and before.accepted & not_(
                quoted_on(self.timeline, view).inside
            )
            reported_before = where(follows, NEVER, view.day)
            return Viewpoint(view.day, view.earned_to, view.known_to, reported_before, view.risk)
        return view

    def rating(self, view: Viewpoint, before: Standing) -> Rating:
        """Rates a day, given the standing of the last term that starts before it."""
        model, view = self.models.quoting, self._seen(view, before)
        experience, quoted = self.experience(self.models.version), quoted_on(self.timeline, view)
        remembered = model.contract.remembered(experience.counted, view)
        prior = experience.prior_of(quoted.row, quoted.term_start)
        found = self._credibility(experience, remembered, view, prior, quoted.row, quoted.term_start)
        standing, steps, kept = self._bill(
            view, before, quoted, remembered, found.predicted.prediction.coefficient
        )
        trend, held = 1.0, False
        if model.trend:
            last_day = term_end_from(self.timeline, quoted.term_start)
            when = middle(self.timeline.calendar, quoted.term_start, last_day)
            trend, held = model.trend.factor(when), model.trend.is_held(when)
        problem = either(found.problem, standing.problem)
        return Rating(self, view, quoted, found, standing, steps, kept, trend, held, problem)

    def bill(self, view: Viewpoint, before: Standing, credibility: Number = UNKNOWN) -> Standing:
        """What `rating` charges for a day, given its credibility coefficient. A scale needs none."""
        view, experience = self._seen(view, before), self.experience(self.models.version)
        remembered = experience.model.contract.remembered(experience.counted, view)
        return self._bill(view, before, quoted_on(self.timeline, view), remembered, credibility)[0]

    def _bill(
        self, view: Viewpoint, before: Standing, quoted: Quoted, scope: Scope, credibility: Number
    ) -> tuple[Standing, Steps, Mask]:
        """A day inside a term keeps that term's coefficient, if it was billed or the contract remembers."""
        contract, inside = self._contract or self.models.quoting.contract, quoted.inside
        moves = is_move(before, scope, view.day) & not_(inside)
        standing, steps = self._renewed(
            self.models.version, before, contract, scope, view, credibility, moves
        )
        if anywhere(inside):
            standing.previous = where(inside, before.previous, standing.previous)
            standing.previous_replayed = where(inside, before.previous_replayed, standing.previous_replayed)
            standing.entered = standing.entered & not_(inside)
        if contract.remembers:
            return standing, steps, not_(moves)
        if quoted.term.bill is UNBILLED or not anywhere(inside):
            return standing, steps, False
        stated = self.stated(quoted.term)
        stated.billed = stated.billed & inside
        standing = as_billed(standing, stated, None, self.timeline.calendar)
        return (
            standing,
            [*steps, ("billed", standing.coefficient)] if anywhere(stated.billed) else steps,
            stated.billed,
        )
