"""The shared portfolios over HTTP, each with its warts."""

import io

import polars as pl
import pytest
import xlsxwriter
from pytest import approx

from tests.service.harness import ok
from tests.service.ingest.client import exported, failed, stored, stored_claims, warned
from tests.service.ingest.files import delimited
from tests.shared import data_file

WISCONSIN = {"policy_id": "PolicyNum", "period": "Year"}
WISCONSIN_CLAIMS = WISCONSIN | {"cost": "Claim", "type": "CoverageCode"}
TYPES = ["TypeCity", "TypeCounty", "TypeMisc", "TypeSchool", "TypeTown"]
WISCONSIN_FACTORS = dict.fromkeys(["LnCoverage", "lnDeduct", *TYPES], "numeric")
COVERS = ["TPL", "Windscreen", "Damage", "Theft", "Fire", "Other"]


def groups(report):
    return {group["code"]: group["count"] for group in report["error_groups"]}


@pytest.fixture(scope="module")
def saved():
    """A sample of `fr_panel` as a clean CSV, and as people save it."""
    panel = pl.read_parquet(data_file("fr_panel.parquet"))
    sample = panel.filter(pl.col("IDpol").str.ends_with("00") | pl.col("IDpol").str.ends_with("01"))
    sample = sample.rename({"Expo": "Durée"}).with_columns(pl.col("VehType").str.replace("Veh", "Véhicule "))
    total = ["Total général", None, sample["NbClaim"].sum(), round(sample["Durée"].sum(), 2)]
    rows = [["Portefeuille automobile – 1999 à 2007"], [], sample.columns, *sample.rows(), total]
    with xlsxwriter.Workbook(book := io.BytesIO()) as workbook:
        sheet = workbook.add_worksheet("Données")
        for number, row in enumerate(rows):
            sheet.write_row(number, 0, row)
    padded = ([*row, *[None] * (sample.width - len(row))] for row in rows)
    french = [[str(c).replace(".", ",") if isinstance(c, float) else c for c in row] for row in padded]
    return sample, [
        (delimited(french, ";", "cp1252", "\r\n"), ["encoding_assumed", "totals_row"]),
        (book.getvalue(), ["totals_row"]),
        (delimited([sample.columns, *sample.rows()], "\t", "utf-16", "\r\n"), []),
    ]


def test_french_excel_xlsx_and_utf16_give_the_model_of_the_clean_file(api, saved):
    def fitted(content):
        columns = {"policy_id": "IDpol", "period": "Year", "claims": "NbClaim", "exposure": "Durée"}
        portfolio = api.define(columns, dict.fromkeys(["VehType", "VehPower"], "categorical"))
        warnings, model = list(warned(stored(api, portfolio, content))), api.train(portfolio)
        numbers = model["beta"] | {name: model[name] for name in ("a", "e", "sigma2")}
        return numbers, exported(api, portfolio).rows(), warnings

    sample, files = saved
    numbers, rows, _ = fitted(sample)
    assert len(rows) == sample.height > 5000
    for content, warnings in files:
        assert fitted(content) == (approx(numbers, abs=1e-12, rel=0), rows, warnings)


def test_wisconsin_trains_on_counts_from_its_claims(api):
    periods, claims = data_file("wi_property.csv"), data_file("wi_property_claims.csv")
    portfolio = api.define(WISCONSIN, WISCONSIN_FACTORS, claim_columns=WISCONSIN_CLAIMS)
    stored(api, portfolio, periods)
    result = stored_claims(api, portfolio, claims)
    assert (result["claims"], result["unmatched"]) == (6258, 1)  # the 834 equal rows are all there

    counted = pl.read_csv(claims, infer_schema_length=None).group_by("PolicyNum", "Year").len("n")
    table = pl.read_csv(periods, infer_schema_length=None).join(counted, on=["PolicyNum", "Year"], how="left")
    stored(api, by_hand := api.define(WISCONSIN | {"claims": "n"}, WISCONSIN_FACTORS), table.fill_null(0))
    model = api.train(portfolio)
    assert model["fit"]["claims"] == 6257
    assert model["beta"] == approx(api.train(by_hand)["beta"], abs=1e-12)


def test_wisconsins_warts_are_named(api):
    factors, claims = WISCONSIN_FACTORS | {"TypeVillage": "numeric"}, data_file("wi_property_claims.csv")
    definition = {"columns": WISCONSIN | {"claims": "Freq"}, "factors": factors}
    portfolio = api.define(**definition, claim_columns=WISCONSIN_CLAIMS | {"claim_id": "ClaimNum"})
    stored(api, portfolio, data_file("wi_property.csv"))
    assert (
        "'ClaimNum' does not identify a claim"
        in failed(api, portfolio, claims, route="claim-imports")["detail"]
    )
    ok(api.put(portfolio, json=definition | {"claim_columns": WISCONSIN_CLAIMS}))
    result = stored_claims(api, portfolio, claims)
    assert (result["disagreeing"], result["unmatched"]) == (10, 1)
    job = api.ended(api.post(f"{portfolio}/training-jobs", json={}))
    assert "TypeVillage" in str(job["error"] or ok(api.get(f"{portfolio}/models/1"))["warnings"])


def test_the_french_covers_name_their_twins_and_take_their_claims(api):
    roles = {
        "policy_id": "IDpol",
        "date": "OccurDate",
        "cost": "Payment",
        "type": "Guarantee",
        "claim_id": "IDclaim",
    }
    portfolio = api.define({"policy_id": "IDpol", "period": "Year", "claims": COVERS}, claim_columns=roles)
    covers = data_file("fr_covers.parquet")
    assert groups(failed(api, portfolio, covers)) == {"duplicate": 6}
    assert stored(api, portfolio, covers, on_duplicate="first")["rows"] == 32_114
    result = stored_claims(api, portfolio, data_file("fr_covers_claims.parquet"))
    assert (result["claims"], result["unmatched"], result["disagreeing"]) == (4534, 0, 0)
    assert (exported(api, portfolio, "claims")["Payment"] == 0).sum() == 169


def test_the_french_fleets_name_their_overlap_and_their_exposures(api):
    columns = {
        "policy_id": ["PolicyID", "LicNb"],
        "group": "PolicyID",
        "start": "BeginDate",
        "end": "EndDate",
    }
    portfolio = api.define(columns | {"exposure": "Exposure", "claims": "ClaimNb"}, {"Area": "categorical"})
    result = stored(api, portfolio, data_file("fr_fleets.parquet"), on_error="skip")
    assert result["rows"] + result["skipped"] == 87_228
    assert groups(result) == {"overlap": 1, "one_day_overlap": 1}
    assert "/51817'" in result["errors"][0]["message"]
    assert "by up to 0.16 years" in warned(result)["exposure_differs_from_dates"]
    assert api.train(portfolio)["fit"]["claims"] == result["claims"]
    _, table = api.renew(portfolio, **{"from": "2014-01-01", "to": "2014-01-01"})
    policy, coefficient = table.select("policy_id", "coefficient").row(-1)
    assert api.coefficient(portfolio, policy.replace("/", "%2F"))["coefficient"] == approx(coefficient)


def test_the_swedish_motorcycles_keep_their_long_and_empty_exposures(api):
    portfolio = api.define({"claims": "ClaimNb", "exposure": "Exposure"}, {"Area": "categorical"})
    result = stored(api, portfolio, data_file("se_motorcycle.parquet"), on_error="skip")
    assert (result["rows"], groups(result)) == (64_544, {"claims_without_exposure": 4})
    assert "reach 31.3" in warned(result)["long_exposure"]
    exposure = exported(api, portfolio)["Exposure"]
    assert ((exposure == 0).sum(), int(exposure.max())) == (2070, 31)


def test_the_belgian_codes_are_levels_though_they_are_numbers(api):
    factors = {"fleet": "categorical", "postcode": "categorical", "agec": "numeric"}
    portfolio = api.define({"policy_id": "id", "claims": "nclaims", "exposure": "expo"}, factors)
    result = stored(api, portfolio, data_file("be_mtpl.parquet"))
    assert (result["rows"], result["warnings"]) == (163_212, [])
    (row,) = ok(api.get(f"{portfolio}/policies/1"))["periods"]
    assert row["factors"] == {"fleet": "0", "postcode": "1000", "agec": 12}
