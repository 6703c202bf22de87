"""The pages show the API's numbers, for every kind of portfolio."""

import base64
import datetime as dt
import html
import re
import uuid
from types import SimpleNamespace
from xml.etree import ElementTree

import httpx
import polars as pl
import pytest
from pytest import approx

from core.history.simulate import DEFINITION
from core.rating.answers import BillingStep, PricedQuote, Quote
from service.console.charts.outcome_charts import waterfall
from service.console.wording import worded
from tests.core.training.simulated import amounts
from tests.service.console.pages import console, form, table, words
from tests.service.examples import CLAIM_FREE, HISTORY, ONE_CLAIM, small_portfolio
from tests.service.harness import ok


def drawn(response):
    """The texts in each chart of a page."""
    sources = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', response.text)
    return [
        [text.strip() for text in ElementTree.fromstring(base64.b64decode(s)).itertext()] for s in sources
    ]


def start(visitor, content, **changes):
    """Drops a file and confirms its roles. Returns the portfolio's path, and the page that follows."""
    read, name = visitor.drop(content), f"p{uuid.uuid4().hex[:10]}"
    fields = form(read, read.url.path) | {"portfolio": name} | changes
    return f"/v1/portfolios/{name}", visitor.submit(read.url.path, **fields)


def test_bad_rows_are_shown_with_their_errors_and_can_be_tried_again(api, visitor):
    content = HISTORY.replace("B,2023,1,1", "B,2023,1,-2").replace(",", ";")
    roles = {"role:policy": "policy_id", "role:exposure": "exposure"}
    portfolio, failed = start(visitor, content, **roles)
    ((row, message, *cells),) = table(failed, "Rows with errors")
    assert (row, cells) == ("3", ["-2", "B", "2023", "1", "private"]) and "-2" in message
    assert re.findall('class="fault">(.*?)<', failed.text) == ["-2"]
    assert "B;2023;1;-2" in visitor.page(f"{failed.url.path}/rejected").text
    assert ok(api.get(portfolio))["history"]["rows"] == 0

    upload = f"/console/uploads/{failed.url.params['upload']}"
    assert form(visitor.page(upload, portfolio=portfolio.rsplit("/")[-1]), upload).items() >= roles.items()
    assert "Rows 4" in words(visitor.submit(upload, **form(failed, upload)))
    assert visitor.get(upload).status_code == 410


def test_a_file_that_cannot_be_read_says_why(visitor):
    assert "PDF" in words(visitor.drop(b"%PDF-1.7\n"))
    read = visitor.drop("claims;usage\n0;Privé\n1;Sûr\n".encode("cp1252"))
    assert table(visitor.page(read.url.path, encoding="cp437"), "First rows")[0] == ["0", "PrivΘ"]


def test_a_new_file_never_slips_into_a_portfolio_of_the_same_name(api, visitor):
    portfolio = small_portfolio(api)
    name, more = portfolio.rsplit("/")[-1], HISTORY.replace("202", "201")
    read = visitor.drop(more)
    assert (
        visitor.post(read.url.path, data=form(read, read.url.path) | {"portfolio": name}).status_code == 409
    )
    read = visitor.drop(more, portfolio=name)
    visitor.submit(read.url.path, **form(read, read.url.path))
    assert ok(api.get(portfolio))["history"]["rows"] == 10

    read = visitor.drop("Policy,YEAR,paid\nB,2023,950\n", portfolio=name, table="claims")
    visitor.submit(read.url.path, **form(read, read.url.path))
    assert [claim["cost"] for claim in ok(api.get(f"{portfolio}/claims"))["items"]] == [950]

    read = visitor.drop("Policy,YEAR,net,gross\nB,2023,960,990\n", portfolio=name, table="claims")
    assert "no column 'paid' for the role Cost. Give another column that role" in words(read)
    read = visitor.drop("Policy,YEAR,amount\nB,2023,970\n", portfolio=name, table="claims")
    assert "no column 'paid' for the role Cost. 'amount' is proposed" in words(read)
    visitor.submit(read.url.path, **form(read, read.url.path))
    assert [claim["cost"] for claim in ok(api.get(f"{portfolio}/claims"))["items"]] == [970]


def test_a_loaded_model_has_its_table_and_explains_a_policy(api, visitor):
    home = console(small_portfolio(api))
    model = visitor.page(f"{home}/models/1")
    assert "no diagnostics" in words(model)
    assert "it was not checked here" in words(model)
    model = visitor.follow(model, "Bonus-malus table")
    assert table(model, "Bonus-malus table")[0][:3] == ["1", f"{CLAIM_FREE:.3f}", f"{ONE_CLAIM:.3f}"]
    assert "frequency of 0.1400" in words(visitor.page(f"{home}/models/1", **{"factor:usage": "business"}))
    policy = visitor.page(f"{home}/policy", id="B", base_premium=100)
    assert f"Coefficient {ONE_CLAIM:.4f}" in words(policy) and "Premium 199.50" in words(policy)
    assert table(policy, "History") == [["2023", "1", "1.000", "0.070", "0.075", "+0.995", "private"]]
    assert "has no policy 'Z'" in words(visitor.get(f"{home}/policy", params={"id": "Z"}))
    assert "The history starts in 2023" in words(visitor.page(f"{home}/policy", id="B", period=2000))


def test_the_form_trains_what_it_says_and_models_are_compared_and_rolled_back(api, visitor, load):
    portfolio = load(api)
    home = console(portfolio)
    assert "No model is active" in words(visitor.page(f"{home}/policy", id="P00000001"))
    first = api.train(portfolio)
    terms = {"term:region": "shrink", "term:vehicle": "exclude", "term:driver_age": "bands"}
    terms |= {"cuts:driver_age": "30 50"}
    page = visitor.submit(f"{home}/training-jobs", lowest=0.6, highest=2, until=2023, decay="true", **terms)
    model = ok(api.get(f"{portfolio}/models/2"))
    assert (model["bounds"], model["fit"]["last_period"]) == ([0.6, 2], 2023) and model["decay"]
    assert sorted(term["kind"] for term in model["terms"]) == ["bands", "shrunk"]
    link = ok(api.get(f"{portfolio}/models/2/diagnostics"))["tests"]["link"]["interval"]
    assert f"{model['e']:.3f} {link['low']:.3f} to {link['high']:.3f}" in words(page).replace("−", "-")
    assert first["active"] and "not active" in words(page)

    def job(action, **fields):
        shown = visitor.submit(f"{home}/{action}", **fields)
        assert drawn(shown), words(shown)
        return shown, ok(api.get(shown.url.path.replace("/console/", "/v1/")))["result"]

    shown, result = job("backtests", method=["tariff", "power"], scale="french", model=2)
    assert {row[0]: row[4] for row in table(shown, "Candidates")} == {
        each["name"]: f"{each['deviance']:,.1f}" for each in result["candidates"]
    }
    assert len(result["candidates"]) == 4
    shown, result = job("monitoring", version=2)
    assert [row[1] for row in table(shown, "Periods")] == [
        f"{each['actual']:,}" for each in result["periods"]
    ]
    shown, result = job("scale-analyses", scale="french")
    assert table(shown, "Claims")[0][4] == f"{result['comparison']['by_claims'][0]['fitted_coefficient']:.3f}"
    shown, result = job("impact", version=2)
    assert table(shown, "Largest rises")[0][0] == result["largest_increases"][0]["policy_id"]

    action = f"{home}/active-model"
    visitor.submit(action, **form(shown, action))
    assert ok(api.get(f"{portfolio}/active-model"))["version"] == 2
    compare = visitor.page(f"{home}/compare")
    assert "Roll back to model 1" in words(compare) and len(table(compare, "Results")) == 4
    visitor.submit(f"{action}/rollback", **form(compare, f"{action}/rollback"))
    assert ok(api.get(f"{portfolio}/active-model"))["version"] == 1
    renewed = visitor.submit(f"{home}/renewals")
    assert visitor.page(f"{renewed.url.path}/result").text.count("\n") == 2001


def test_a_chosen_model_shows_its_trials_its_costs_and_its_slower_diagnostics(api, visitor, load, book):
    portfolio = load(api, book.head(4000))
    home, claims = console(portfolio), book.head(4000).filter(claims=1).with_row_index("paid", 100)
    read = visitor.drop(
        claims["policy_id", "period", "paid"].write_csv(), portfolio=home.rsplit("/")[-1], table="claims"
    )
    visitor.submit(read.url.path, **form(read, read.url.path) | {"role:paid": "cost"})
    page = visitor.submit(f"{home}/training-jobs", auto="true", costs="true", estimator="pooled")
    page = visitor.follow(page, "Record")
    assert len(table(page, "Trials")) == len(ok(api.get(f"{portfolio}/models/1"))["selection"]["trials"])
    page = visitor.follow(visitor.submit(f"{home}/models/1/diagnostics"), "Tests")
    assert "Zero-inflated" in words(page) and "single index has a cosine" in words(page)
    quote = api.coefficient(portfolio, policy_id := claims["policy_id"][0])
    assert f"Cost coefficient {quote['cost_coefficient']:.4f}" in words(
        visitor.page(f"{home}/policy", id=policy_id)
    )
    assert api.get(f"{portfolio}/models/1/report", params={"format": "xlsx"}).is_success


def test_many_warnings_of_one_kind_are_folded_but_the_report_lists_them(api, visitor, load, book):
    rare = (pl.col("claims") == 0) & (pl.int_range(pl.len()) < 8)
    region = pl.when(rare).then(pl.format("rare{}", pl.int_range(pl.len()))).otherwise("region")
    portfolio = load(api, book.with_columns(region=region))
    count = sum(warning["code"] == "level_without_claims" for warning in api.train(portfolio)["warnings"])
    assert f"{count - 1} more like this" in words(
        visitor.page(f"{console(portfolio)}/models/1", tab="findings")
    )
    report = api.get(f"{portfolio}/models/1/report").text
    assert report.count("has no claim") == count and "more like this" not in report


def test_a_job_that_fails_says_why(api, visitor):
    portfolio, _ = start(visitor, "claims\n0\n0\n0\n", **{"role:claims": "claims"})
    page = visitor.submit(f"{console(portfolio)}/training-jobs")
    error = ok(api.get(page.url.path.replace("/console/", "/v1/")))["error"]
    assert f"Training failed {worded(error['detail'])}" in words(page)


@pytest.fixture(scope="module")
def untouched(api):
    """A portfolio for requests that are all refused."""
    return console(small_portfolio(api))


@pytest.mark.parametrize("value", ["x", "\x00", "-1", "1e999", "9" * 30])
def test_a_bad_field_is_refused_on_every_page(untouched, visitor, value):
    asked = [
        ("GET", "/policy?id=B", ["model_version", "period", "as_of", "base_premium", "scale"]),
        ("GET", "/policy", ["id"]),
        ("GET", "/models/1", ["factor:usage", "factor:other", "prior_frequency", "tab"]),
        ("GET", "/models/1/report", ["format"]),
        ("POST", "/training-jobs", ["variance", "highest", "as_of", "interaction", "decay"]),
        ("POST", "/active-model", ["version"]),
        ("POST", "/backtests", ["model", "scale", "method"]),
        ("POST", "/impact", ["version"]),
        ("POST", "/monitoring", ["version"]),
        ("POST", "/scale-analyses", ["scale", "model_version"]),
    ]
    for method, path, fields in asked:
        for field in set(fields) - (
            {"highest"} if value.isdigit() else {"period"} if value == "-1" else set()
        ):
            url = httpx.URL(untouched + path).copy_merge_params({field: value})
            assert 'role="alert"' in visitor.request(method, url).text, (path, field)


def dated(book):
    start = pl.date(pl.col("period"), 3, 1)
    changed = book.with_columns(start=start, end=start.dt.offset_by("1y") - dt.timedelta(days=1))
    return changed.drop("period", "exposure", "vehicle", "region"), {}


def own_tariff(book):
    changed = book.with_columns(tariff=pl.col("base_premium") / 3000).drop("region", "vehicle", "driver_age")
    return changed, {"role:tariff": "prior_frequency"}


def one_period(book):
    return book.filter(period=2023).select("claims"), {"role:claims": "claims"}


def no_hidden_risk(book):
    claims = (pl.int_range(pl.len()) % 7 == 0).cast(int)
    return book.with_columns(claims=claims).drop("region", "vehicle"), {}


def fleets(book):
    fleet = pl.col("policy_id").str.slice(0, 8)
    return book.with_columns(fleet=fleet).drop("vehicle", "driver_age"), {"role:fleet": "group"}


def claim_types(book):
    changed = book.with_columns(glass=pl.col("claims").shift(1, fill_value=0)).drop("vehicle", "driver_age")
    return changed, {"role:glass": "claims"}


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        (dated, {"as_of": "2024-06-30", "until": "2023-12-31"}),
        (own_tariff, {"variance": "kernel"}),
        (one_period, {}),
        (no_hidden_risk, {}),
        (fleets, {"groups": "true"}),
        (claim_types, {"claim_types": "true"}),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_every_kind_of_portfolio_has_its_pages(api, visitor, book, shape, options):
    rows, roles = shape(book)
    portfolio, imported = start(visitor, rows.write_csv(), **roles)
    home = console(portfolio)
    model = visitor.submit(f"{home}/training-jobs", **form(imported, f"{home}/training-jobs") | options)
    tabs = visitor.tabs(model.url.path)
    least = 4 if shape is one_period else 6  # it has no factor, so nothing is drawn along the tariff
    assert sum(len(drawn(tab)) for tab in tabs.values()) >= least, words(model)
    assert ("adds little" in words(model)) == (shape is no_hidden_risk), words(model)
    policy_id = table(visitor.page(f"{home}/policies"), "Policies")[0][0]
    quote = ok(api.post(f"{portfolio}/quotes", json={"policy_id": policy_id}))
    policy = visitor.page(f"{home}/policy", id=policy_id)
    assert f"Coefficient {quote['coefficient']:.4f}" in words(policy)
    chart = waterfall(PricedQuote.model_validate(quote, extra="ignore"))
    *_, last, _ = bars = chart.series[0].base
    changes = [each.y[len(bars) - 2] for each in chart.series[1:]]
    assert last + sum(filter(None, changes)) == approx(quote["coefficient"])
    pages = [*tabs.values(), policy, visitor.page(home), visitor.page(f"{home}/compare")]
    pages += [visitor.submit(f"{home}/{action}", version=1) for action in ("monitoring", "scale-analyses")]
    assert all(drawn(page) for page in pages[-2:]), words(pages[-1])
    for page in pages:
        assert not re.search(
            r"\b(None(?! \w)|nan|inf)\b", words(re.sub("<option.*?</option>", "", page.text))
        )
    assert api.get(f"{portfolio}/models/1/report", params={"format": "xlsx"}).is_success


def test_users_text_stays_text(api, visitor, book):
    name, level, factor, policy_id = '<b>é "#?%', "<b>$x$ 日本", "<b>\"zone'", "../<b>&é"
    rows = book.with_columns(
        pl.col("region").replace({"town": level, "city": "", "capital": "a\x01b"}).alias(factor),
        pl.col("policy_id").replace({"P00000001": policy_id}),
    ).select(*DEFINITION.columns.model_dump(exclude_none=True).values(), factor)
    read = visitor.drop(rows.write_csv(), file_name="<b>.csv")
    imported = visitor.submit(read.url.path, **form(read, read.url.path) | {"portfolio": name})
    home = re.search(r'href="(/console/portfolios/[^"/]*)"', imported.text)[1]
    visitor.submit(f"{home}/training-jobs")
    model, fit = (visitor.page(f"{home}/models/1", tab=tab) for tab in ("tariff", "fit"))
    policy = visitor.page(f"{home}/policy", id=policy_id)
    others = [visitor.page(path) for path in ("/", home, f"{home}/policies", f"{home}/models/1/report")]
    renewed = visitor.submit(f"{home}/renewals")
    assert words(visitor.follow(renewed, re.escape(html.escape(policy_id)))).startswith(words(policy)[:300])
    for page in (read, imported, model, fit, policy, renewed, *others):
        assert "<b>" not in page.text and "<b>" in words(page)
    assert f"Policy {policy_id}" in words(policy) and name in words(policy)
    for page in (model, fit):
        assert any({level, factor, "(empty)"} <= set(texts) for texts in drawn(page))


def test_a_waterfall_ends_at_the_bound_and_joins_old_periods():
    history = [SimpleNamespace(period=2000 + year, contribution=0.25) for year in range(20)]
    rules = [BillingStep("credibility", 6.0), BillingStep("bounds", 3.5)]
    chart = waterfall(Quote.model_construct(history=history, coefficient=3.5, steps=rules))
    ends, rises, falls = chart.series
    assert (chart.x[1], rises.y[1]) == ("9 earlier", 2.25)
    assert (chart.x[-2], falls.base[-2], falls.y[-2], ends.y[-1]) == ("Bound", 6, -2.5, 3.5)


def test_the_forms_train_and_backtest_amounts(api, visitor):
    columns = {
        "policy_id": "policy",
        "period": "year",
        "exposure": "payroll",
        "claims": "claims",
        "amount": "amount",
    }
    rows = amounts(40)[0].with_columns(large=pl.col("payroll") > 1e6)
    api.upload(portfolio := api.define(columns, {"large": "categorical"}, exposure_kind="volume"), rows)
    home = console(portfolio)
    assert "The amount that they cost" in words(visitor.page(home))
    assert "Excess load" in words(visitor.submit(f"{home}/training-jobs", target="amount", cap=9000))
    assert "Rate" in drawn(visitor.page(f"{home}/models/1", tab="fit"))[0]
    shown = visitor.submit(f"{home}/backtests", method=["tariff", "amounts"], model=1)
    assert len(table(shown, "Candidates")) == 3
    assert "Squared error" in words(shown)


def test_a_book_of_payroll_with_no_factor_shows_only_what_holds_for_it(api, visitor):
    columns = {"policy_id": "policy", "period": "year", "exposure": "payroll", "amount": "amount"}
    rows = amounts(40)[0]
    portfolio = api.define(columns, exposure_kind="volume")
    job = api.succeeded(api.post(f"{portfolio}/imports", content=rows.write_csv()))
    for page in (f"/console/jobs/{job['id']}", console(portfolio)):
        assert "Exposure" in (shown := words(visitor.page(page))) and "Claims 0" not in shown
    api.train(portfolio)
    impact = api.succeeded(api.post(f"{portfolio}/models/1/impact", json={"against": 1}))
    shown = words(visitor.page(f"/console/jobs/{impact['id']}"))
    assert "Expected amount" in shown and "expected claims" not in shown.lower()
    home, last = console(portfolio), rows.sort("year").row(-1, named=True)
    risk = words(visitor.page(f"{home}/models/1", tab="risk"))
    assert "Credibility over the years" in risk
    assert "Variance of the hidden risk" not in risk
    assert "R² against" not in risk
    assert "held at 0.75 or above" in words(visitor.submit(f"{home}/models/1/rule-trials", lowest=0.75))

    assert "Volume observed Amount counted Prior rate" in words(visitor.page(f"{home}/policies"))
    page = visitor.page(f"{home}/policy", id=last["policy"])
    assert "french" not in words(page)
    ((_, shown, _),) = table(page, "Next renewal")
    before = api.coefficient(portfolio, last["policy"])["coefficient"]
    year = {"exposure": last["payroll"], "claims": 0, "amount": 0}
    ok(api.put(f"{portfolio}/policies/{last['policy']}/periods/{last['year'] + 1}", json=year))
    assert (
        before > float(shown) == approx(api.coefficient(portfolio, last["policy"])["coefficient"], abs=1e-4)
    )
