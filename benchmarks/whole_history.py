"""What decay, groups, claim types and costs gain on real portfolios, out of time: docs/credibility.md.

Run it with `python -m benchmarks.whole_history`.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

import core
from benchmarks.books import fr_panel, read_file
from core.history.frames import to_history
from core.history.viewpoint import viewpoint
from core.numerics.arrays import Floats
from core.rating.one_step import one_step_ahead
from core.tariff.estimation.poisson import deviance

_PROPERTY = {"policy_id": "PolicyNum", "period": "Year", "claims": "Freq"}
_PROPERTY_FACTORS = dict.fromkeys(
    ["LnCoverage", "lnDeduct", "TypeCity", "TypeCounty", "TypeMisc", "TypeSchool", "TypeTown"], "numeric"
)


def _predicted(model: core.Model, frame: pl.DataFrame, claims: pl.DataFrame | None = None) -> pl.DataFrame:
    """Each period after the training ones, from earlier claims only."""
    assert model.options
    later = (pl.col("period") > model.options.until) & (pl.col("exposure") > 0)
    history = to_history(frame, model.definition, claims)
    return one_step_ahead(model, history, later, viewpoint(model.definition)).drop_nulls("coefficient")


def _in_detail(model: core.Model, frame: pl.DataFrame, claims: pl.DataFrame | None = None) -> pl.DataFrame:
    """The one period after the training ones, with its renewal's columns for claim types and costs."""
    rows = _predicted(model, frame, claims)
    renewal = core.renew(model, frame, rows["period"].unique().item(), claims=claims)
    return rows.join(renewal, on=["policy_id", "period"], maintain_order="left")


def _row(what: str, policy: pl.Series, prior: Floats, plain: Floats, rich: Floats) -> str:
    """From each row's loss under the tariff, without the option and with it."""
    better = np.bincount(policy.rank("dense").to_numpy(), plain - rich)[1:] / prior.sum()
    gains = " | ".join(f"{1 - each.sum() / prior.sum():.2%}" for each in (plain, rich))
    margin = 1.96 * better.std() * len(better) ** 0.5
    return f"| {what} | {gains} | {100 * better.sum():+.2f} ± {100 * margin:.2f} |"


def _loss(rows: pl.DataFrame, column: str = "posterior_frequency") -> Floats:
    return deviance(rows["claims"].to_numpy(), (rows["exposure"] * rows[column]).to_numpy())


def _counts(what: str, option: str, frame: pl.DataFrame, variance: str, **given: Any) -> str:
    tariff, plain, rich = (
        _predicted(core.fit(frame, **given, **options), frame)
        for options in (
            {"variance": "constant"},
            {"variance": variance},
            {"variance": variance, option: True},
        )
    )
    cluster = rich["group" if option == "groups" else "policy_id"]
    return _row(f"`{option}` | {what}", cluster, _loss(tariff, "prior_frequency"), _loss(plain), _loss(rich))


def _types(what: str, frame: pl.DataFrame, names: list[str], columns: dict[str, Any], **given: Any) -> str:
    """Each type's claims, against a model of that type alone."""
    rich = _in_detail(core.fit(frame, columns | {"claims": names}, **given, claim_types=True), frame)
    losses = np.zeros((3, len(rich)))
    for name in names:
        alone = _predicted(core.fit(frame, columns | {"claims": name}, **given, variance="constant"), frame)
        both = alone.with_columns(rich=rich[f"posterior_frequency:{name}"])
        losses += [_loss(both, column) for column in ("prior_frequency", "posterior_frequency", "rich")]
    return _row(f"`claim_types` | {what}", rich["policy_id"], *losses)


def _with_types(frame: pl.DataFrame, claims: pl.DataFrame, kind: str, keys: list[str]) -> pl.DataFrame:
    counts = claims.pivot(kind, index=keys, values=kind, aggregate_function="len")
    return frame.join(counts, on=keys, how="left").with_columns(pl.col(claims[kind].unique()).fill_null(0))


def _costs(frame: pl.DataFrame, claims: pl.DataFrame) -> Iterator[str]:
    roles = {"policy_id": "PolicyNum", "period": "Year", "cost": "Claim"}
    model = core.fit(
        frame, _PROPERTY, _PROPERTY_FACTORS, claims=claims, claim_columns=roles, until=2009, costs=True
    )
    paid = claims.filter(pl.col("Claim") > 0).select(
        "Claim", policy_id=pl.col("PolicyNum").cast(pl.String), period="Year"
    )
    rows = paid.join(_in_detail(model, frame, claims), on=["policy_id", "period"])
    ratios = rows.select(plain=pl.col("Claim") / pl.col("prior_cost")).with_columns(
        rich=pl.col("plain") / rows["cost_coefficient"]
    )
    plain, rich = (2 * (x - 1 - np.log(x)) for x in ratios.to_numpy().T)
    yield _row(
        "`costs` | `wi_property`, each claim of 2010, gamma deviance", rows["policy_id"], plain, plain, rich
    )
    assert model.costs and model.costs.amounts
    expected = rows["prior_cost"].sum(), rows["prior_cost"].dot(rows["cost_coefficient"])
    yield "\nPaid in 2010: {:,.0f}. Expected: {:,.0f} a priori, {:,.0f} with cost coefficients.".format(
        rows["Claim"].sum(), *expected
    )
    yield f"Correlation of the cost and frequency effects: {model.costs.amounts.correlation:.2f}."


def lines() -> Iterator[str]:
    yield "| Option | Portfolio and test period | Gain without | Gain with | Difference, in points |"
    yield "| --- | --- | --- | --- | --- |"
    panel, funds = fr_panel(), read_file("wi_property.csv")
    for variance in ("power", "constant"):
        given: dict[str, Any] = {"columns": panel.columns, "factors": panel.factors, "until": 2006}
        yield _counts(f"`fr_panel`, 2007, {variance}", "decay", panel.table, variance, **given)
        given = {"columns": _PROPERTY, "factors": _PROPERTY_FACTORS, "until": 2009}
        yield _counts(f"`wi_property`, 2010, {variance}", "decay", funds, variance, **given)

    yield _counts(
        "`fr_fleets`, 2013",
        "groups",
        read_file("fr_fleets.parquet").filter(
            ~pl.col("LicNb").is_in([51817, 60172])
        ),  # their periods overlap
        "constant",
        columns={"policy_id": ["PolicyID", "LicNb"], "group": "PolicyID"}
        | {"start": "BeginDate", "end": "EndDate", "claims": "ClaimNb", "exposure": "Exposure"},
        factors=dict.fromkeys(["VehiclAge", "Area", "VehiclPower", "FleetSizeCateg"], "categorical"),
        until="2012-12-31",
    )

    covers = read_file("fr_covers.parquet").unique("IDpol", keep="first", maintain_order=True)
    factors = dict.fromkeys(["DrivGender", "VehGas", "Region"], "categorical")
    factors |= dict.fromkeys(["DrivAge", "VehAge", "BonusMalus"], "numeric")
    halves = covers.select("IDpol", *factors, years=0.5).join(pl.DataFrame({"half": [1, 2]}), how="cross")
    half = (pl.col("OccurDate").dt.month() > 6).cast(pl.Int64) + 1
    yield _types(
        "`fr_covers`, second half of 2003, four covers",
        _with_types(
            halves,
            read_file("fr_covers_claims.parquet").with_columns(half=half),
            "Guarantee",
            ["IDpol", "half"],
        ),
        ["TPL", "Windscreen", "Damage", "Theft"],
        {"policy_id": "IDpol", "period": "half", "exposure": "years"},
        factors=factors,
        until=1,
    )
    keys = ["PolicyNum", "Year"]
    claims = read_file("wi_property_claims.csv").join(funds, on=keys, how="semi")
    typed = _with_types(funds, claims, "CoverageCode", keys)
    given = {"factors": _PROPERTY_FACTORS, "until": 2009}
    yield _types("`wi_property`, 2010, three codes", typed, ["VE", "VF", "VS"], _PROPERTY, **given)
    yield from _costs(funds, claims)


if __name__ == "__main__":
    print(*lines(), sep="\n")
