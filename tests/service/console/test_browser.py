"""The console in headless Chromium."""

import re
import shutil
import uuid

import polars as pl
import pytest
from playwright.sync_api import expect, sync_playwright

from core.history.simulate import simulate
from tests.service import harness
from tests.service.console.pages import console
from tests.service.console.test_desk import due_in_march
from tests.service.harness import ok
from tests.shared import missing

KEY = "the-key-of-this-test"
LAPTOP = {"width": 1366, "height": 768}
# The first is the same engine without the windows and toolbars, which take most of the time.
BROWSERS = ["chromium-headless-shell", "chromium", "chromium-browser"]
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
# The name of what has the focus, if an outline shows that it has it.
_FOCUSED = """() => {
    const it = document.activeElement;
    const name = (it.labels?.[0] ?? it).textContent.trim();
    return getComputedStyle(it).outlineStyle !== "none" && (it.labels?.[0]?.firstChild.data?.trim() || name);
}"""
expect.set_options(timeout=120_000)


@pytest.fixture(scope="module")
def chromium():
    if (path := next(filter(None, map(shutil.which, BROWSERS)), None)) is None:
        missing("chromium is not on PATH, so the console was not tested in a browser")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=QUIET)
        yield browser.new_context(viewport=LAPTOP)  # one window: each costs a second to open
        browser.close()


@pytest.fixture
def page(chromium):
    """It notes what the browser complains of, and every address that it asks for."""
    chromium.clear_cookies()
    with chromium.new_page() as page:
        page.set_default_timeout(120_000)
        page.complaints, page.addresses = [], []
        page.on("console", lambda message: page.complaints.append(message.text))
        page.on("pageerror", lambda error: page.complaints.append(str(error)))
        page.on("request", lambda request: page.addresses.append(request.url))
        page.on("dialog", lambda dialog: dialog.accept())
        yield page


def reach(page, name):
    """Moves the focus with Tab alone, to the link, button or field that has this name."""
    page.wait_for_load_state()
    for _ in range(80):
        page.keyboard.press("Tab")
        if page.evaluate(_FOCUSED) == name:
            return
    pytest.fail(f"the keyboard does not reach {name!r}")


def press(page, name):
    reach(page, name)
    page.keyboard.press("Enter")


def drop(page, name, content):
    transfer = page.evaluate_handle(
        """([content, name]) => {
            const transfer = new DataTransfer();
            transfer.items.add(new File([content], name));
            return transfer;
        }""",
        [content, name],
    )
    page.dispatch_event(".drop", "drop", {"dataTransfer": transfer})
    arrive(page, name)


def arrive(page, heading):
    ended = page.locator("main:not(:has([data-progress]))")  # a job's page has its title while it runs, too
    expect(ended.get_by_role("heading", name=heading, exact=True)).to_be_visible()
    page.wait_for_load_state()
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth && image.alt)")
    unlabelled = """[...document.querySelectorAll("select, input:not([type=hidden])")]
        .filter((field) => !field.labels.length && !field.ariaLabel).map((field) => field.name)"""
    assert page.evaluate(unlabelled) == []
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.set_viewport_size(LAPTOP)


def assert_quiet(page, *own):
    """The browser has complained of nothing, and has asked for nothing from anywhere else."""
    assert page.complaints == []
    assert [address for address in page.addresses if not address.startswith((*own, "data:"))] == []


def test_a_dropped_file_leads_by_a_question_training_and_rules_to_a_referred_policy(server, api, page, book):
    name, policy = f"p{uuid.uuid4().hex[:10]}", "P00000007"
    claims = pl.when(policy_id=policy, period=2024).then(25).otherwise("claims")
    page.goto(server.address)
    drop(page, f"{name}.csv", book.head(4000).with_columns(xz=claims).drop("claims").write_csv())
    expect(page.get_by_role("group", name="A question")).to_contain_text("Which column counts the claims?")
    reach(page, "xz")
    page.keyboard.press("Space")
    press(page, "Import 4,000 rows")
    arrive(page, "Imported")
    press(page, "What the model allows for")
    reach(page, "Variance link")
    page.keyboard.type("Negative")
    press(page, "Train")
    arrive(page, "This model can be used")
    assert page.evaluate("document.querySelector('main').getBoundingClientRect().bottom") <= LAPTOP["height"]
    press(page, "Rules")
    arrive(page, "Design a variant")
    expect(page.locator("[aria-current]")).to_have_text(["Model", "Rules"])
    reach(page, "Look-back, in years")
    page.keyboard.type("3\n")
    arrive(page, "Rules on model 1")
    press(page, "Save as a variant")
    arrive(page, "Model 2 not active")
    press(page, "Activate")
    arrive(page, "Renew the book")
    press(page, "Renew")
    arrive(page, "Renewal")
    reach(page, "Show")
    page.keyboard.type("Referred")
    press(page, "Filter")
    expect(page.locator("tbody tr")).to_have_count(1)
    press(page, "Change")
    expect(page.locator("[aria-sort=descending]")).to_have_text("Change")
    press(page, policy)
    arrive(page, f"Policy {policy}")

    model = ok(api.get(f"/v1/portfolios/{name}/models/2"))
    assert (model["variance"], model["rules"]["lookback_years"]) == ("negative_binomial", 3)
    quote = api.coefficient(f"/v1/portfolios/{name}", policy)
    assert (quote["refer"], quote["model_version"]) == (True, 2)
    for text in (f"{quote['coefficient']:.4f}", "Refer:"):
        expect(page.get_by_role("region", name="Bill")).to_contain_text(text)
    assert_quiet(page, f"{server.address}/")


@pytest.fixture
def keyed(tmp_path):
    server = harness.serve(tmp_path, f"sqlite:///{tmp_path}/test.db", admin_key=KEY, path_prefix="/rating")
    yield server
    server.kill()


def test_a_file_becomes_an_explained_quote_by_keyboard_with_a_key_and_a_prefix(keyed, page, book, tmp_path):
    book.write_csv(file := tmp_path / "motor.csv")
    page.goto(home := f"{keyed.address}/rating/")
    arrive(page, "Sign in")
    page.get_by_label("API key").fill(KEY)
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
    arrive(page, "What matters most")
    press(page, "Observed and fitted")
    arrive(page, "Observed and fitted frequency")
    assert page.locator("figure img").count() == 3
    with page.expect_download() as download:
        press(page, "Report (HTML)")
    download.value.save_as(report := tmp_path / "report.html")
    press(page, "Quote a policy")
    arrive(page, "Policies")
    press(page, "Renew")
    arrive(page, "Renewal")
    press(page, "Policies")
    arrive(page, "Policies")
    press(page, "Next page")
    expect(page.get_by_role("navigation", name="Pages")).to_contain_text("26 to 50 of 2,000")
    policy = book.filter(claims=1)["policy_id"][0]
    page.get_by_label("Policy id").fill(policy)
    page.keyboard.press("Enter")
    arrive(page, f"Policy {policy}")

    with keyed.api(KEY) as api:
        quote = ok(api.post("/v1/portfolios/motor/quotes", json={"policy_id": policy}))
    expect(page.get_by_role("region", name="Quote")).to_contain_text(f"{quote['coefficient']:.4f}")
    for row in quote["next_renewal"]:
        expect(page.get_by_role("region", name="Next renewal")).to_contain_text(f"{row['coefficient']:.4f}")
    assert page.evaluate("document.cookie") == ""
    press(page, "Sign out")
    arrive(page, "Sign in")

    page.goto(report.as_uri())
    arrive(page, "motor, model 1")
    assert page.locator("figure img").count() >= 18
    assert_quiet(page, home, report.as_uri())


def test_a_dropped_file_shows_its_bad_rows_and_a_refusal_keeps_the_form(server, page):
    page.goto(server.address)
    content = "policy_id,year,claims,usage\nA,2023,0,a\nB,2023,-1,b\nC,2023,1,a\n" + "".join(
        f"D{i},2023,0,b\n" for i in range(20)
    )
    drop(page, "small.csv", content)
    page.get_by_label("Portfolio name").fill(typed := f"p{uuid.uuid4().hex[:10]}")
    page.get_by_label("Role of usage").select_option("period")
    press(page, "Import 23 rows")
    expect(page.get_by_role("alert")).to_contain_text("'year' and 'usage' both have the role")
    expect(page.get_by_label("Portfolio name")).to_have_value(typed)
    page.get_by_label("Role of usage").select_option("categorical")
    press(page, "Import 23 rows")
    arrive(page, "Nothing was imported")
    expect(page.locator("td.fault")).to_have_text("-1")
    press(page, "Import the good rows only")
    arrive(page, "Rows that were skipped")
    expect(page.get_by_role("region", name="Outcome")).to_contain_text("22")


def test_the_desk_and_a_correction_by_keyboard(server, api, page):
    portfolio = due_in_march(api)
    page.goto(f"{server.address}{console(portfolio)}/desk")
    press(page, "Record the offers")
    arrive(page, "Recorded renewals")
    press(page, "R")
    arrive(page, "The bill referred")
    reach(page, "Approve")
    page.keyboard.press("Space")
    reach(page, "Reason")
    page.keyboard.type("The date was checked\n")
    arrive(page, "The bill approved")
    press(page, "Accept the offer")
    arrive(page, "The bill accepted")
    press(page, "Back to the desk")
    arrive(page, "Desk")
    press(page, "Accept all the rest")
    arrive(page, "6 offers are accepted")

    ok(api.delete(f"{portfolio}/policies/C/claims/C1"))
    page.goto(f"{server.address}{console(portfolio)}/policy?id=C")
    press(page, "Correct the bills")
    reach(page, "Reason for the correction")
    page.keyboard.type("Withdrawn\n")
    arrive(page, "Correction of policy C")
    press(page, "Correct the bills")
    arrive(page, "Policy C")
    premium = ok(api.get(f"{portfolio}/policies/C/terms"))["items"][-1]["premium"]
    assert premium < 500
    expect(page.get_by_role("region", name="Bill")).to_contain_text(f"{premium:.2f}")
    press(page, "Statement for the customer")
    arrive(page, "Statement of claims history")
    assert len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) == 1
    assert_quiet(page, f"{server.address}/")


def test_a_tariff_is_overruled_and_a_scale_designed_and_reviewed_by_keyboard(server, api, page, load):
    api.train(portfolio := load(api, simulate(3000, seed=3, a=1.0)), exclude=["vehicle", "driver_age"])
    page.goto(f"{server.address}{console(portfolio)}/models/1?tab=tariff")
    (held := page.get_by_label("Hold at: region capital")).fill("0")
    held.press("Enter")
    expect(page.locator("td:has([aria-invalid]:focus) [role=alert]")).to_contain_text("“Hold at” is '0'")
    page.complaints.clear()  # of that refusal
    held.fill("1.25")
    held.press("Enter")
    arrive(page, "Model 2 not active")
    press(page, "Review")
    arrive(page, "Design a scale")
    reach(page, "Name of the scale")
    page.keyboard.type("ladder")
    page.keyboard.press("Tab")
    page.keyboard.type("Model 2")
    reach(page, "Most levels")
    page.keyboard.type("7\n")
    arrive(page, "Scale “ladder”")
    rows = page.get_by_role("region", name="Candidates").locator("tbody th")
    expect(rows).to_contain_text(["6 levels", "7 levels", "French"])
    press(page, "See what customers would pay")
    arrive(page, "Design a scale")
    press(page, "Run the review")
    arrive(page, "Review of model 3")
    expect(page.get_by_role("region", name="Held levels")).to_contain_text("1.250")
    press(page, "Schedule model 3 from 2025")
    arrive(page, "Schedule")
    press(page, "Cancel model 3 from 2025")
    expect(page.get_by_role("list", name="Schedule")).to_have_text("Every term Model 1 in force")
    assert_quiet(page, f"{server.address}/")
