"""The page between a dropped file and its import: the proposal, its questions and its options."""

import html
import re
import uuid
from pathlib import Path
from typing import get_args

import polars as pl
import pytest

from core.history.definition import FactorKind
from tests.service.console.pages import form, offers, table, words
from tests.service.harness import ok


def imported(visitor, api, page, **changes):
    """Sends the page's form, and returns the portfolio that it makes."""
    name = f"p{uuid.uuid4().hex[:10]}"
    fields = form(page, page.url.path) | {"portfolio": name} | changes
    assert "Imported" in words(visitor.submit(page.url.path, **fields))
    return ok(api.get(f"/v1/portfolios/{name}"))


def test_a_question_shows_its_candidates_and_the_answer_gives_the_role(visitor, api):
    rows = (
        f"{x},{year},{1000 * x * x},{x * x * (year + x % 3)},1\n" for x in range(1, 21) for year in (1, 2)
    )
    page = visitor.drop("CL,YR,PR,LOSS,same\n" + "".join(rows))
    assert "What is each row's exposure?" in words(page) and "It has one value only." in words(page)
    answer = re.search(r'name="answer:exposure" value="([^"]+)" required><span>PR, as a volume', page.text)
    found = imported(visitor, api, page, **{"answer:exposure": html.unescape(answer[1])})
    assert found["columns"] == {"policy_id": "CL", "period": "YR", "amount": "LOSS", "exposure": "PR"}
    assert found["exposure_kind"] == "volume"


def test_the_chosen_data_frame_of_an_r_file_is_imported(visitor, api):
    page = visitor.drop((Path(__file__).parents[1] / "ingest/saved/twins.rda").read_bytes())
    found = imported(visitor, api, page, **{"role:power": "", "role:number": ""})
    assert found["columns"]["claims"] == "claims"


def test_a_wide_file_in_days_is_imported_with_the_form_as_it_stands(visitor, api):
    content = (
        "policy,fuel,Claims2022,Claims2023,Days2022,Days2023\nA,a,0,1,365,365\nB,b,,2,0,73\nC,a,1,0,365,365\n"
    )
    found = imported(visitor, api, visitor.drop(content))
    assert found["columns"] == {
        "policy_id": "policy",
        "period": "period",
        "claims": "Claims",
        "exposure": "Days",
    }
    assert (found["history"]["rows"], found["history"]["exposure"]) == (5, pytest.approx(4.2))


def test_an_age_with_gaps_goes_from_the_form_as_it_stands_to_the_models_charts_and_table(visitor, api, book):
    is_known = pl.col("policy_id").str.slice(-1) != "3"
    born = pl.when(is_known).then(pl.col("period") - pl.col("driver_age").cast(int))
    rows = book.head(4000).select("policy_id", "period", "exposure", xz="claims", birth_year=born)
    page = visitor.drop(rows.write_csv())
    fields = offers(page, page.url.path)
    assert set(get_args(FactorKind)) < set(fields["role:birth_year"])
    found = imported(visitor, api, page, **{"answer:claims": fields["answer:claims"][0]})
    assert (found["factors"], found["history"]["rows"]) == ({"birth_year": "age"}, 4000)

    model = visitor.submit(f"/console/portfolios/{found['name']}/training-jobs").url.path
    gaps = rows.filter(~is_known)
    *_, last = table(visitor.page(model, tab="fit"), "Observed and fitted")
    assert last[1:3] == ["(missing)", f"{gaps['exposure'].sum():,.0f}"]
    assert float(last[3]) == pytest.approx(gaps["xz"].sum() / gaps["exposure"].sum(), rel=6e-3)
    assert "missing(birth_year)" in words(visitor.page(model, tab="tariff"))
    asked = {"period": 2025, "factors": {"birth_year": "1995"}}
    quote = ok(api.post(f"/v1/portfolios/{found['name']}/quotes", json=asked))
    assert f"of {quote['prior_frequency']:.4f}" in words(visitor.page(model, **{"factor:birth_year": 30}))


TERMS = "policy,start,end,days,claims\n" + "".join(
    f"P{x},2024-01-01,2024-12-31,366,{x % 2}\n" for x in range(9)
)


def test_a_second_file_shows_the_stored_date_and_unit_and_says_what_training_would_leave_out(visitor, api):
    found = imported(visitor, api, visitor.drop(TERMS), observed_until="2024-12-31", exposure_unit="days")
    page = visitor.drop(TERMS.replace("2024", "2025").replace("366", "365"), portfolio=found["name"])
    fields = form(page, page.url.path)
    assert (fields["observed_until"], fields["exposure_unit"]) == ("2024-12-31", "days")
    home = f"/console/portfolios/{found['name']}"
    for shown in (visitor.submit(page.url.path, **fields), visitor.page(home)):
        assert "known up to 2024-12-31, and 9 stored rows start later" in words(shown)
    assert "start later" not in words(visitor.submit(f"{home}/observed-until", observed_until="2025-12-31"))
    assert "goes back" in visitor.question(f"{home}/observed-until", observed_until="2025-01-01")


@pytest.mark.both_databases
def test_the_roles_of_claims_are_stored_with_their_file_or_not_at_all(visitor, api):
    roles = {"policy_id": "policy", "date": "date", "cost": "paid"}
    portfolio = api.define({"policy_id": "policy", "start": "start", "end": "end"}, claim_columns=roles)
    api.upload(portfolio, TERMS)
    claims = "policy,date,kind\nP1,2024-03-13,glass\nP3,never,theft\n"
    page = visitor.drop(claims, portfolio=portfolio.rsplit("/")[-1], table="claims")
    failed = visitor.submit(page.url.path, **form(page, page.url.path) | {"role:kind": "type"})
    assert "Nothing was imported" in words(failed) and ok(api.get(portfolio))["claim_columns"] == roles
    assert form(visitor.follow(failed, "Change roles or options"), page.url.path)["role:kind"] == "type"
    visitor.submit(page.url.path, **form(failed, page.url.path))
    assert ok(api.get(portfolio))["claim_columns"] == {"policy_id": "policy", "date": "date", "type": "kind"}


@pytest.mark.both_databases
def test_roles_change_with_a_file_that_replaces_the_rows_after_a_question_and_a_portfolio_is_deleted(
    visitor, api
):
    content = "policy,year,claims,zone\n" + "".join(f"P{x},2024,{x % 2},{x % 3}\n" for x in range(30))
    name = imported(visitor, api, visitor.drop(content), **{"role:zone": "numeric"})["name"]
    portfolio = f"/v1/portfolios/{name}"

    def changed(rows, **more):
        page = visitor.follow(visitor.drop(rows, portfolio=name), "Change the roles")
        return page.url.path, form(page, page.url.path) | {"role:zone": "categorical"} | more

    for path, fields in (changed(content), changed(content + "P,2024,-1,0\n", mode="replace")):
        assert "Nothing was imported" in words(visitor.submit(path, **fields))
        found = ok(api.get(portfolio))
        assert (found["factors"], found["history"]["rows"]) == ({"zone": "numeric"}, 30)
    path, fields = changed(content.replace("P29,2024,1,2\n", ""), mode="replace")
    assert "The 30 stored rows" in visitor.question(path, **fields)
    visitor.submit(path, **fields)
    found = ok(api.get(portfolio))
    assert (found["factors"], found["history"]["rows"]) == ({"zone": "categorical"}, 29)

    action = f"/console/portfolios/{name}/deletion"
    assert "29 rows, 0 listed claims" in visitor.question(action)
    visitor.submit(action)
    assert api.get(portfolio).status_code == 404


def test_bad_rows_stop_an_import_by_default_and_a_file_of_the_other_kind_is_noticed_at_once(visitor, api):
    rows = "".join(f"P{x},2024,{x % 2 if x else -1}\n" for x in range(400))
    page = visitor.drop(f"policy,year,claims\n{rows}")
    assert "will refuse some rows" in words(page) and form(page, page.url.path)["on_error"] == ""

    name = imported(visitor, api, visitor.drop(TERMS))["name"]
    claims = "claim_id,policy,accident_date,cost\nC1,P1,2024-03-13,900\nC2,P3,2024-05-20,450\n"
    assert "Import the policies first" in words(visitor.drop(claims))
    page = visitor.follow(visitor.drop(claims, portfolio=name), "Read it as claims")
    assert form(page, page.url.path)["role:cost"] == "cost" and "looks like" not in words(page)
    assert "Read it as periods" in words(visitor.drop(TERMS, portfolio=name, table="claims"))


def test_a_change_of_roles_leaves_a_volume_a_volume(visitor, api):
    content = "policy,year,claims,exposure\n" + "".join(f"P{x},2024,{x % 2},0.9\n" for x in range(30))
    name = imported(visitor, api, visitor.drop(content), exposure_unit="volume")["name"]
    page = visitor.follow(visitor.drop(content, portfolio=name), "Change the roles")
    assert "Imported" in words(visitor.submit(page.url.path, **form(page, page.url.path)))
    assert ok(api.get(f"/v1/portfolios/{name}"))["exposure_kind"] == "volume"
