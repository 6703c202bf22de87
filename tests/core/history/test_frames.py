"""The short cuts in reading a table give what the plain rules give."""

import datetime as dt

import polars as pl
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import core
from core.auto.fit import fit_model
from core.errors import InputError
from core.history.definition import Definition
from core.history.frames import to_history
from core.history.splitting import split
from core.history.terms import span_exposure
from core.options import TrainingOptions
from core.text import as_text, level_key
from tests.core.tariff.books import COLUMNS, FACTORS, assert_same, history_of, simulated

DEFINITION = Definition(
    columns={"policy_id": "id", "period": "year", "claims": "claims"}, factors={"fuel": "categorical"}
)
CELLS = st.text("01.,-aAé \xa0", max_size=5)


def read(ids, levels):
    table = pl.DataFrame({"id": ids, "fuel": levels}).with_columns(claims=0).with_row_index("year")
    return to_history(table, DEFINITION).periods


@given(st.lists(CELLS.filter(as_text), min_size=1, max_size=4))
@example(["12,0"])
@example(["12,00", "7"])
@example(["12.0", "1,000"])
def test_an_id_is_read_alike_whatever_its_neighbours(ids):
    assert read(ids, ["x"] * len(ids))["policy_id"].to_list() == [as_text(cell) for cell in ids]


@given(st.lists(st.none() | CELLS, min_size=1, max_size=8))
@example(["a", "A", None, " "])
def test_a_level_takes_its_first_spelling_whatever_the_type_of_its_column(cells):
    first = {}
    wanted = [first.setdefault(level_key(text), text) for text in (as_text(cell or "") for cell in cells)]
    listed = pl.Enum(["unused", *sorted({cell for cell in cells if cell is not None}, reverse=True)])
    for dtype in (pl.String, pl.Categorical, listed):
        assert read(["P"] * len(cells), pl.Series(cells, dtype=dtype))["factor:fuel"].to_list() == wanted


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"until": 2022},
        {"decay": True},
        {"auto": True},
        {"terms": [{"interaction": ["region", "vehicle"], "shrink": True}]},
    ],
    ids=str,
)
def test_a_fit_on_numbered_levels_and_policies_equals_one_on_their_text(monkeypatch, options):
    monkeypatch.setattr("core.history.splitting._SMALLEST_SPLIT", 0)
    history, definition = history_of(simulated(1500), FACTORS)
    wanted = fit_model(split(history, 1), definition, TrainingOptions(**options))
    assert_same(core.fit(simulated(1500), COLUMNS, FACTORS, **options).model_dump(), wanted.model_dump())


def test_a_table_gives_the_fields_of_a_policys_life_and_an_empty_end_is_open():
    life = {
        "term_end": ["2024-12-31", None],
        "cancelled": ["yes", None],
        "external": [False, True],
        "billed_coefficient": [0.9, None],
        "billed_level": [3, None],
        "amount": [120.5, 0],
    }
    dates = {"start": ["2024-01-01"] * 2, "end": ["2024-06-30", ""], "exposure": [0.5, 0.25]}
    table = pl.DataFrame({"policy_id": ["A", "B"], **dates, **life})
    claim = {"policy_id": "B", "date": "2026-03-01", "reported": "2026-04-01", "accident_id": 7, "waived": 1}
    definition = Definition(columns={x: x for x in table.columns}, claim_columns={x: x for x in claim})
    history = to_history(table, definition, pl.DataFrame([claim]))
    assert history.periods.select("end", "claims", *life).rows() == [
        (dt.date(2024, 6, 30), 0, dt.date(2024, 12, 31), True, False, 0.9, "3", 120.5),
        (dt.date.max, 1, None, False, True, None, None, 0),
    ]
    assert history.periods["exposure"].to_list() == [0.5, span_exposure(dt.date(2024, 1, 1), dt.date.max)]
    assert history.claims.select("reported", "accident_id", "waived").rows() == [
        (dt.date(2026, 4, 1), "7", True)
    ]
    with pytest.raises(InputError, match="'billed_coefficient', row 1"):
        to_history(table.with_columns(billed_coefficient=0), definition)
