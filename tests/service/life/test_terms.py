"""A bill, its scale and the year that an exposure counts in belong to the term, by every way in."""

import itertools
import sqlite3
from contextlib import closing

import polars as pl
import pytest
import sqlalchemy as sa
from alembic import command
from alembic.config import Config

from core.history.definition import Definition
from core.history.frames import to_history
from service.store.database import Database, query_of
from service.store.migrate import migrate
from service.store.tables import policies, portfolios
from service.usecases.history.sent import ListedClaim, ListedPeriod, sent_history
from tests.promises.databases import restore
from tests.service.console.pages import Visitor, console, words
from tests.service.harness import ok
from tests.service.ingest.client import download, periods, stored, warned
from tests.service.life.book import COLUMNS, MODEL, codes, column, motor, new_business, term

ROLES = COLUMNS | {role: role for role in ("term_end", "billed_coefficient", "billed_level")}
HEADER = "id,start,end,term_end,claims,car,premium,billed_coefficient,billed_level\n"
# A leap year in three parts, then two terms of six months, of which the second's year has no leap day.
PARTS = [
    ("2024-01-01", "2024-03-31", "2024-12-31"),
    ("2024-04-01", "2024-06-30", "2024-12-31"),
    ("2024-07-01", "2024-12-31", "2024-12-31"),
    ("2027-09-01", "2028-02-29", "2028-02-29"),
    ("2028-03-01", "2028-08-31", "2028-08-31"),
]
EXPOSURES = [91 / 366, 91 / 366, 184 / 366, 182 / 366, 184 / 365]
LISTED = [term(end, term_end=term_end, period=start) for start, end, term_end in PARTS]
STEPS = {"kind": "steps", "coefficients": [0.5, 1, 2], "start": 1, "claim_free": -1, "first_claim": 1}


def row(place, billed="", level=""):
    return f"A,{','.join(PARTS[place])},0,family,500,{billed},{level}\n"


def put_part(api, policy, place, **fields):
    start, end, term_end = PARTS[place]
    return ok(api.put(f"{policy}/periods/{start}", json=term(end, term_end=term_end, **fields)))


def read(api, policy, name):
    return column(ok(api.get(policy)), name)


def stored_history(database_url, name):
    with closing(Database(database_url, 5)) as database, database.read() as connection:
        portfolio = portfolios.find(query_of(connection), name.split("/")[-1])
        return portfolio.definition, policies.read(query_of(connection), portfolio, "A")


def test_an_exposure_that_is_left_to_the_dates_counts_in_its_terms_year_however_it_arrives(api):
    portfolio = motor(api, ROLES)
    ways = {name: f"{portfolio}/policies/{name}" for name in ("whole", "changed", "A")}
    ok(api.put(ways["whole"], json={"periods": LISTED}))
    for order in itertools.permutations(range(3)):
        ways[order] = f"{portfolio}/policies/{order}"
        for place in (4, *order, 3):
            put_part(api, ways[order], place)
    ok(api.put(ways["changed"], json={"periods": [term("2024-12-31", period="2024-01-01"), *LISTED[3:]]}))
    for day in ("2024-07-01", "2024-04-01"):
        ok(api.post(f"{ways['changed']}/changes", json={"from": day, "base_premium": 501}))
    for places in ([2, 4], [0, 1, 3]):  # the second file moves the first day of a stored period's term
        stored(api, portfolio, HEADER + "".join(map(row, places)))
    assert {name: read(api, way, "exposure") for name, way in ways.items()} == dict.fromkeys(ways, EXPOSURES)
    assert b"bonusmalus:exposure" not in download(api, f"{portfolio}/export")
    table = pl.read_csv((HEADER + "".join(map(row, reversed(range(5))))).encode())
    assert to_history(table, Definition(columns=ROLES)).periods["exposure"].to_list() == EXPOSURES[::-1]

    put_part(api, ways["A"], 2, exposure=184 / 365)  # one that is stated stays
    assert api.delete(f"{ways['A']}/periods/2024-01-01").status_code == 204
    assert read(api, ways["A"], "exposure")[:2] == [91 / 365, 184 / 365]


def test_a_bill_that_is_written_to_one_period_is_its_whole_terms(api):
    portfolio = motor(api, ROLES)
    policy = f"{portfolio}/policies/A"
    two = [LISTED[0] | {"billed_coefficient": 0.7}, LISTED[1] | {"billed_coefficient": 0.8}, *LISTED[3:]]
    assert codes(ok(api.put(policy, json={"periods": two}))) == ["bills_disagree"]
    assert put_part(api, policy, 2)["billed_coefficient"] == 0.8
    assert codes(put_part(api, policy, 0, billed_coefficient=0.9, billed_level="0.90")) == []
    put_part(api, policy, 3, billed_coefficient=1.1)
    assert read(api, policy, "billed_coefficient") == [0.9, 0.9, 0.9, 1.1, None]
    assert "bills_disagree" not in warned(stored(api, portfolio, HEADER + row(0, 0.6) + row(1)))
    assert read(api, policy, "billed_coefficient")[:4] == [0.6, 0.6, 0.6, 1.1]
    assert "bills_disagree" in warned(stored(api, portfolio, HEADER + row(0, 0.5) + row(1, 0.6)))
    assert read(api, policy, "billed_coefficient")[:3] == [0.6] * 3
    ok(api.patch(f"{policy}/periods/2024-04-01", json={"billed_coefficient": None}))
    assert read(api, policy, "billed_coefficient")[:4] == [None, None, None, 1.1]
    assert read(api, policy, "billed_level") == ["0.90"] * 3 + [None] * 2


def test_a_level_keeps_the_scale_that_it_was_written_under(api, server):
    portfolio = motor(api, ROLES)
    policy = f"{portfolio}/policies/A"

    def activate(scale, **when):
        version = ok(api.post(f"{portfolio}/models", json=MODEL | {"rules": {"scale": scale}}))["version"]
        ok(api.put(f"{portfolio}/active-model", json={"version": version, **when}))

    def scales():
        return [each.scale_version for each in stored_history(server.database_url, portfolio)[1].periods]

    stored(api, portfolio, HEADER + row(0, level=1) + row(2) + row(3))
    assert scales() == [None] * 3
    activate("french", **{"from": "2024-06-01"})
    activate(STEPS | {"further_claims": 1}, **{"from": "2028-01-01"})
    put_part(api, policy, 3, billed_level="1")
    stored(api, portfolio, HEADER + row(1) + row(4, level=1))
    assert scales() == [2, 2, 2, 2, 3]
    activate(STEPS | {"further_claims": 2})
    ok(api.put(policy, json=ok(api.get(policy))))
    put_part(api, policy, 1, billed_level="1")
    for mode in ("merge", "restate", "replace"):
        stored(api, portfolio, HEADER + "".join(row(place, level=1) for place in range(5)), mode=mode)
    assert scales() == [2, 2, 2, 2, 3]
    put_part(api, policy, 1, billed_level="2")
    stored(api, portfolio, HEADER + row(4, level=0))
    put_part(api, policy, 3, billed_level=None)
    assert scales() == [4, 4, 4, None, 4]
    assert "scale_version" not in periods(api, portfolio, "A")[0]


def test_an_activation_with_no_start_warns_while_its_limits_would_start_from_no_bill(api, server):
    portfolio, limited = motor(api), MODEL | {"rules": {"change_limits": [-0.1, 0.2]}}
    policy = new_business(api, portfolio)

    def activated(**body):
        return codes(ok(api.put(f"{portfolio}/active-model", json=body)))

    assert "history_rerated" in codes(ok(api.post(f"{portfolio}/models?activate=true", json=limited)))
    assert "history_rerated" not in codes(ok(api.get(f"{portfolio}/models/2")))
    assert [activated(version=2), activated(version=1), activated(version=2, **{"from": "2025-03-01"})] == [
        []
    ] * 3
    assert activated(version=2) == ["history_rerated"]
    activated(version=1)
    with Visitor(server.address) as visitor:
        page = visitor.submit(f"{console(portfolio)}/active-model", version=2, all_terms="true")
        assert "Model 2 now rates past terms too" in words(page)
    ok(api.patch(f"{policy}/periods/2024-03-01", json={"billed_coefficient": 1}))
    assert [activated(version=1), activated(version=2)] == [[], []]


def test_a_history_that_is_sent_is_the_one_that_would_be_stored(api, server):
    portfolio = motor(api, ROLES)
    listed = [LISTED[2] | {"claims": 2}, LISTED[1] | {"billed_coefficient": 0.8}, LISTED[0]]
    claims = [{"claim_id": day, "date": day, "cost": 9} for day in ("2024-02-01", "2024-08-01", "2026-01-01")]
    ok(api.put(f"{portfolio}/policies/A", json={"periods": listed, "claims": claims}))
    definition, wanted = stored_history(server.database_url, portfolio)
    sent = [ListedPeriod(**each) for each in listed], [ListedClaim(**each) for each in claims]
    assert sent_history(definition, *sent) == wanted
    assert ([each.claims for each in wanted.periods], len(wanted.unmatched)) == ([1, 0, 2], 1)


@pytest.fixture
def release_2(database_url, tmp_path):
    """A database as release 2 left it: exposures by each period's own year, and levels with no scale."""
    engine = sa.create_engine(f"sqlite:///{tmp_path / 'old.db'}", poolclass=sa.NullPool)
    with engine.begin() as connection:
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", "migrations:.")
        command.upgrade(config, "0004")
    made = "'2025-01-01 00:00:00', 'someone'"
    with closing(sqlite3.connect(tmp_path / "old.db")) as old:
        for number, more in ((1, {}), (2, {"exposure": "years"})):
            definition = Definition(columns=ROLES | more).model_dump_json()
            values = number, f"book{number}", definition, "[[1, null], [2, 19800], [3, 21000]]"
            old.execute(f"INSERT INTO portfolios VALUES (?, ?, ?, NULL, 1, 3, {made}, ?)", values)
            for version, rules in enumerate(("null", '{"scale": {"kind": "french"}}', '{"scale": null}'), 1):
                values = number, version, f'{{"rules": {rules}}}'
                old.execute(f"INSERT INTO models VALUES (?, ?, NULL, 'power', 1, 1, 1, ?, {made})", values)
            names = (
                "portfolio_id, policy_id, claims, factors, period, last_day, term_end, exposure, billed_level"
            )
            rows = [  # the first four `PARTS`, as days
                (19723, 19813, 20088, 91 / 366, None),
                (19814, 19904, 20088, 0.2, None),
                (19905, 20088, 20088, 184 / 365, "0.90"),
                (21062, 21243, 21243, 182 / 366, "0.85"),
            ]
            old.executemany(
                f"INSERT INTO periods ({names}) VALUES ({number}, 'A', 0, '{{}}', ?, ?, ?, ?, ?)", rows
            )
        restore("\n".join(old.iterdump()), database_url)
    return database_url


def test_the_migration_gives_levels_their_scales_and_corrects_the_exposures_that_dates_gave(release_2):
    with closing(Database(release_2, 5)) as database:
        migrate(database)
    by_dates, stated = (stored_history(release_2, name)[1].periods for name in ("book1", "book2"))
    assert [each.exposure for each in by_dates] == [91 / 366, 0.2, 184 / 366, 182 / 366]
    assert [each.exposure for each in stated] == [91 / 366, 0.2, 184 / 365, 182 / 366]
    assert [each.scale_version for each in by_dates] == [None, None, 2, None]
