"""How a job reads a history: every value as it was stored, and all shards from one state."""

import datetime as dt
import itertools
import threading

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from core.history.periods import OPTIONAL_PERIOD_SCHEMA, period_schema
from service.jobs.attempt import Attempt
from service.jobs.copying import Copy
from service.jobs.snapshot import snapshot
from service.store import bulk, columns, scanning
from service.store.database import query_of
from service.store.tables import jobs
from service.usecases import portfolios, upkeep
from service.usecases.access.keys import COMMAND_LINE
from tests.service import examples
from tests.service.operations.tools import queue_a_job, service_on

TEXTS = ["null", "007", "1e3", 'a"b', "a\\n", "a\nb", "a,b", "\x1f", " ", "Zoé", "𝒳", "[]", "z\u2028", "%s?"]
EDGES = [0.0, 0.1 + 0.2, 1 / 3, 5e-324, 1.7976931348623157e308, 2.0**53, 1.0]


def _awkward(definition):
    """Periods with every column, in no order, and with values that text or rounding would change."""
    random = np.random.default_rng(3)
    keys = list(itertools.product(TEXTS, [dt.date(1969, 1, 1), dt.date(2020, 2, 29), dt.date(2021, 3, 1)]))
    drawn = {
        pl.String: TEXTS,
        pl.Float64: [*EDGES, *np.exp(random.normal(0, 20, 30)).tolist()],
        pl.Int64: [0, 1, 2**31 - 1],
        pl.Date: [dt.date(1950, 1, 1), dt.date.max],
        pl.Boolean: [True, False],
    }
    schema, table = period_schema(definition) | OPTIONAL_PERIOD_SCHEMA, {}
    for name, kind in schema.items():
        nullable = name in (*OPTIONAL_PERIOD_SCHEMA, "group", "base_premium") and kind != pl.Boolean
        values = drawn[kind.base_type()] + [None] * (3 * nullable)
        table[name] = [values[index] for index in random.integers(len(values), size=len(keys))]
    table["policy_id"], table["period"] = zip(*keys, strict=True)
    return pl.DataFrame(table, schema=schema).sample(fraction=1, shuffle=True, seed=1)


def test_every_value_is_read_as_it_was_stored_however_the_history_is_divided(database_url, monkeypatch):
    roles = {name: name for name in ("policy_id", "start", "end", "exposure", "group", "base_premium")}
    factors = {"use": "categorical", "size": "numeric"}
    request = portfolios.PortfolioRequest(columns=roles | {"claims": ["fire", "theft"]}, factors=factors)
    with service_on(database_url) as service:
        upkeep.migrate(service)
        portfolios.define(service, COMMAND_LINE, "m", request)
        with service.database.write() as connection:
            portfolio = portfolios.find(query_of(connection), "m")
            bulk.put_periods(connection, portfolio, stored := _awkward(portfolio.definition), fresh=True)
        for rows, cells, count in ((1000, 10**6, 1), (1, 10**6, len(TEXTS)), (20, 25, 2)):
            monkeypatch.setattr(columns, "CELLS_AT_ONCE", cells)
            with service.database.read() as connection:
                read = [history.periods for history in scanning.scan(connection, portfolio, rows)]
            assert len(read) == count
            assert_frame_equal(pl.concat(read), stored.sort("policy_id", "period"), check_exact=True)


@pytest.mark.parametrize("others_can_read", [True, False])
def test_all_shards_see_one_state_and_hold_whole_groups(postgres, tmp_path, monkeypatch, others_can_read):
    number = pl.int_range(600, eager=True)
    stored = pl.DataFrame({"policy_id": (number // 2).cast(pl.String), "period": 2020 + number % 2})
    stored = stored.with_columns(exposure=1.0, claims=0, group=(number // 2 % 70).cast(pl.String))
    monkeypatch.setenv("BONUSMALUS_SHARD_ROWS", "14")  # more parts than are read at once
    monkeypatch.setitem(examples.COLUMNS, "group", "fleet")
    with service_on(postgres.new_database()) as service:
        queue_a_job(service, "m")
        with service.database.write() as connection:
            bulk.put_periods(connection, portfolios.find(query_of(connection), "m"), stored, fresh=True)
            job = jobs.claim(connection, [], 60, take_over=False)
        run, thread, exporters = Copy.run, threading.current_thread(), []

        def run_after_a_write(copy, connection):
            is_exporter = threading.current_thread() is thread
            if not (is_exporter or others_can_read):
                raise OSError
            exporters.append(is_exporter)
            with service.database.write() as other:
                other.exec_driver_sql("LOCK TABLE periods IN EXCLUSIVE MODE; UPDATE periods SET claims = 1")
            return run(copy, connection)

        monkeypatch.setattr(Copy, "run", run_after_a_write)
        with snapshot(Attempt(service, job, tmp_path, print), lambda *_: None) as history:
            shards = history.shards.map(lambda shard: shard.periods)
    assert len(exporters) > 32 and set(exporters) == {not others_can_read}
    assert_frame_equal(pl.concat(shards), stored, check_row_order=False, check_dtypes=False)
    assert len(shards) > 32 and sum(shard["group"].n_unique() for shard in shards) == 70
    assert history.latest.period == 2021
