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
