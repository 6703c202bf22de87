"""An impact report says how a switch of models would move expected claims. A review gives the premiums."""

import numpy as np
import polars as pl

from core.errors import InputError, Notice
from core.evidence.outcomes import OWN_TARIFF, Impact, Mover
from core.evidence.sketch import Tally, spread, tally
from core.history.due import due_from
from core.history.periods import History, When
from core.history.viewpoint import Viewpoint, viewpoint
from core.model import Model
from core.numerics.arrays import Floats
from core.numerics.shards import Shards, total
from core.rating.coming import coming_renewal
from core.rating.renewal import renew, weighed

# Of new over old. No edge lies at 1, so that an unchanged policy is not shown as a rise.
_EDGES = (0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99, 1.01, 1.05, 1.1, 1.2, 1.3, 1.4, 1.5, 2.0)
_ROUNDING = 1e-12
_NOT_PREMIUMS = Notice(
    code="not_premiums",
    message="This compares the claims that the two models expect, and not premiums. A scale, a limit or a "
    "bound changes only the price, though these figures take each coefficient as billed. For what customers "
    "would pay, run a review: POST /reviews.",
)


def _movers(table: pl.DataFrame, top: int, *, rises: bool) -> pl.DataFrame:
    moved = table.filter(pl.col("change") > _ROUNDING if rises else pl.col("change") < -_ROUNDING)
    return moved.sort("change", "policy_id", descending=[rises, False]).head(top)


def _compare(
    history: History, before: Model, after: Model, period: When, view: Viewpoint, top: int
) -> tuple[Tally, Floats, pl.DataFrame]:
    """Return one shard's ratios of new over old, its sums, and its largest movers."""
    old, new = (
        renew(model, history, due_from(period), view).select(
            "policy_id",
            "period",
            "^volume$",
            (pl.col("posterior_frequency") * model.excess_load).name.suffix(suffix),
            pl.col("coefficient").name.suffix(suffix),
        )
        for model, suffix in ((before, "_before"), (after, "_after"))
    )
    both = old.join(new.drop("period", "^volume$"), on="policy_id")
    lacks_old, lacks_new = both["coefficient_before"].is_null(), both["coefficient_after"].is_null()
    rated = both.filter(~lacks_old & ~lacks_new)
    was, becomes = (rated[f"posterior_frequency_{when}"].to_numpy() for when in ("before", "after"))
    ratios = becomes / was
    rated = rated.with_columns(change=pl.Series(ratios - 1))
    unrated = [lacks_old.sum(), lacks_new.sum(), (lacks_new & ~lacks_old).sum()]
    totals = [weighed(rated, f"posterior_frequency_{when}").sum() for when in ("before", "after")]
    rated = rated.drop("^volume$")
    sums = [len(rated), *unrated, *totals, np.sum(ratios > 1.1), np.sum(ratios < 0.9)]
    movers = pl.concat([_movers(rated, top, rises=True), _movers(rated, top, rises=False)])
    return tally(ratios, _EDGES), np.array(sums), movers


def impact(
    before: Model,
    after: Model,
    shards: Shards[History],
    *,
    period: When | None = None,
    view: Viewpoint | None = None,
    top: int = 20,
) -> Impact:
    """Rate one renewal, by default the next, with both models, and report what changes."""
    if before.target != after.target:
        raise InputError(
            "nothing_to_compare",
            f"One model rates the target {before.target!r} and the other {after.target!r}, so their "
            "predictions cannot be compared. Choose two models with the same target.",
        )
    view = view or viewpoint(after.definition)
    as_of, level = view.as_of, after.outcome.rate_name
    if period is None:
        period = coming_renewal(shards, after.definition, as_of)
    ratios, sums, movers = zip(*shards.map(_compare, before, after, period, view, top), strict=True)
    policies, lacks_old, lacks_new, lost, was, becomes, up, down = total(sums)
    if not was:
        raise InputError(
            "nothing_to_compare",
            f"No policy that renews from {period} can be rated by both models ({lacks_old:.0f} are refused "
            f"by the old one and {lacks_new:.0f} by the new). Run a renewal with each to see why.",
        )
    rises, falls = (
        [Mover(**row) for row in _movers(pl.concat(movers), top, rises=way).to_dicts()]
        for way in (True, False)
    )
    changes = "the expected amount changes" if after.outcome.is_amount else "expected claims change"
    summary = (
        f"Over {policies:,.0f} policies, {changes} by {becomes / was - 1:+z.1%}. The posterior "
        f"{level} rises by more than 10% for {up / policies:.1%} of them, and falls by more than 10% for "
        f"{down / policies:.1%}."
    )
    findings = [Notice(code="impact", message=summary), _NOT_PREMIUMS, *[OWN_TARIFF] * (after.tariff is None)]
    if lost:
        message = (
            f"{lost:,.0f} policies that the old model rates would be refused by the new one. "
            "A renewal with the new model gives the reason for each."
        )
        findings.append(Notice(code="newly_unrated", message=message))
    return Impact(
        findings=findings,
        period=period,
        policies=round(policies),
        unrated_before=round(lacks_old),
        unrated_after=round(lacks_new),
        newly_unrated=round(lost),
        total_change=becomes / was - 1,
        change=spread(ratios, _EDGES, shift=-1),
        share_up_over_10_percent=up / policies,
        share_down_over_10_percent=down / policies,
        largest_increases=rises,
        largest_decreases=falls,
        as_of=as_of,
    )
