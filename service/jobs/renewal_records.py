"""Makes the rows of a renewal into recorded quotes."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import polars as pl
from pydantic_core import to_json

from core.history.definition import Definition
from core.history.periods import History, Period, PolicyHistory
from core.history.policies import policies_of
from core.history.viewpoint import Viewpoint
from core.rating.fellows import Members
from core.rating.schedule import Schedule
from service.store.packing import pack
from service.usecases.rating import inputs, quotes

_ROWS_AT_ONCE = 20_000  # as Python objects
_SCHEMA: dict[str, Any] = {"id": pl.String, "policy_id": pl.String}
_SCHEMA |= dict.fromkeys(("answer", "inputs", "renewal_row"), pl.Binary)


def _policies(history: History, definition: Definition, ids: pl.Series) -> dict[str, PolicyHistory]:
    own = pl.col("policy_id").is_in(ids.implode())
    claims = None if history.claims is None else history.claims.filter(own)
    return policies_of(History(history.periods.filter(own), claims), definition)


def _members(history: History, definition: Definition, schedule: Schedule) -> Members:
    groups = defaultdict[str, dict[str, list[Period]]](dict)
    if "group" in history.periods.columns:
        grouped = history.periods.drop_nulls("group")["policy_id"]
        for policy_id, policy in _policies(history, definition, grouped).items():
            for period in policy.periods:
                groups[period.group or ""][policy_id] = policy.periods
    return Members(groups.__getitem__, schedule.calendar)


def records(
    table: pl.DataFrame, history: History, schedule: Schedule, view: Viewpoint, *, look_back: bool
) -> pl.DataFrame:
    """Each row as a recorded quote, worked out as a single quote is from the inputs kept with it."""
    definition = next(iter(schedule.models.values())).definition
    members = _members(history, definition, schedule)

    def recorded(part: pl.DataFrame) -> Iterator[tuple[Any, ...]]:
        policies = _policies(history, definition, part["policy_id"])
        for row in part.iter_rows(named=True):
            policy_id, quote_id, answer = row["policy_id"], quotes.new_id(), None
            given = inputs.Inputs.model_construct(
                periods=policies[policy_id].periods,
                unmatched=policies[policy_id].unmatched or None,
                period=row["period"],
                as_of=view.as_of,
                look_back=look_back,
            )
            if row["error"] is None:
                quote, given = inputs.priced(schedule, policy_id, given, members)
                row |= {name: x for name in row if isinstance(x := getattr(quote, name, None), float)}
                answer = pack(to_json(quote).decode())
            row["quote_id"] = answer and quote_id
            yield quote_id, policy_id, answer, pack(inputs.as_text(given)), pack(to_json(row).decode())

    parts = (pl.DataFrame([*recorded(x)], _SCHEMA, orient="row") for x in table.iter_slices(_ROWS_AT_ONCE))
    return pl.concat([pl.DataFrame(schema=_SCHEMA), *parts]).with_columns(
        table.select("model_version", "period", "refer")
    )
