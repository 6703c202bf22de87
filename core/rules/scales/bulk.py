"""This module finds the level on a scale of every period of a shard at once."""

import datetime as dt
from collections import defaultdict

import polars as pl

from core.history.periods import History, When
from core.rules.scales.moves import AT_FAULT, State, rules_of
from core.rules.scales.scale import Scale
from core.rules.scales.years import Year, after, faults


def listed_faults(history: History) -> dict[tuple[str, When], str]:
    """Return the faults of each period that has any fault share. All other claims are at fault."""
    if history.claims is None or history.claims["fault_share"].is_null().all():
        return {}
    counts = history.periods.select("policy_id", "period", "claims")
    rows = history.claims.join(counts, on=["policy_id", "period"])
    details: dict[tuple[str, When, int], list[tuple[dt.date | None, float | None]]] = defaultdict(list)
    for policy, period, claims, date, share in rows.select(*counts.columns, "date", "fault_share").rows():
        details[policy, period, claims].append((date, share))
    return {(policy, period): faults(claims, listed) for (policy, period, claims), listed in details.items()}


def scale_levels(scale: Scale, history: History) -> pl.DataFrame:
    """Give each `policy_id` and `period` the `level` and `coefficient` that its earlier periods earn."""
    rules = rules_of(scale)
    rows = history.periods.select("policy_id", "period", "exposure", "claims").sort("policy_id", "period")
    listed = listed_faults(history)

    # A portfolio makes few distinct moves, so states are numbered and each move is worked out once.
    states: list[State] = [rules.enter()]
    positions = {states[0]: 0}
    moves: dict[tuple[int, str, bool], int] = {}

    def advance(number: int, whole: Year) -> int:
        for year in whole.split():
            key = (number, year.claims, year.is_too_short(scale))
            if key not in moves:
                state = after(scale, rules, states[number], year)
                moves[key] = positions.setdefault(state, len(states))
                if moves[key] == len(states):
                    states.append(state)
            number = moves[key]
        return number

    in_force: list[int] = []
    current, number = None, 0
    running: Year | None = None
    for policy, period, exposure, count in rows.iter_rows():
        if policy != current:
            current, number, running = policy, 0, None
        elif running and running.is_over_by(period):
            number, running = advance(number, running), None
        in_force.append(number)
        if exposure > 0 or count:
            claims = listed.get((policy, period), AT_FAULT * count) if count else ""
            if running and running.has_room_for(exposure):
                running.add(period, exposure, claims)
            else:
                number = advance(number, running) if running else number
                running = Year([period], exposure, claims)

    index = pl.Series(in_force, dtype=pl.UInt32)
    return rows.select("policy_id", "period").with_columns(
        level=pl.Series([rules.level(state) for state in states]).gather(index),
        coefficient=pl.Series([rules.coefficient(state) for state in states]).gather(index),
    )
