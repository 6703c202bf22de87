"""Rules in the console: designing a variant, a policy's bill, and the report and workbook that state them."""

from pytest import approx

from tests.promises import books
from tests.service.api.billing.test_scale_kinds import BELGIAN
from tests.service.billing import MODEL, credibility, dated, numbered, store_term, store_years, variant
from tests.service.console.pages import console, form, table, words
from tests.service.console.test_exports import Reader, workbook
from tests.service.harness import ok


def test_rules_are_tried_changed_and_saved_as_a_variant(api, visitor, load):
    api.train(portfolio := load(api))
    action = f"{console(portfolio)}/models/1/rule-trials"
    blank = form(visitor.page(f"{console(portfolio)}/models/1", tab="rules"), action)
    typed = {"lookback_years": "3", "largest_fall": "7", "largest_rise": "25", "highest": "2"}
    page = visitor.submit(action, **blank | typed)
    result = ok(api.get(page.url.path.replace("/console/", "/v1/")))["result"]
    assert f"{result['accuracy']['gain']:.2%}" in words(page)
    rules = [row[0] for row in table(page, "Steps")]
    assert rules == ["No rules", "Look-back and cut-off", "Limits on the change", "Bounds"]
    assert table(page, "Percentiles")[-1][-1] == "+25.0%"
    assert form(page, action) == blank | typed

    page = visitor.submit(action, **form(page, action), balance="true")
    assert "Income +0.0%" in words(page)
    assert len(ok(api.get(f"{portfolio}/models"))["items"]) == 1
    saved = visitor.submit(f"{page.url.path}/variants")
    made = ok(api.get(f"{portfolio}/models/2"))
    assert (made["rules"]["change_limits"], made["rules"]["lookback_years"]) == ([-0.07, 0.25], 3)
    assert (made["bounds"][1], made["active"]) == (2, False)
    rules = visitor.follow(saved, "Rules")
    assert form(rules, action.replace("/1/", "/2/")) == blank | typed | {"balance": "true"}

    visitor.submit(f"{console(portfolio)}/active-model", version=2, **{"from": 2900})
    assert "from 2900" in table(visitor.page(console(portfolio)), "Models")[0][1]
    refusal = visitor.post(action, data=typed | {"scale": "french"})
    assert (refusal.status_code, "A scale alone decides" in words(refusal)) == (422, True)


def test_the_training_form_says_which_claims_count(api, visitor):
    portfolio = api.define(**books.DEFINITIONS["motor"])
    api.upload(portfolio, books.history_file("motor"))
    api.succeeded(api.post(f"{portfolio}/claim-imports", content=books.claims_file("motor").read_bytes()))
    action = f"{console(portfolio)}/training-jobs"
    blank = form(visitor.page(console(portfolio)), action)
    typed = {"minimum_fault": "0.5", "exclude_types": "glass, wind screen"}
    assert typed.keys() < blank.keys()
    rules = visitor.follow(visitor.submit(action, **blank | typed), "Rules")
    assert "its type is glass or wind screen" in words(rules)
    counted = ok(api.get(f"{portfolio}/models/1"))["counted"]
    assert (counted["minimum_fault"], counted["minimum_cost"]) == (0.5, None)


def test_a_policys_page_shows_its_steps_and_its_outlook(api, visitor):
    portfolio = numbered(api, rules={"balance": 1.05, "change_limits": [-0.1, 0.25]}, bounds=[0.5, 2])
    body = {"claims": 3, "factors": {"car": "family"}, "billed_coefficient": 1.8}
    ok(api.put(f"{portfolio}/policies/A/periods/2019", json=body))
    page = visitor.page(f"{console(portfolio)}/policy", id="A", base_premium=500)
    assert table(page, "Steps") == [
        ["Credibility", "5.2024", ""],
        ["Balance", "5.4625", "+5.0%"],
        ["Limits on the change", "2.2500", "−58.8%"],
        ["Bounds", "2.0000", "−11.1%"],
    ]
    assert table(page, "Outlook")[0] == ["2020", "2.0000", "2.0000"]


def test_a_policys_page_shows_its_path_and_the_model_its_scale(api, visitor):
    portfolio = numbered(api, rules={"scale": BELGIAN})
    store_years(api, portfolio, "A", [0, 2])
    page = visitor.page(f"{console(portfolio)}/policy", id="A", base_premium=100)
    assert [row[:4] for row in table(page, "Path")] == [
        ["2019", "11", "10", "0.81"],
        ["2020", "10", "19", "1.30"],
    ]
    assert "The claim adds 167.00" in words(page)  # levels 22 to 18 cost 7.53, and 19 to 15 cost 5.86

    report = api.get(f"{portfolio}/models/1/report")
    assert table(report, "Scale")[10][:5] == ["10", "0.81", "9", "14", "19"]
    action = f"{console(portfolio)}/models/1/rule-trials"
    tried = visitor.submit(
        action, **form(visitor.page(f"{console(portfolio)}/models/1", tab="rules"), action)
    )
    assert table(tried, "Steps")[-1][:2] == ["Scale", "1.300"]


def test_the_workbook_reproduces_a_bill_under_rules(api, load, book):
    api.train(portfolio := load(api))
    rules = {"lookback_years": 2, "balance": True, "change_limits": [-0.05, 0.25]}
    version = variant(api, portfolio, rules=rules)["version"]
    reader = Reader(workbook(api, portfolio, version))
    stated = reader.model
    for policy_id in book["policy_id"].unique(maintain_order=True)[:40]:
        periods, billed = ok(api.get(f"{portfolio}/policies/{policy_id}"))["periods"], stated["balance"]
        for row in [*periods[1:], periods[-1] | {"period": periods[-1]["period"] + 1}]:
            window = [
                each for each in periods if 0 < row["period"] - each["period"] <= stated["lookback_years"]
            ]
            free = stated["balance"] * reader.coefficient(window, row["factors"])
            billed = min(
                max(free, billed * (1 + stated["lowest change"])), billed * (1 + stated["highest change"])
            )
        assert billed == approx(api.coefficient(portfolio, policy_id, model_version=version)["coefficient"])


def test_the_workbook_has_what_a_scale_bills_by(api):
    portfolio = numbered(api, rules={"scale": BELGIAN}, counted={"exclude_types": ["glass"]})
    store_years(api, portfolio, "A", [0, 2, 0, 7])
    sheets = Reader(workbook(api, portfolio, 1)).sheets
    levels, level = {row[0]: row for row in sheets["Scale"][1:]}, dict(sheets["Model"])["scale start"]
    for claims in (0, 2, 0, 7):
        moves = levels[level][2:]
        level = moves[min(claims, len(moves) - 1)]
    assert levels[level][1] == api.coefficient(portfolio, "A")["coefficient"]
    assert any("glass" in line for (line,) in sheets["Method"])

    ok(
        api.post(
            f"{portfolio}/models", json=MODEL | {"rules": {"scale": {"kind": "french", "professional": True}}}
        )
    )
    method = " ".join(line for (line,) in Reader(workbook(api, portfolio, 2)).sheets["Method"])
    assert all(multiplier in method for multiplier in ("0.93", "1.20", "1.10"))


def test_expiry_and_forgiveness_stay_in_the_form_and_are_named_wherever_they_act(api, visitor):
    portfolio = numbered(api, rules={"expires_after_months": 0, "forgive_after_years": 2})
    store_years(api, portfolio, "A", [1], first=2015)
    store_years(api, portfolio, "A", [0, 0, 1])
    action = f"{console(portfolio)}/models/1/rule-trials"
    filled = form(visitor.page(f"{console(portfolio)}/models/1", tab="rules"), action)
    assert (filled["expires_after_months"], filled["forgive_after_years"]) == ("0", "2")
    (_, (rule, mean, *_)) = table(visitor.submit(action, **filled), "Steps")
    assert (rule, mean) == ("Expiry, forgiveness", f"{credibility(0, 3):.3f}")
    page = visitor.page(f"{console(portfolio)}/policy", id="A")
    assert [row[-1] for row in table(page, "Claims left out")] == ["expired", "forgiven"]
    stated = Reader(workbook(api, portfolio, 1)).model
    assert (stated["expires_after_months"], stated["forgive_after_years"]) == (0, 2)


def test_a_policys_page_shows_the_bill_that_a_day_inside_its_term_keeps(api, visitor):
    portfolio = dated(api, "2024-06-30")
    store_term(api, portfolio, "A", "2024-01-01", "2024-12-31", billed_coefficient=0.8)
    page = visitor.page(f"{console(portfolio)}/policy", id="A", period="2024-07-01")
    assert table(page, "Steps")[-1][:2] == ["As billed", "0.8000"]


def test_a_policys_losses_are_priced_for_a_typed_cover_and_its_statement_lists_its_claims(api, visitor):
    portfolio = api.define(**books.DEFINITIONS["motor"])
    api.upload(portfolio, books.history_file("motor"))
    api.succeeded(api.post(f"{portfolio}/claim-imports", content=books.claims_file("motor").read_bytes()))
    api.train(portfolio, losses=True)
    policy, cover = (
        ok(api.get(f"{portfolio}/claims"))["items"][0]["policy_id"],
        {"deductible": 300, "limit": 5000},
    )
    losses = ok(api.get(f"{portfolio}/policies/{policy}/losses", params=cover))
    page = visitor.page(address := f"{console(portfolio)}/policy", id=policy, **cover)
    assert f"Chance of no loss {losses['probability_of_no_loss']:.1%}" in words(page)
    assert f"99.5% quantile {losses['quantiles']['0.995']:,.0f}" in words(page)
    assert "For a year, with a limit of 5,000 an accident" in words(page)
    assert "“Limit” is '0'" in words(visitor.page(address, id=policy, limit=0))
    claims = ok(api.get(f"{portfolio}/policies/{policy}/statement", params={"years": 50}))["claims"]
    stated = table(visitor.page(f"{address}/statement", id=policy, years=50), "Claims")
    assert [row[-1] for row in stated] == [f"{each['cost']:,.2f}" for each in claims] != []


def test_a_trial_saves_what_its_form_shows_and_says_once_it_is_saved(api, visitor):
    store_years(api, portfolio := numbered(api), "A", [0, 1])
    action = f"{console(portfolio)}/models/1/rule-trials"
    page = visitor.submit(action, largest_rise=25)
    save, fields = f"{page.url.path}/variants", form(page, action)
    assert f'formaction="{save}"' in page.text
    visitor.submit(save, **fields | {"largest_rise": "15"})
    assert ok(api.get(f"{portfolio}/models/2"))["rules"]["change_limits"] == [None, 0.15]
    assert "Nothing is saved yet" in words(page)
    assert "Other rules have since been saved as model 2" in words(visitor.page(page.url.path))
    visitor.submit(save, **fields)
    assert "These rules are saved as model 3" in words(visitor.page(page.url.path))


def test_a_policys_page_dates_each_renewal_and_says_why_the_outlook_differs(api, visitor):
    store_term(api, portfolio := dated(api, "2024-06-30"), "A", "2024-01-01", "2024-12-31")
    shown = words(visitor.page(f"{console(portfolio)}/policy", id="A"))
    assert "The renewal after, on 2026-01-01" in shown
    lived, so_far = credibility(0, 1), api.coefficient(portfolio, "A")["coefficient"]
    assert f"has {lived:.4f} for 2025-01-01, where the time lived by 2024-06-30 gives {so_far:.4f}" in shown
