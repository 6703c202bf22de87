"""`core.fit` and `core.renew`, as a notebook uses them."""

import datetime as dt
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import core
from core.history.simulate import DEFINITION, simulate
from core.history.terms import span_exposure, span_exposure_expr
from tests.core.training.real import PANEL, deviance, table
from tests.shared import reference

COLUMNS, FACTORS = DEFINITION.columns.model_dump(exclude_none=True), DEFINITION.factors


@pytest.fixture(scope="module")
def book():
    return simulate(3000, seed=3)


@pytest.fixture(scope="module")
def model(book):
    return core.fit(book, COLUMNS, FACTORS)


def test_importing_core_loads_no_numerical_library():
    script = "import core, sys; print(*{'numpy', 'polars', 'scipy'} & set(sys.modules), *dir(core))"
    shown = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert shown.stdout.split() == [
        "BonusMalusError",
        "FitError",
        "InputError",
        "Model",
        "fit",
        "loss_distribution",
        "renew",
    ]


def test_the_french_panel_gives_the_reference_quotes():
    frame = table("fr_panel.parquet")
    renewal = core.renew(core.fit(frame, **PANEL), frame, period=2008)
    for policy_id, expected in reference("credibility.json")["fr_panel_2008"].items():
        row = renewal.filter(policy_id=policy_id).select(*expected).row(0, named=True)
        assert row == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("variance", "expected"), [("power", 31246.4), ("constant", 31505.3)])
def test_the_french_panel_out_of_time_gives_the_reference_deviance(variance, expected):
    assert deviance(
        core.fit(table("fr_panel.parquet"), **PANEL, until=2006, variance=variance)
    ) == pytest.approx(expected, abs=1)


def test_coefficients_average_one_and_predict_the_simulated_risk():
    frame = simulate(50_000, seed=1, truth=True)
    renewal = core.renew(core.fit(frame, COLUMNS, FACTORS, until=2023), frame, period=2024)
    truth = frame.filter(period=2024)
    assert renewal["policy_id"].equals(truth["policy_id"])
    assert renewal["coefficient"].mean() == pytest.approx(1, abs=0.01)
    assert np.polyfit(renewal["coefficient"], truth["true_risk"], 1)[0] == pytest.approx(1, abs=0.08)


def test_the_renewal_has_its_columns_and_defaults_to_the_coming_period(model, book):
    renewal = core.renew(model, book)
    assert " ".join(renewal.columns) == (
        "policy_id period model_version prior_frequency coefficient unbounded_coefficient credibility "
        "posterior_frequency premium warnings error refer"
    )
    assert renewal["period"].unique().to_list() == [2025]


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: pd.DataFrame(frame.to_dict(as_series=False)),
        lambda frame: pd.DataFrame(frame.to_dict(as_series=False)).astype(
            {"region": "category", "claims": float}
        ),
        lambda frame: frame.lazy(),
        lambda frame: frame.sample(fraction=1, shuffle=True, seed=1),
        lambda frame: frame.cast(pl.String),
        lambda frame: frame.cast({"region": pl.Categorical, "period": pl.Int16, "claims": pl.UInt8}),
        lambda frame: frame.with_columns(
            pl.when(period=2021).then(pl.col("policy_id") + " ").otherwise("policy_id")
        ),
    ],
)
def test_any_form_of_the_table_gives_the_same_renewal(model, book, change):
    frame = change(book)
    again = core.renew(core.fit(frame, COLUMNS, FACTORS), frame)
    assert_frame_equal(again.sort("policy_id"), core.renew(model, book), rel_tol=1e-8)


def test_scaling_ones_own_tariff_changes_no_coefficient():
    frame, columns = simulate(3000, seed=3, truth=True), COLUMNS | {"prior_frequency": "true_frequency"}
    scaled = frame.with_columns(pl.col("true_frequency") * 0.8)
    first, second = (core.renew(core.fit(each, columns), each)["coefficient"] for each in (frame, scaled))
    assert first.to_numpy() == pytest.approx(second.to_numpy(), rel=1e-6)


def test_a_policy_with_an_unseen_level_gets_an_error_and_the_others_their_numbers(model, book):
    renewal = core.renew(model, with_cell(book, "region", "moon"))
    assert "'moon' of 'region'" in renewal["error"][0]
    assert renewal["coefficient"][0] is None
    assert_frame_equal(renewal[1:], core.renew(model, book)[1:])


def with_cell(frame, column, value):
    return frame.with_columns(
        pl.when(pl.int_range(pl.len()) == 2).then(pl.lit(value)).otherwise(column).alias(column)
    )


@pytest.mark.parametrize(
    ("column", "value", "said"),
    [
        ("claims", -1, "-1 is not from 0"),
        ("claims", 0.5, "0.5 is not a whole number"),
        ("claims", None, "an empty cell is not a number"),
        ("exposure", -0.5, "-0.5 is negative"),
        ("exposure", float("nan"), "an empty cell is not a number"),
        ("exposure", "1,5", "'1,5' is not a number"),
        ("driver_age", float("inf"), "inf is not a finite number"),
        ("policy_id", " ", "'' is no policy id"),
        ("policy_id", None, "an empty cell is no policy id"),
    ],
)
def test_a_bad_cell_is_refused_with_its_column_row_and_value(model, book, column, value, said):
    frame = with_cell(book, column, value)
    for attempt in (lambda: core.fit(frame, COLUMNS, FACTORS), lambda: core.renew(model, frame)):
        with pytest.raises(core.InputError, match=f"column '{column}', row 3: {said}"):
            attempt()


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda frame: frame.rename({"claims": "claim"}), "no column 'claims'; the closest is 'claim'"),
        (lambda frame: with_cell(frame, "period", 2021), "rows 2 and 3 of policy 'P00000001' are the same"),
        (lambda frame: pl.concat([frame, frame[:1]]), "rows 1 and 15001 of policy"),
        (
            lambda frame: with_cell(with_cell(frame, "claims", 1), "exposure", 0),
            "row 3: .* 1 claim.* no exposure",
        ),
        (lambda frame: frame.to_dict(), "not a dict"),
        (lambda frame: frame.with_columns(region=pl.concat_list("region")), "'region' holds List"),
        (lambda frame: frame.with_columns(claims=pl.concat_list("claims")), "'claims' holds List"),
    ],
)
def test_a_bad_table_is_refused(model, book, change, said):
    for attempt in (
        lambda: core.fit(change(book), COLUMNS, FACTORS),
        lambda: core.renew(model, change(book)),
    ):
        with pytest.raises(core.InputError, match=said):
            attempt()


def test_bad_arguments_are_refused_by_name(model, book):
    for attempt, said in [
        (lambda: core.fit(book, COLUMNS, FACTORS, varience="power"), "varience"),
        (lambda: core.fit(book, COLUMNS, {"region": "text"}), "factors.region"),
        (lambda: core.fit(book, COLUMNS, FACTORS, decay=True, estimator="gee"), "cannot be combined"),
        (lambda: core.fit(book[:0], COLUMNS, FACTORS), "no period with exposure"),
        (lambda: core.renew(model, book[:0]), "give the `period`"),
        (lambda: core.renew(model, book, period="next"), "`period` is 'next'"),
        (lambda: core.renew(model, book, period=True), "`period` is True: give the number of a period"),
        (lambda: core.renew(model, book, period=10**30), "`period` is 1000"),
        (lambda: core.renew(model, book, as_of="2024-01-01"), "leave `as_of` out"),
        (lambda: core.renew(model, book, window=("2024-01-01", "2024-12-31")), "not a `window`"),
        (lambda: core.renew(book, model), "takes the model"),
    ]:
        with pytest.raises(core.BonusMalusError, match=said):
            attempt()


def test_a_dated_table_with_its_claims_equals_the_numbered_one_and_earns_up_to_as_of(book):
    whole = book.with_columns(exposure=1.0)
    dated = whole.with_columns(start=pl.date("period", 1, 1), end=pl.date("period", 12, 31))
    claims = dated.select("policy_id", day=pl.date("period", 7, 1))[
        np.repeat(range(len(book)), book["claims"])
    ]
    model = core.fit(
        dated,
        {"policy_id": "policy_id", "start": "start", "end": "end"},
        FACTORS,
        claims=claims,
        claim_columns={"policy_id": "policy_id", "date": "day"},
        as_of="2024-12-31",
    )
    numbered = core.fit(whole, COLUMNS, FACTORS)
    last = pl.col("period") == 2024
    half = whole.with_columns(
        exposure=pl.when(last).then(182 / 366).otherwise(1), claims=pl.col("claims") * ~last
    )
    for as_of, same in (("2024-12-31", whole), ("2024-06-30", half)):
        renewal = core.renew(model, dated, window=("2025-01-01", "2025-01-31"), as_of=as_of, claims=claims)
        assert renewal["coefficient"].to_numpy() == pytest.approx(core.renew(numbered, same)["coefficient"])
    with pytest.raises(core.InputError, match=r"1 of the claims match no period.*row 3"):
        core.renew(model, dated, window=("2025-01-01",) * 2, claims=with_cell(claims, "policy_id", "nobody"))


def test_a_whole_year_has_exposure_one_whatever_day_it_starts_on():
    starts = pl.date_range(dt.date(2023, 1, 1), dt.date(2025, 1, 1), eager=True)
    starts = starts.filter(starts != dt.date(2024, 2, 29))
    ends = starts.dt.offset_by("1y").dt.offset_by("-1d")
    assert set(map(span_exposure, starts, ends)) == {1}
    assert set(pl.select(span_exposure_expr(pl.lit(starts), pl.lit(ends))).to_series()) == {1}


def test_a_large_table_is_renewed_in_pieces_as_it_would_be_whole(book, model, monkeypatch):
    whole = core.renew(model, book)
    monkeypatch.setattr("core.interface._ROWS_AT_ONCE", len(book) // 3)
    assert_frame_equal(core.renew(model, book), whole)
