"""One quote in process, which the library does not offer. It is the benchmarks' only use of the engine."""

from collections.abc import Callable

import polars as pl

from core.history.calendar import calendar_of
from core.history.frames import to_history
from core.history.policies import policies_of
from core.history.viewpoint import viewpoint
from core.model import Model
from core.rating.explaining import explain, period_of
from core.rating.fellows import Members
from core.rating.quoting import rate_policy
from core.rating.schedule import Schedule


def quoting(model: Model, table: pl.DataFrame, policy_id: str) -> Callable[[], object]:
    """Reads the table, and gives the work to be timed: the quote of a policy, among the others there."""
    definition = model.definition
    policies = policies_of(to_history(table, definition), definition)
    own, view, schedule = policies.pop(policy_id), viewpoint(definition), Schedule.of(model)
    others = {name: each.periods for name, each in policies.items()}

    def quote() -> object:
        fellows = Members(lambda _: others, calendar_of(definition))  # anew, since it keeps a group's totals
        rating = rate_policy(own, schedule, view, policy_id, fellows)
        return explain(rating, period_of(rating, view))

    return quote
