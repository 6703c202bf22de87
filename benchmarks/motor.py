"""A simulated, dated motor book under its rules, with nothing billed, so that every renewal is replayed.

It measures stored quotes beside an empty route, and renewals and fits beside release 2's.
"""

import argparse
import hashlib
import json
import os
import runpy
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import polars as pl

from benchmarks import books
from benchmarks.load import coefficient_requests, load
from benchmarks.measuring import Figure, report
from benchmarks.releases import CHECKOUT, checked_out
from benchmarks.serving import Served, empty_route, served
from tests.shared import SHARED

POLICIES, ROUNDS = 100_000, 3
_GENERATOR = SHARED / "tools" / "motor_book.py"
_CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "bonusmalus"
_SECONDS_OF_LOAD = 4


@cache
def generator() -> SimpleNamespace:
    if not _GENERATOR.exists():
        raise SystemExit(f"{_GENERATOR.name} is not in {_GENERATOR.parent}; see docs/contributing.md.")
    return SimpleNamespace(**runpy.run_path(str(_GENERATOR)))


def book_files(policies: int) -> dict[str, Path]:
    """The book's periods and claims, under the library's names for them. They are written once."""
    folder = _CACHE / f"motor-{policies}-{hashlib.sha256(_GENERATOR.read_bytes()).hexdigest()[:8]}"
    files = {name: folder / f"{name}.parquet" for name in ("frame", "claims")}
    if not folder.exists():
        _CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=_CACHE) as scratch:  # an interrupted run leaves no half book
            (written := Path(scratch, "book")).mkdir()
            for file, table in zip(files.values(), generator().book(policies), strict=True):
                table.write_parquet(written / file.name)
            written.rename(folder)
    return files


def contracts() -> dict[str, dict[str, Any]]:
    """The options of a training under each contract."""
    training = generator().TRAINING
    return {"limits": training, "French scale": training | generator().FRENCH_VARIANT}


def _fitting(options: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `bonusmalus.fit` on the motor book."""
    definition = dict(generator().DEFINITION)
    as_of = definition.pop("observed_until")
    return definition | options | {"as_of": as_of}


def _call(folder: Path, files: dict[str, Path], *, timed: bool = True, **order: Any) -> dict[str, Any]:
    """What `one_call.py` prints, with the library of `folder`."""
    script = Path(__file__).with_name("one_call.py").read_text("utf-8")
    given = json.dumps(order | {"files": files, "timed": timed}, default=str)
    return json.loads(
        subprocess.check_output([sys.executable, "-c", script], input=given, cwd=folder, text=True)
    )


def _in_turns(release: Path, rounds: int, files: dict[str, Path], **order: Any) -> list[dict[str, float]]:
    """Today's figures and the release's, each the median of its rounds."""
    runs = [[_call(folder, files, **order) for folder in (CHECKOUT, release)] for _ in range(rounds)]
    return [
        {name: statistics.median(run[name] for run in own) for name in own[0].keys() - {"model"}}
        for own in zip(*runs, strict=True)
    ]


def _beside_release(
    work: str, now: dict[str, float], then: dict[str, float], faster: float
) -> Iterator[Figure]:
    """The target holds for processor time, which a busy machine disturbs less, and for the time waited."""
    for clock, name in ("processor", "processor time"), ("wall", "elapsed"):
        yield Figure(f"{work}, {name}", now[clock], "s", "release 2", then[clock], at_most=1 / faster)


def renewals(policies: int, rounds: int, only: str = "") -> Iterator[Figure]:
    """The coming year's renewals. Both releases rate with one model, which release 2 fits."""
    files, today = book_files(policies), generator().TODAY
    arguments = {"window": [f"{today.year + 1}-01-01", f"{today.year + 1}-12-31"], "as_of": today}
    with checked_out(2) as release:
        for (contract, options), faster in zip(contracts().items(), (3, 6), strict=True):
            if only not in f"motor, {contract}":
                continue
            model = _call(release, files, timed=False, arguments=_fitting(options))["model"]
            now, then = _in_turns(release, rounds, files, model=model, arguments=arguments)
            if now["rows"] != then["rows"] or not now["rows"]:
                raise SystemExit(f"{now['rows']} policies renew, and {then['rows']} did: the figure is void.")
            work = f"`bonusmalus.renew`, {now['rows']:,.0f} motor policies, {contract}"
            yield from _beside_release(work, now, then, faster)
            yield Figure(f"{work}, peak", now["megabytes"], "MB", "release 2", then["megabytes"], at_most=1)


def fits(policies: int, rounds: int, only: str = "") -> Iterator[Figure]:
    motor, panel = book_files(policies), books.fr_panel()
    orders = {f"motor, {name}": (motor, _fitting(options)) for name, options in contracts().items()}
    orders["motor, decay and trend"] = motor, _fitting(generator().TRAINING | {"decay": True, "trend": True})
    balanced = {"rules": {"change_limits": [-0.1, 0.25], "balance": True}}
    for name, options in {"default": {}, "decay": {"decay": True}, "balanced limits": balanced}.items():
        arguments = {"columns": panel.columns, "factors": panel.factors} | options
        orders[f"fr_panel, {name}"] = {"frame": SHARED / "data" / "fr_panel.parquet"}, arguments
    with checked_out(2) as release:
        for name, (files, arguments) in orders.items():
            if only not in name:
                continue
            now, then = _in_turns(release, rounds, files, arguments=arguments)
            yield from _beside_release(f"`bonusmalus.fit`, {name}", now, then, 1)


def _share(service: Served, empty: str, requests: list[str], rounds: int) -> tuple[float, float]:
    """The rates of the service and of the empty route, which take turns."""
    addresses = service.process.address, empty
    rates = [
        [load(each, service.key, requests, seconds=_SECONDS_OF_LOAD).rate for each in addresses]
        for _ in range(rounds)
    ]
    ours, theirs = map(statistics.median, zip(*rates, strict=True))
    return ours, theirs


def imported(service: Served, policies: int) -> str:
    """Stores the book, and gives the path of its portfolio."""
    files, portfolio = book_files(policies), service.api.define(**generator().DEFINITION)
    service.send(portfolio, files["frame"])
    service.job(f"{portfolio}/claim-imports", content=files["claims"].read_bytes())
    return portfolio


def quotes(policies: int, rounds: int, only: str = "") -> Iterator[Figure]:
    """Random policies on SQLite, from one process with keys and logs on."""
    files, panel = book_files(policies), books.fr_panel()
    running = pl.read_parquet(files["frame"]).filter(~pl.col("cancelled").any().over("policy"))
    with empty_route() as empty, served() as service:

        def figure(work: str, portfolio: str, ids: pl.Series, target: float) -> Figure:
            requests = coefficient_requests(portfolio, ids.unique().sort())
            ours, theirs = _share(service, empty, requests, rounds)
            return Figure(f"stored quote, {work}", ours, "/s", "empty FastAPI route", theirs, at_least=target)

        wanted = {name: options for name, options in contracts().items() if only in f"motor, {name}"}
        portfolio = imported(service, policies) if wanted else ""
        for contract, options in wanted.items():
            service.job(f"{portfolio}/training-jobs", json=options | {"activate": True})
            yield figure(f"motor, {contract}", portfolio, running["policy"], 0.35)
        if only in "fr_panel":
            service.send(portfolio := service.define(panel), service.write(panel))
            service.job(f"{portfolio}/training-jobs", json={})
            yield figure("fr_panel", portfolio, panel.table["IDpol"], 0.55)


_PARTS = {part.__name__: part for part in (quotes, renewals, fits)}


def motor() -> Iterator[Figure]:
    for part in _PARTS.values():
        yield from part(POLICIES, ROUNDS)


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.motor", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(_PARTS)}; by default all")
    parser.add_argument("--policies", type=int, default=POLICIES, help="the size of the motor book")
    parser.add_argument("--rounds", type=int, default=ROUNDS, help="each figure is the median of so many")
    parser.add_argument("--only", default="", help="the figures with this in their name, such as fr_panel")
    asked = parser.parse_args()
    if unknown := [name for name in asked.parts if name not in _PARTS]:
        parser.error(f"there is no part {unknown[0]!r}: choose from {', '.join(_PARTS)}")
    if min(asked.policies, asked.rounds) < 1:
        parser.error("--policies and --rounds must be 1 or more")
    parts = (_PARTS[name](asked.policies, asked.rounds, asked.only) for name in asked.parts or _PARTS)
    return report(figure for part in parts for figure in part)


if __name__ == "__main__":
    sys.exit(main())
