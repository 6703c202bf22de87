"""Who may see which page, the cookie, and forms from other sites."""

import re

import pytest
import sqlalchemy as sa

from service.app import ROUTES
from service.console import site
from service.console.routing import COOKIE, Page, page_router
from service.store.database import Database
from service.store.schema import now, sessions
from service.usecases.access.limits import ROLES
from service.usecases.access.sessions import LIFETIME
from tests.service import harness
from tests.service.console.pages import Visitor, console, words
from tests.service.examples import small_portfolio
from tests.service.harness import ok

ADMIN = "the-key-of-this-test"
PAGES = [route for route in site.routes if isinstance(route, Page)]
UUID = "6f1c0a52-8d0e-4b57-9a43-2f6d1e7c9b10"


def signed_in(server, key):
    visitor = Visitor(server.address)
    visitor.submit("/console/sign-in", key=key)
    return visitor


def ask(visitor, page, **options):
    path = page.path.format(
        portfolio="none", version=1, job_id=UUID, upload_id=UUID, quote_id=UUID, name="console.js"
    )
    return visitor.request(next(iter(page.methods)), path, follow_redirects=False, **options)


def test_only_signing_in_and_out_and_the_assets_need_no_role():
    assert {page.path for page in PAGES if page.role is None} == {
        "/console/sign-in",
        "/console/sign-out",
        "/console/assets/{name}",
    }


def test_a_page_cannot_be_declared_without_a_role():
    with pytest.raises(TypeError, match="/console/open needs one of"):
        page_router().get("/console/open")(lambda: None)


def test_each_action_needs_the_role_of_its_route_in_the_api():
    api = {route.name: route.role for route in ROUTES if not isinstance(route, Page)}
    for page in PAGES:
        if page.role and "POST" in page.methods:
            operations = page.operations or {"import_periods"}  # an import checks its own, by the file
            assert page.role == max((api[name] for name in operations), key=ROLES.index), page.path


@pytest.mark.both_databases
def test_a_session_has_the_role_of_its_key_and_ends_with_it(launch, database_url):
    server = launch(admin_key=ADMIN)
    api, stranger = server.api(ADMIN), Visitor(server.address)
    keys = {role: ok(api.post("/v1/keys", json={"name": role, "role": role})) for role in ROLES}
    visitors = {role: signed_in(server, key["key"]) for role, key in keys.items()}
    for page in (page for page in PAGES if page.role):
        assert ask(stranger, page).headers["location"].startswith("/console/sign-in"), page.path
        assert ask(stranger, page, headers={"Accept": "*/*"}).status_code == 401
        for role, visitor in visitors.items():
            refused = ask(visitor, page).status_code == 403
            assert refused == (ROLES.index(role) < ROLES.index(page.role)), (page.path, role)

    portfolio = console(small_portfolio(api))
    assert "Train" not in words(visitors["write"].page(portfolio))
    assert "Train" in words(visitors["admin"].page(portfolio))
    assert "Add a file" not in words(visitors["quote"].page(portfolio))
    assert visitors["admin"].get("/v1/portfolios").status_code == 401

    asked = stranger.page(f"{portfolio}/policy", id="B")
    assert "unknown or revoked" in words(stranger.post("/console/sign-in", data={"key": "wrong"}))
    assert "Policy B" in words(stranger.submit("/console/sign-in", key=ADMIN, then=asked.url.params["then"]))
    for then in ("//localhost/", "/\\localhost", "http://localhost/console/"):
        signed = stranger.post("/console/sign-in", data={"key": ADMIN, "then": then}, follow_redirects=False)
        assert signed.headers["location"] == "/"
    cookie = signed.headers["set-cookie"]
    assert re.search("HttpOnly.*SameSite=lax", cookie) and ADMIN not in cookie and "Secure" not in cookie
    behind_tls = stranger.post(
        "/console/sign-in",
        data={"key": ADMIN},
        headers={"X-Forwarded-Proto": "https"},
        follow_redirects=False,
    )
    assert "Secure" in behind_tls.headers["set-cookie"]

    ok(api.delete(f"/v1/keys/{keys['quote']['id']}"))
    assert visitors["quote"].get(portfolio).url.path == "/console/sign-in"
    token = visitors["write"].cookies[COOKIE]
    visitors["write"].submit("/console/sign-out")
    visitors["write"].cookies.set(COOKIE, token)
    assert visitors["write"].get(portfolio).url.path == "/console/sign-in"

    database = Database(database_url, 10)
    with database.write() as connection:
        stored = repr(connection.execute(sa.select(sessions)).all())
        connection.execute(sessions.update().values(created_at=now() - LIFETIME))
    database.close()
    for secret in (ADMIN, keys["admin"]["key"], visitors["admin"].cookies[COOKIE]):
        assert secret not in stored + server.log and secret.encode().hex() not in stored
    assert visitors["admin"].get(portfolio).url.path == "/console/sign-in"


@pytest.mark.parametrize(
    "headers",
    [{"Origin": "http://localhost:1"}, {"Origin": "null"}, {"Sec-Fetch-Site": "same-site"}, {}],
    ids=["another port", "a hidden origin", "a sibling site", "no word of its origin"],
)
def test_no_form_is_taken_from_another_site(keyed, headers):
    visitor = signed_in(keyed, ADMIN)
    if headers.keys() != {"Sec-Fetch-Site"}:
        del visitor.headers["Origin"]
    for page in (page for page in PAGES if "POST" in page.methods):
        response = ask(visitor, page, headers=headers)
        assert response.status_code == 403 and "did not come from the console" in response.text, page.path


@pytest.fixture(scope="module")
def keyed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keyed")
    server = harness.serve(folder, f"sqlite:///{folder}/test.db", admin_key=ADMIN)
    yield server
    server.kill()


def test_a_dropped_file_can_be_read_and_imported_only_with_the_key_that_dropped_it(keyed):
    api = keyed.api(ADMIN)
    keys = [
        ok(api.post("/v1/keys", json={"name": "feed", "role": "write", "portfolios": [name]}))
        for name in ("mine", "theirs")
    ]
    owner, other = (signed_in(keyed, key["key"]) for key in keys)
    path = owner.drop(b"policy,year,claims\nSECRET,2024,1\n", portfolio="mine").url.path
    roles = {"role:policy": "policy_id", "role:year": "period", "role:claims": "claims"}
    for response in (other.get(path), other.post(path, data={"portfolio": "theirs", **roles})):
        assert response.status_code == 410 and "SECRET" not in response.text
    assert api.get("/v1/portfolios/theirs").status_code == 404
    assert "SECRET" in words(signed_in(keyed, keys[0]["key"]).page(path))


def test_an_open_console_answers_this_machine_only(visitor):
    assert visitor.get("/", headers={"Host": "example.org"}).status_code == 403
    assert visitor.post("/console/uploads", headers={"Origin": "http://localhost:1"}).status_code == 403
    assert visitor.get("/console/sign-in").url.path == "/"
    assert "frame-ancestors 'none'" in visitor.page("/").headers["content-security-policy"]
