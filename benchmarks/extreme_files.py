"""Makes small files that are as costly as the limits on a file allow, for every route that takes one."""

import gzip
import io
from collections.abc import Iterator
from functools import cache

import numpy as np
import xlsxwriter

from benchmarks.extreme_requests import Extreme
from core.limits import MOST_CLAIMS_READ

# One header suits both a file of periods and one of claims.
COLUMNS = {"policy_id": "policy", "period": "year", "claims": "n"}
CLAIM_COLUMNS = {"policy_id": "policy", "period": "year"}
PORTFOLIO = "files"
_HEADER = b"policy,year,n\n"
_BYTES = "application/octet-stream"


def _wide(columns: int) -> bytes:
    further = range(columns - 3)
    header = _HEADER[:-1] + b"".join(b",c%d" % n for n in further)
    return b"\n".join([header, *(b"P%d,2024,0" % row + b",%d" % row * len(further) for row in range(50))])


def _far_cell() -> bytes:
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["policy", "year", "n"])
        sheet.write(1_048_575, 16_383, 1)
    return file.getvalue()


@cache
def _files() -> dict[str, bytes]:
    return {
        "1,000 columns": _wide(1000),
        "20,000 columns": _wide(20_000),
        "a line of 20 MB": gzip.compress(_HEADER + b"x" * 20_000_000),
        "a cell in a sheet's far corner": _far_cell(),
        "20 MB of noise": np.random.default_rng(0).bytes(20_000_000),
        "100,000 bad rows": gzip.compress(_HEADER + b"".join(b"P%d,soon,-1\n" % n for n in range(100_000))),
        "50,001 rows of one policy": _HEADER + b"P1,2024,1\n" * (MOST_CLAIMS_READ + 1),
    }


def _form(*parts: bytes) -> bytes:
    return b"".join(b"--B\r\nContent-Disposition: form-data; " + x + b"\r\n" for x in parts) + b"--B--\r\n"


def file_requests() -> Iterator[Extreme]:
    """Each file as a preview, as both kinds of import, and as the console's upload and its next page."""
    own, form = f"/v1/portfolios/{PORTFOLIO}", "multipart/form-data; boundary=B"
    paths = {
        "preview_file": "/v1/previews",
        "import_periods": f"{own}/imports",
        "import_claims": f"{own}/claim-imports",
        "console_upload": "/console/uploads",
    }
    for name, path in paths.items():
        yield Extreme(
            name, "100,000 parts", "post", path, {}, _form(*[b'name="file"\r\n\r\n'] * 100_000), form
        )
    for about, file in _files().items():
        for name, path in paths.items():
            if name == "console_upload":
                yield Extreme(name, about, "post", path, {}, _form(b'name="file"\r\n\r\n' + file), form)
                yield Extreme("console_confirm", about, "get", f"{path}/{{upload_id}}")
            else:
                yield Extreme(name, about, "post", path, {}, file, _BYTES)
