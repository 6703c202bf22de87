"""The service behind a real nginx: with its default settings, and with the sample configuration."""

import re
import time
from pathlib import Path

import pytest

from tests.service import examples, harness
from tests.service.console.pages import Visitor, console, form, words
from tests.service.harness import Api, ok, refused
from tests.service.operations.tools import frozen, spare
from tests.service.postgres import free_port

KEY = "a-key-for-these-tests"
SAMPLE = Path(__file__).parents[3] / "deploy" / "nginx.conf"
MAIN = """daemon off; master_process off; pid pid; error_log stderr; events {}
http { access_log off; client_body_temp_path a; proxy_temp_path b; fastcgi_temp_path c; uwsgi_temp_path d;
       scgi_temp_path e; include site.conf; }"""
PLAIN = "server { listen 8080; location %s { proxy_pass http://127.0.0.1:8000%s; } }"


@pytest.fixture(scope="module")
def nginx(daemon):
    """Puts nginx in front of a server, with a site that is written for ports 8080 and 8000.

    `log` then links to that nginx's log.
    """

    def start(server, site):
        port = free_port()
        site = site.replace("127.0.0.1:8000", server.address.removeprefix("http://"))
        files = {"nginx.conf": MAIN, "site.conf": site.replace("listen 8080", f"listen 127.0.0.1:{port}")}
        arguments = "-p", ".", "-c", "nginx.conf", "-e", "stderr"
        start.log = Path(
            f"/proc/{daemon(port, 'nginx', *arguments, files=files, unprivileged=True).pid}/fd/2"
        )
        return f"http://127.0.0.1:{port}"

    return start


@pytest.fixture(scope="module")
def prefixed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prefixed")
    server = harness.serve(folder, f"sqlite:///{folder}/test.db", admin_key=KEY, path_prefix="/rating/")
    yield server
    server.kill()


@pytest.fixture(scope="module")
def front(nginx, prefixed):
    return nginx(prefixed, SAMPLE.read_text())


@pytest.fixture(scope="module")
def api(front):
    return Api(f"{front}/rating", KEY)


def test_a_service_with_no_key_refuses_what_nginx_passes_on(serve, nginx):
    server = serve()
    outside = Api(nginx(server, PLAIN % ("/", "")))
    for path in ("/v1/portfolios", "/v1/portfolios/motor/policies/A/bonus-malus", "/"):
        assert "proxy" in refused(outside.get(path), 403, "foreign_host")
    refused(outside.post("/v1/keys", json={"name": "mine", "role": "admin"}), 403)
    ok(outside.get("/readyz"))
    key = ok(server.api().post("/v1/keys", json={"name": "first", "role": "quote"}))["key"]
    ok(Api(outside.base_url, key).get("/v1/portfolios"))


def test_odd_ids_large_uploads_and_head_pass_the_sample(api, front):
    portfolio = examples.small_portfolio(api)
    rows = "".join(f"{number:060}/x,2023,0,1,private\n" for number in range(25_000))
    assert len(rows) > 2**20
    api.upload(portfolio, examples.HISTORY + rows)
    quote = api.get(path := f"{portfolio}/policies/{7:060}%2Fx/bonus-malus")
    assert ok(quote)["coefficient"] == pytest.approx(examples.CLAIM_FREE)
    head = api.head(path)
    assert (head.status_code, head.headers["content-length"]) == (200, str(len(quote.content)))
    recorded = api.post(f"{portfolio}/quotes", json={"policy_id": "A"})
    assert ok(api.get(front + recorded.headers["location"])) == ok(recorded)


def test_the_sample_logs_no_policy_id_when_the_service_is_down(serve, nginx):
    outside = Api(nginx(server := serve(), SAMPLE.read_text()))
    server.kill()
    for start, status in (("/rating", 502), ("", 404)):
        assert outside.get(f"{start}/v1/portfolios/motor/policies/ZX-4471").status_code == status
    assert "ZX-4471" not in nginx.log.resolve().read_text()


def test_the_tag_that_a_compressing_proxy_gives_is_taken_back(nginx, prefixed):
    site = SAMPLE.read_text().replace("listen 8080;", "listen 8080; gzip on; gzip_types application/json;")
    policy = f"{examples.small_portfolio(api := Api(f'{nginx(prefixed, site)}/rating', KEY))}/policies/A"
    tag = api.get(policy).headers["etag"]
    assert tag.startswith("W/")
    write = {"json": examples.period(3), "headers": {"If-Match": tag}}
    ok(api.put(f"{policy}/periods/2023", **write))
    refused(api.put(f"{policy}/periods/2023", **write), 412, "stale_etag")


def test_the_longest_wait_passes_the_sample(api, prefixed):
    portfolio = examples.small_portfolio(api)
    with frozen(spare(prefixed)):
        started = time.monotonic()
        job = ok(api.post(f"{portfolio}/renewals?wait=60", json={"period": 2024}), 202)
    assert job["status"] == "running" and time.monotonic() - started >= 60


def test_the_console_and_the_docs_stay_under_the_prefix(api, front):
    home = "/rating" + console(examples.small_portfolio(api))
    visitor = Visitor(front)
    asked = visitor.page(f"{home}/policy", id="B")
    assert asked.url.path == "/rating/console/sign-in"
    assert "unknown or revoked" in words(visitor.post(asked.url.path, data={"key": "wrong"}))
    policy = visitor.submit(asked.url.path, **form(asked, asked.url.path) | {"key": KEY})
    assert "Policy B" in words(policy)
    assert [cookie.path for cookie in visitor.cookies.jar] == ["/rating"]
    pages = [policy, visitor.submit(f"{home}/renewals", period=2024), visitor.page("/rating/", limit=1)]
    pages += [visitor.page(home + tail) for tail in ("", "/compare", "/policies", "/models/1")]
    pages += [visitor.get("/rating/console/portfolios/absent"), visitor.page("/rating/docs")]
    links = {
        link
        for page in pages
        for link in re.findall(r"""(?:href=|src=|action=|url: )["'](/[^"'?]*)""", page.text)
    }
    assert len(links) > 15 and [link for link in links if not link.startswith("/rating/")] == []
    for link in links:
        assert visitor.head(link).status_code != 404, link
    assert ok(api.get("/openapi.json"))["servers"] == [{"url": "/rating"}]
    assert visitor.submit("/rating/console/sign-out").url.path == "/rating/console/sign-in"


def test_a_proxy_may_strip_the_prefix_and_a_probe_leave_it_out(nginx, prefixed):
    front = nginx(prefixed, PLAIN % ("/rating/", "/"))
    ok(Api(front, KEY).get("/rating/v1/portfolios"))
    assert Visitor(front).page("/rating/").url.path == "/rating/console/sign-in"
    ok(prefixed.api().get("/readyz"))
