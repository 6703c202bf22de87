"""Keys that are limited to portfolios, expire, or are denied operations, in the API and the console."""

import datetime as dt
from collections import defaultdict
from types import SimpleNamespace

import pytest

from service.api.access import QUOTE
from service.api.routing import api_router, deniable
from service.app import ROUTES
from service.console.routing import Page, page_router
from service.errors import Forbidden
from service.usecases.access import limits
from service.usecases.context import Caller
from tests.service import examples, harness
from tests.service.console.pages import Visitor, console, form, words
from tests.service.harness import ADMIN_KEY, ok, refused, until
from tests.service.operations.tools import everything, name_of

GUARDED = [route for route in ROUTES if route.role]
UUID = "6f1c0a52-8d0e-4b57-9a43-2f6d1e7c9b10"


@pytest.fixture(scope="module")
def admin(locked):
    return locked.api(ADMIN_KEY)


def make(api, role="admin", **limited):
    return api.post("/v1/keys", json={"name": "limited", "role": role, **limited})


def holder(server, role="admin", **limited):
    return server.api(ok(make(server.api(ADMIN_KEY), role, **limited), 201)["key"])


def signed_in(server, api):
    visitor = Visitor(server.address)
    visitor.post("/console/sign-in", data={"key": api.headers["authorization"].split()[1]})
    return visitor


def _busy_portfolio(admin):
    """A portfolio with a job, a quote and a key. The fields are named as the parameters of paths are."""
    path = examples.small_portfolio(admin)
    return SimpleNamespace(
        portfolio=name_of(path),
        job_id=admin.succeeded(admin.post(f"{path}/renewals", json={"period": 2024}))["id"],
        quote_id=ok(admin.post(f"{path}/quotes", json={"policy_id": "A"}))["id"],
        key_id=ok(make(admin, portfolios=[name_of(path)]))["id"],
    )


@pytest.fixture(scope="module")
def own(admin):
    return _busy_portfolio(admin)


@pytest.fixture(scope="module")
def other(admin):
    return _busy_portfolio(admin)


def ask(api, route, names):
    path = route.path.format_map(defaultdict(lambda: "1", vars(names), upload_id=UUID))
    return api.request(min(route.methods), path)


def test_no_route_tells_a_limited_key_anything_of_another_portfolio(locked, own, other):
    absent = SimpleNamespace(portfolio="absent", job_id=UUID, quote_id=UUID[::-1], key_id="0" * 12)
    api = holder(locked, portfolios=[own.portfolio, "later"])
    for route in GUARDED:
        real, unreal = ask(api, route, other), ask(api, route, absent)
        if vars(other).keys() & route.param_convertors.keys():
            assert real.status_code in (403, 404), route.path
            expected = unreal.text
            for name, value in vars(absent).items():
                expected = expected.replace(value, getattr(other, name))
            assert real.text == expected, route.path
        else:
            assert real.status_code < 500, route.path
            assert [value for value in vars(other).values() if value in real.text] == [], route.path
    assert len(GUARDED) > 70


def test_a_limited_key_reads_all_of_its_own_portfolio(locked, admin, own):
    api = holder(locked, portfolios=[own.portfolio])
    reads = [route for route in GUARDED if "GET" in route.methods and not isinstance(route, Page)]
    differing = {r.path for r in reads if ask(api, r, own).status_code != ask(admin, r, own).status_code}
    assert differing == {"/metrics"}
    refused(api.get("/v1/jobs/%00"), 404, "unknown_job")


@pytest.mark.both_databases
def test_lists_hold_the_keys_own_portfolios_only(locked, own, other):
    api = holder(locked, portfolios=[own.portfolio, "a b%é"])
    ok(api.put("/v1/portfolios/a b%25é", json={"columns": examples.COLUMNS}), 201)
    assert [each["name"] for each in everything(api, "/v1/portfolios", limit=1)] == ["a b%é", own.portfolio]
    assert {job["portfolio"] for job in everything(api, "/v1/jobs", limit=1)} == {own.portfolio}
    assert {entry["portfolio"] for entry in everything(api, "/v1/audit")} == {"a b%é", own.portfolio}
    assert own.key_id in [key["id"] for key in everything(api, "/v1/keys", limit=1)]
    for path in ("/v1/jobs", "/v1/audit"):
        assert everything(api, path, portfolio=other.portfolio) == []


@pytest.mark.parametrize("denied", ["download_result", "read_job", "list_jobs"])
def test_a_key_that_may_not_read_a_renewal_gets_no_list_from_it(locked, own, denied):
    ok(holder(locked).get(f"/v1/jobs/{own.job_id}", params={"wait": 60}))
    listing, renewal = f"/console/portfolios/{own.portfolio}/policies", f"/console/jobs/{own.job_id}"
    assert "Latest renewal" in words(signed_in(locked, holder(locked)).page(listing))
    visitor = signed_in(locked, holder(locked, deny=[denied]))
    assert "Latest renewal" not in words(page := visitor.page(listing)) and "Rated now" in words(page)
    assert ("policy?id=" in visitor.get(renewal).text) == (denied == "list_jobs")


def test_the_console_keeps_a_session_to_its_portfolios(locked, own, other):
    visitor = signed_in(locked, holder(locked, portfolios=[own.portfolio]))
    home = visitor.page("/").text
    assert own.portfolio in home and other.portfolio not in home
    assert visitor.get(f"/console/portfolios/{other.portfolio}").status_code == 403
    assert visitor.get(f"/console/jobs/{other.job_id}").status_code == 404
    upload = visitor.drop(examples.HISTORY, portfolio=own.portfolio).url.path
    assert visitor.get(upload, params={"portfolio": other.portfolio}).status_code == 403
    assert visitor.post(upload, data={"portfolio": other.portfolio}).status_code == 403


def test_a_route_that_says_nothing_of_limits_is_closed_to_limited_keys():
    routes, pages = api_router("New"), page_router()
    routes.get("/v1/everything", dependencies=[QUOTE])(lambda: None)
    pages.get("/console/new", dependencies=[QUOTE])(lambda: None)
    for router, limited in ((routes, {"portfolios": {"motor"}}), (pages, {"deny": {"train"}})):
        limits.require(None, Caller("free", "admin"), router.routes[0].needs, {})
        with pytest.raises(Forbidden):
            limits.require(None, Caller("limited", "admin", **limited), router.routes[0].needs, {})


def test_each_operation_can_be_denied_and_closes_its_pages_and_nothing_else(locked):
    names = SimpleNamespace(portfolio="absent", job_id=UUID)
    operations = sorted(deniable(ROUTES))
    assert {name for route in GUARDED for name in route.operations or ()} == set(operations)
    for denied in (operations[::2], operations[1::2]):
        api = holder(locked, deny=denied)
        for route in GUARDED:
            closed = route.operations is None or bool(route.operations.intersection(denied))
            assert (ask(api, route, names).status_code == 403) == closed, route.path


def test_a_feed_that_may_not_delete_a_history_cannot_replace_it_either(locked, admin):
    portfolio = examples.small_portfolio(admin)
    feed = holder(locked, "write", deny=["delete_history", "define_portfolio", "import_claims"])
    refused(feed.delete(f"{portfolio}/history"), 403, "operation_denied")
    refused(feed.post(f"{portfolio}/imports?mode=replace", content=examples.HISTORY), 403, "operation_denied")
    feed.upload(portfolio, examples.HISTORY)

    visitor = signed_in(locked, feed)
    visitor.page(console(portfolio))
    read = visitor.drop(examples.HISTORY)
    for operation, fields in {
        "delete_history": {"portfolio": name_of(portfolio), "mode": "replace"},
        "import_claims": {"portfolio": name_of(portfolio), "table": "claims"},
        "define_portfolio": form(read, read.url.path) | {"portfolio": "new"},
    }.items():
        sent = visitor.post(read.url.path, data=fields)
        assert sent.status_code == 403 and operation in words(sent)


def test_a_key_makes_no_wider_key(locked):
    mine = {"portfolios": ["a", "b"], "deny": ["train"], "expires_at": "2099-01-01T12:00:00Z"}
    api = holder(locked, **mine)
    for name, wider in (
        *(("portfolios", value) for value in (None, ["a", "c"])),
        *(("deny", value) for value in ([], ["renew"])),
        *(("expires_at", value) for value in (None, "2099-01-01", "2099-01-01T12:00:00-01:00")),
    ):
        assert name in refused(make(api, **mine | {name: wider}), 403, "wider_key")
    assert mine.items() <= ok(make(api, **mine), 201).items()
    ok(make(api, "quote", portfolios=["b"], deny=["renew", "train"], expires_at="2098-01-01"), 201)


def test_limits_that_would_not_hold_are_refused(admin):
    assert "'delete_history'" in refused(make(admin, deny=["delete_histroy"]), 422, "unknown_operation")
    refused(make(admin, deny=["check_ready"]), 422, "unknown_operation")
    refused(make(admin, portfolios=[]), 422, "invalid_request")
    refused(make(admin, expires_at="2020-01-01"), 422, "invalid_expiry")
    assert "zone" in refused(make(admin, expires_at="2099-01-01T00:00:00"), 422)


@pytest.mark.both_databases
def test_a_key_and_its_session_end_when_it_expires(locked, own):
    end = dt.datetime.now(dt.timezone(dt.timedelta(hours=-5))) + dt.timedelta(seconds=3)
    visitor = signed_in(locked, api := holder(locked, expires_at=end.isoformat()))
    assert visitor.cookies
    quote = f"/v1/portfolios/{own.portfolio}/policies/A/bonus-malus"
    until(lambda: not api.get(quote).is_success, 10)
    assert dt.datetime.now(dt.UTC) >= end
    assert "expired" in refused(api.get(quote), 401, "invalid_key")
    assert visitor.get("/").url.path == "/console/sign-in"


def test_a_job_is_cancelled_only_by_a_role_at_least_that_of_its_sender(locked, admin, own):
    holders = [holder(locked, role) for role in limits.ROLES]
    for rank, sender in (*enumerate(holders), (2, admin)):
        job = ok(sender.post(f"/v1/portfolios/{own.portfolio}/renewals", json={"period": 2024}))["id"]
        for lower in holders[:rank]:
            refused(lower.post(f"/v1/jobs/{job}/cancel"), 403, "insufficient_role")
            refused(lower.post(f"/console/jobs/{job}/cancel"), 403, "insufficient_role")
        assert ok(admin.get(f"/v1/jobs/{job}", params={"wait": 60}))["status"] == "succeeded"
        ok(holders[rank].post(f"/v1/jobs/{job}/cancel"))


def test_the_command_makes_and_lists_a_limited_key(locked, own):
    def keys(*arguments):
        return harness.run(locked.folder, locked.database_url, "keys", *arguments)

    limited = ("--portfolio", own.portfolio, "--deny", "delete_history", "--expires-at", "2099-12-31")
    api = locked.api(keys("create", "--role", "write", "--name", "a/feed", *limited).stdout.strip())
    assert [each["name"] for each in everything(api, "/v1/portfolios")] == [own.portfolio]
    refused(api.delete(f"/v1/portfolios/{own.portfolio}/history"), 403, "operation_denied")
    shown = (
        f"active   a/feed  portfolios={own.portfolio}  expires_at=2099-12-31T23:59:59Z  deny=delete_history"
    )
    assert shown in keys("list").stdout


def test_a_key_that_is_denied_a_put_is_denied_its_patch(locked, own):
    api = holder(locked, deny=["define_portfolio", "store_period", "store_claim"])
    for path in ("", "/policies/A/periods/2023", "/policies/A/claims/C1"):
        refused(api.patch(f"/v1/portfolios/{own.portfolio}{path}", json={}), 403, "operation_denied")


def test_bills_are_read_with_quote_written_with_write_and_closed_by_deny(locked, own):
    routes = [x for x in GUARDED if {"Bills", "Events"} & {*(x.tags or ())} or x.name == "reinstate_policy"]
    reader, writer = (holder(locked, role, portfolios=[own.portfolio]) for role in ("quote", "write"))
    denied = holder(locked, deny=[route.name for route in routes])
    for route in routes:
        assert (ask(reader, route, own).status_code == 403) == ("POST" in route.methods), route.name
        assert ask(writer, route, own).status_code != 403, route.name
        refused(ask(denied, route, own), 403, "operation_denied")
    assert len(routes) >= 11
