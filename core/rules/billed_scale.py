"""A scale as a rule of the contract: it moves from the level that was billed, by the claims that are new.

A book makes few distinct moves, so these are plain functions of one policy's place, in exact decimals, and
the engine calls each once for each distinct case.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from operator import attrgetter
from typing import Any, NamedTuple

from core.errors import InputError
from core.limits import expect
from core.numerics.masks import Mask, Number, Value, anywhere, each, floor, least, most, where
from core.rules.limits import ChangeLimits
from core.rules.rule import Rule
from core.rules.scales.moves import MOST_CLAIMS, Rules, counted, fault_of, move, rules_of
from core.rules.scales.scale import Scale

_STATE = attrgetter("state")
_MOST_YEARS = 100
_MOST_CLAIMS = 1_000_000  # of one bare count
_LEEWAY = 0.25  # of a year
_ROUNDING = 1e-9  # twelve twelfths must make a year
SAME = 5e-7  # a file may hold 0.68 as 0.68000001
_HALF_A_CENT = 0.005 + SAME  # limits give 0.7225, which may have been billed as 0.72
_DECIMALS = 1e12  # of a bill that limits hold


class Year(NamedTuple):
    """One year on a scale: the faults of its claims in order of time, and the states before and after it."""

    claims: str
    too_short: bool  # to earn a bonus
    before: Any
    after: Any


class Place:
    """Where a policy stands on a scale, with the years of the move that last took it there.

    It is no dataclass, because a place is one value, which `where` must choose whole and not field by field.
    """

    def __init__(self, rules: Rules, state: Any, years: tuple[Year, ...] = ()) -> None:
        self.rules, self.state, self.years = rules, state, years
        self.level, self.coefficient = rules.level(state), rules.coefficient(state)


class Charge(NamedTuple):
    """A stored bill once it has been read. A `doubt` or a `refusal` goes on from "The term from <day> "."""

    place: Place | None = None
    doubt: str | None = None
    refusal: tuple[str, str] | None = None  # its code, and its words
    of_move: bool = False  # if so, they matter only while the policy stays on that scale
    at_odds: Place | None = None  # the stored level, if its coefficient is not the billed one


def charge_of(level: str | None, scale: Scale | None, coefficient: float) -> Charge:
    """Reads a billed level on its own scale.

    Where it disagrees with a billed coefficient, that is followed.
    """
    if level is None or scale is None:
        return Charge()
    rules, has_coefficient = rules_of(scale), coefficient > 0
    followed = f"The quote goes on from its `billed_coefficient`, {coefficient:g}. Correct the level."
    try:
        place = Place(rules, rules.enter(level))
    except InputError as error:
        if has_coefficient:
            return Charge(doubt=f"was billed at level {level!r}, which is not on its scale. {followed}")
        return Charge(refusal=(error.code, f"has a wrong `billed_level`: {error.detail}."))
    if has_coefficient and abs(place.coefficient - coefficient) >= SAME:
        words = f"was billed at level {place.level}, whose coefficient is {place.coefficient:g}."
        return Charge(doubt=f"{words} {followed}", at_odds=place)
    return Charge(place)


def faults_of(claims: Sequence[Sequence[Number]]) -> Value:
    """Writes claims, each a count and a share of fault, as a letter apiece."""
    letters: Value = ""
    for count, fault in claims:
        if anywhere(count > 0):
            letters = each(_with_claims, letters, count, fault * (count > 0))
    return letters


def _with_claims(letters: str, count: float, fault: float) -> str:
    return letters + fault_of(fault) * min(round(count), _MOST_CLAIMS)


@dataclass(frozen=True)
class BilledScale(Rule):
    """A scale that decides the bill.

    >>> from core.rules.scales.scale import FRENCH
    >>> scale = BilledScale(FRENCH)
    >>> scale.moved(scale.entered(None, 0.684), faults_of([(1, 0.5)]), exposure=1.0).level
    '0.76'
    """

    scale: Scale
    exposure_is_time: bool = True
    start_level: str | None = None  # in place of the scale's own
    limits: ChangeLimits | None = None  # within which the bill follows the level
    by_history: bool = False  # whether a policy enters by its history, and not by its last coefficient

    @cached_property
    def rules(self) -> Rules:
        return rules_of(self.scale)

    @property
    def statement(self) -> str:
        entry = "that its history gives" if self.by_history else "nearest to its last coefficient"
        words = (
            f"The billed coefficient is that of a scale of the kind {self.scale.kind!r}. It moves once a "
            "year, from the level of the term before; a first term has the scale's start. A policy whose "
            f"term before was not on this scale enters at the level {entry}."
        )
        if self.limits:
            words += (
                f" The bill follows the level within limits, which move no level. {self.limits.statement}"
            )
        return words

    @cached_property
    def text(self) -> str:
        """The scale as JSON."""
        return self.scale.model_dump_json()

    @cached_property
    def start(self) -> Place:
        """The place of a policy with no history."""
        return Place(self.rules, self.rules.enter(self.start_level))

    def holds(self, place: Place | None) -> bool:
        """Whether a place is on this scale."""
        return place is not None and (place.rules is self.rules or place.rules.scale == self.scale)

    def entered(self, place: Place | None, coefficient: float) -> Place:
        """A place if it is on this scale, and else the level nearest to the coefficient: the lower of two."""
        if place is not None and self.holds(place):
            return place
        return Place(self.rules, self.rules.nearest(coefficient)) if coefficient > 0 else self.start

    def moved(self, place: Value, faults: Value, exposure: Number) -> Value:
        """The place after so much exposure with these claims. From 1.75 years on, that is several years."""
        years = least(most(floor(exposure + _LEEWAY + _ROUNDING), 1), _MOST_YEARS)
        too_short: Mask = exposure / years + _ROUNDING < self.scale.minimum_exposure
        return each(_moved, self.rules, each(_STATE, place), faults, years, too_short)

    def charged(self, of_level: Number, previous: Number) -> Number:
        """The bill of a level's coefficient, within any limits of the `previous` bill.

        It is what decimals give: in floats 0.85 × 1.15 falls short of 0.9775, and a premium can lose a cent.
        """
        if self.limits is None:
            return of_level
        held = self.limits.apply(of_level, previous)
        return where(held == of_level, of_level, floor(held * _DECIMALS + 0.5) / _DECIMALS)

    def explains(self, level: Place, coefficient: float, previous: float) -> bool:
        """Whether limits can have held the bill of this level at that coefficient.

        `previous` is the bill of the term before. If none is stored it is 0, and cannot speak against them.
        """
        if self.limits is None or not self.holds(level):
            return False
        return not previous or abs(self.charged(level.coefficient, previous) - coefficient) < _HALF_A_CENT

    def billed(self, moved: Place, stated: Place | None, coefficient: float) -> Charge:
        """Puts a term's bill in place of the level to which the scale had `moved` the policy."""
        rules = self.rules
        if stated is not None and not self.holds(stated):
            return Charge(stated)
        states = [stated.state] if stated else rules.with_coefficient(coefficient)
        if any(rules.level(state) == moved.level for state in states):
            return Charge(moved)
        if len(states) > 1:
            levels = ", ".join(repr(rules.level(state)) for state in states)
            words = (
                f"has the `billed_coefficient` {coefficient:g}, which is ambiguous, as the levels {levels} "
                "have it: give its `billed_level`."
            )
            return Charge(moved, refusal=("ambiguous_scale_level", words), of_move=True)
        if not states:
            return Charge()
        if not moved.years:
            return Charge(Place(rules, states[0]))
        year, level = moved.years[-1], rules.level(states[0])
        state = rules.resume(states[0], year.after, not counted(rules, year.claims) and not year.too_short)
        doubt = (
            f"was billed at level {level}, but the level before it and the stored claims give "
            f"{rules.level(year.after)}. The quote goes on from {level}. Look for a claim that came late, "
            "and correct the billed level or give the claim its `reported` day."
        )
        return Charge(
            Place(rules, state, moved.years),
            None if level == rules.level(year.after) else doubt,
            of_move=True,
        )


def _moved(rules: Rules, state: Any, faults: str, count: float, too_short: bool) -> Place:
    """A move is kept for the next policy that makes it, unless its claims would fill the memory."""
    expect(len(faults) / 50 + 20 * count)
    work = _kept_move if len(faults) <= MOST_CLAIMS else _move
    return work(rules, state, faults, count, too_short)


def _move(rules: Rules, state: Any, faults: str, count: float, too_short: bool) -> Place:
    """Claims count however short a year is, but a bonus has to be earned."""
    count = int(count)
    # Claim i falls at (i + ½) / claims of the way through.
    edges = [(2 * year * len(faults) + count - 1) // (2 * count) for year in range(count + 1)]
    years = []
    for year in range(count):
        own = faults[edges[year] : edges[year + 1]]
        claims, before = counted(rules, own), state
        state = move(rules, state, claims) if claims or not too_short else state
        years.append(Year(own, too_short, before, state))
    return Place(rules, state, tuple(years))


_kept_move = lru_cache(maxsize=1 << 14)(_move)
