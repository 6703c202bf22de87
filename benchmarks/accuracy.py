"""How well each option, and each peer, predicts held-out claims of real portfolios. Prints Markdown tables,
and exits with 1 if a target is missed.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import polars as pl

import core
from benchmarks import peers
from benchmarks.books import Book, be_mtpl, fr_panel, read_file
from benchmarks.every_book import BOOKS
from core.auto.fit import fit_model
from core.evidence.backtests.backtest import BacktestOptions, backtest
from core.evidence.backtests.scoring import Predictions, balancing, compare, fold_sums, fold_totals
from core.history.definition import Definition
from core.history.frames import to_history
from core.history.splitting import split
from core.model import UNFIT_TARIFF
from core.options import TrainingOptions
from core.rules.options import Rules
from core.scale_design.design import design_scale
from core.scale_design.options import DesignOptions
from core.training.rules import with_rules

Options = dict[str, dict[str, Any]]

_LINKS: Options = {x: {"variance": x} for x in ("constant", "negative_binomial", "power", "kernel")}
_PANEL: Options = _LINKS | {
    "power, rebalance": {"rebalance": True},
    "power, bounds 0.5 to 3.5": {"bounds": (0.5, 3.5)},
    "constant, decay": {"variance": "constant", "decay": True},
    "power, decay": {"decay": True},
    "panel_negative_binomial": {"estimator": "panel_negative_binomial"},
    "predictive": {"estimator": "predictive"},
}
_AUTO: Options = {"auto": {"auto": True}}
_CELL = [{"interaction": ["Usage", "VehType", "VehPower"], "shrink": True}]
# The book, its test period, the candidate and the figure, and the least that it may be.
_TARGETS = {
    ("fr_panel", 2007, "kernel", "gain"): 0.085,
    ("fr_panel", 2007, "power, cell shrunk", "gain"): 0.089,
    ("fr_panel", 2007, "auto", "balanced_gain"): 0.0905,
    ("wi_property", 2010, "auto", "gain"): 0.45,
    ("wi_property", 2010, "auto", "balanced_gain"): 0.49,
    ("wi_property", 2010, "predictive", "balanced_gain"): 0.5,
}
_DESIGNED_GAIN = 0.069
_AUTO_SECONDS = 60  # of processor time, which a busy machine does not stretch


def _wi_property() -> Book:
    factors = ["LnCoverage", "lnDeduct", "TypeCity", "TypeCounty", "TypeMisc", "TypeSchool", "TypeTown"]
    columns = {"policy_id": "PolicyNum", "period": "Year", "claims": "Freq", "exposure": "Exposure"}
    table = read_file("wi_property.csv").with_columns(Exposure=1.0)
    return Book("wi_property", table, columns, dict.fromkeys(factors, "numeric"))


def _percent(row: dict[str, Any], name: str, *, interval: bool = False) -> str:
    band = row[f"{name}_interval"]
    return f"{row[name]:z.2%}" + (f" ({band['low']:z.2%} to {band['high']:z.2%})" if interval else "")


def _print(title: str, result: dict[str, Any], seconds: dict[str, float]) -> None:
    """`auto` is the last candidate."""
    print(f"\n### {title}\n\n{result['rows']:,} rows, {result['claims']:,} claims. ", end="")
    print(f"The Poisson tariff alone has a deviance of {result['baseline_deviance']:,.2f}.\n")
    heads = [
        "Predictor",
        "Deviance",
        "Gain",
        "Balanced",
        "Lead of `auto`, balanced",
        *["Processor seconds"] * bool(seconds),
    ]
    print(f"| {' | '.join(heads)} |\n|{' --- |' * len(heads)}")
    leads = {pair["second"]: pair for pair in result["differences"] if pair["first"] == "auto"}
    for row in result["candidates"]:
        name = row["name"]
        lead = _percent(leads[name], "balanced_gain", interval=True) if name in leads else ""
        cells = [name, f"{row['deviance']:,.2f}", _percent(row, "gain"), _percent(row, "balanced_gain"), lead]
        print(f"| {' | '.join(cells + ([f'{seconds[name]:.1f}'] if seconds else []))} |", flush=True)


def _scored(tested: pl.DataFrame, expected: list[np.ndarray], names: list[str]) -> dict[str, Any]:
    """Compares named predictions of some rows with the first, which has no name."""
    exposure, claims = (tested[name].cast(pl.Float64).to_numpy() for name in ("exposure", "claims"))
    fold = [Predictions(np.arange(len(tested)), exposure, claims, np.array(expected), np.array(expected), 0)]
    return compare(fold_sums(fold, balancing(fold_totals(fold)))[:1], names).model_dump()


def _out_of_time(book: Book, period: int, candidates: Options, with_peers: bool) -> Iterator[str]:
    """Through `core.fit` and `core.renew`, so that all predictions are scored side by side."""
    roles = {book.columns[role]: role for role in ("period", "claims", "exposure")}
    table = book.table.filter(pl.col(book.columns["period"]) <= period)
    rows = table.rename(roles).with_columns(policy=pl.col(book.columns["policy_id"]).cast(pl.String))
    rows = rows.filter(pl.col("exposure") > 0).sort("policy", "period")
    fit = partial(core.fit, table, book.columns, book.factors, until=period - 1)
    factors = rows.select(pl.col(name).alias(f"factor:{name}") for name in book.factors)
    rows = rows.with_columns(expected=rows["exposure"] * fit(variance="constant").frequencies(factors).values)
    tested, chosen = rows.filter(period=period), {}

    def ours(options: dict[str, Any]) -> np.ndarray:
        model = fit(**options)
        chosen.update(model.selection.chosen if model.selection else {})
        renewed = core.renew(model, table, period=period).select("posterior_frequency", policy="policy_id")
        rated = tested.join(renewed, on="policy", how="left", maintain_order="left")
        return (rated["posterior_frequency"] * rated["exposure"]).to_numpy()

    work: dict[str, Callable[[], np.ndarray]] = {
        x: partial(ours, options) for x, options in candidates.items()
    }
    if with_peers:
        work["insurance-credibility, static"] = partial(peers.insurance_credibility, rows, dynamic=False)
        work["insurance-credibility, dynamic"] = partial(peers.insurance_credibility, rows, dynamic=True)
        work["LightGBM"] = partial(peers.lightgbm, rows, book.factors)
    work["auto"] = partial(ours, _AUTO["auto"])
    expected, seconds = [tested["expected"].to_numpy()], {}
    for name, predict in work.items():
        started = time.process_time()
        expected.append(predict())
        seconds[name] = time.process_time() - started
    result = _scored(tested, expected, list(work))
    _print(f"`{book.name}`, {period}", result, seconds)
    print(f"\n`auto` chose `{chosen}`.")
    for row in result["candidates"]:
        for figure in ("gain", "balanced_gain"):
            if row[figure] < (least := _TARGETS.get((book.name, period, row["name"], figure), -np.inf)):
                yield f"{row['name']} on {book.name}: a {figure} of {row[figure]:.2%}, under {least:.1%}"
    if seconds["auto"] > _AUTO_SECONDS:
        yield f"auto on {book.name}: {seconds['auto']:.0f} s, over {_AUTO_SECONDS}"


def _backtest(title: str, table: pl.DataFrame, roles: dict[str, Any], asked: dict[str, Any]) -> None:
    definition = Definition.model_validate(roles)
    candidates = [{"name": name, "options": options} for name, options in asked["candidates"].items()]
    options = BacktestOptions.model_validate(asked | {"candidates": candidates})
    shards = split(to_history(table, definition))
    result = backtest(shards, definition, options, fit_model).model_dump(mode="json")
    _print(title, result, {})
    if chosen := result["periods"][0]["fits"][-1]["parameters"].get("chosen"):
        print(f"\n`auto` chose `{chosen}`.")


def motor(with_peers: bool) -> Iterator[str]:
    shrunk = {
        "power, cell shrunk": {"terms": _CELL},
        "power, cell shrunk, decay": {"terms": _CELL, "decay": True},
    }
    return _out_of_time(fr_panel(), 2007, _PANEL | shrunk, with_peers)


def buildings(with_peers: bool) -> Iterator[str]:
    for period in (2010, 2009):
        yield from _out_of_time(_wi_property(), period, _PANEL, with_peers)


def rules() -> None:
    """What each rule of a contract costs in accuracy."""
    book, limits, lookback = fr_panel(), {"change_limits": (-0.1, 0.25)}, {"lookback_years": 5}
    candidates: Options = {
        "no rules": {},
        "look-back of 5 years": {"rules": lookback},
        "look-back of 3 years": {"rules": {"lookback_years": 3}},
        "bounds 0.5 to 3.5": {"bounds": (0.5, 3.5)},
        "bounds 0.5 to 2": {"bounds": (0.5, 2)},
        "bounds 0.5 to 2, balance": {"bounds": (0.5, 2), "rules": {"balance": True}},
        "limits −10% and +25%": {"rules": limits},
        "all": {"bounds": (0.5, 3.5), "rules": lookback | limits | {"balance": True}},
        "French scale": {"rules": {"scale": "french"}},
    }
    roles = {"columns": book.columns, "factors": book.factors}
    _backtest("Rules on `fr_panel`, 2007", book.table, roles, {"period": 2007, "candidates": candidates})


def scales(with_peers: bool) -> Iterator[str]:
    """Designs a scale on the years to 2006, and renews 2007 on it and on the French one."""
    book, started = fr_panel(), time.process_time()
    fit = partial(core.fit, book.table, book.columns, book.factors, until=2006)
    fit(auto=True)
    auto, started, credibility = time.process_time() - started, time.process_time(), fit()
    shards = split(to_history(book.table, credibility.definition))
    found, designed = design_scale(credibility, shards, DesignOptions(until=2006))
    seconds, alone = time.process_time() - started, fit(variance="constant")
    models = {
        "French scale": with_rules(alone, Rules(scale="french"), None),
        "French scale, new tariff": fit(given_scale=True, rules={"scale": "french"}),
        "designed scale": with_rules(alone, designed.rules, None),
        "designed scale, new tariff": designed,
        "the same, always within −10% and +15%": with_rules(
            designed, Rules(scale=found.scale, change_limits=(-0.1, 0.15)), None
        ),
        "full credibility": credibility,
    }
    roles = {role: pl.col(book.columns[role]) for role in ("policy_id", "claims", "exposure", "period")}
    tested = book.table.select(**roles).filter(pl.col("exposure") > 0, period=2007)

    def expected(model: core.Model, column: str = "posterior_frequency") -> np.ndarray:
        rated = tested.join(core.renew(model, book.table, 2007), on="policy_id", maintain_order="left")
        return (rated[column] * rated["exposure"]).to_numpy()

    predicted = [expected(alone, "prior_frequency"), *map(expected, models.values())]
    result = _scored(tested, predicted, list(models))
    _print("Scales on `fr_panel`, 2007", result, {})
    print(f"\nThe design chose `{found.scale}` in {seconds:.1f} processor seconds; `auto` took {auto:.1f}.")
    if (gain := result["candidates"][3]["balanced_gain"]) < _DESIGNED_GAIN:
        yield f"the designed scale: a balanced gain of {gain:.2%}, under {_DESIGNED_GAIN:.1%}"
    if seconds > auto:
        yield f"the design: {seconds:.1f} s, over the {auto:.1f} of `auto`"


def fleets() -> None:
    # Two vehicles have periods that overlap.
    table = read_file("fr_fleets.parquet").filter(~pl.col("LicNb").is_in([51817, 60172]))
    columns = {
        "policy_id": ["PolicyID", "LicNb"],
        "group": "PolicyID",
        "start": "BeginDate",
        "end": "EndDate",
    }
    factors = dict.fromkeys(["VehiclAge", "Area", "VehiclPower", "FleetSizeCateg"], "categorical")
    roles = {"columns": columns | {"claims": "ClaimNb", "exposure": "Exposure"}, "factors": factors}
    more = {"power, decay": {"decay": True}, "groups": {"groups": True}}
    _backtest("`fr_fleets`, 2013", table, roles, {"period": 2013, "candidates": _LINKS | more | _AUTO})


def tariffs() -> None:
    """One year, so there is no history: every fifth policy is held out, and only the tariff can gain."""
    book = be_mtpl()
    table = read_file("be_mtpl.parquet").with_columns(part=1 + (pl.col("id") % 5 == 0).cast(pl.Int64))
    roles = {
        "columns": book.columns | {"period": "part"},
        "factors": book.factors | {"postcode": "categorical"},
    }
    numeric = [name for name, kind in book.factors.items() if kind == "numeric"]
    terms = {
        "fractional polynomials": [{"factor": name, "form": "fractional"} for name in numeric],
        "sex × ageph": [{"interaction": ["sex", "ageph"]}],
    }
    candidates: Options = {name: {"terms": each, "exclude": ["postcode"]} for name, each in terms.items()}
    candidates |= {
        "postcode, plain": {},
        "postcode, shrunk": {"terms": [{"factor": "postcode", "shrink": True}]},
    }
    asked = {"exclude": ["postcode"], "candidates": candidates | _AUTO}
    _backtest("`be_mtpl`, every fifth policy", table, roles, asked)


def books(with_peers: bool) -> Iterator[str]:
    """Trains `auto` on the whole of every book. Its model must be fit, and match the default."""
    print("\n### `auto` on every book\n\n| Book | Kept | Gain | Default | Of experience | A/E | Warnings |")
    print(f"|{' --- |' * 7}")
    for name, read in BOOKS.items():
        table, definition = read()
        model = fit_model(split(to_history(table, definition)), definition, TrainingOptions(auto=True))
        chosen, codes = model.selection, sorted({warning.code for warning in model.warnings})
        if chosen is None or model.fit is None or UNFIT_TARIFF in codes:
            yield f"auto on {name}: no validated, fit model"
            continue
        kept = [trial for trial in chosen.trials if trial.kept]
        gains = kept[-1].gain, chosen.default_gain, chosen.experience_gain
        cells = [f"`{name}`", "; ".join(trial.change for trial in kept)]
        cells += ["failed" if gain is None else f"{gain:z.2%}" for gain in gains]
        print(
            f"| {' | '.join(cells)} | {model.fit.actual_over_expected:.3f} | {', '.join(codes)} |", flush=True
        )
        # A change to the level comes last, and is judged by plain gain.
        balanced = [trial.gain or 0.0 for trial in kept if trial.plain_gain is None][-1]
        if chosen.default_gain is not None and balanced < chosen.default_gain - 1e-9:
            yield f"auto on {name}: behind the default"
        if name == "au_simulated" and not model.trend:
            yield f"auto on {name}: no trend"


def main() -> int:
    judged = {suite.__name__: suite for suite in (motor, buildings, books, scales)}
    shown = {suite.__name__: suite for suite in (rules, fleets, tariffs)}
    names = [*judged, *shown]
    parser = argparse.ArgumentParser("python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"of {', '.join(names)}; by default all")
    parser.add_argument(
        "--no-peers", action="store_true", help="leave out the peers, which take most of the time"
    )
    given = parser.parse_args()
    if unknown := [name for name in given.suites if name not in names]:
        parser.error(f"there is no suite {unknown[0]!r}: choose from {', '.join(names)}")
    missed: list[str] = []
    for name in given.suites or names:
        if name in judged:
            missed += judged[name](not given.no_peers)
        else:
            shown[name]()
    for miss in missed:
        print(f"\n**Missed:** {miss}.")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
