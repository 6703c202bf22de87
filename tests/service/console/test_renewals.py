"""A renewal's page and the list of policies: sorting, filtering, and what must not be shown."""

import polars as pl
import pytest

from service.usecases.rating.renewal_rows import RowFilter, _page
from tests.service.billing import MODEL, numbered, store_years
from tests.service.console.pages import console, form, table, words
from tests.service.examples import CLAIM_FREE, FACTORS, ONE_CLAIM, PARAMETERS, period, small_portfolio
from tests.service.harness import ok


def ids(page):
    return [row[0].split()[0] for row in table(page, "Policies")]


@pytest.mark.both_databases
def test_policies_are_sorted_filtered_and_paged_as_the_renewals_table_has_them(api, visitor, load, book):
    ok(
        api.post(
            f"{(portfolio := load(api, book.head(400)))}/models",
            json=PARAMETERS | {"beta": {"intercept": -2.0}, "base_levels": {}},
        )
    )
    listing = f"{console(portfolio)}/policies"
    action = f"{console(portfolio)}/renewals"
    renewal = visitor.submit(action, **form(visitor.page(listing), action))
    rows = pl.read_parquet(visitor.page(f"{renewal.url.path}/result", format="parquet").content)
    rows = rows.with_columns(change=100 * (pl.col("coefficient") / pl.col("previous_coefficient") - 1))

    def expected(by, *conditions, descending=True):
        found = rows.filter(True, *conditions).sort(by, "policy_id", descending=[descending, False])
        return found["policy_id"].to_list()

    for address in (renewal.url.path, listing):
        highest = visitor.follow(visitor.page(address), "Coefficient")
        assert ids(highest) + ids(visitor.follow(highest, "Next page")) == expected("coefficient")[:50]
        assert ids(visitor.follow(highest, "Coefficient")) == expected("coefficient", descending=False)[:25]
        risen = visitor.follow(visitor.page(address, change_from=5, coefficient_to=2.5), "Change")
        wanted = expected("change", pl.col("change") >= 5, pl.col("coefficient") <= 2.5)
        assert ids(risen) == wanted and 2 < len(wanted) < 25 and f"of {len(wanted)} " in words(risen)
    policy_id, coefficient, change, before, *_ = table(risen, "Policies")[0]
    quote, last = (api.coefficient(portfolio, policy_id, period=year)["coefficient"] for year in (2025, 2024))
    assert (coefficient, before, change) == (f"{quote:.3f}", f"{last:.3f}", f"{quote / last - 1:+.1%}")
    policy = words(visitor.follow(risen, policy_id))
    assert f"Coefficient {quote:.4f}" in policy and "Outlook" in policy
    assert "No policy matches" in words(visitor.page(listing, coefficient_from=1e6))
    assert ids(visitor.follow(visitor.page(listing, page=999), "First page")) == expected("refer")[:25]
    for field in ("sort", "order", "show", "page", "view", "change_to", "coefficient_from"):
        for value in ("x", "nan", "1e999"):
            assert visitor.get(listing, params={field: value}).status_code == 422, (field, value)


def test_the_referred_come_first_and_the_list_says_what_it_draws_on(api, visitor):
    listing = f"{console(portfolio := small_portfolio(api))}/policies"
    ok(api.put(f"{portfolio}/policies/R/periods/2023", json=period(claims=12)))
    ok(api.put(f"{portfolio}/policies/E/periods/2023", json=period(usage="taxi")))
    api.renew(portfolio, period=2024)
    page = visitor.page(listing)
    assert [(row[0], row[-1].split(" ")[0]) for row in table(page, "Policies")] == [
        ("R", "referred"),
        ("A", ""),
        ("B", ""),
        ("C", ""),
        ("E", "not"),
    ]
    assert "by model 1, for period 2024" in words(page) and "has no changes" in words(page)
    for show, wanted in {"referred": ["R"], "clear": ["A", "B", "C"], "failed": ["E"]}.items():
        assert ids(visitor.page(listing, show=show)) == wanted
    assert "D" in ids(visitor.follow(page, "All stored policies"))  # it lapsed, so it was not renewed
    assert "not the active model" not in words(page)
    ok(api.post(f"{portfolio}/models", json=PARAMETERS, params={"activate": True}))
    assert "That is not the active model." in words(visitor.page(listing))


@pytest.mark.parametrize("record", [False, True], ids=["a file", "recorded"])
@pytest.mark.both_databases
def test_an_erased_policy_is_on_neither_page(api, visitor, record):
    listing = f"{console(portfolio := small_portfolio(api))}/policies"
    ok(api.put(f"{portfolio}/policies/Forgotten/periods/2023", json=period(claims=1)))
    asked = {"period": 2024, "record": record, "with_previous": True}
    renewal = f"/console/jobs/{api.succeeded(api.post(f'{portfolio}/renewals', json=asked))['id']}"
    for address in (renewal, listing):
        rows = {row[0]: row[1:4] for row in table(visitor.page(address), "Policies")}
        assert rows["Forgotten"] == [f"{ONE_CLAIM:.3f}", f"{ONE_CLAIM - 1:+.1%}", "1.000"]
    ok(api.delete(f"{portfolio}/policies/B"))
    assert table(visitor.page(listing), "Policies")[1][0] == "B deleted"
    ok(api.post(f"{portfolio}/policies/Forgotten/erasure"))
    for page in (visitor.page(renewal), listed := visitor.page(listing)):
        assert "Forgotten" not in page.text and ("was erased" in words(page)) != record
    assert table(listed, "Policies")[0][:2] == ["A", f"{CLAIM_FREE:.3f}"]


def test_a_table_of_release_1_has_no_referrals_and_a_change_at_its_limit_is_included():
    table = pl.LazyFrame({"policy_id": ["A", "B"], "period": 2024, "coefficient": [0.9 * 1.1, 1.0]})
    assert [(row.refer, row.change) for row in _page(table, RowFilter(), False).items] == [(None, None)] * 2
    limited = _page(table.with_columns(previous_coefficient=0.9), RowFilter(change_to=10), False)
    assert [row.policy_id for row in limited.items] == ["A"]


def test_a_dated_renewal_leads_to_the_quote_of_each_policys_own_day_and_may_be_empty(api, visitor):
    columns = {"policy_id": "id", "start": "from", "end": "to", "claims": "n"}
    portfolio = api.define(columns, FACTORS, observed_until="2025-06-30")
    terms = "A,2023-03-01,2024-02-29,1,private\nA,2024-03-01,2025-02-28,0,private\n"
    api.upload(portfolio, f"id,from,to,n,usage\n{terms}")
    ok(api.post(f"{portfolio}/models", json=PARAMETERS))
    action = f"{console(portfolio)}/renewals"
    page = visitor.submit(action, **{"from": "2025-03-01", "to": "2025-03-31"})
    ((_, coefficient, _, before, day, _),) = table(page, "Policies")
    assert (float(before), day) == (pytest.approx(ONE_CLAIM, abs=2e-3), "2025-03-01")
    quoted, policy = api.coefficient(portfolio, "A")["coefficient"], words(visitor.follow(page, "A"))
    assert coefficient == f"{quoted:.3f}" and f"Coefficient {quoted:.4f}" in policy and "Outlook" in policy
    earlier = visitor.page(f"{console(portfolio)}/policy", id="A", period="2024-03-01")
    assert "Outlook" not in words(earlier)  # which would start from another renewal
    assert "No policy matches" in words(visitor.submit(action, **{"from": "2030-01-01", "to": "2030-01-31"}))


def test_a_six_month_terms_change_is_from_the_six_months_before(api, visitor):
    columns = {"policy_id": "id", "start": "start", "end": "end", "claims": "claims"}
    portfolio = api.define(columns, observed_until="2024-12-31")
    terms = [("2023-07-01", "2023-12-31"), ("2024-01-01", "2024-06-30"), ("2024-07-01", "2024-12-31")]
    for policy_id, bills in {"billed": [1.0, 0.9, 1.4], "unbilled": [None] * 3}.items():
        periods = [
            {"period": start, "end": end, "term_end": end, "claims": 1, "billed_coefficient": billed}
            for (start, end), billed in zip(terms, bills, strict=True)
        ]
        ok(api.put(f"{portfolio}/policies/{policy_id}", json={"periods": periods}))
    model = {"variance": "constant", "sigma2": 1, "beta": {"intercept": 0.0}}
    for rules in (None, {"change_limits": [-0.1, 0.25]}):
        ok(api.post(f"{portfolio}/models", json=model | {"rules": rules}))

    def shown(version):
        fields = {"from": "2025-01-01", "to": "2025-01-31", "model_version": version}
        page = visitor.submit(f"{console(portfolio)}/renewals", **fields)
        return {row[0]: row[2:4] for row in table(page, "Policies")}

    last = api.coefficient(portfolio, "unbilled", period="2024-07-01")["coefficient"]
    free = shown(1)
    assert (free["billed"][1], free["unbilled"][1]) == ("1.400", f"{last:.3f}")
    assert list(shown(2)["billed"]) == ["+0.0%", "1.400"]  # limits move once a year


def test_a_list_names_only_referrals_downloads_its_filter_and_is_not_replaced_by_a_what_if(api, visitor):
    portfolio = numbered(api, rules={"change_limits": [None, 30]})
    store_years(api, portfolio, "A", [0, 0])
    store_years(api, portfolio, "R", [0, 12])
    ok(api.post(f"{portfolio}/models", json=MODEL))
    page = visitor.submit(f"{console(portfolio)}/renewals")
    assert len(api.coefficient(portfolio, "R")["warnings"]) == 2  # the other is a note
    assert table(page, "Policies")[0][-1] == "referred extreme coefficient"
    assert "model_version" not in visitor.follow(page, "R").url.params

    risen = visitor.follow(visitor.page(page.url.path, change_from=1), "Policies as CSV")
    (row,) = pl.read_csv(risen.content).to_dicts()
    assert row["policy_id"] == "R"
    assert row["change"] == pytest.approx(row["coefficient"] / row["previous_coefficient"] - 1)

    tried = visitor.submit(f"{console(portfolio)}/renewals", model_version=2)
    assert visitor.follow(tried, "R").url.params["model_version"] == "2"
    assert "by model 1, for period 2021" in words(visitor.page(f"{console(portfolio)}/policies"))
