"""The short cuts in reading a table give what the plain rules give."""

import polars as pl
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import core
from core.auto.fit import fit_model
from core.history.definition import Definition
from core.history.frames import to_history
from core.history.splitting import split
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
