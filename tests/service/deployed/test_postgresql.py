"""PostgreSQL with settings other than its defaults, behind PgBouncer, and through a failover."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

import psutil
import psycopg
import pytest

from service.store.database import Database, driver_of
from tests.service import examples, harness
from tests.service.harness import ok, refused, until
from tests.service.operations.tools import faults_logged, frozen
from tests.service.postgres import Postgres, free_port

BOUNCER = """[databases]
* = host=127.0.0.1 port={server} user=postgres
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
pool_mode = {mode}
default_pool_size = 4
server_round_robin = 1
"""
SLOW_MODELS = """
CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_sleep(30); RETURN NEW; END $$;
CREATE TRIGGER slow BEFORE INSERT ON models FOR EACH ROW EXECUTE FUNCTION slow()
"""


def execute(url, sql):
    with psycopg.connect(url, autocommit=True) as connection:
        return connection.execute(sql).rowcount


def database_with(postgres, *settings):
    url = postgres.new_database()
    for setting in settings:
        execute(url, f"ALTER DATABASE {url.rpartition('/')[2]} SET {setting}")
    return url


@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII"])
def test_a_database_that_is_not_utf_8_is_refused_at_start(postgres, tmp_path, encoding):
    url = postgres.new_database()
    execute(url, f"CREATE DATABASE {encoding.lower()} ENCODING '{encoding}' TEMPLATE template0")
    ended = harness.run(tmp_path, f"{url.rpartition('/')[0]}/{encoding.lower()}", "migrate")
    assert ended.returncode == 1 and "Traceback" not in ended.stderr
    assert encoding in ended.stderr and "UTF8" in ended.stderr


def test_the_servers_way_of_writing_text_dates_and_numbers_changes_nothing(postgres, serve):
    odd = (
        "client_encoding = LATIN1",
        "DateStyle = 'SQL, DMY'",
        "extra_float_digits = -9",
        "TimeZone = 'Asia/Tokyo'",
    )
    server = serve(database_with(postgres, *odd))
    made = ok(server.api().post("/v1/keys", json={"name": "k", "role": "admin", "expires_at": "2099-02-01"}))
    assert made["expires_at"] == "2099-02-01T23:59:59.999999Z"
    portfolio = examples.small_portfolio(api := server.api(made["key"]))
    api.upload(portfolio, f"{examples.HISTORY}Zoé-Łódź,2023,0,{1 / 3!r},private\n")
    assert ok(api.get(f"{portfolio}/policies/Zoé-Łódź"))["periods"][0]["exposure"] == 1 / 3
    assert ok(api.post(f"{portfolio}/policies/Zoé-Łódź/erasure"))["erased"]["periods"] == 1


def test_a_statement_timeout_is_named_as_the_cause(postgres, serve, load):
    url = database_with(postgres, "statement_timeout = '3s'")
    portfolio = load(api := serve(url).api())
    execute(url, SLOW_MODELS)
    job = api.ended(api.post(f"{portfolio}/training-jobs", json={}))
    assert (job["status"], job["error"]["code"], job["attempts"]) == ("failed", "database_timeout", 1)
    assert "statement_timeout" in job["error"]["detail"]
    small = api.define(examples.COLUMNS, examples.FACTORS)
    refused(api.post(f"{small}/models", json=examples.PARAMETERS), 503, "database_timeout")


def test_a_transaction_timeout_is_named_as_the_cause(postgres, serve, load):
    portfolio = load(api := serve(url := postgres.new_database()).api())
    with psycopg.connect(url) as connection:
        if connection.info.server_version >= 170000:
            slow = "set_config('transaction_timeout', '200ms', true), pg_sleep(30)"
            connection.execute(SLOW_MODELS.replace("pg_sleep(30)", slow))
        else:  # it has no such setting, so it only sends the error of those that have
            connection.execute(SLOW_MODELS.replace("PERFORM pg_sleep(30)", "RAISE SQLSTATE '25P04'"))
    job = api.ended(api.post(f"{portfolio}/training-jobs", json={}))
    assert (job["status"], job["error"]["code"], job["attempts"]) == ("failed", "database_timeout", 1)
    sent = api.post(f"{api.define(examples.COLUMNS, examples.FACTORS)}/models", json=examples.PARAMETERS)
    assert "transaction_timeout" in refused(sent, 503, "database_timeout")


def test_a_role_that_may_make_no_temporary_table_imports_again(postgres, serve):
    name = (url := postgres.new_database()).rpartition("/")[2]
    execute(url, f"CREATE ROLE {name} LOGIN; GRANT CREATE ON SCHEMA public TO {name}")
    execute(url, f"REVOKE TEMPORARY ON DATABASE {name} FROM PUBLIC")
    portfolio = examples.small_portfolio(api := serve(url.replace("postgres@", f"{name}@")).api())
    header = examples.HISTORY.partition("\n")[0]
    api.upload(portfolio, f"{header}\nA,2023,2,{1 / 3!r},private\n")
    last = ok(api.get(f"{portfolio}/policies/A"))["periods"][-1]
    assert (last["period"], last["claims"], last["exposure"]) == (2023, 2, 1 / 3)


@pytest.mark.usefixtures("postgres")
@pytest.mark.parametrize("stalled", ["the whole server", "its open sessions", "its commits"])
def test_a_write_to_a_stalled_server_times_out_and_a_slow_one_does_not(serve, stalled):
    with Postgres() as postgres, ThreadPoolExecutor() as threads:
        api = serve(url := postgres.new_database(), "--no-worker", busy_seconds=0.5).api()
        portfolio = api.define(examples.COLUMNS, examples.FACTORS)
        execute(url, SLOW_MODELS.replace("30", "3"))
        ok(api.post(f"{portfolio}/models", json=examples.PARAMETERS))
        main = psutil.Process(int((postgres.folder / "data" / "postmaster.pid").read_text().split()[0]))
        write = partial(api.put, f"{portfolio}/policies/N/periods/2023", json=examples.period())
        if stalled == "the whole server":
            under_way = threads.submit(api.post, f"{portfolio}/models", json=examples.PARAMETERS)
            until(lambda: execute(url, "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'"))
            with frozen(main), frozen(*main.children()):
                for answer in (write(), api.get(portfolio), under_way.result()):
                    refused(answer, 503, "database_unavailable")
        elif stalled == "its commits":
            execute(url, "ALTER SYSTEM SET synchronous_standby_names = absent")
            postgres.run("pg_ctl", "reload")
            assert until(lambda: (status := write().status_code) != 200 and status) == 503
            execute(url, "ALTER SYSTEM RESET synchronous_standby_names")
            postgres.run("pg_ctl", "reload")
        else:
            with frozen(*(child for child in main.children() if "127.0.0.1" in " ".join(child.cmdline()))):
                until(lambda: write().is_success, what="new connections")
        until(lambda: write().is_success)


def _behind_pgbouncer(postgres, daemon, mode, *settings):
    port, direct = free_port(), database_with(postgres, *settings)
    files = {"pgbouncer.ini": BOUNCER.format(server=postgres.port, port=port, mode=mode)}
    daemon(port, "pgbouncer", "pgbouncer.ini", files=files, unprivileged=True)
    return direct.replace(f":{postgres.port}/", f":{port}/")


@pytest.mark.parametrize(("mode", "kept"), [("transaction", True), ("session", False)])
def test_connections_are_kept_only_behind_a_pooler_that_shares_its_own(postgres, daemon, mode, kept):
    with closing(Database(_behind_pgbouncer(postgres, daemon, mode), 5)) as database:
        for _ in range(40):
            with database.read() as connection:
                driver = driver_of(connection)
        assert driver.closed != kept


@pytest.mark.parametrize("mode", ["transaction", "session"])
def test_all_works_behind_pgbouncer(postgres, daemon, serve, load, book, tmp_path, mode):
    server = serve(_behind_pgbouncer(postgres, daemon, mode, "DateStyle = German"), shard_rows=2500)
    api = server.api()
    portfolio = examples.small_portfolio(api)

    def work(number):
        assert api.coefficient(portfolio, "A")["coefficient"] == pytest.approx(examples.CLAIM_FREE)
        ok(api.put(f"{portfolio}/policies/N{number}/periods/2023", json=examples.period()))
        ok(api.post(f"{portfolio}/quotes", json={"policy_id": "B"}))

    with ThreadPoolExecutor(8) as threads:
        list(threads.map(work, range(80)))
    api.upload(portfolio, examples.HISTORY)
    assert api.renew(portfolio, period=2024, record=True)[1].height == 83
    assert api.train(load(api))["fit"]["rows"] == book.height
    assert "read_by_the_job" not in server.log  # each shard had a connection of its own
    assert faults_logged(tmp_path) == []


def _standby_of(primary, standby):
    """Makes `standby` a streaming copy of `primary`."""
    standby.stop()
    shutil.rmtree(standby.folder / "data")
    standby.run(
        "pg_basebackup",
        "-h",
        "127.0.0.1",
        "-p",
        str(primary.port),
        "-U",
        "postgres",
        "-R",
        "-c",
        "fast",
        "-N",
    )
    standby.start()


@pytest.mark.usefixtures("postgres")  # skips if there is none
@pytest.mark.parametrize("form", ["{one},{two}/{name}", "/{name}?host={one}&host={two}"])
def test_writes_follow_the_primary_through_a_failover(serve, form):
    with Postgres() as old, Postgres() as new:
        name = old.new_database().rpartition("/")[2]
        _standby_of(old, new)
        servers = form.format(one=f"127.0.0.1:{old.port}", two=f"127.0.0.1:{new.port}", name=name)
        portfolio = examples.small_portfolio(api := serve(f"postgresql://postgres@{servers}").api())
        policy = f"{portfolio}/policies/N"

        old.stop()  # which first sends the standby all that it has
        (old.folder / "data" / "standby.signal").touch()
        old.start()
        refused(api.get("/readyz"), 503, "database_unavailable")
        refused(api.put(f"{policy}/periods/2023", json=examples.period()), 503, "database_unavailable")

        new.run("pg_ctl", "promote", "-w")
        ok(api.get("/readyz"))
        ok(api.put(f"{policy}/periods/2023", json=examples.period()))
        assert api.coefficient(portfolio, "N")["coefficient"] == pytest.approx(examples.CLAIM_FREE)
        assert api.renew(portfolio, period=2024)[1].height == 4


@pytest.mark.usefixtures("postgres")
def test_connections_leave_a_server_that_turns_read_only_without_closing_them(serve):
    with Postgres() as old, Postgres() as new:
        url = old.new_database()
        api = serve(url.replace(f":{old.port}/", f":{old.port},127.0.0.1:{new.port}/"), "--no-worker").api()
        portfolio = api.define(examples.COLUMNS, examples.FACTORS)
        with ThreadPoolExecutor(8) as threads:  # so that every kept connection has been made
            list(threads.map(lambda _: api.get(f"{portfolio}/policies/N"), range(40)))
        ok(api.get(portfolio))
        _standby_of(old, new)
        new.run("pg_ctl", "promote", "-w")
        execute(url, "ALTER SYSTEM SET default_transaction_read_only = on")
        old.run("pg_ctl", "reload")
        until(lambda: psycopg.connect(url).info.parameter_status("default_transaction_read_only") == "on")

        write = f"{portfolio}/policies/N/periods/2023"
        statuses = [api.put(write, json=examples.period()).status_code for _ in range(12)]
        assert sorted(statuses) == [200] * 11 + [503]
        for _ in range(20):
            ok(api.get(f"{portfolio}/policies/N"))
