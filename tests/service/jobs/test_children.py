"""A job's process leaves nothing running, and is kept for the next job unless it has grown large."""

import gzip
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from tests.service import examples, harness
from tests.service.harness import ok, until
from tests.service.operations.tools import gone, spare

R_FILE = Path(__file__).parents[1] / "ingest" / "saved" / "book.rds"
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="both rest on Linux's own means")


def test_cancelling_an_import_ends_the_reader_of_its_file(request, tmp_path):
    server = harness.serve(tmp_path, f"sqlite:///{tmp_path}/test.db")
    request.addfinalizer(server.kill)
    portfolio = (api := server.api()).define(examples.COLUMNS, examples.FACTORS)
    child = spare(server)
    job = ok(api.post(f"{portfolio}/imports", content=gzip.decompress(R_FILE.read_bytes())))
    (reader,) = until(child.children, what="the reader")
    try:
        # Before it opens the upload, that becomes a pipe that stays silent, so it cannot end by itself.
        os.mkfifo(pipe := tmp_path / "pipe")
        upload = pipe.replace(tmp_path / "test.db-files" / job["id"] / "upload")
        with upload.open("wb"):  # which waits for the reader
            assert ok(api.post(f"/v1/jobs/{job['id']}/cancel"))["status"] == "cancelled"
            until(lambda: gone(reader), 10, "the reader to end")
    finally:
        with suppress(psutil.NoSuchProcess):
            reader.kill()


def test_a_child_retires_for_its_own_memory_and_not_for_its_parents():
    child = (
        "from service.jobs.child import _RETIRE_KIB, _is_swollen;"
        "print(_is_swollen()); b'x' * 1024 * _RETIRE_KIB; print(_is_swollen())"
    )
    parent = f"import subprocess, sys; b'x' * 750_000_000; subprocess.run([sys.executable, '-c', {child!r}])"
    assert subprocess.check_output([sys.executable, "-c", parent], text=True).split() == ["False", "True"]
