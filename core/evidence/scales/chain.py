"""A scale is a Markov chain for a policy whose claims are Poisson with a known frequency."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from core.evidence.scales.results import FaultShares
from core.numerics.arrays import Bools, Floats, Ints, sums
from core.rules.scales.moves import AT_FAULT, MOST_CLAIMS, SHARED, Rules, State, rules_of
from core.rules.scales.scale import Scale

MOST_STATES = 2000
_FEW_STATES = 50  # up to here, building a sparse matrix takes longer than solving a dense one
# The long run is the average over a lifetime of about 1/_LEAVING years. Unlike a stationary distribution,
# that exists and is unique for any table, also one with cycles or with several levels that hold for ever.
_LEAVING = 1e-10


def _counted_faults(rules: Rules, shares: FaultShares) -> tuple[float, dict[str, float]]:
    """Return the share of claims that the scale counts, and how those divide by fault."""
    given = {AT_FAULT: shares.at_fault, SHARED: shares.shared_fault}
    kept = {fault: share for fault, share in given.items() if fault in rules.counted and share > 0}
    total = sum(kept.values())
    return total, {fault: share / total for fault, share in kept.items()} or {AT_FAULT: 1.0}


def _outcomes(rules: Rules, state: State, mix: dict[str, float]) -> list[dict[State, float]]:
    """List the states that 0, 1, 2, … claims lead to, with their chances. The last also serves for more."""
    outcomes: list[dict[State, float]] = [{rules.claim_free(state): 1.0}]
    pending: dict[Hashable, float] = {rules.open(state): 1.0}
    for _ in range(MOST_CLAIMS):
        following: dict[Hashable, float] = defaultdict(float)
        for within, chance in pending.items():
            for fault, share in mix.items():
                following[rules.claim(within, fault)] += chance * share
        closed: dict[State, float] = defaultdict(float)
        for within, chance in following.items():
            closed[rules.close(within)] += chance
        outcomes.append(closed)
        if all(rules.claim(within, fault) == within for within in following for fault in mix):
            break
        pending = following
    return outcomes


def _claim_chances(frequency: float) -> tuple[Floats, Floats]:
    """Return the Poisson chances of exactly k claims, and of k or more, for k up to MOST_CLAIMS."""
    from scipy.special import gammainc, gammaln, xlogy

    k = np.arange(MOST_CLAIMS + 1)
    exactly = np.exp(xlogy(k, frequency) - frequency - gammaln(k + 1))
    return exactly, np.concatenate([[1.0], gammainc(k[1:], frequency)])


@dataclass(frozen=True)
class Chain:
    """A chain numbers its states from the start, 0. Each move is one entry of its last five arrays."""

    levels: list[tuple[float, str]]  # (coefficient, name), ascending
    level_of_state: Ints
    counted_share: float
    source: Ints
    target: Ints
    claims: Ints
    or_more: Bools
    chance: Floats  # given the number of claims

    def shares(self, frequency: float, years: int) -> Floats:
        """Return the share at each level (columns) after 0 to `years` years, and last in the long run."""
        size, place = len(self.level_of_state), self._place
        exactly, at_least = _claim_chances(frequency * self.counted_share)
        chances = self.chance * np.where(self.or_more, at_least[self.claims], exactly[self.claims])
        # Chances that small change no share, and as subnormal numbers they would slow the solver.
        kept = chances > 1e-30
        rows = [np.eye(1, size, place[0])[0]]
        flow, lifetime = _solved(chances[kept], place[self.target[kept]], place[self.source[kept]], rows[0])
        for _ in range(years):
            rows.append(flow @ rows[-1])
        rows.append(lifetime / lifetime.sum())
        return np.array([np.bincount(self.level_of_state, row[place], len(self.levels)) for row in rows])

    @cached_property
    def _place(self) -> Ints:
        """Number the states so that solving fills in few entries. One order serves every frequency."""
        if (size := len(self.level_of_state)) <= _FEW_STATES:
            return np.arange(size)
        from scipy.sparse.linalg import splu

        _, system = _sparse(self.chance / (MOST_CLAIMS + 2), self.target, self.source, size)
        return np.asarray(splu(system, permc_spec="MMD_AT_PLUS_A").perm_c, np.intp)


def _sparse(chances: Floats, target: Ints, source: Ints, size: int) -> tuple[Any, Any]:
    """Return the matrix of a year's moves, and that of the equations of a lifetime."""
    from scipy.sparse import csc_array

    flow = csc_array((chances, (target, source)), (size, size))
    identity = csc_array((np.ones(size), (np.arange(size), np.arange(size))))
    return flow, identity - (1 - _LEAVING) * flow


def _solved(chances: Floats, target: Ints, source: Ints, start: Floats) -> tuple[Any, Floats]:
    """Return the matrix of a year's moves, and the years that a lifetime spends in each state."""
    if (size := len(start)) <= _FEW_STATES:
        flow = sums(target * size + source, chances, size * size).reshape(size, size)
        return flow, np.maximum(np.linalg.solve(np.eye(size) - (1 - _LEAVING) * flow, start), 0)
    from scipy.sparse.linalg import splu

    flow, system = _sparse(chances, target, source, size)
    return flow, np.maximum(splu(system, permc_spec="NATURAL", relax=1, panel_size=2).solve(start), 0)


def build_chain(scale: Scale, shares: FaultShares) -> Chain | None:
    """Build a scale's chain, or None if it has over MOST_STATES states, as an uncut French one has."""
    rules = rules_of(scale)
    counted_share, mix = _counted_faults(rules, shares)
    states: list[State] = list(dict.fromkeys([rules.enter(), *rules.listed()]))
    positions = {state: number for number, state in enumerate(states)}
    moves = []
    for source, state in enumerate(states):  # which grows as states are found
        outcomes = _outcomes(rules, state, mix)
        for claims, outcome in enumerate(outcomes):
            for reached, chance in outcome.items():
                target = positions.setdefault(reached, len(states))
                if target == len(states):
                    states.append(reached)
                moves.append((source, target, claims, claims == len(outcomes) - 1, chance))
        if len(states) > MOST_STATES:
            return None
    labels = [(rules.coefficient(state), rules.level(state)) for state in states]
    # Levels with one coefficient keep the order of the table.
    listed = [(rules.coefficient(state), rules.level(state)) for state in rules.listed()]
    levels = sorted(dict.fromkeys(listed + labels), key=lambda level: level[0])
    places = {level: place for place, level in enumerate(levels)}
    columns = (np.array(column) for column in zip(*moves, strict=True))
    return Chain(levels, np.array([places[label] for label in labels]), counted_share, *columns)


def break_even_frequency(scale: Scale, shares: FaultShares) -> float | None:
    """Find the frequency, if any, at which the mean coefficient after a year is that of the start."""
    from scipy.optimize import brentq

    rules = rules_of(scale)
    counted_share, mix = _counted_faults(rules, shares)
    start = rules.enter()
    changes = [
        sum(chance * (rules.coefficient(state) - rules.coefficient(start)) for state, chance in row.items())
        for row in _outcomes(rules, start, mix)
    ]
    last = len(changes) - 1

    def change(frequency: float) -> float:
        exactly, at_least = _claim_chances(frequency)
        return float(exactly[:last] @ changes[:last] + at_least[last] * changes[last])

    if counted_share == 0 or not change(0) < 0 < change(MOST_CLAIMS):
        return None
    return float(brentq(change, 0, MOST_CLAIMS)) / counted_share
