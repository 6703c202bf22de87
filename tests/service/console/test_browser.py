"""The console in headless Chromium."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.service import harness
from tests.service.harness import ok
from tests.shared import missing

KEY = "the-key-of-this-test"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
expect.set_options(timeout=120_000)


@pytest.fixture(scope="module")
def chromium():
    if (path := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        missing("chromium is not on PATH, so the console was not tested in a browser")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=QUIET)
        yield browser
        browser.close()


@pytest.fixture
def page(chromium):
    """It notes what the browser complains of, and every address that it asks for."""
    with chromium.new_context() as context:
        page = context.new_page()
        page.set_default_timeout(120_000)
        page.complaints, page.addresses = [], []
        page.on("console", lambda message: page.complaints.append(message.text))
        page.on("pageerror", lambda error: page.complaints.append(str(error)))
        page.on("request", lambda request: page.addresses.append(request.url))
        page.on("dialog", lambda dialog: dialog.accept())
        yield page


@pytest.fixture
def start(tmp_path):
    started = []

    def serve(**settings):
        started.append(harness.serve(tmp_path, f"sqlite:///{tmp_path}/test.db", **settings))
        return started[-1]

    yield serve
    for process in started:
        process.kill()


def press(page, name):
    """Reaches a link or a button with Tab alone, and presses Enter."""
    page.wait_for_load_state()
    for _ in range(80):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.textContent.trim()") == name:
            return page.keyboard.press("Enter")
    pytest.fail(f"the keyboard does not reach {name!r}")


def arrive(page, heading):
    expect(page.get_by_role("heading", name=heading, exact=True)).to_be_visible()
    page.wait_for_load_state()
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth && image.alt)")
    unlabelled = """[...document.querySelectorAll("select, input:not([type=hidden])")]
        .filter((field) => !field.labels.length && !field.ariaLabel).map((field) => field.name)"""
    assert page.evaluate(unlabelled) == []
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.set_viewport_size({"width": 1280, "height": 800})


@pytest.mark.parametrize("key", [None, KEY], ids=["open", "with a key"])
def test_a_file_becomes_an_explained_quote_by_keyboard(start, page, book, tmp_path, key):
    server = start(**({"admin_key": key} if key else {}))
    book.write_csv(file := tmp_path / "motor.csv")
    page.goto(server.address)
    if key:
        arrive(page, "Sign in")
        page.get_by_label("API key").fill(key)
        page.keyboard.press("Enter")
    arrive(page, "Portfolios")
    with page.expect_file_chooser() as chooser:
        page.locator("input[type=file]").press("Space")
    chooser.value.set_files(file)
    arrive(page, "motor.csv")
    expect(page.get_by_label("Role of driver_age")).to_have_value("numeric")
    press(page, f"Import {book.height:,} rows")
    arrive(page, "Imported")
    press(page, "Train")
    arrive(page, "Findings")
    assert page.locator("figure img").count() >= 15
    with page.expect_download() as download:
        press(page, "Report (HTML)")
    download.value.save_as(report := tmp_path / "report.html")
    press(page, "Quote a policy")
    arrive(page, "Policies")
    policy = book.filter(claims=1)["policy_id"][0]
    page.get_by_label("Policy id").fill(policy)
    page.keyboard.press("Enter")
    arrive(page, f"Policy {policy}")

    with server.api(key) as api:
        quote = ok(api.post("/v1/portfolios/motor/quotes", json={"policy_id": policy}))
    expect(page.get_by_role("region", name="Quote")).to_contain_text(f"{quote['coefficient']:.4f}")
    for row in quote["next_renewal"]:
        expect(page.get_by_role("region", name="Next renewal")).to_contain_text(f"{row['coefficient']:.4f}")
    assert page.evaluate("document.cookie") == ""
    if key:
        press(page, "Sign out")
        arrive(page, "Sign in")

    page.goto(report.as_uri())
    arrive(page, "motor, model 1")
    assert page.complaints == []
    own = (f"{server.address}/", "data:", report.as_uri())
    assert [address for address in page.addresses if not address.startswith(own)] == []


def test_a_dropped_file_shows_its_bad_rows_and_a_refusal_keeps_the_form(start, page):
    page.goto(start().address)
    content = "policy_id,year,claims,usage\nA,2023,0,a\nB,2023,-1,b\nC,2023,1,a\n" + "".join(
        f"D{i},2023,0,b\n" for i in range(20)
    )
    dropped = page.evaluate_handle(
        """(content) => {
            const transfer = new DataTransfer();
            transfer.items.add(new File([content], "small.csv"));
            return transfer;
        }""",
        content,
    )
    page.dispatch_event(".drop", "drop", {"dataTransfer": dropped})
    arrive(page, "small.csv")
    page.get_by_label("Portfolio name").fill("typed")
    page.get_by_label("Role of usage").select_option("period")
    press(page, "Import 23 rows")
    expect(page.get_by_role("alert")).to_contain_text("'year' and 'usage' both have the role")
    expect(page.get_by_label("Portfolio name")).to_have_value("typed")
    page.get_by_label("Role of usage").select_option("categorical")
    press(page, "Import 23 rows")
    arrive(page, "Nothing was imported")
    expect(page.locator("td.fault")).to_have_text("-1")
    press(page, "Import the good rows only")
    arrive(page, "Rows that were skipped")
    expect(page.get_by_role("region", name="Outcome")).to_contain_text("22")
