"""Reading and checking a simulated workbook of 100,000 rows, beside release 2, in processor time."""

import datetime as dt
import random
import statistics
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import xlsxwriter

from benchmarks.measuring import Figure
from benchmarks.releases import CHECKOUT, checked_out

_ROWS = 100_000
_EXTENSION = b'<extLst><ext uri="" xmlns:x15="x15"><x15:workbookPr/></ext></extLst></workbook>'
# Prints the seconds of a second reading, with the service of the folder that it is run in.
_TIMING = f"""
import pathlib, sys, time
from core.history.definition import Definition
from service.ingest.options import Limits, ReadOptions
from service.ingest.rows.periods import read_periods
roles = dict(policy_id="id", start="start", end="end", claims="claims", base_premium="premium", group="fleet")
definition = Definition(columns=roles, factors=dict(fuel="categorical", age="numeric"))
path = pathlib.Path(sys.argv[1])
for _ in range(2):
    started = time.process_time()
    checked = read_periods(path, definition, ReadOptions(), Limits(), levels={{}}, workdir=path.parent)
    assert checked.rows == {_ROWS}
print(time.process_time() - started)
"""


def _write(path: Path, *, is_laid_out: bool) -> None:
    """Writes the book. Laid out, it has 1904 dates, a formula in each row, and fleets merged over four."""
    chance, options = random.Random(0), {"date_1904": is_laid_out, "default_date_format": "yyyy-mm-dd"}
    with xlsxwriter.Workbook(draft := path.with_name("draft.xlsx"), options) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["id", "start", "end", "claims", "fuel", "age", "premium", "fleet"])
        for row in range(1, _ROWS + 1):
            start, age = dt.date(2023, 1, 1) + dt.timedelta(row % 365), chance.randrange(18, 90)
            cells = (
                f"P{row}",
                start,
                start + dt.timedelta(364),
                int(chance.random() < 0.1),
                "abc"[row % 3],
                age,
            )
            sheet.write_row(row, 0, cells)
            if not is_laid_out:
                sheet.write_row(row, 6, [7.25 * age, f"F{(row - 1) // 4}"])
                continue
            sheet.write_formula(row, 6, f"=7.25*F{row + 1}", None, 7.25 * age)
            if row % 4 == 1:
                sheet.merge_range(row, 7, row + 3, 7, f"F{row // 4}")
    # As Excel saves it: calculated, and with a second `workbookPr`.
    with zipfile.ZipFile(draft) as source, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as saved:
        for name in source.namelist():
            part = source.read(name)
            if name == "xl/workbook.xml":
                part = part.replace(b' fullCalcOnLoad="1"', b"").replace(b"</workbook>", _EXTENSION)
            saved.writestr(name, part)


def _timed_in(folder: Path, file: Path) -> float:
    return float(subprocess.check_output([sys.executable, "-c", _TIMING, file], cwd=folder))


def workbooks() -> Iterator[Figure]:
    with checked_out(2) as release, TemporaryDirectory() as folder:
        for is_laid_out, kind in ((False, "plain"), (True, "with merges, formulas and 1904 dates")):
            _write(file := Path(folder) / "book.xlsx", is_laid_out=is_laid_out)
            rounds = [(_timed_in(CHECKOUT, file), _timed_in(release, file)) for _ in range(5)]
            ours, theirs = map(statistics.median, zip(*rounds, strict=True))
            yield Figure(f"workbook of 100,000 rows, {kind}", ours, "s", "release 2", theirs, at_most=1.3)
