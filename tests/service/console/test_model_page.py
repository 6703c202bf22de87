"""What a model's page says first, its observed and fitted frequencies, and `auto` in a comparison."""

import re

import pytest

from core.errors import Notice, referral
from service.console.reports.verdict import verdict
from service.console.writing import band
from tests.core.rating.books import model_of
from tests.service.console.pages import console, offers, table, words
from tests.service.examples import PARAMETERS, small_portfolio
from tests.service.harness import ok


def test_an_unfit_model_says_so_on_every_tab_in_its_report_and_where_it_could_be_activated(api, visitor):
    home = console(portfolio := small_portfolio(api))
    warnings = [
        {"code": "off_balance", "message": "A little low."},
        {"code": "unfit_tariff", "message": "Astray."},
    ]
    ok(api.post(f"{portfolio}/models", json=PARAMETERS | {"warnings": warnings}), 201)
    tabs = visitor.tabs(f"{home}/models/2")
    for page in (*tabs.values(), api.get(f"{portfolio}/models/2/report")):
        (said,) = re.findall('<section class="verdict unfit".*?</section>', page.text, re.S)
        assert "Do not rate with this model Astray." in words(said) and "A little low." not in said
    summary = words(tabs["summary"])
    assert "A little low." in summary and "Train again" in summary and "Activate" not in summary
    assert "Do not rate" not in words(visitor.page(f"{home}/models/1"))
    for page in (visitor.page(home), visitor.page(f"{home}/compare")):
        assert [row[0] for row in table(page, "Models")] == ["Model 2 unfit", "Model 1"]
    assert "It is unfit, so each" in visitor.question(f"{home}/active-model", version=2)
    impact = visitor.submit(f"{home}/impact", version=2)
    assert "Do not rate with model 2" in words(impact)


def test_the_few_findings_are_one_of_a_kind_and_those_that_ask_for_something_come_first():
    codes = [
        "aliased_column",
        *["level_without_claims"] * 5,
        "few_policies",
        "unstable_variance",
        "off_balance",
    ]
    notices = [Notice(code=code, message=str(place)) for place, code in enumerate(codes)]
    found = verdict(model := model_of("constant").with_warnings(*notices), None)
    assert ([each.message for each in found.chief], found.notices) == (["8", "0", "1", "6"], notices)
    assert verdict(model.with_warnings(referral("factor_known_after_claim", "")), None).standing == "unfit"


def test_each_factor_has_a_chart_of_the_observed_and_the_fitted_and_their_figures(api, visitor, trained):
    page = visitor.follow(visitor.page(f"{console(trained)}/models/1"), "Check the fit")
    parts = ok(api.get(f"{trained}/models/1/diagnostics"))["one_way"]
    assert re.findall(r'alt="Chart of Frequency against (\w+): Observed, Fitted"', page.text) == [
        "region",
        "vehicle",
        "driver_age",
    ]
    shown = [float(row[column]) for row in table(page, "Observed and fitted") for column in (3, 4)]
    pairs = (pair for part in parts for pair in zip(part["observed"], part["fitted"], strict=True))
    assert shown == pytest.approx([value for pair in pairs for value in pair], rel=6e-3)


def test_a_band_is_written_as_it_is_said():
    levels = ["(-inf,25)", "[25,30)", "[-0.5,0)", "[1e-05,2500000)", "[30000,inf)", "3", "(missing)"]
    assert list(map(band, levels)) == ["<25", "25–30", "−0.5 to 0", "1e−05–2.5M", "30k+", "3", "(missing)"]


def test_compare_offers_auto_and_says_what_it_chose(api, visitor, load, book):
    home = console(portfolio := load(api, book.head(2500)))
    action = f"{home}/backtests"
    assert "auto" in offers(visitor.page(f"{home}/compare"), action)["method"]
    page = visitor.submit(action, method="auto")
    (fit,) = ok(api.get(page.url.path.replace("/console/", "/v1/")))["result"]["periods"][0]["fits"]
    assert f'“Auto” chose {{"variance": "{fit["parameters"]["chosen"]["variance"]}"' in words(page)
    listed = table(visitor.page("/", limit=1000), "Portfolios")
    assert [portfolio.rsplit("/")[-1], "None yet", "Numbered", "region, vehicle, driver_age"] in listed
