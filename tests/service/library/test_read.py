"""`bonusmalus.read` gives a file's values, or says why it cannot."""

import datetime as dt
import gzip

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bonusmalus as bm
from core.history.simulate import simulate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROLES = {"policy_id": "policy", "period": "year", "claims": "claims", "exposure": "exposure"}


@pytest.fixture
def read(tmp_path):
    def of_text(text, *roles, **options):
        (tmp_path / "export.csv").write_text(text)
        return bm.read(tmp_path / "export.csv", *roles, **options)

    return of_text


@pytest.fixture(scope="module")
def book():
    table = simulate(60, 3, seed=1, a=1.5).drop("driver_age")
    return table.with_columns(pl.col("exposure").round(4), note=dt.date(2020, 1, 31))


@pytest.mark.parametrize(
    "write",
    [
        pl.DataFrame.write_excel,
        pl.DataFrame.write_parquet,
        pl.DataFrame.write_ndjson,
        lambda book, path: path.write_bytes(gzip.compress(book.write_csv().encode("utf-16"))),
        lambda book, path: book.write_csv(path, separator=";", decimal_comma=True, date_format="%d/%m/%Y"),
    ],
)
def test_every_format_gives_the_table_that_was_written(book, tmp_path, write):
    write(book, path := tmp_path / "export.xlsx")
    assert_frame_equal(bm.read(path), book)
    assert list(bm.read(path, kind="pandas").claims) == book["claims"].to_list()


@pytest.mark.parametrize(
    "ids", [["007", "7", "8"], ["1.1", "1.10", "2.5"], [9007199254740993, 9007199254740992, 5], [1, 2, 3]]
)
def test_ids_are_numbers_only_if_that_loses_nothing(read, ids):
    text = "policy,year,claims,exposure\n" + "".join(f"{each},2023,{n},1\n" for n, each in enumerate(ids))
    assert read(text)["policy"].to_list() == read(text, ROLES)["policy"].to_list() == ids


def test_a_mark_or_an_order_in_doubt_is_asked_for(read):
    for cells, remedy, value in (
        (("1,234", "2,500"), {"decimal": ","}, 1.234),
        (("01/02/2024", "03/04/2024"), {"date_format": "mdy"}, dt.date(2024, 1, 2)),
    ):
        text = "name\tvalue\n" + "".join(f"x\t{cell}\n" for cell in cells)
        with pytest.raises(bm.InputError, match=next(iter(remedy))):
            read(text)
        assert read(text, **remedy)["value"][0] == value


def test_a_bad_row_is_refused_with_roles_and_only_told_of_without(read):
    text = "policy;year;claims;exposure\nA;2023;0;0,5\nB;2023;two;1\nC;2023;1;1\nD;2023;2;1\n"
    with pytest.raises(bm.InputError, match="row 3: 'two' in column 'claims'"):
        read(text, ROLES)
    with pytest.warns(UserWarning, match="1 row.* skipped"):
        assert read(text, ROLES, on_error="skip")["policy"].to_list() == ["A", "C", "D"]
    with pytest.warns(UserWarning, match="'two'"):
        frame = read(text)
    assert frame["exposure"][0] == 0.5
    with pytest.raises(bm.InputError, match="row 2: 'two' is not a number"):
        bm.fit(frame, ROLES)
    with pytest.raises(bm.InputError, match="row 6, do not fit the header"):
        read(text + "E;2023;0;1;more\n")


def test_a_wide_file_and_exposure_in_months_become_rows_of_years(read, capsys):
    text = "policy,colour,claims2022,claims2023,exposure2022,exposure2023\n"
    text += "".join(f"{n},{'red' if n % 2 else 'blue'},{n % 3},0,6,12\n" for n in range(1, 40))
    with pytest.warns(UserWarning, match="layout='wide'"):
        as_written = read(text)
    with pytest.raises(bm.InputError, match="seems to need layout='wide'"):
        bm.fit(as_written)
    expected = {"policy": 1, "colour": "red", "claims": 1, "exposure": 0.5}
    options = {"layout": "wide", "exposure_unit": "months"}
    assert read(text, ROLES, **options).row(0, named=True) == expected | {"year": 2022}
    assert read(text, **options).row(0, named=True) == expected | {"period": 2022}
    assert "Read with columns=" in capsys.readouterr().out


def test_ids_that_have_lost_digits_are_refused_even_with_no_roles(book, tmp_path):
    rounded = book.with_columns(policy_id=(pl.col("policy_id").rank("dense") * 64 + 2e8).cast(pl.Float32))
    rounded.write_parquet(path := tmp_path / "export.parquet")
    with pytest.raises(bm.InputError, match="may have lost digits"):
        bm.read(path)


def test_a_missing_file_is_named():
    with pytest.raises(bm.InputError, match="no file 'nowhere'"):
        bm.read("nowhere")
