"""Each call of the library gives what the service does, on the same file."""

import datetime as dt
import io
import json
from types import SimpleNamespace

import openpyxl
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bonusmalus as bm
from core.history.simulate import DEFINITION, simulate
from tests.promises.comparing import differences
from tests.service.harness import ok

ROLES = DEFINITION.model_dump(mode="json", include={"columns", "factors"}, exclude_none=True)
RISK = {"region": "city", "vehicle": "van", "driver_age": 31}
CURRENT = {"until": 2023, "variance": "constant"}
PROPOSED = {
    "terms": [{"factor": "vehicle", "hold": {"sports": 1.5}}],
    "rules": {"change_limits": [-0.1, 0.25]},
    "development": [0.8, 0.95],
}


def same(mine, theirs, but=()):
    """Both ways round, and messages too. Two fits of rows in another order differ in their last digits."""
    mine = mine if isinstance(mine, dict) else json.loads(mine.model_dump_json(by_alias=True))
    mine, theirs = ({x: y for x, y in each.items() if x not in but} for each in (mine, theirs))
    assert len(mine) > 2
    assert [*differences(mine, theirs, 1e-6, passing=()), *differences(theirs, mine, 1e-6, passing=())] == []


def same_tables(mine, theirs):
    mine, theirs = (each.drop("model_version", strict=False).sort("policy_id") for each in (mine, theirs))
    assert mine.height > 100
    assert_frame_equal(mine, theirs, rel_tol=1e-6, abs_tol=0.011)  # a premium may round the other way


def table_of(api, job):
    answer = api.get(f"/v1/jobs/{job['id']}/result", params={"format": "parquet"})
    return pl.read_parquet(io.BytesIO(answer.content))


@pytest.fixture(scope="module")
def both(api, tmp_path_factory):
    """One continental export, read and fitted twice on each side."""
    path = tmp_path_factory.mktemp("library") / "export.csv"
    book = simulate(2500, seed=5, a=1.5).with_columns(period=pl.format("FY{}", "period"))
    path.write_text("Motor book\n\n" + book.write_csv(separator=";", decimal_comma=True))
    api.upload(portfolio := api.define(**ROLES), path)
    with pytest.warns(UserWarning, match="FY2020|rises by one"):
        frame = bm.read(path)
    return SimpleNamespace(
        path=path,
        portfolio=portfolio,
        frame=frame,
        documents=[api.train(portfolio, **options) for options in (CURRENT, PROPOSED)],
        models=[bm.fit(frame, **ROLES, **options) for options in (CURRENT, PROPOSED)],
    )


ENVELOPE = "version", "portfolio", "active", "created_at", "created_by", "job_id"


def test_a_saved_model_is_the_services_document_and_each_loads_the_others(api, both, tmp_path):
    for model, document in zip(both.models, both.documents, strict=True):
        model.save(path := tmp_path / "model.json")
        same(json.loads(path.read_text()), document, but=ENVELOPE)
        same(bm.load(document), document, but=ENVELOPE)
        assert bm.load(path) == model
        loaded = api.post(f"{api.define(**ROLES)}/models", json=json.loads(path.read_text()))
        same(model, ok(loaded, 201), but=ENVELOPE)


def test_the_proposed_roles_are_the_previews(api, both, capsys):
    found = ok(api.post("/v1/previews", content=both.path.read_bytes()))["definition"]
    model = bm.fit(both.frame)
    assert model.definition.model_dump(mode="json", exclude_defaults=True) == found
    assert f"Proposed: columns={found['columns']}, factors={found['factors']}" in capsys.readouterr().out


def test_a_summary_has_the_services_diagnostics_whether_fitted_or_loaded(api, both):
    theirs = ok(api.get(f"{both.portfolio}/models/2/diagnostics"))
    report = api.get(f"{both.portfolio}/models/2/report").text
    for model in both.models[1], bm.load(both.documents[1], both.frame):
        same(model.summary().diagnostics, theirs, but=["model_version"])
        assert model.summary().verdict in report


def test_relativities_are_the_documents(both):
    table, document = both.models[1].relativities(), both.documents[1]
    held = table.filter(level="sports").row(0, named=True)
    assert held["selected"] == pytest.approx(1.5)
    assert held["indicated"] == pytest.approx(document["relativities"]["vehicle=sports"]["indicated"])
    city, error = table.filter(level="city"), document["clustered_standard_errors"]["beta"]["region=city"]
    ends = pl.Series([document["beta"]["region=city"] + side * 1.959964 * error for side in (-1, 1)]).exp()
    assert city.select("low", "high").row(0) == pytest.approx(ends.to_list(), rel=1e-5)
    assert city["exposure"].item() == pytest.approx(document["fit"]["levels"]["region"]["city"]["exposure"])


def test_a_quote_and_a_prediction_are_the_services(api, both):
    history = [{"period": 2023, "claims": 0, "exposure": 0.5}, {"period": 2024, "claims": 2, "exposure": 1}]
    for model, document in zip(both.models, both.documents, strict=True):
        ok(api.post(f"{(portfolio := api.define(**ROLES))}/models", json=document), 201)
        asked = {"factors": RISK, "history": history, "base_premium": 480}
        theirs = ok(api.post(f"{portfolio}/quotes", json=asked), 201)
        same(mine := model.quote(**asked), theirs, but=QUOTE_RECORD)
        same(mine.explanation, ok(api.get(f"/v1/quotes/{theirs['id']}/explanation")))
        assert mine.explanation.parts[1].change > 0
        assert model.predict(pl.DataFrame([RISK])).item() == pytest.approx(theirs["prior_frequency"])


QUOTE_RECORD = "id", "model_version", "portfolio", "created_at", "created_by", "job_id", "inputs"


def test_a_renewal_is_the_services(api, both):
    for version, model in enumerate(both.models, 1):
        _, theirs = api.renew(both.portfolio, period=2025, model_version=version)
        same_tables(model.renew(both.frame, period=2025), theirs)


def test_a_backtest_is_the_services(api, both):
    candidates = [{"name": "young", "options": {"development": [0.8]}}, {"name": "French", "scale": "french"}]
    job = api.succeeded(api.post(f"{both.portfolio}/backtests", json={"candidates": candidates}))
    mine = bm.backtest(both.frame, **ROLES, candidates=candidates)
    same(mine, job["result"])
    ends = [each["balanced_gain_interval"]["low"] for each in job["result"]["candidates"]]
    assert mine.table["balanced_gain_interval_low"].to_list() == pytest.approx(ends)
    assert "French" in repr(mine) and len(repr(mine)) < 1500


def _cells(workbook):
    """Each sheet's rows, without those that say when, by whom and by which job."""
    return {
        sheet.title: [
            list(row) for row in sheet.values if row[0] not in ("Reviewed", "Job", "made", "made by")
        ]
        for sheet in openpyxl.load_workbook(workbook)
    }


def test_a_review_and_its_exhibit_are_the_services(api, both, tmp_path):
    asked = {"period": 2025, "by": ["region"], "reprice": True}
    job = api.succeeded(api.post(f"{both.portfolio}/reviews", json=asked | {"proposed": 2}))
    mine = bm.review(*both.models, both.frame, **asked)
    same(mine, job["result"])
    same_tables(mine.table, table_of(api, job))
    mine.to_excel(tmp_path / "filing.xlsx", title=f"Rate review of {both.portfolio.rpartition('/')[2]}")
    theirs = api.get(f"/v1/jobs/{job['id']}/report", params={"format": "xlsx"})
    same(_cells(tmp_path / "filing.xlsx"), _cells(io.BytesIO(theirs.content)))
    mine.to_html(tmp_path / "filing.html")
    assert f"{mine.premium.proposed:,.2f}" in (tmp_path / "filing.html").read_text()


def test_a_designed_scale_and_its_model_are_the_services(api, both, tmp_path):
    asked = {"levels": [6, 7], "first_claim": [2, 3]}
    job = api.succeeded(
        api.post(f"{both.portfolio}/scale-designs", json=asked | {"name": "x", "model_version": 2})
    )
    mine = bm.design_scale(both.models[1], both.frame, **asked)
    same(mine, job["result"], but=["name", "model_version"])
    mine.model.save(path := tmp_path / "model.json")
    theirs = ok(api.get(f"{both.portfolio}/models/{job['result']['model_version']}"))
    same(json.loads(path.read_text()), theirs, but=ENVELOPE)
    assert mine.table.filter("chosen")["balanced_gain"].item() == mine.balanced_gain
    assert f"{mine.scale.coefficients[-1]:.2f}" in repr(mine)


def test_a_dated_book_with_open_ends_ages_and_a_file_of_claims(api, tmp_path):
    start = pl.date("period", 1 + pl.col("id") % 12, 1)
    book = (
        simulate(900, 4, seed=2, a=1.5, first_period=2019)
        .with_columns(id=pl.col("policy_id").str.slice(1).cast(pl.Int64))
        .with_columns(start=start, born=pl.date(pl.col("period") - pl.col("driver_age"), 6, 15))
        .with_columns(end=pl.when(pl.col("period") < 2022).then(start.dt.offset_by("1y") - dt.timedelta(1)))
    )
    claims = book.select("id", "start", nth=pl.int_ranges("claims")).explode("nth", empty_as_null=False)
    claims = claims.select("id", date=pl.col("start") + pl.duration(days=20 + pl.col("nth")))
    for name, table in ("periods", book.select("id", "start", "end", "born", "region")), ("claims", claims):
        table.write_csv(tmp_path / f"{name}.csv", date_format="%d.%m.%Y")
    roles = {
        "columns": {"policy_id": "id", "start": "start", "end": "end"},
        "factors": {"born": "age", "region": "categorical"},
    }
    listed, when = {"claim_columns": {"policy_id": "id", "date": "date"}}, {"as_of": "2022-12-31"}
    api.upload(portfolio := api.define(**roles, **listed), tmp_path / "periods.csv", date_format="dmy")
    sent = {"content": (tmp_path / "claims.csv").read_bytes(), "params": {"date_format": "dmy"}}
    api.succeeded(api.post(f"{portfolio}/claim-imports", **sent))
    with pytest.warns(UserWarning, match="They are open"):
        frame = bm.read(tmp_path / "periods.csv", **roles, date_format="dmy")
    claims = bm.read(tmp_path / "claims.csv")
    model = bm.fit(frame, **roles, **listed, **when, claims=claims)
    model.save(path := tmp_path / "model.json")
    same(json.loads(path.read_text()), api.train(portfolio, **when), but=ENVELOPE)
    _, theirs = api.renew(portfolio, **when, **{"from": "2023-01-01", "to": "2023-12-31"})
    mine = model.renew(frame, window=("2023-01-01", "2023-12-31"), claims=claims, **when)
    same_tables(mine, theirs.cast({"policy_id": pl.Int64}))
    past = {"period": dt.date(2022, 1, 1), "end": dt.datetime(2022, 12, 31), "claims": 1}  # as pandas has it
    asked = {"factors": {"born": dt.date(1980, 5, 1), "region": "city"}, "history": [past], **when}
    sent = json.loads(json.dumps(asked, default=lambda day: f"{day:%Y-%m-%d}"))
    same(model.quote(**asked), ok(api.post(f"{portfolio}/quotes", json=sent), 201), but=QUOTE_RECORD)
    for row, predicted in zip(frame.tail(3).rows(named=True), model.predict(frame).tail(3), strict=True):
        quote = api.coefficient(portfolio, row["id"], period=str(row["start"]), **when)
        assert predicted == pytest.approx(quote["prior_frequency"])
