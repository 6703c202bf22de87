"""This module says what a model's rules do to the coming renewal, beside the same model with none."""

import datetime as dt
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl
from pydantic import Field

from core.errors import InputError
from core.evidence.sketch import Spread, Tally, spread, tally
from core.frozen import Frozen
from core.history.calendar import day_observed
from core.history.due import Due, NextInWindow, due_from
from core.history.periods import History, When
from core.history.viewpoint import Viewpoint, viewpoint
from core.model import Model
from core.numerics.arrays import Floats
from core.numerics.shards import Shards, total
from core.rating.coming import coming_renewal
from core.rating.renewal import rated as rated_tables
from core.rating.renewal import renewal_of, weighed
from core.rating.schedule import Schedule

# Of new over old. Each edge lies just beyond a round change, so a policy held at a limit is shown within it.
_EDGES = tuple(1 + step * (1 + 1e-9) for step in (-0.5, -0.25, -0.1, -0.05, -0.01, 0.01, 0.1, 0.25, 0.5, 1))
_ROUNDING = 1e-9
_EXAMPLES = 3
_BARE = "step:none"


class HeldPolicy(Frozen):
    """A policy's coefficient before and after one step."""

    policy_id: str
    before: float
    after: float


class StepEffect(Frozen):
    """What one step does to the coefficients that the step before it gave."""

    step: str = Field(description="As in a quote. For `credibility`, the effect of the rules on history.")
    mean_coefficient: float = Field(description="After the step, weighted as income is.")
    share_raised: float
    share_lowered: float
    most_raised: list[HeldPolicy]
    most_lowered: list[HeldPolicy]


class RuleEffects(Frozen):
    """The coming renewal under some rules, and with no rules and no bounds."""

    period: When | None = Field(
        description="The renewal rated. Null if dated: it is then each policy's next."
    )
    policies: int
    unrated: int = Field(description="Policies left out, because they cannot be rated both ways.")
    mean_without: float = Field(description="The mean coefficient with no rules, weighted as income is.")
    income_change: float = Field(
        description="Σ prior frequency × any volume × coefficient over that with no rules, less 1."
    )
    steps: list[StepEffect]
    changes: Spread | None = Field(description="Of each coefficient at the renewal. Null if all are new.")
    changes_without: Spread | None


@dataclass(frozen=True)
class _Part:
    """One shard's share of the effects."""

    totals: Floats  # policies due, policies rated, prior frequency, and its product with the bare coefficient
    steps: dict[str, Floats]  # the weighted coefficient, and how many policies it raised and lowered
    held: pl.DataFrame
    changes: Tally
    changes_without: Tally


def _renewal(history: History, model: Model, due: Due, view: Viewpoint) -> pl.DataFrame:
    """Rates the renewal, with each policy's `previous_coefficient` even where no rule needs it."""
    renewal = renewal_of(history, model.definition, due, view)
    return rated_tables(renewal, Schedule.of(model), [0], with_previous=True)[0]


def _changes(table: pl.DataFrame) -> Tally:
    known = table.filter(pl.col("previous_coefficient") > 0)
    return tally((known["coefficient"] / known["previous_coefficient"]).to_numpy(), _EDGES)


def _most(held: pl.DataFrame, *, raised: bool) -> pl.DataFrame:
    ratio = pl.col("after") / pl.col("before")
    moved = held.filter(ratio > 1 + _ROUNDING if raised else ratio < 1 - _ROUNDING)
    # Balance moves every policy alike. Their ids then decide, and not the last bits of a division.
    return moved.sort(ratio.round(9), "policy_id", descending=[raised, False])


def _compare(history: History, bare: Model, ruled: Model, due: Due, view: Viewpoint) -> _Part:
    without, table = (_renewal(history, model, due, view) for model in (bare, ruled))
    rated = without.filter(pl.col("error").is_null())
    both = table.filter(pl.col("error").is_null()).join(
        rated.select("policy_id", pl.col("coefficient").alias(_BARE)), on="policy_id"
    )
    prior, steps, held = weighed(both), {}, []
    for before, after in pairwise([_BARE, *(name for name in table.columns if name.startswith("step:"))]):
        step = after.removeprefix("step:")
        pair = both.select("policy_id", step=pl.lit(step), before=before, after=after)
        moved = [_most(pair, raised=way) for way in (True, False)]
        steps[step] = np.array([prior @ both[after].to_numpy(), *map(len, moved)])
        held += [each.head(_EXAMPLES) for each in moved]
    totals = np.array([len(table), len(both), prior.sum(), prior @ both[_BARE].to_numpy()])
    return _Part(totals, steps, pl.concat(held), _changes(both), _changes(rated))


def _spread(parts: list[Tally]) -> Spread | None:
    return spread(parts, _EDGES, shift=-1) if any(part.bins.any() for part in parts) else None


def rule_effects(
    bare: Model, ruled: Model, shards: Shards[History], as_of: dt.date | None = None
) -> RuleEffects:
    """Rates the coming renewal with a model that has no rules and with its variant, and compares them."""
    as_of = day_observed(ruled.definition, as_of)
    period = None if as_of else coming_renewal(shards, ruled.definition, as_of)
    taken = NextInWindow() if period is None else due_from(period)
    parts = shards.map(_compare, bare, ruled, taken, viewpoint(ruled.definition, observed_until=as_of))
    due, policies, prior, income = total([part.totals for part in parts])
    if not prior:
        raise InputError(
            "nothing_to_compare",
            f"None of the {due:.0f} policies that come to renew can be rated. A renewal says why.",
        )
    held, steps = pl.concat([part.held for part in parts]), []
    for step in parts[0].steps:
        weighted, raised, lowered = total([part.steps[step] for part in parts])
        own = held.filter(step=step).drop("step")
        most = [
            [HeldPolicy(**row) for row in _most(own, raised=way)[:_EXAMPLES].to_dicts()]
            for way in (True, False)
        ]
        steps.append(
            StepEffect(
                step=step,
                mean_coefficient=weighted / prior,
                share_raised=raised / policies,
                share_lowered=lowered / policies,
                most_raised=most[0],
                most_lowered=most[1],
            )
        )
    return RuleEffects(
        period=period,
        policies=round(policies),
        unrated=round(due - policies),
        mean_without=income / prior,
        income_change=steps[-1].mean_coefficient * prior / income - 1,
        steps=steps,
        changes=_spread([part.changes for part in parts]),
        changes_without=_spread([part.changes_without for part in parts]),
    )
