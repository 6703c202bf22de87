"""A renewal reads only the policies that it needs, and a recorded one names those written meanwhile."""

import datetime as dt
import random
import threading
import time
from itertools import pairwise

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from core.history.due import InWindow
from core.history.viewpoint import Viewpoint
from core.rating.renewal import renewal_of
from service.jobs import snapshot
from service.jobs.attempt import Attempt
from service.jobs.watching import KINDS
from service.store import scanning
from service.store.tables import jobs, policies
from service.usecases import portfolios
from tests.service import harness
from tests.service.harness import ok
from tests.service.life.plain import DAY, months_on
from tests.service.operations.tools import service_on

TODAY, PATH = dt.date(2025, 12, 31), "/v1/portfolios/m"
ROLES = ("policy_id", "start", "end", "term_end", "cancelled", "group")
DEFINITION = {
    "columns": {name: name for name in ROLES},
    "claim_columns": {name: name for name in ("policy_id", "claim_id", "date")},
    "observed_until": str(TODAY),
}
MODEL = {"variance": "constant", "sigma2": 1, "beta": {"intercept": -2}}
MODEL |= {"groups": {"member_variance": 0.7, "group_variance": 0.2}}
MODEL |= {"rules": {"change_limits": [-0.1, 0.25], "lookback_years": 3}}
STARTS = [dt.date(2020, 2, 29), dt.date(2021, 3, 1), dt.date(2022, 2, 28), dt.date(2019, 12, 31)]
STARTS += [dt.date(2021, 1, 1) + 47 * DAY * number for number in range(42)]


def _life(draw):
    """Terms of any length, with or without `term_end`, and perhaps a change, a cancellation or no end."""
    start, months, stated = draw.choice(STARTS), draw.choice([12, 12, 6, 3]), draw.random() < 0.6
    ending, rows = draw.choice(["runs", "runs", "ahead", "lapses", "cancelled", "open", "open"]), []
    until = {"ahead": TODAY + 400 * DAY, "runs": TODAY, "cancelled": TODAY}.get(ending, start + 400 * DAY)
    while not rows or start <= until:
        end = months_on(start, months) - DAY
        cuts = [start, *[start + 40 * DAY] * (draw.random() < 0.3), end + DAY]
        rows += [[a, b - DAY, end if stated else None, False] for a, b in pairwise(cuts)]
        start = end + DAY
    if ending == "cancelled":
        rows[-1][1::2] = rows[-1][0] + 9 * DAY, True
    if ending == "open":
        rows[-1][1] = draw.choice([dt.date.max, dt.date(2099, 12, 31)])
    elif stated and draw.random() < 0.1:  # a `term_end` that is itself open says nothing
        rows[-1][2] = draw.choice([dt.date.max, dt.date(2099, 12, 31)])
    return rows


def _book(policies):
    draw, periods, claims = random.Random(5), [], []
    for number in range(policies):
        name, life, group = (
            f"P{number:03}",
            _life(draw),
            f"G{draw.randrange(40)}" if number % 3 == 0 else None,
        )
        periods += [(name, *row, group) for row in life]
        claims += [(name, f"{name}-{at}", row[0]) for at, row in enumerate(life) if draw.random() < 0.2]
    return (
        pl.DataFrame(periods, ROLES, orient="row", infer_schema_length=None),
        pl.DataFrame(claims, list(DEFINITION["claim_columns"]), orient="row"),
    )


@pytest.fixture
def book(database_url, tmp_path, monkeypatch):
    """A server with no worker, and what runs its next job in this process."""
    monkeypatch.chdir(tmp_path)  # where both find the files
    server = harness.serve(tmp_path, database_url, "--no-worker")
    with server.api() as api, service_on(database_url) as service:

        def run(progress=lambda *_: None):
            with service.database.write() as connection:
                job = jobs.claim(connection, [], 600, take_over=False)
            (scratch := tmp_path / job.id).mkdir()
            kind = KINDS[job.kind]
            kind.run(Attempt(service, job, scratch, progress), kind.order.model_validate(job.options))
            found = ok(api.get(f"/v1/jobs/{job.id}"))
            assert found["status"] == "succeeded", found["error"]
            return found

        ok(api.put(PATH, json=DEFINITION))
        for route, table in zip(("imports", "claim-imports"), _book(300), strict=True):
            ok(api.post(f"{PATH}/{route}", content=table.write_csv()))
            run()
        ok(api.post(f"{PATH}/models", json=MODEL))
        yield api, service, run
    server.stop()


def test_a_short_window_has_the_rows_that_reading_every_policy_gives(book, monkeypatch):
    api, service, run = book
    with portfolios.reading(service, "m") as (connection, portfolio):
        (history,) = scanning.scan(connection, portfolio, 10**6)
        ends = history.periods["end"].filter(history.periods["end"].dt.year() == 2026).unique().sort()
        days = [end + DAY for end in ends[::4]]
        days += [dt.date(year, 2, 27) + n * DAY for year in (2024, 2026, 2028, 2101) for n in range(4)]
        days += [dt.date(2026, 12, 31), dt.date(2027, 1, 1), dt.date.max]
        sizes = []
        for day in days:
            may = scanning.may_renew(connection, portfolio, (day, day))
            own = type(history)(history.periods.filter(pl.col("policy_id").is_in(may)))
            for as_of in (TODAY, day - 100 * DAY):
                asked = portfolio.definition, InWindow(day, day), Viewpoint(None, as_of.toordinal())
                every, few = (renewal_of(each, *asked) for each in (history, own))
                assert (few.keys().rows(), few.cancelled) == (every.keys().rows(), every.cancelled), day
            sizes.append((len(every.days), len(may)))
    assert sum(due for due, _ in sizes) > 100
    assert sum(read for _, read in sizes) < 0.1 * 300 * len(days)

    def renewed(first, last, **options):
        ok(api.post(f"{PATH}/renewals", json={"from": first, "to": last, **options}))
        job = run()
        return job["result"], pl.read_parquet(ok_bytes(job)).sort("policy_id")

    def ok_bytes(job):
        return api.get(f"/v1/jobs/{job['id']}/result", params={"format": "parquet"}).content

    year = renewed("2026-01-01", "2026-12-31")[1]
    result, day = renewed("2026-03-01", "2026-03-01")
    assert day["group"].count() > 1
    of_year = year.filter(period=dt.date(2026, 3, 1))
    assert_frame_equal(day.join(of_year, on="policy_id", how="semi"), of_year, rel_tol=1e-12)
    recorded = renewed("2026-03-01", "2026-03-01", record=True)[1]
    assert_frame_equal(recorded.drop("quote_id"), day, rel_tol=1e-12)
    assert renewed("1990-03-01", "1990-03-01", record=True)[1].columns == recorded.columns
    monkeypatch.setattr(snapshot, "_needed", lambda *_: None)
    whole = renewed("2026-03-01", "2026-03-01")
    assert_frame_equal(day, whole[1], rel_tol=1e-12)
    assert result | {"off_balance": pytest.approx(result["off_balance"])} == whole[0]


def test_a_recorded_renewal_names_the_policies_that_were_written_while_it_ran(book):
    api, _, run = book
    term = {"period": "2025-06-10", "end": "2026-06-09", "term_end": "2026-06-09"}
    for name in ("billed", "cancelled", "claimed", "deleted", "filed", "resent", "untouched"):
        ok(api.put(f"{PATH}/policies/{name}", json={"periods": [term]}))

    def meanwhile(stage, _fraction):
        if stage != "storing":
            return
        ok(api.patch(f"{PATH}/policies/billed/periods/2025-06-10", json={"billed_coefficient": 1.2}))
        ok(api.post(f"{PATH}/policies/cancelled/cancellation", json={"from": "2025-12-01"}))
        ok(api.put(f"{PATH}/policies/claimed/claims/K1", json={"date": "2025-07-01"}))
        api.delete(f"{PATH}/policies/deleted").raise_for_status()
        ok(api.put(f"{PATH}/policies/new", json={"periods": [term]}))
        ok(api.put(f"{PATH}/policies/not_due", json={"periods": [term | {"term_end": "2026-06-20"}]}))
        ok(api.put(f"{PATH}/policies/resent", json={"periods": [term]}))
        ok(api.post(f"{PATH}/claim-imports", content="policy_id,claim_id,date\nfiled,K2,2001-01-01\n"))
        run()

    window = {"from": "2026-06-10", "to": "2026-06-10", "record": True}
    ok(api.post(f"{PATH}/renewals", json=window))
    result = (job := run(meanwhile))["result"]
    named = {each["policy_id"]: each["change"] for each in result["changed_while_running"]}
    assert named == dict.fromkeys(("billed", "claimed", "filed"), "changed") | {
        "cancelled": "cancelled",
        "deleted": "deleted",
        "new": "added",
    }
    assert "changed_while_running" in [each["code"] for each in result["warnings"]]

    ok(api.post(f"{PATH}/policies/claimed/erasure"))
    assert "claimed" not in api.get(f"/v1/jobs/{job['id']}").text
    ok(api.post(f"{PATH}/renewals", json=window))
    quiet = run()["result"]
    assert quiet["changed_while_running"] == []
    assert "changed_while_running" not in [each["code"] for each in quiet["warnings"]]


def test_a_write_that_is_open_when_a_recorded_renewal_ends_is_named_too(book):
    api, service, run = book
    term = {"period": "2025-06-10", "end": "2026-06-09", "term_end": "2026-06-09"}
    ok(api.put(f"{PATH}/policies/slow", json={"periods": [term]}))
    begun = threading.Event()

    def delete_slowly():
        with service.database.write() as connection:
            portfolio = portfolios.locked(connection, "m", "slow")
            policies.delete(connection, portfolio, "slow")
            begun.set()
            time.sleep(0.7)

    ok(api.post(f"{PATH}/renewals", json={"from": "2026-06-10", "to": "2026-06-10", "record": True}))
    writer = threading.Thread(target=delete_slowly)
    job = run(lambda stage, _: stage == "storing" and (writer.start(), begun.wait(30)))
    writer.join()
    assert job["result"]["changed_while_running"] == [{"policy_id": "slow", "change": "deleted"}]
