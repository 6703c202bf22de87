"""The preview of a million rows, beside pandas reading the same file and describing its columns."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks import books
from benchmarks.measuring import Figure, medians
from benchmarks.serving import Served, served
from tests.service.harness import ok

_ROWS = 1_000_000


def _beside_pandas(service: Served, name: str, file: Path) -> Figure:
    def preview() -> None:
        with file.open("rb") as content:
            found = ok(service.api.post("/v1/previews", content=content))
        if found["rows"] != _ROWS or not found["definition"]:
            raise SystemExit(f"The preview of {name} proposed nothing for its {found['rows']:,} rows.")

    ours, theirs = medians(preview, lambda: pd.read_csv(file).describe(include="all"), rounds=3)
    return Figure(f"preview of a million rows, {name}", ours, "s", "pandas `read_csv` and `describe`", theirs)


def previewing() -> Iterator[Figure]:
    with served() as service:
        for book in (books.fr_panel(), books.be_mtpl()):
            table = book.times(_ROWS // book.table.height + 1).table.head(_ROWS)
            table.write_csv(file := service.folder / "book.csv")
            yield _beside_pandas(service, book.name, file)
