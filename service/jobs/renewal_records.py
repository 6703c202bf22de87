"""Makes the rows of a renewal into recorded quotes."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import polars as pl
from pydantic_core import to_json

from core.history.definition import Definition
from core.history.periods import History, Period, PolicyHistory, When
from core.history.policies import policies_of
from core.history.viewpoint import Viewpoint
from core.rating.answers import QuoteFields, quote_json
from core.rating.fellows import Members
from core.rating.schedule import Schedule
from service.store.packing import pack
from service.usecases.rating import inputs, quotes

_ROWS_AT_ONCE = 20_000  # as Python objects
_FEW_DAYS = 8  # on which a group's members renew: a rehearsal would then cost more than it saves
_ROWS_IN_STEP = 32  # each step is done for so many before the next, which keeps its code in the cache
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


def _rehearse(
    members: Members, schedule: Schedule, part: pl.DataFrame, given: dict[str, inputs.Inputs]
) -> None:
    """Has each group whose members renew, or began, on many different days added up for all those at once."""
    if "group" in part.columns:
        began = pl.Series("began", [given[x].periods[0].period for x in part["policy_id"]])
        unlike = (
            part.with_columns(began)
            .filter(pl.col("error").is_null())
            .unique(["group", "period", "began"], maintain_order=True)
        )
        ids = unlike.filter(pl.col("group").count().over("group") > _FEW_DAYS)["policy_id"]
        members.rehearse(lambda fellows: all(inputs.priced(schedule, x, given[x], fellows) for x in ids))


def _texts(
    row: dict[str, Any], quote: QuoteFields, given: inputs.Inputs
) -> tuple[tuple[str, str], str | None, str, str]:
    """A row's ids, and its three JSON texts. One that could not be rated has no `quote`, and so no answer."""
    quote_id = quotes.new_id()
    row |= {name: x for name in row if isinstance(x := quote.get(name), float)}
    row["quote_id"] = quote_id if quote else None
    answer = quote_json(quote).decode() if quote else None
    return (quote_id, row["policy_id"]), answer, inputs.as_text(given), to_json(row).decode()


def records(
    table: pl.DataFrame, history: History, schedule: Schedule, view: Viewpoint, *, look_back: bool
) -> pl.DataFrame:
    """Each row as a recorded quote, worked out as a single quote is from the inputs kept with it."""
    definition = next(iter(schedule.models.values())).definition
    members = _members(history, definition, schedule)

    asked = inputs.Inputs(periods=[], as_of=view.as_of, look_back=look_back)

    def inputs_of(policy: PolicyHistory, period: When) -> inputs.Inputs:
        own = {"periods": policy.periods, "unmatched": policy.unmatched or None, "period": period}
        return asked.model_copy(update=own)

    def recorded(part: pl.DataFrame) -> Iterator[tuple[Any, ...]]:
        policies = _policies(history, definition, part["policy_id"])
        given = {x: inputs_of(policies[x], period) for x, period in part.select("policy_id", "period").rows()}
        _rehearse(members, schedule, part, given)
        for few in part.iter_slices(_ROWS_IN_STEP):
            rows = dict(zip(few["policy_id"], few.iter_rows(named=True), strict=True))
            rated = [
                (x, inputs.Pricing(schedule, x, given[x], members)) for x in rows if rows[x]["error"] is None
            ]
            priced = {x: pricing.price() for x, pricing in rated}
            texts = [_texts(row, *priced.get(x, ({}, given[x]))) for x, row in rows.items()]
            yield from [(*ids, answer and pack(answer), *map(pack, rest)) for ids, answer, *rest in texts]

    parts = (pl.DataFrame([*recorded(x)], _SCHEMA, orient="row") for x in table.iter_slices(_ROWS_AT_ONCE))
    return pl.concat([pl.DataFrame(schema=_SCHEMA), *parts]).with_columns(
        table.select("model_version", "period", "refer")
    )
