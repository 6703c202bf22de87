"""What the other members of a group say of the risk that they share with a policy.

A policy brings its whole history to the group of its quoted day. Another member counts for its days and its
claims in that group before that day, under the same rules, whether or not its period has ended.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from core.errors import InputError
from core.history.book import Book
from core.history.calendar import NEVER, Calendar
from core.history.periods import Period, PolicyHistory
from core.history.policies import history_of, stored_policy
from core.history.rows import rows_of
from core.history.timeline import StoredPolicy, ends_open, resolve
from core.history.viewpoint import Viewpoint
from core.limits import expect
from core.model import Model
from core.numerics.arrays import Floats, Ints, counts_before, distinct
from core.numerics.masks import Many, Number, Value, anywhere, each_number, given, most, same, stacked
from core.rating.engine import Fellows
from core.rating.experience import Experience
from core.rating.work import group_steps
from core.risk.base import GroupEvidence, Lived

# Gives the periods of each member of a group, by its id.
MembersOf = Callable[[str], Mapping[str, Sequence[Period]]]
# The experiences that were last used, by the `id` of what is stored. A book's households would fill memory.
_Kept = dict[int, tuple[object, int, Experience]]
_MOST_KEPT, _MEMBERS_AT_ONCE, _VIEWS_AT_ONCE = 500, 500_000, 4096
FEW_MEMBERS = 60  # so few are quicker one by one
STEPS_A_MEMBER = 600  # to see it from an array of viewpoints


def member_sums(member: Experience, group: Value, view: Viewpoint) -> list[Number]:
    """One member's part of a group's evidence: four totals for `evidence_of`, then the risk model's sums."""
    contract, timeline = member.model.contract, member.timeline
    scope = contract.window.apply(contract.remembered(member.counted, view), view)
    (whole, problem), past = member.past(scope, view), list[Lived]()
    left_out = 0 if problem is None else each_number(_periods_too_many, problem)
    for lived in whole:
        if anywhere(inside := lived.informs & same(timeline.spans[lived.place].row.group, group)):
            if lived.prior.problem is not None:
                left_out = left_out + (inside & given(lived.prior.problem))
            # Where a period does not inform, it is empty already, unless a problem took it out.
            is_whole = problem is None and not anywhere(inside != lived.informs)
            past.append(lived if is_whole else _only(lived, inside))
    expected, claims = sum(lived.expected for lived in past), sum(lived.claims for lived in past)
    return [
        expected > 0,
        expected,
        claims,
        left_out,
        *member.model.risk.member_sums(past, timeline.calendar.years),
    ]


def _periods_too_many(problem: InputError | None) -> int:
    """The periods of a history that is too long to solve, all of which are left out."""
    return problem.extra.get("periods", 0) if problem else 0


def _only(lived: Lived, share: Number) -> Lived:
    by_type = [count * share for count in lived.by_type]
    return replace(
        lived,
        timed=lived.timed * share,
        expected=lived.expected * share,
        claims=lived.claims * share,
        by_type=by_type,
    )


def evidence_of(model: Model, sums: Sequence[Number]) -> GroupEvidence:
    """Reads the added `member_sums` of some members."""
    members, expected, claims, left_out, *own = sums
    if type(members) is not np.ndarray:
        members, left_out = round(members), round(left_out)
        claims = claims if model.outcome.is_amount else round(claims)
    totals = GroupEvidence(members, most(expected, 0.0), most(claims, 0), left_out=left_out)
    return model.risk.group_evidence(totals, own)


class Group:
    """The members of one group, in order of id. Many are rated as arrays, and a few one by one."""

    def __init__(self, name: str | None, members_of: MembersOf, calendar: Calendar, kept: _Kept) -> None:
        self.name, self._calendar, self._kept = name, calendar, kept
        self.members = dict(sorted(members_of(name).items())) if name else {}
        self._stored: dict[str, StoredPolicy] = {}
        self._sets: list[tuple[Any, StoredPolicy]] = []

    def stored(self, member: str) -> StoredPolicy:
        if member not in self._stored:
            self._stored[member] = stored_policy(PolicyHistory([*self.members[member]]), self._calendar)
        return self._stored[member]

    @cached_property
    def lengths(self) -> Counter[int]:
        """How many members have each number of periods."""
        return Counter(map(len, self.members.values()))

    @cached_property
    def _last_claimed(self) -> int:
        """The last day that a claim lies on. One with no date lies on its period's first."""
        claimed = (x for own in self.members.values() for x in own if x.claims or x.amount or x.claim_details)
        days = (day for x in claimed for day in (x.period, *(claim.date for claim in x.claim_details)) if day)
        return max(map(self._calendar.day, days), default=0)

    def horizon(self, earned_to: int) -> int:
        """A day after all that has been lived by `earned_to`, and after every claim."""
        return max(earned_to, self._last_claimed) + 1

    def _in_sets(self, model: Model) -> list[tuple[Any, StoredPolicy]]:
        if len(self.members) <= FEW_MEMBERS:
            return list(enumerate(map(self.stored, self.members)))
        book = Book(rows_of(history_of(self.members, model.definition)), model.definition)
        return list(book.sets(np.arange(len(self.members))))

    def sums_of(self, stored: StoredPolicy, model: Model, version: int, view: Viewpoint) -> list[Number]:
        """The `member_sums` of a member or a set. Its priors serve all viewpoints that have one timeline."""
        key = version, model.latest_period, anywhere(ends_open(stored)) and view.through
        known, known_to, experience = self._kept.get(id(stored), (None, None, None))
        if experience is None or known != key:
            if len(self._kept) > _MOST_KEPT:
                self._kept.clear()
            experience = Experience(resolve(stored, view.through), model, version, view)
        elif known_to != view.known_to:
            experience.counted = model.contract.counted_claims(experience.timeline, view)
        self._kept[id(stored)] = key, view.known_to, experience
        return member_sums(experience, self.name, view)

    def sums(self, model: Model, version: int, view: Viewpoint) -> Iterator[tuple[Any, Floats]]:
        """The places of each set of members, and their `member_sums` with a column for each."""
        expect(200 * min(len(self.members), FEW_MEMBERS) + (2 if self._sets else 30) * len(self.members))
        self._sets = self._sets or self._in_sets(model)
        for places, stored in self._sets:
            yield places, stacked(self.sums_of(stored, model, version, view), places)

    def totals(self, model: Model, views: Sequence[Viewpoint]) -> Floats:
        """The sum over the members, with a row for each viewpoint. Here the viewpoints are the arrays."""
        view = Viewpoint(
            *np.array([(x.day, x.earned_to, x.known_to, x.reported_before) for x in views]).T.copy()
        )
        through = int(view.through.max())
        each = (Experience(resolve(self.stored(x), through), model, 0, view) for x in self.members)
        return np.transpose(sum(stacked(member_sums(member, self.name, view), view.day) for member in each))


class Members:
    """The fellows of single policies. A group's totals are kept, so its members can be quoted one by one."""

    def __init__(self, members_of: MembersOf, calendar: Calendar) -> None:
        self.group = cache(partial(Group, members_of=members_of, calendar=calendar, kept={}))
        self._totals: dict[tuple[Any, ...], Floats] = {}

    def _seen(self, experience: Experience, group: Group, view: Viewpoint) -> tuple[Viewpoint, Any]:
        """The viewpoint from which the group is added up, and the key of those totals."""
        model = experience.model
        if view.day == NEVER:
            view = after_all_observed(map(group.stored, group.members), model, view)
        day = view.day
        if not (model.contract.window or model.contract.history_rules):  # all later days see the same
            day = min(day, group.horizon(view.earned_to))
        basis = group, experience.version, model.latest_period
        return view, (basis, day, view.earned_to, view.known_to, view.reported_before)

    def __call__(self, experience: Experience, name: str | None, view: Viewpoint) -> GroupEvidence:
        model, version, group = experience.model, experience.version, self.group(name)
        if not group.members:
            return evidence_of(model, member_sums(experience, object(), view))
        view, key = self._seen(experience, group, view)
        if (others := self._totals.get(key)) is None:
            expect(group_steps(group.lengths, experience.timeline, model, view))
            self._totals[key] = others = np.hstack([x for _, x in group.sums(model, version, view)]).sum(1)
        if (own := experience.timeline.stored.policy) in group.members:
            others = others - group.sums_of(group.stored(own), model, version, view)
        return evidence_of(model, others.tolist())

    def rehearse(self, ratings: Callable[[Fellows], object]) -> None:
        """Runs some ratings with no evidence, to learn their viewpoints and add each group up for them all.

        Members that renew on different days each see the group differently. Taken as they come, those
        viewpoints would cost a pass over the group each, and so the square of its size.
        """
        wanted = defaultdict[Any, dict[Any, tuple[Model, Viewpoint]]](dict)

        def note(experience: Experience, name: str | None, view: Viewpoint) -> GroupEvidence:
            view, key = self._seen(experience, self.group(name), view)
            wanted[key[0]][key] = experience.model, view
            return GroupEvidence()

        ratings(note)
        for (group, *_), seen in wanted.items():
            one = 45 * min(size := len(group.members), FEW_MEMBERS) + size / 2  # the steps of one viewpoint
            keys = [*seen] if len(seen) * one > STEPS_A_MEMBER * size > 0 else []
            for part in (keys[at : at + _VIEWS_AT_ONCE] for at in range(0, len(keys), _VIEWS_AT_ONCE)):
                models, views = zip(*map(seen.__getitem__, part), strict=True)
                self._totals |= zip(part, group.totals(models[0], views), strict=True)


def after_all_observed(members: Iterable[StoredPolicy], model: Model, view: Viewpoint) -> Viewpoint:
    """The viewpoint from which a group is seen when nothing names a period."""
    if not (model.contract.window or model.contract.history_rules):
        return view.on(NEVER)
    if model.definition.dated:  # those rules count back from a day, so there must be one
        return view.on(view.earned_to + 1)
    ends = (span.end for member in members for span in member.spans if span.exposure or span.claims)
    return view.on(max(ends, default=0) + 1)


class BookMembers:
    """The fellows of many policies of one book. Each group is added up once for each viewpoint."""

    def __init__(self, book: Book) -> None:
        self._book = book
        self._totals: dict[tuple[int, ...], Floats] = {}

    @cached_property
    def _members(self) -> tuple[Ints, Ints]:
        """The policies of all groups in turn, and where each group's begin."""
        book, groups = self._book, self._book.groups
        assert groups
        pairs = np.unique((groups.codes * book.rows.policies + book.rows.policy)[given(groups)])
        sizes = np.bincount(pairs // book.rows.policies, minlength=len(groups.values))
        return pairs % book.rows.policies, counts_before(sizes)

    def __call__(self, experience: Experience, group: Value, view: Viewpoint) -> GroupEvidence:
        model, own = experience.model, member_sums(experience, group, view)
        if (groups := self._book.groups) is None or not anywhere(given(group)):
            return evidence_of(model, [0.0] * len(own))
        codes = group.codes if isinstance(group, Many) else groups.values.index(group)
        day = view.day
        if not (model.contract.window or model.contract.history_rules):  # all later days see the same
            day = np.minimum(day, self._book.horizon(view.earned_to))
        columns = np.broadcast_arrays(np.atleast_1d(codes), day, view.earned_to, view.reported_before)
        chosen, case = distinct(columns, len(columns[0]))
        keys = [
            (experience.version, *key)
            for key in zip(*(x.take(chosen).tolist() for x in columns), strict=True)
        ]
        if new := [key for key in keys if key not in self._totals]:
            totals = self._added(model, np.array(new)[:, 1:], view.known_to, len(own))
            self._totals |= zip(new, totals, strict=True)
        totals = np.array([self._totals[key] for key in keys]).T.take(case, axis=1)
        others = (totals - stacked(own, totals[0])) * given(group)
        return evidence_of(model, list(others) if isinstance(group, Many) else others[:, 0].tolist())

    def _added(self, model: Model, keys: Ints, known_to: int, width: int) -> Floats:
        """For each group and viewpoint, the sum over all the group's members."""
        book, (policies, firsts), found = self._book, self._members, np.zeros((len(keys), width))
        assert book.groups
        sizes = np.diff(firsts).take(keys[:, 0])
        for part in np.array_split(np.arange(len(keys)), sizes.sum() // _MEMBERS_AT_ONCE + 1):
            key = np.repeat(part, sizes[part])
            place = np.arange(len(key)) - np.repeat(counts_before(sizes[part])[:-1], sizes[part])
            members = policies.take(firsts.take(keys[key, 0]) + place)
            for alike in book.shapes(members):
                group, day, earned_to, reported_before = (np.array(x) for x in keys[key.take(alike)].T)
                view = Viewpoint(day, earned_to, known_to, reported_before)
                member = Experience(resolve(book.stored(members.take(alike)), view.through), model, 0, view)
                sums = member_sums(member, Many(book.groups.values, group), view)
                np.add.at(found, key.take(alike), stacked(sums, day).T)
        return found
