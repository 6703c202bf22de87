"""A scale moves once a year, so this module gathers a policy's periods into years.

A numbered period is a year. Dated periods that start within 52 weeks of the first of them make one
year together, unless that would stretch it beyond fifteen months of exposure. Periods with no exposure, and
gaps, change nothing.
"""

import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass

from core.history.periods import When
from core.rules.scales.moves import AT_FAULT, Rules, State, counted, fault_of, move
from core.rules.scales.scale import Scale

_MOST_YEARS = 100
YEAR_DAYS = 364  # contracts of 52 weeks, or of 365 days in a leap year, renew before the anniversary
_LEEWAY = 0.25  # of a year
_ROUNDING = 1e-9  # twelve twelfths must make a year
LONGEST_YEAR = 1 + _LEEWAY + _ROUNDING


def faults(claims: int, details: Iterable[tuple[dt.date | None, float | None]]) -> str:
    """List the faults of a period's claims in order of date, from their (date, fault share).

    The period's count rules: unlisted claims are at fault, and those beyond the count are left out.
    """
    ordered = sorted((date or dt.date.max, fault_of(share)) for date, share in details)
    return "".join(fault for _, fault in ordered[:claims]).ljust(claims, AT_FAULT)


@dataclass(slots=True)
class Year:
    periods: list[When]
    exposure: float
    claims: str

    def is_over_by(self, period: When) -> bool:
        first = self.periods[0]
        if isinstance(first, int) or isinstance(period, int):
            return True
        return (period - first).days >= YEAR_DAYS

    def has_room_for(self, exposure: float) -> bool:
        return self.exposure + exposure <= LONGEST_YEAR

    def add(self, period: When, exposure: float, claims: str) -> None:
        self.periods.append(period)
        self.exposure += exposure
        self.claims += claims

    def split(self) -> list["Year"]:
        """Split several years of exposure into single years, with the claims spread evenly over them."""
        count = min(int(self.exposure + _LEEWAY + _ROUNDING), _MOST_YEARS)
        if count < 2:
            return [self]
        # Claim i falls at (i + ½) / claims of the way through.
        edges = [(2 * year * len(self.claims) + count - 1) // (2 * count) for year in range(count + 1)]
        return [
            Year(self.periods, self.exposure / count, self.claims[edges[year] : edges[year + 1]])
            for year in range(count)
        ]

    def is_too_short(self, scale: Scale) -> bool:
        return self.exposure + _ROUNDING < scale.minimum_exposure


def after(scale: Scale, rules: Rules, state: State, year: Year) -> State:
    """Return the state after a year. Claims count however short it is, but a bonus has to be earned."""
    claims = counted(rules, year.claims)
    return move(rules, state, claims) if claims or not year.is_too_short(scale) else state
