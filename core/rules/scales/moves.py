"""These rules say how each kind of scale moves in a year. Bills, paths and the chain share them."""

from collections.abc import Hashable
from decimal import ROUND_DOWN, ROUND_HALF_DOWN, Context, Decimal, InvalidOperation
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

from core.errors import InputError
from core.rules.scales.scale import FrenchScale, Scale, StepsScale, TableScale
from core.text import as_text, level_key

# A year's claims are a string of these, in the order in which they happened.
AT_FAULT, SHARED, NOT_AT_FAULT = "F", "S", "N"

# Within the limits on bounds and moves, no scale tells this many claims in a year from more.
MOST_CLAIMS = 100

State = Hashable


def fault_of(share: float) -> str:
    if share >= 1:
        return AT_FAULT
    return SHARED if share > 0 else NOT_AT_FAULT


class Rules(Protocol):
    """A scale's rules move a state: by `claim_free`, or by `open`, `claim` for each claim, and `close`.

    A state is a level, and whatever else the scale remembers. `resume` gives a `billed` level that memory,
    from the state to which the year before had `moved` the policy.
    """

    scale: Any
    counted: str  # the faults that move a policy

    def __hash__(self) -> int: ...
    def enter(self, level: str | None = None) -> Any: ...
    def listed(self) -> list[Any]: ...
    def with_coefficient(self, coefficient: float) -> list[Any]: ...
    def nearest(self, coefficient: float) -> Any: ...
    def resume(self, billed: Any, moved: Any, claim_free: bool) -> Any: ...
    def claim_free(self, state: Any) -> Any: ...
    def open(self, state: Any) -> Any: ...
    def claim(self, pending: Any, fault: str) -> Any: ...
    def close(self, pending: Any) -> Any: ...
    def level(self, state: Any) -> str: ...
    def coefficient(self, state: Any) -> float: ...
    def explain(self, state: Any, claims: str) -> str: ...


@lru_cache(maxsize=64)  # writing out a table costs more than a quote does
def rules_of(scale: Scale) -> Rules:
    if isinstance(scale, FrenchScale):
        return _FrenchRules(scale)
    return _TableRules(scale.as_table() if isinstance(scale, StepsScale) else scale)


def counted(rules: Rules, claims: str) -> str:
    claims = claims.replace(NOT_AT_FAULT, "")
    return (claims if SHARED in rules.counted else claims.replace(SHARED, ""))[:MOST_CLAIMS]


def move(rules: Rules, state: State, claims: str) -> Any:
    """Return the state after a whole year with these counted claims."""
    if not claims:
        return rules.claim_free(state)
    pending = rules.open(state)
    for fault in claims:
        pending = rules.claim(pending, fault)
    return rules.close(pending)


class _French(NamedTuple):
    coefficient: Decimal
    descends: bool = False  # last year was claim-free, and another would bring it down to 1.00
    years_at_floor: int = 0


_ONE, _CENT = Decimal("1.00"), Decimal("0.01")
_YEARS_TO_FORGIVE = 3
# Wide enough for a year's product to be exact, whatever context the caller has set.
_EXACT = Context(prec=4 * MOST_CLAIMS + 10, rounding=ROUND_DOWN)


def multipliers(scale: FrenchScale) -> tuple[Decimal, Decimal, Decimal]:
    """What a claim-free year multiplies by, then a claim at fault, and then one with shared fault."""
    values = ("0.93", "1.20", "1.10") if scale.professional else ("0.95", "1.25", "1.125")
    return Decimal(values[0]), Decimal(values[1]), Decimal(values[2])


def _text(value: Decimal) -> str:
    """Write a coefficient with at least two decimals, and at most twelve."""
    whole, _, decimals = f"{value:f}".partition(".")
    return f"{whole}.{decimals[:12].rstrip('0'):0<2}"


class _FrenchRules:
    counted = AT_FAULT + SHARED

    def __init__(self, scale: FrenchScale) -> None:
        self.scale = scale
        self.floor, self.ceiling = scale.bounds
        self.bonus, at_fault, shared = multipliers(scale)
        self.malus = {AT_FAULT: at_fault, SHARED: shared}

    def enter(self, level: str | None = None) -> _French:
        if level is None:
            return _French(_ONE)
        try:
            value = Decimal(level)
            if self.floor <= value <= self.ceiling and value == self._cut(value):
                return _French(value)
        except InvalidOperation:
            pass
        raise InputError(
            "unknown_scale_level",
            f"{level!r} is not a level of this scale: give a coefficient with two decimals, "
            f"from {_text(self.floor)} to {_text(self.ceiling)}",
        )

    def listed(self) -> list[_French]:
        return [self.enter()]

    def with_coefficient(self, coefficient: float) -> list[_French]:
        decimals = 12 if self.scale.cut == "never" else 6  # a file may hold 0.68 as 0.68000001
        try:
            return [self.enter(f"{coefficient:.{decimals}f}")]
        except InputError:
            return []

    def nearest(self, coefficient: float) -> _French:
        value = min(max(Decimal(f"{coefficient:.12f}"), self.floor), self.ceiling)
        return _French(value if self.scale.cut == "never" else value.quantize(_CENT, ROUND_HALF_DOWN, _EXACT))

    def resume(self, billed: _French, moved: _French, claim_free: bool) -> _French:
        value = billed.coefficient
        descends = claim_free and self.scale.quick_descent and value > 1
        return _French(value, descends, moved.years_at_floor if value == self.floor else 0)

    def _cut(self, value: Decimal) -> Decimal:
        return value if self.scale.cut == "never" else _EXACT.quantize(value, _CENT)

    def claim_free(self, state: _French) -> _French:
        value = max(self._cut(_EXACT.multiply(state.coefficient, self.bonus)), self.floor)
        if state.descends:
            value = min(value, _ONE)
        waiting = self.scale.forgiveness and state.coefficient == self.floor
        years = min(state.years_at_floor + 1, _YEARS_TO_FORGIVE) if waiting else 0
        return _French(value, self.scale.quick_descent and value > 1, years)

    def open(self, state: _French) -> tuple[Decimal, bool]:
        return state.coefficient, state.years_at_floor == _YEARS_TO_FORGIVE

    def claim(self, pending: tuple[Decimal, bool], fault: str) -> tuple[Decimal, bool]:
        value, forgiven = pending
        if not forgiven:
            value = min(_EXACT.multiply(value, self.malus[fault]), self.ceiling)
        return (self._cut(value) if self.scale.cut == "each_claim" else value), False

    def close(self, pending: tuple[Decimal, bool]) -> _French:
        return _French(self._cut(pending[0]))

    def level(self, state: _French) -> str:
        return _text(state.coefficient)

    def coefficient(self, state: _French) -> float:
        return float(state.coefficient)

    def explain(self, state: _French, claims: str) -> str:
        after: Decimal = move(self, state, claims).coefficient
        if not claims:
            product = _EXACT.multiply(state.coefficient, self.bonus)
            if state.descends and self._cut(product) > 1:
                return "A second claim-free year in a row: back to 1.00."
            return f"A claim-free year: {self._working(state.coefficient, [self.bonus], after)}."
        opening = ""
        if self.open(state)[1]:
            opening = f"After three years at {_text(self.floor)}, the first claim does not count. "
            claims = claims[1:]
        if not claims:
            return opening.strip()
        working = self._working(state.coefficient, [self.malus[fault] for fault in claims], after)
        return f"{opening}{_count(len(claims)).capitalize()}: {working}."

    def _working(self, before: Decimal, multipliers: list[Decimal], after: Decimal) -> str:
        product = before
        for multiplier in multipliers:
            product = _EXACT.multiply(product, multiplier)
        terms = " × ".join([_text(before), *map(str, multipliers)])
        if self.scale.cut == "each_claim" and len(multipliers) > 1:
            limit = ", the upper bound" if after == self.ceiling else ""
            return f"{terms}, cut down to two decimals after each claim, gives {_text(after)}{limit}"
        working = f"{terms} = {_text(product)}"
        if product == after:
            return working
        return f"{working}, {'cut down to' if self._cut(product) == after else 'held at'} {_text(after)}"


def _count(claims: int) -> str:
    return "one claim" if claims == 1 else f"{claims} claims"


class _TableRules:
    """These are the rules of a user's own scale, whose states are the rows of its table."""

    def __init__(self, scale: TableScale) -> None:
        self.scale = scale
        self.counted = AT_FAULT + SHARED if scale.count_shared_fault else AT_FAULT
        self.rows = {level_key(row.level): index for index, row in enumerate(scale.levels)}
        self.moves = [[self.rows[level_key(name)] for name in row.moves] for row in scale.levels]

    def enter(self, level: str | None = None) -> int:
        row = self.rows.get(level_key(as_text(self.scale.start if level is None else level)))
        if row is None:
            names = ", ".join(repr(row.level) for row in self.scale.levels[:30])
            raise InputError(
                "unknown_scale_level", f"{level!r} is not a level of this scale: give one such as {names}"
            )
        return row

    def listed(self) -> list[int]:
        return list(self.rows.values())

    def with_coefficient(self, coefficient: float) -> list[int]:
        return [row for row in self.listed() if abs(self.coefficient(row) - coefficient) < 5e-7]

    def nearest(self, coefficient: float) -> int:
        return min(
            self.listed(),
            key=lambda x: (round(abs(self.coefficient(x) - coefficient), 9), self.coefficient(x)),
        )

    def resume(self, billed: int, moved: int, claim_free: bool) -> int:
        return billed

    def claim_free(self, state: int) -> int:
        return self.moves[state][0]

    def open(self, state: int) -> tuple[int, int]:
        return state, 0

    def claim(self, pending: tuple[int, int], fault: str) -> tuple[int, int]:
        row, claims = pending
        return row, min(claims + 1, len(self.moves[row]) - 1)

    def close(self, pending: tuple[int, int]) -> int:
        row, claims = pending
        return self.moves[row][claims]

    def level(self, state: int) -> str:
        return self.scale.levels[state].level

    def coefficient(self, state: int) -> float:
        return self.scale.levels[state].coefficient

    def explain(self, state: int, claims: str) -> str:
        after = move(self, state, claims)
        cause = _count(len(claims)).capitalize() if claims else "A claim-free year"
        if after == state:
            return f"{cause}: stays at level {self.level(state)}."
        return f"{cause}: from level {self.level(state)} to level {self.level(after)}."
