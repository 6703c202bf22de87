"""A look at a file with no definition, and a file in memory with no server."""

import pytest

from core.errors import InputError
from service.ingest.options import FileOptions, ReadOptions
from service.settings import Settings
from service.usecases.history.imports import read_history
from service.usecases.history.previews import preview_here
from tests.service.harness import ok, refused
from tests.service.ingest.client import stored
from tests.service.ingest.files import FORMATS, PLAIN
from tests.shared import data_file

FRENCH = """Parc automobile;;;;;
N° police;Date d'effet;Date de fin;Nb sinistres;Énergie;Puissance
007;01/02/2023;31/01/2024;0;Diesel;4,5
008;15/03/2023;14/03/2024;2;Électrique;7
009;15/03/2023;14/03/2024;1;;12,25
""".encode("cp1252")


def previewed(tmp_path, content):
    (path := tmp_path / "upload").write_bytes(content)
    return preview_here(Settings(), path, FileOptions()).model_dump()


def test_a_preview_tells_how_the_file_was_read_and_proposes_a_definition_that_imports_it(api):
    jobs = ok(api.get("/v1/jobs?limit=1"))
    found = ok(api.post("/v1/previews", content=FRENCH), 200)
    assert ok(api.get("/v1/jobs?limit=1")) == jobs
    reading = {"encoding": "cp1252", "delimiter": ";", "header_row": 2, "decimal": {"Puissance": ","}}
    assert found["reading"].items() >= reading.items()
    assert (found["rows"], found["first_rows"][0]) == (
        3,
        ["007", "01/02/2023", "31/01/2024", "0", "Diesel", "4,5"],
    )
    assert [(c["kind"], c["missing"], c["distinct"], c["min"], c["max"]) for c in found["columns"]] == [
        ("text", 0, 3, None, None),
        ("date", 0, 2, "2023-02-01", "2023-03-15"),
        ("date", 0, 2, "2024-01-31", "2024-03-14"),
        ("whole", 0, 3, 0, 2),
        ("text", 1, 2, None, None),
        ("number", 0, 3, 4.5, 12.25),
    ]
    columns = {
        "policy_id": "N° police",
        "start": "Date d'effet",
        "end": "Date de fin",
        "claims": "Nb sinistres",
    }
    assert found["definition"] == {
        "columns": columns,
        "factors": {"Énergie": "categorical", "Puissance": "numeric"},
    }
    assert stored(api, api.define(**found["definition"]), FRENCH)["exposure"] == 3


def test_a_preview_refuses_as_an_import_does(api):
    assert "PDF" in refused(api.post("/v1/previews", files={"file": b"%PDF-1.7"}), 422, "unsupported_format")


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_profile(tmp_path, name):
    rows = [["policy", "year", "claims", "exposure"], ["A", 2005, 0, 0.5], ["A", 2006, 2, 1.0]]
    found, clean = (previewed(tmp_path, FORMATS[kind](rows)) for kind in (name, "csv"))
    assert (found["columns"], found["definition"]) == (clean["columns"], clean["definition"])


def test_excels_day_numbers_are_proposed_as_dates_only_under_such_a_header(tmp_path):
    found = previewed(tmp_path, b"claims,start,end,value\n0,44927,45291,45000\n1,44927,45000,46000\n")
    assert [column["kind"] for column in found["columns"]] == ["whole", "date", "date", "whole"]


def test_what_an_import_would_ask_about_is_a_warning(tmp_path):
    found = previewed(tmp_path, b"claims;day;value\n0;01/02/2012;1,299\n1;03/04/2012;2,500\n")
    assert {"ambiguous_date", "ambiguous_number"} <= {warning["code"] for warning in found["warnings"]}


@pytest.mark.parametrize(
    ("name", "roles", "no_factors"),
    [
        (
            "fr_panel.parquet",
            {"policy_id": "IDpol", "period": "Year", "claims": "NbClaim", "exposure": "Expo"},
            [],
        ),
        ("be_mtpl.parquet", {"policy_id": "id", "claims": "nclaims", "exposure": "expo"}, ["amount"]),
        (
            "wi_property.csv",
            {"policy_id": "PolicyNum", "period": "Year", "claims": "Freq"},
            ["y", "yAvg", "TypeVillage"],
        ),
        (
            "fr_fleets.parquet",
            {"policy_id": ["PolicyID", "LicNb"], "group": "PolicyID", "start": "BeginDate"},
            ["Year"],
        ),
        (
            "se_motorcycle.parquet",
            {"policy_id": None, "claims": "ClaimNb", "exposure": "Exposure"},
            ["ClaimAmount"],
        ),
    ],
)
def test_the_roles_of_real_portfolios_are_proposed_and_no_outcome_as_a_factor(name, roles, no_factors):
    definition = preview_here(Settings(), data_file(name), FileOptions()).model_dump()["definition"]
    assert {role: definition["columns"].get(role) for role in roles} == roles
    assert definition["factors"] and not definition["factors"].keys() & no_factors


def test_a_file_is_read_into_memory_under_the_rules_of_an_import(tmp_path):
    (path := tmp_path / "book.csv").write_text("id;year;claims;exposure\nA;2006;1;0,5\nB;2006;-1;1\n")
    with pytest.raises(InputError, match="row 3"):
        read_history(Settings(), path, PLAIN, ReadOptions())
    history, (warning,) = read_history(Settings(), path, PLAIN, ReadOptions(), skip=True)
    assert (history.periods.rows(), warning.code) == ([("A", 2006, 0.5, 1)], "rows_skipped")
