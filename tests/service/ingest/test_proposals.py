"""The proposed definition: safe on real books, and on simulated ones under other headers."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from core.auto.fit import fit_model
from core.history.splitting import split
from core.options import TrainingOptions
from service.ingest.options import FileOptions, ReadOptions
from service.settings import Settings
from service.usecases.history.imports import read_history
from service.usecases.history.previews import preview_here
from tests.service.ingest.files import read
from tests.shared import data_file


def previewed(path):
    return preview_here(Settings(), path, FileOptions())


def roles(found):
    return found.definition.columns.model_dump(exclude_none=True)


def trained(path, proposal):
    """The default model, from a preview or one of its candidates taken unchanged."""
    options = proposal.options.model_dump()
    skip = options.pop("on_error", None) == "skip"
    history, _ = read_history(Settings(), path, proposal.definition, ReadOptions(**options), skip=skip)
    return fit_model(split(history), proposal.definition, TrainingOptions())


COVERS = ("Damage", "Fire", "Other", "Theft", "TPL", "Windscreen")
# For each book: its id, period, outcome and exposure, then the columns that must be no factors.
REAL = {
    "au_simulated.parquet": ("IDpol", "Period", "ClaimNb", None, "Claim"),
    "be_2016.parquet": (
        *("insurance_contract", "policy_year", "number_of_liability_claims", "exposure"),
        "claim_value claim_time claim_responsibility_rate number_of_bodily_injury_liability_claims",
    ),
    "be_mtpl.parquet": ("id", None, "nclaims", "expo", "amount"),
    "fr_covers.parquet": ("IDpol", "Year", COVERS, None, " ".join(COVERS)),
    "fr_fleets.parquet": (("PolicyID", "LicNb"), "BeginDate", "ClaimNb", "Exposure", "Year VehiclCateg"),
    "fr_panel.parquet": ("IDpol", "Year", "NbClaim", "Expo", ""),
    "hachemeister.csv": ("state", "quarter", "amount", "weight", ""),
    "norberg.csv": ("risk", "year", "claims", None, ""),
    "se_motorcycle.parquet": (None, None, "ClaimNb", "Exposure", "ClaimAmount"),
    "us_mines.parquet": (None, "YEAR", "NUM_INJURIES", "EMP_HRS_TOTAL", "AVG_EMP_TOTAL PCT_HRS_OFFICE"),
    "us_workers.csv": ("CL", "YR", "LOSS", "PR", ""),
    "wi_property.csv": ("PolicyNum", "Year", "Freq", None, "y lny yAvg BCcov Deduct TypeVillage"),
}


@pytest.mark.parametrize("name", REAL)
def test_the_proposal_for_a_real_book_is_safe_and_leads_to_a_fit_model(name):
    *expected, no_factors = REAL[name]
    proposal = found = previewed(path := data_file(name))
    assert [question.role for question in found.questions] == ["exposure"] * (name == "us_workers.csv")
    if found.questions:
        proposal = found.questions[0].candidates[0]
    given, factors = proposal.definition.columns, proposal.definition.factors
    assert [
        given.policy_id,
        given.period or given.start,
        given.claims or given.amount,
        given.exposure,
    ] == expected
    assert not factors.keys() & no_factors.split()
    used = {*found.definition.factors, *np.hstack(list(roles(found).values()))}
    assert {each.column for each in found.left_out} == {column.name for column in found.columns} - used
    assert [each.code for each in trained(path, proposal).warnings if each.severity == "refer"] == []


def test_the_wide_panel_gives_the_model_of_the_long_one():
    paths = data_file("fr_panel_wide.parquet"), data_file("fr_panel.parquet")
    found = previewed(paths[0])
    assert (found.options.layout, [each.column for each in found.left_out]) == ("wide", ["NbYear"])
    wide, long = trained(paths[0], found), trained(paths[1], previewed(paths[1]))
    assert (wide.beta, wide.a, wide.e) == (approx(long.beta), approx(long.a), approx(long.e))
    assert (wide.fit.rows, wide.fingerprint) == (long.fit.rows, long.fingerprint)


def simulated():
    """Three years of 1,000 simulated policies, with the columns from which the cases below are made."""
    rng, rows = np.random.default_rng(5), 3000
    policy, year = np.repeat(np.arange(1000), 3), np.tile([2021, 2022, 2023], 1000)
    days = np.where(rng.random(rows) < 0.6, 365, rng.integers(10, 365, rows))
    claims, size = rng.poisson(0.25 * days / 365), rng.lognormal(11, 1.5, 1000)[policy].round()
    start = pl.select(pl.date(pl.Series(year), 3, 1)).to_series()
    return {
        "id": 500_000 + 7 * policy,
        "code": [f"K-{number}" for number in policy],
        "year": year,
        "season": [f"{x}/{x % 100 + 1}" for x in year],
        "month": [f"2023-0{x - 2020}" for x in year],
        "start": start,
        "end": start.dt.offset_by("1y").dt.offset_by("-1d"),
        "renewal": start.dt.offset_by("1y"),
        "days": days,
        "years": (days / 365).round(4),
        "claims": claims,
        "flag": (claims > 0).astype(int),
        "some": rng.binomial(claims, 0.4),
        "kind": np.where(claims > 0, rng.choice(["glass", "crash"], rows), ""),
        "so_far": claims.reshape(-1, 3).cumsum(axis=1).ravel(),
        "before": (claims.reshape(-1, 3).cumsum(axis=1).ravel() - claims),
        "other": rng.poisson(0.15, rows),
        "cost": (claims * rng.lognormal(7, 1, rows)).round(),
        "tenure": rng.integers(0, 9, 1000)[policy] + year - 2021,
        "built": rng.integers(1995, 2021, 1000)[policy],
        "age": rng.integers(18, 80, 1000)[policy],
        "fuel": rng.choice(["a", "b", "c"], 1000)[policy],
        "size": size,
        "log": np.log(size),
        "sized": rng.poisson(size / 1e5),
        "part": rng.choice(["train", "test"], rows),
        "row": np.arange(rows),
        "net": (400 * rng.lognormal(0, 0.2, rows) - claims * rng.lognormal(7, 0.5, rows)).round(2),
        "next_class": rng.integers(0, 6, 1000)[policy] + 5 * claims,
        "earned": (rng.lognormal(6, 0.3, 1000)[policy] * days / 365).round(2),
        "months": np.ceil(days / 30.5).astype(int),
        "number": 100_000 + rng.permutation(900_000)[policy],
    }


BOOK = pl.DataFrame(simulated())


@pytest.fixture
def propose(tmp_path):
    def of(columns, table=BOOK):
        """Previews the columns that are listed as `source=Header`, in that order."""
        pairs = [(each.partition("=")[0], each.rpartition("=")[2]) for each in columns.split(", ")]
        table.select(pl.col(source).alias(header) for source, header in pairs).write_csv(tmp_path / "book")
        return previewed(tmp_path / "book")

    return of


@pytest.mark.parametrize(
    "headers",
    [
        ("N° police", "Exercice", "Nb sinistres", "Durée", "Coût", "Année véhicule", "Ancienneté"),
        ("Vertragsnummer", "Jahr", "Schadenanzahl", "Jahreseinheiten", "Aufwand", "Baujahr", "Vertragsjahre"),
        ("num_poliza", "año", "n_siniestros", "exposición", "importe", "año_matricula", "antigüedad"),
        ("polisnr", "jaar", "aantal_schades", "looptijd", "schadebedrag", "bouwjaar", "schadevrije_jaren"),
        ("Nr polisy", "Rok", "Liczba szkód", "Ekspozycja", "Kwota", "Rok produkcji", "Staż"),
        ("CUSTOMER_NO", "UW_YEAR", "CLM_CNT", "EARNED_CAR_YEARS", "INCURRED", "MODEL_YEAR", "YEARS_INSURED"),
        ("member_id", "accident_year", "accidents", "duration", "paid", "car_year", "tenure"),
    ],
    ids=lambda headers: headers[0],
)
def test_roles_are_found_in_other_languages_and_no_vehicle_or_tenure_is_the_period(propose, headers):
    sources = "id", "year", "claims", "years", "cost", "built", "tenure"
    found = propose(
        ", ".join(f"{x}={header}" for x, header in reversed(list(zip(sources, headers, strict=True))))
    )
    assert roles(found) == dict(zip(("policy_id", "period", "claims", "exposure"), headers, strict=False))
    assert found.definition.factors.keys() == set(headers[5:]) and not found.questions


def test_with_headers_that_say_nothing_the_values_settle_roles_or_lead_to_a_question(propose):
    found = propose("code=A, tenure=B, year=C, claims=D, cost=E, years=F, age=G, flag=H")
    assert roles(found) == {"policy_id": "A", "period": "C", "claims": "D"}
    assert found.definition.factors.keys() == {"B", "G"}
    assert [(x.role, x.candidates[0].definition.columns.exposure) for x in found.questions] == [
        ("exposure", "F")
    ]


def test_what_is_known_only_after_a_claim_is_no_factor_under_any_header(propose):
    found = propose(
        "id, year, claims, cost=v1, flag=v2, some=v3, kind=v4, so_far=claims_history, before=prior_claims"
    )
    assert found.definition.factors.keys() == {"prior_claims"}
    assert all("after a claim" in each.reason for each in found.left_out)


@pytest.mark.parametrize("columns", ["claims=claims_a, other=claims_b", "claims=x, other=z"])
def test_several_columns_that_could_be_the_claims_are_a_question_and_never_factors(propose, columns):
    found = propose(f"id, year, fuel, {columns}")
    (question,) = found.questions
    first, second = (each.rpartition("=")[2] for each in columns.split(", "))
    assert [x.definition.columns.claims for x in question.candidates] == [first, second, (first, second)]
    assert all(x.definition.factors.keys() == {"fuel"} for x in (found, *question.candidates))
    assert "ambiguous_claims" in [warning.code for warning in found.warnings]


def test_a_number_that_follows_the_claims_too_closely_to_be_known_before_is_no_factor(propose):
    found = propose("id, year, claims, net=Resultado, next_class=Classe CU, before=prior_claims, age")
    assert found.definition.factors.keys() == {"prior_claims", "age"}
    assert all("after a claim" in each.reason for each in found.left_out)


def test_a_named_count_within_an_unnamed_one_is_a_question(propose):
    (question,) = propose("id, year, some=at_fault_claims, claims=gemeldet").questions
    assert [x.columns for x in question.candidates] == [["at_fault_claims"], ["gemeldet"]]


@pytest.mark.parametrize("unit", ["days", "months"])
def test_time_and_ids_under_headers_that_say_nothing_are_no_factors(propose, unit):
    found = propose(f"age=V1, year=V2, number=V3, {unit}=V4, claims, earned=V5")
    assert roles(found) == {"policy_id": "V3", "period": "V2", "claims": "claims"}
    answer = found.questions[0].candidates[0]
    assert (answer.columns, answer.options.exposure_unit) == (["V4"], unit)
    assert answer.definition.factors.keys() == {"V1"}
    assert propose("age=V1, number=V3, claims", BOOK.filter(year=2023)).definition.factors.keys() == {"V1"}


def test_a_term_that_is_always_a_year_is_not_the_exposure(propose):
    table = BOOK.with_columns(term=12, percent=pl.col("years") * 100)
    found = propose("id, year, claims, term=term_months, percent=exposure_pct", table)
    assert "exposure" not in roles(found) and not found.definition.factors
    assert "'exposure_pct'" in {x.code: x.message for x in found.warnings}["no_exposure_column"]


def test_a_count_that_the_costs_contradict_is_a_question(propose):
    (question,) = propose("id, year, other=clm_freq5, cost=clm_amt").questions
    assert "'clm_amt' has a cost on many rows" in question.message


def test_a_repeated_id_is_reported_and_not_mended_with_a_measure(propose):
    twice = pl.concat([BOOK, BOOK.head(200).with_columns(pl.col("size") + 1)])
    found = propose("id=policy, year, claims, size=vehicle_value, row=x", twice)
    assert (roles(found)["policy_id"], found.options.on_duplicate) == ("policy", "sum")
    assert propose("id, year, claims", pl.concat([BOOK, BOOK.head(9)])).options.on_duplicate == "first"
    assert [question.role for question in propose("id=policy, claims, size").questions] == ["policy_id"]


@pytest.mark.parametrize("column", ["tenure=policy_year", "tenure=NbYear", "built=Year", "built=veh_year"])
def test_in_a_single_year_no_tenure_and_no_year_of_a_vehicle_is_the_period(propose, column):
    assert roles(propose(f"id, claims, {column}", BOOK.filter(year=2023))).keys() == {"policy_id", "claims"}


@pytest.mark.parametrize(
    ("columns", "options", "kind"),
    [
        ("claims, days=exposure", {"exposure_unit": "days"}, "time"),
        ("claims, days=jours", {"exposure_unit": "days"}, "time"),
        ("sized=claims, size=payroll", {}, "volume"),
        ("sized=claims, size=insured_years", {}, "volume"),
    ],
)
def test_days_and_volumes_are_the_exposure(propose, columns, options, kind):
    found = propose(f"id, year, {columns}")
    assert roles(found)["exposure"] == columns.rpartition("=")[2]
    assert (found.options.model_dump(), found.definition.exposure_kind) == (options, kind)


def test_a_weight_that_claims_do_not_follow_is_a_factor_and_so_is_one_form_of_a_size(propose):
    found = propose("row=n, id, year, claims, age=weight, size=sum_insured, log=z, part=p, fuel, fuel=fuel2")
    assert found.definition.factors.keys() == {"weight", "z", "fuel"} and "exposure" not in roles(found)


@pytest.mark.parametrize(
    ("columns", "time", "options"),
    [
        ("season=s", {"period": "s"}, {}),
        ("month=m", {"start": "m"}, {}),
        ("end=b, start=a, year", {"start": "a", "end": "b"}, {}),
        ("start=Beginn, renewal=Ablauf", {"start": "Beginn", "end": "Ablauf"}, {"end_inclusive": False}),
    ],
)
def test_labels_months_and_dates_are_proposed_as_an_import_reads_them(
    propose, tmp_path, columns, time, options
):
    found = propose(f"id, claims, {columns}")
    assert (roles(found), found.options.model_dump()) == (
        {"policy_id": "id", "claims": "claims", **time},
        options,
    )
    history, _ = read_history(Settings(), tmp_path / "book", found.definition, ReadOptions(**options))
    assert history.periods.height == BOOK.height and not found.definition.factors


@pytest.mark.parametrize(
    "content",
    ["a\n1\n", 'claims\n""\n0\n', "id,claims,year\n,,\n1,,\n", "x,x\n1,2\n", "Claim2020,Claim2021\n,\n1,\n"],
)
def test_a_file_with_next_to_nothing_still_gets_a_preview(tmp_path, content):
    (path := tmp_path / "book").write_text(content)
    assert previewed(path).rows == 1


@pytest.mark.parametrize("header", ["Né le", "Né(e) le", "Nato_il", "Dt_nasc", "Seen"])
def test_a_short_header_of_a_birth_date_gives_an_age_and_any_other_date_says_how(tmp_path, header):
    rng = np.random.default_rng(0)
    rows = {
        "policy": np.repeat([f"P{number}" for number in range(200)], 3),
        "year": np.tile([2021, 2022, 2023], 200),
        header: np.repeat(np.datetime64("1950-01-01") + rng.integers(15_000, size=200), 3),
        "claims": rng.poisson(0.2, 600),
        "WP": rng.uniform(200, 900, 600).round(2),
    }
    pl.DataFrame(rows).write_csv(path := tmp_path / "book.csv")
    found = previewed(path)
    assert roles(found)["base_premium"] == "WP"
    assert found.definition.factors == ({} if header == "Seen" else {header: "age"})
    assert ["`age`" in each.reason for each in found.left_out] == [True] * (header == "Seen")


RANDOM = np.random.default_rng(11)
HEALTH = BOOK.with_columns(
    visits=RANDOM.negative_binomial(2, 0.4, BOOK.height),
    drugs=RANDOM.negative_binomial(1, 0.3, BOOK.height),
    children=RANDOM.poisson(0.7, 1000).repeat(3),
)


@pytest.mark.parametrize("table", [HEALTH, HEALTH.filter(year=2023)], ids=["panel", "one year"])
@pytest.mark.parametrize(
    "counts",
    [
        "visits=doctor_visits, other=hospital_stays, drugs=prescriptions",
        "visits=ofp, other=emr, drugs=rx",
        "claims=n_claims, visits=GP visits, other=admissions",
        "claims=stays, cost=paid, visits=consultations",
        "claims=x, cost=paid, visits=z",
    ],
)
def test_in_a_health_book_no_other_count_is_a_factor_whichever_is_chosen(propose, table, counts):
    found = propose(f"id, year, age, children, {counts}", table)
    answers = [answer for question in found.questions for answer in question.candidates]
    assert all(x.definition.factors.keys() == {"age", "children"} for x in (found, *answers))
    assert [x.role for x in found.questions] == ["claims"] * ("=x" not in counts)


def test_beside_named_claims_a_count_that_comes_and_goes_is_no_factor_and_one_that_stays_is(propose):
    found = propose("id, year, claims, visits=ofp, children=nk, tenure=z", HEALTH)
    assert found.definition.factors.keys() == {"nk", "z"} and roles(found)["claims"] == "claims"


@pytest.mark.parametrize("lengths", [range(6, 13), [3, 6, 9], [9]], ids=str)
@pytest.mark.parametrize("header", ["months_insured", "Months", "MthsCovered", "mois_assurés", "nb_mois"])
def test_months_insured_are_the_exposure_though_few_rows_have_a_whole_year(
    propose, tmp_path, header, lengths
):
    table = BOOK.with_columns(length=np.resize(lengths, BOOK.height))
    found = propose(f"id, year, other=claims, length={header}", table)
    assert (roles(found)["exposure"], found.options.model_dump()) == (header, {"exposure_unit": "months"})
    options = ReadOptions(exposure_unit="months")
    history, _ = read_history(Settings(), tmp_path / "book", found.definition, options)
    assert history.periods["exposure"].sum() == approx(table["length"].sum() / 12)


def test_other_days_and_months_are_the_exposure_a_question_or_a_factor(propose):
    table = BOOK.with_columns(short=np.resize(range(1, 11), BOOK.height), long=pl.col("tenure") * 12 + 1)
    assert propose("id, year, claims, short=days_covered", table).options.exposure_unit == "days"
    (question,) = propose("id, year, claims, short=usage_months", table).questions
    assert question.candidates[0].options.exposure_unit == "months"
    found = propose("id, year, claims, short=waiting_months, long=months_insured", table)
    assert len(found.definition.factors) == 2 and not found.questions


@pytest.mark.parametrize("rows", [3000, 12])
def test_a_stray_word_makes_a_bad_row_and_the_number_is_still_a_factor(propose, tmp_path, rows):
    table = BOOK.head(rows).with_columns(BOOK["age"].head(rows).cast(pl.String).scatter(7, "unknown"))
    found = propose("id, year, claims, age", table)
    told = {x.code: x.message for x in found.warnings}
    assert found.definition.factors == {"age": "numeric"} and "'unknown' on row 9" in told["invalid_number"]
    assert found.options.model_dump() == ({"on_error": "skip"} if rows > 100 else {})
    assert (found.columns[3].missing, found.columns[3].invalid) == (0, 1)
    assert read((tmp_path / "book").read_bytes(), found.definition).faults == [(9, "invalid_number")]


@pytest.mark.parametrize("pattern", ["%Y-%m-%d", "%Y%m%d"])
@pytest.mark.parametrize("name", ["start", "end"])
def test_an_invalid_date_is_previewed_as_invalid_and_not_as_missing_or_open(propose, name, pattern):
    dates = BOOK[name].dt.to_string(pattern)
    table = BOOK.with_columns(
        dates.scatter(3, pattern.replace("%Y", "2022").replace("%m", "02").replace("%d", "45"))
    )
    found = propose(f"id, claims, {'end' if name == 'start' else 'start'}, {name}", table)
    told = {x.code: x.message for x in found.warnings}
    assert (
        f"rows: 1 have an invalid '{name}'." in told["rows_with_errors"] and "row 5" in told["invalid_date"]
    )
    assert (found.columns[3].missing, found.columns[3].invalid) == (0, 1)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        (
            "wi_property_claims.csv",
            {"policy_id": "PolicyNum", "period": "Year", "cost": "Claim", "type": "CoverageCode"},
        ),
        (
            "fr_covers_claims.parquet",
            {"policy_id": "IDpol", "date": "OccurDate", "cost": "Payment", "type": "Guarantee"}
            | {"claim_id": "IDclaim"},
        ),
        ("dk_fires.csv", {"date": "date", "cost": "cost", "type": "type"}),
    ],
)
def test_the_cost_and_the_type_of_real_claims_are_proposed(name, expected):
    assert previewed(data_file(name)).claim_columns == expected


def test_a_lone_amount_and_a_lone_code_are_cost_and_type_and_two_of_either_are_neither(propose):
    table = BOOK.filter(pl.col("claims") > 0)
    assert propose("id=policy, start=day, cost=a, kind=b, size=deductible", table).claim_columns == {
        "policy_id": "policy",
        "date": "day",
        "cost": "a",
        "type": "b",
    }
    assert propose("id=policy, year, cost=a, size=b, kind=c, fuel=d", table).claim_columns.keys() == {
        "policy_id",
        "period",
    }


@pytest.mark.parametrize("claims", [0, 3])
def test_the_preview_says_when_skipping_a_bad_row_would_lose_claims(propose, claims):
    age, counts = BOOK["age"].cast(pl.String).scatter(7, "unknown"), BOOK["claims"].clone().scatter(7, claims)
    found = propose("id, year, claims, age", BOOK.with_columns(age, counts))
    told = {x.code: x.message for x in found.warnings}["rows_with_errors"]
    assert ("1 of the bad rows have claims" in told) == (claims > 0)
