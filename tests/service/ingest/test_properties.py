"""Random tables in random dialects are read back equal."""

import csv
import datetime as dt
import random
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from core.history.definition import Definition
from core.text import as_text, level_key
from service.ingest import scratch
from service.ingest.formats import delimited as reader
from tests.service.ingest.files import DATED_ROLES, FORMATS, FUEL, delimited, read

DEFINITION = Definition(columns=DATED_ROLES, factors={"région": "categorical", "value": "numeric"})
HEADER = ["id", "start", "end", "claims", "région", "value"]
# Its day, decimals and level leave no doubt about a dialect.
WITNESS = ("witness", dt.date(2012, 12, 31), 30, 0, "Île-de-France", Decimal("1234.5"))

texts = (
    st.text("abcXYZ019 éüñ€,;|\t\n\"'<&=-_./\\", max_size=8).map(as_text).filter(lambda text: text[:1] != "=")
)
rows = st.tuples(
    texts.filter(bool),
    st.dates(dt.date(1970, 1, 1), dt.date(2060, 1, 1)),
    st.integers(0, 800),
    st.integers(0, 2000),
    texts,
    st.decimals(-(10**7), 10**7, places=3),
)
tables = st.lists(rows, max_size=12, unique_by=(lambda row: row[0], lambda row: level_key(row[4]))).map(
    lambda found: [
        (p, start, start + dt.timedelta(days), *rest) for p, start, days, *rest in [*found, WITNESS]
    ]
)


def assert_equal(content, table):
    found = read(content, DEFINITION)
    assert found.errors == []
    names = ["policy_id", "period", "end", "claims", "factor:région", "factor:value"]
    assert found.table.select(names).rows() == [(*row[:5], float(row[5])) for row in table]


@settings(max_examples=120)
@given(
    tables,
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", " "), (",", "\xa0"), (".", "'")]),
    st.sampled_from(
        ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d%b%Y", "%Y%m%d", "%Y-%m-%dT%H:%M:%S"]
    ),
    st.sampled_from([[], [["Motor book"], []], [["Extract of", "3 May"]]]),
    st.permutations(range(6)),
    st.booleans(),
)
def test_delimited_text_is_read_back_equal(
    table, delimiter, encoding, ending, quoting, marks, days, title, order, trailing
):
    def cells(policy, start, end, claims, level, value):
        number = f"{value:,f}".translate({ord("."): marks[0], ord(","): marks[1]})
        return [policy, start.strftime(days), end.strftime(days), claims, level, number]

    body = [[row[i] for i in order] + [""] * trailing for row in [HEADER, *(cells(*row) for row in table)]]
    assert_equal(delimited(title + body, delimiter, encoding, ending, quoting), table)


@settings(max_examples=60)
@given(tables, st.sampled_from(list(FORMATS)))
def test_every_format_is_read_back_equal(table, name):
    assert_equal(FORMATS[name]([HEADER, *([*row[:5], float(row[5])] for row in table)]), table)


@pytest.mark.parametrize("name", ["csv", "parquet", "jsonl"])
@pytest.mark.parametrize("memory", [0, 60_000])
def test_a_file_read_in_small_pieces_through_the_disk_gives_the_same(name, monkeypatch, memory):
    chance = random.Random(1)
    body = [
        [f"P{i // 4}", 2000 + i % 4, i % 3, 0.5, chance.choice(["a\nb", 'c"', "D", "d"])] for i in range(1500)
    ]
    body += [["P7", 2001, 0, 1.0, "D"], ["Q", 2001, -1, 1.0, "D"]]
    chance.shuffle(body)
    content = FORMATS[name]([["id", "year", "claims", "exposure", "fuel"], *body])
    whole = read(content, FUEL)
    monkeypatch.setattr(scratch, "MEMORY_BYTES", memory)
    monkeypatch.setattr(scratch, "BATCH_ROWS", 200)
    monkeypatch.setattr(reader, "BLOCK_CHARACTERS", 3001)
    pieces = read(content, FUEL)
    assert (whole.table.height, len(whole.errors)) == (1499, 3)
    assert (pieces.table.rows(), pieces.errors, pieces.warnings) == (
        whole.table.rows(),
        whole.errors,
        whole.warnings,
    )
