"""Files that cannot be read, and files past the limits: a refusal, never a crash."""

import gzip
import io
import random
import zipfile

import openpyxl
import polars as pl
import pytest

from core.errors import InputError
from core.history.definition import Definition
from service.ingest.options import Limits
from service.ingest.rows import problems
from tests.service.ingest.files import DATED_ROLES, FORMATS, delimited, read, refusal, xlsx, zipped

ROWS = [["id", "year", "claims", "exposure"], *([f"P{i}", 2006, i % 3, 0.5] for i in range(40))]
SMALL = Limits(upload_bytes=1 << 20)


@pytest.mark.parametrize("content", [b"", b"\n \n", b"\xef\xbb\xbf", b"[]", xlsx([]), gzip.compress(b"")])
def test_an_empty_file_is_refused(content):
    refusal("empty_file", content)


def test_a_header_alone_is_a_file_with_no_rows():
    found = read(delimited(ROWS[:1]))
    assert (found.table.height, found.errors) == (0, [])


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (b"%PDF-1.7\n1 0 obj", "PDF"),
        (b"\x89PNG\r\n\x1a\n", "image"),
        (b"<!DOCTYPE html><table>", "web page"),
        (random.Random(0).randbytes(5000), "binary"),
    ],
    ids=range(4),
)
def test_what_is_no_table_is_refused_by_name(content, named):
    assert named in refusal("unsupported_format", content)


def test_an_encrypted_file_is_refused():
    archive = bytearray(zipped(delimited(ROWS)))
    archive[archive.index(b"PK\x01\x02") + 8] |= 1  # the directory's flag for a password
    office = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(1000) + "EncryptedPackage".encode("utf-16-le")
    for content in (bytes(archive), office, b"-----BEGIN PGP MESSAGE-----\n"):
        refusal("encrypted_file", content)


@pytest.mark.parametrize("name", FORMATS)
def test_a_cut_off_file_is_refused(name):
    content = FORMATS[name](ROWS)
    cut = content.index(b"P30") + 5 if name in ("csv", "tsv", "jsonl") else len(content) // 2
    refusal("damaged_file", content[:cut])


def test_a_quote_that_never_closes_is_refused_with_its_row():
    assert "row 3" in refusal("damaged_file", 'id,year,claims,exposure\nA,1,0,1\n"B,1,0,1\nC,1,0,1\n')


def damaged(content, chance):
    content = bytearray(content)
    for _ in range(chance.choice([1, 1, 3, 20])):
        at, size = chance.randrange(len(content) + 1), chance.choice([1, 1, 2, 30])
        new = [chance.randbytes(size), b"", bytes(size), b"\xff" * size, *(bytes([c]) for c in b'",\n;{]')]
        piece = chance.choice(new)
        content[at : at + chance.choice([len(piece), size])] = piece
    return bytes(content)


def with_damaged_member(content, chance):
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(file := io.BytesIO(), "w") as target:
        for name in source.namelist():
            member = source.read(name)
            target.writestr(name, damaged(member, chance) if "sheet1" in name else member)
    return file.getvalue()


@pytest.mark.parametrize("name", [*FORMATS, "sheet"])
def test_random_damage_gives_rows_or_a_refusal(name):
    definition = Definition(columns=DATED_ROLES, factors={"fuel": "categorical", "power": "numeric"})
    rows = [["id", "start", "end", "claims", "fuel", "power"]]
    rows += [[f"P{i}", "01/02/2012", "31/01/2013", i % 3, "Élec", 1.5] for i in range(8)]
    content, chance, noticed = FORMATS.get(name, xlsx)(rows), random.Random(name), 0
    for _ in range(30):
        try:
            noticed += bool(
                read(
                    (with_damaged_member if name == "sheet" else damaged)(content, chance), definition
                ).errors
            )
        except InputError as error:
            noticed += bool(error.detail.encode())
    assert noticed


@pytest.mark.parametrize(
    "pack", [bytes, gzip.compress, zipped, lambda content: zipped(gzip.compress(content))]
)
def test_the_size_limit_holds_after_unpacking(pack):
    assert "1,048,576" in refusal("file_too_large", pack(delimited(ROWS) * 3000), limits=SMALL)


def test_a_zip_that_lies_about_its_size_is_refused():
    archive = bytearray(zipped(delimited(ROWS) * 3000))
    at = archive.index(b"PK\x01\x02") + 24
    archive[at : at + 4] = (100).to_bytes(4, "little")
    refusal("damaged_file", bytes(archive), limits=SMALL)


def test_archives_within_archives_end():
    content = delimited(ROWS)
    for _ in range(5):
        content = gzip.compress(content)
    refusal("unsupported_format", content)


@pytest.mark.parametrize(("rows", "text"), [(1_000_000, "x"), (5000, "x" * 900)])
def test_a_small_parquet_file_that_unpacks_past_the_limit_is_refused(rows, text):
    table = pl.select(id=pl.repeat(text, rows), year=1, claims=0, exposure=1)
    table.write_parquet(file := io.BytesIO())
    assert len(file.getvalue()) < 50_000
    refusal("file_too_large", file.getvalue(), limits=SMALL)


def test_a_sheet_with_one_cell_in_a_far_corner_is_refused_before_it_is_loaded():
    book = openpyxl.Workbook()
    book.active["A1"], book.active["ALL1048576"] = "id", 1
    book.save(file := io.BytesIO())
    refusal("file_too_large", file.getvalue())


@pytest.mark.parametrize("name", ["csv", "xlsx", "parquet", "json"])
def test_a_thousand_columns_are_read_and_more_are_refused(name):
    def wide(count):
        return FORMATS[name]([ROWS[0] + [f"x{i}" for i in range(count - 4)], ROWS[1] + [1] * (count - 4)])

    assert read(wide(1000))["policy_id"] == ["P0"]
    assert "1,000" in refusal("too_many_columns", wide(1001))


def test_a_line_with_no_end_is_refused():
    refusal("line_too_long", b"a" * (3 << 20))


def test_reading_stops_after_too_many_errors(monkeypatch):
    monkeypatch.setattr(problems, "MOST_ERRORS", 10)
    assert "'bad'" in refusal("too_many_errors", delimited(ROWS).replace(b"0.5", b"bad"))
