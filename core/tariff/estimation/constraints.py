"""What `merge`, `hold` and `monotone` ask of a fit.

A held level is an offset, by its name in `beta`. A monotone factor is a chain: the names of its levels, from
the lowest relativity to the highest. The solver keeps each one at or above the one before.
"""

import math
from collections.abc import Container, Iterable, Iterator, Mapping
from itertools import pairwise

import numpy as np

from core.errors import Notice
from core.numerics.newton import Inequalities
from core.tariff.options import TermOption, invalid_options
from core.tariff.terms import Discrete
from core.text import level_key

Chain = tuple[str, ...]

_TIED = 1e-9  # two values of `beta` that are closer differ only by the solver's rounding


def check_levels(option: TermOption, seen: Iterable[str]) -> Iterator[Notice]:
    """Compare the levels that a term names with those `seen` in training, and warn of any that are absent."""
    own = {level_key(level): level for level in seen}
    fitted = {level_key(name): name for name in map(option.fitted_as, own.values())}
    for name in option.merge:
        if level_key(name) in own.keys() - option.members:
            raise invalid_options(
                f"{option.factor!r} has a level {name!r} already: list it in that `merge`, or rename that."
            )
    if option.order and (left := sorted(fitted.keys() - map(level_key, option.order))):
        raise invalid_options(
            f"The `order` of {option.factor!r} lacks the level {fitted[left[0]]!r}: add it."
        )
    named = [*(level for levels in option.merge.values() for level in levels), *option.hold, *option.order]
    known = own | fitted
    if absent := [level for level in dict.fromkeys(named) if level_key(level) not in known]:
        message = f"The term of {option.factor!r} names {absent[:20]}, which the training data do not have."
        yield Notice(code="level_not_in_data", message=f"{message} Check the spelling.")


def chain_of(option: TermOption, names: list[str]) -> Chain:
    """Put a factor's `names` in `beta` in rising order. The chain is empty unless the factor is monotone."""
    keyed = {level_key(name.removeprefix(f"{option.factor}=")): name for name in names}
    return tuple(keyed[key] for key in map(level_key, option.rising) if key in keyed)


def constraints_of(option: TermOption, main: Discrete, base: str) -> tuple[dict[str, float], Chain]:
    """Return the `beta` of a factor's held levels, and its chain."""
    option.check_holds(base)
    names, chain = (
        dict(zip(map(level_key, main.levels), main.names, strict=True)),
        chain_of(option, main.names),
    )
    held = {names[key]: math.log(relativity) for key, relativity in option.held.items()}
    fixed = held | {names[level_key(base)]: 0.0}
    for low, high in pairwise(place for place, name in enumerate(chain) if name in fixed):
        if fixed[chain[low]] == fixed[chain[high]]:  # the levels between the two have no room to move
            held |= dict.fromkeys(chain[low + 1 : high], fixed[chain[low]])
    return held, chain


def inequalities(chains: Iterable[Chain], names: list[str], beta: Mapping[str, float]) -> Inequalities | None:
    """Return the limits on steps from `beta` in the columns `names`. A level absent from `beta` is at 0."""
    pairs = [pair for chain in chains for pair in pairwise(chain) if not set(pair).isdisjoint(names)]
    rows = np.array([[(name == high) - (name == low) for name in names] for low, high in pairs], float)
    floor = np.array([beta.get(low, 0.0) - beta.get(high, 0.0) for low, high in pairs])
    return Inequalities(rows, floor) if pairs else None


def in_order(beta: Mapping[str, float], chains: Iterable[Chain], movable: Container[str]) -> dict[str, float]:
    """Move the `movable` levels that break a chain, or nearly tie, onto their neighbour's exact value."""
    found = dict(beta)
    for chain in chains:
        below = -math.inf
        for place, name in enumerate(chain):
            value = found.get(name, 0.0)
            if name in movable:
                above = next((found.get(x, 0.0) for x in chain[place:] if x not in movable), math.inf)
                value = below if value < below + _TIED else value
                found[name] = value = above if value > above - _TIED else value
            below = value
    return found
