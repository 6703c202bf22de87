"""Ages and gaps, from a file or a live call to quotes, renewals, evidence and exports."""

import datetime as dt
import io

import numpy as np
import polars as pl
import pytest
from pytest import approx

from tests.service.harness import ok, refused
from tests.service.ingest.client import download, exported, failed, faults, periods, stored, warned

COLUMNS = {"policy_id": "id", "period": "year", "claims": "n"}
FACTORS = {"born": "age", "km": "numeric"}


def book(policies=500):
    """Simulated. The `age` is counted here, for a twin portfolio that stores it as a number."""
    random = np.random.default_rng(1)
    born = [dt.date(1950, 1, 2) + dt.timedelta(int(day)) for day in random.integers(18_000, size=policies)]
    km = np.where(np.arange(policies) % 6 == 0, np.nan, random.integers(5, 30, policies))
    own = pl.DataFrame({"id": np.arange(policies), "born": born, "km": pl.Series(km).fill_nan(None)})
    frame = own.join(pl.DataFrame({"year": [2020, 2021, 2022]}), how="cross")
    day = pl.col("born").dt
    frame = frame.with_columns(age=pl.col("year") - day.year() - (day.ordinal_day() > 1))
    risk = random.gamma(2, 0.5, policies).repeat(3) * np.where(frame["km"].is_null(), 2, 1)
    return frame.with_columns(n=random.poisson(np.exp(0.5 - 0.03 * frame["age"].to_numpy()) * risk))


def test_a_driver_is_a_year_older_in_the_next_renewal_with_no_new_row(api):
    frame, portfolio = book(), api.define(COLUMNS, FACTORS)
    text = frame.write_csv(date_format="%d/%m/%Y")
    assert "`on_missing=keep`" in failed(api, portfolio, text)["errors"][0]["message"]
    assert "252 row(s) have no 'km'" in warned(stored(api, portfolio, text, on_missing="keep"))["gaps_kept"]
    twin = api.define(COLUMNS, {"born": "numeric", "km": "numeric"})
    said = warned(stored(api, twin, frame.with_columns(born="age"), on_missing="keep"))
    assert "'born' rises by one a year" in said["factor_rises_yearly"]
    model, by_hand = api.train(portfolio), api.train(twin)
    assert model["beta"] == approx(by_hand["beta"]) and model["beta"]["missing(km)=yes"] > 0.3

    renewal = api.renew(portfolio)[1]
    for policy in (0, 1):  # with a gap, and without
        last = api.coefficient(portfolio, policy, period=2022)
        coming = api.coefficient(portfolio, policy)
        assert coming["prior_frequency"] == approx(last["prior_frequency"] * np.exp(model["beta"]["born"]))
        older = {"born": frame.filter(id=policy)["age"].max() + 1}
        history = [{"period": x["period"], "claims": x["claims"]} for x in periods(api, portfolio, policy)]
        newcomer = {"history": history, "factors": periods(api, portfolio, policy)[0]["factors"]}
        quotes = [
            ok(api.post(f"{twin}/quotes", json={"policy_id": policy, "factors": older})),
            ok(api.post(f"{portfolio}/quotes", json=newcomer)),
        ]
        row = renewal.filter(pl.col("policy_id").cast(int) == policy).row(0, named=True)
        for found in (row, *quotes):
            assert found["posterior_frequency"] == approx(coming["posterior_frequency"])
        assert ok(api.get(f"/v1/quotes/{quotes[1]['id']}/recomputation"))["matches"]
        recorded = ok(api.post(f"{portfolio}/quotes", json={"policy_id": policy}))
        revised = ok(api.get(f"/v1/quotes/{recorded['id']}/revision"))["quote"]
        assert revised["posterior_frequency"] == approx(coming["posterior_frequency"])

    ours, theirs = (ok(api.get(f"{each}/models/1/diagnostics")) for each in (portfolio, twin))
    assert ours["relativities"][0]["term"] == "missing(km)"
    curve, years = next(x for x in ours["relativities"] if x["term"] == "born"), frame["age"].to_numpy()
    assert curve["values"] == list(range(years.min(), years.max() + 1))
    assert curve["exposure"] == np.bincount(years - years.min()).tolist()
    assert ours["residuals"][0]["pearson"] == approx(theirs["residuals"][0]["pearson"])
    page = api.get(f"{portfolio}/models/1/report").text
    assert f"x is taken as its mean, {frame['km'].mean():.6g}" in page and "born is rated as an age" in page
    sheets = pl.read_excel(
        io.BytesIO(download(api, f"{portfolio}/models/1/report", format="xlsx", factors='{"km": 9}')),
        sheet_id=0,
    )
    assert sheets["Factors"]["form"].to_list() == ["linear", "linear", "gap"]
    assert 20 < sheets["Risk"]["value"][0] < 72

    back = exported(api, portfolio).cast({"id": int}).sort("id", "year")
    assert back.select("born", "km").equals(frame.select(pl.col("born").cast(str), "km"))


@pytest.mark.parametrize(
    ("cells", "origins"),
    [
        (["14.03.55", "29.02.00", "01.02.85"], ["1955-03-14", "2000-02-29", "1985-02-01"]),
        (["20162", "36585"], ["1955-03-14", "2000-02-29"]),
        (["03/14/1955", "14MAR1955", "19550314"], ["1955-03-14"] * 3),
        (["1955", "1955.0", "2015-03", "1955-03-14T08:00:00"], ["1955", "1955", "2015-03-01", "1955-03-14"]),
    ],
)
def test_every_spelling_is_stored_as_a_date_or_a_year(api, cells, origins):
    portfolio = api.define(COLUMNS, {"born": "age"})
    report = stored(api, portfolio, pl.DataFrame({"born": cells, "year": 2020, "n": 0}).with_row_index("id"))
    assert exported(api, portfolio)["born"].to_list() == origins
    assert ("two_digit_years" in warned(report)) == ("." in cells[0])


def test_a_row_with_no_possible_age_is_refused(api):
    text = "id,year,n,born\n1,2020,0,2021\n2,2020,0,1850\n3,2,0,1990\n4,2020,0,35\n5,2020,0,\n"
    text += "6,2020,0,2020-05-01"
    error = failed(api, api.define(COLUMNS, {"born": "age"}), text)
    codes = ["invalid_age"] * 3 + ["invalid_date", "missing_value"]
    assert faults(error) == list(enumerate(codes, 2))
    assert "number the periods by year" in error["errors"][2]["message"]


def test_live_calls_check_ages_and_store_a_gap_only_when_asked(api):
    portfolio = api.define({"policy_id": "id", "start": "from", "end": "to", "claims": "n"}, FACTORS)
    policy, factors = f"{portfolio}/policies/A", {"born": 1990, "km": None}
    period, body = f"{policy}/periods/2024-01-01", {"claims": 0, "end": "2024-06-30", "factors": factors}
    assert "on_missing" in refused(api.put(period, json=body), 422, "not_a_number")
    body["on_missing"] = "keep"
    for born in ("2024-07-01", "1890", 34, "1990-02-30", True):
        refused(api.put(period, json=body | {"factors": factors | {"born": born}}), 422, "invalid_age")
    assert ok(api.put(period, json=body))["factors"] == {"born": "1990", "km": None}
    whole = ok(api.get(policy))
    assert ok(api.put(policy, json=whole))["periods"] == whole["periods"]
    copy = {"periods": whole["periods"]}
    refused(api.put(f"{policy}2", json=copy), 422, "not_a_number")
    ok(api.put(f"{policy}2", json=copy | {"on_missing": "keep"}))
    change = {"from": "2024-03-01", "factors": {"born": "2030-01-01"}}
    refused(api.post(f"{policy}/changes", json=change), 422, "invalid_age")
    changed = ok(api.post(f"{policy}/changes", json=change | {"factors": {"born": "2000-02-29"}}))
    assert [each["factors"]["born"] for each in changed["periods"]] == ["1990", "2000-02-29"]


def test_the_preview_proposes_only_safe_ages_and_gaps(api):
    def preview(frame):
        found = ok(api.post("/v1/previews", content=frame.write_csv(date_format="%d.%m.%y")))
        return found, {each["column"]: each["reason"] for each in found["left_out"]}

    frame = book().rename({"id": "policy_id", "n": "claims", "born": "birth_date"})
    found, left_out = preview(
        frame.with_columns(
            vehicle_year=2000 + pl.col("policy_id") % 19,
            licence_date=pl.col("birth_date").max().dt.offset_by("23y") + pl.duration(days="policy_id"),
            speed=pl.when(pl.col("claims") > 0).then(pl.col("policy_id") % 90 + 0.5),
        )
    )
    assert found["definition"]["factors"] == {"birth_date": "age", "km": "numeric", "vehicle_year": "age"}
    assert found["options"] == {"on_missing": "keep"}
    assert "'birth_date'" in left_out["age"] and "no possible age" in left_out["licence_date"]
    assert "'age' rises" in warned(preview(frame.drop("birth_date"))[0])["factor_rises_yearly"]
    assert "kind `age` if" in preview(frame.with_columns(pl.col("year") - 2020))[1]["birth_date"]
