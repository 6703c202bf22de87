"""This module reads the files of SAS, Stata, SPSS and R, whose readers are the extra `formats`.

They run in a process of their own with limited memory: one is C, and both trust the sizes that a file states.
"""

import pkgutil
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import polars as pl

from core.errors import InputError, Notice
from service.ingest.formats.source import Source, refusing_damage
from service.ingest.formats.typed import within_limit
from service.ingest.isolation import call_apart, confine
from service.ingest.options import FileOptions, Limits
from service.ingest.scratch import Scratch

PROGRAMS = {"sas7bdat": "SAS", "xpt": "SAS", "dta": "Stata", "sav": "SPSS", "rds": "R", "rda": "R"}
MEMORY_BYTES = 2 << 30
# The library of each program, and our function that calls it.
_READSTAT = "pyreadstat", "service.ingest.formats.readstat:read_data_set"
_READERS = {"R": ("rdata", "service.ingest.formats.r:read_data_frame")}
# Each thread would reserve a share of the memory.
_ONE_THREAD = {"POLARS_MAX_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def read_statistical(
    path: Path, kind: str, wanted: Sequence[str], options: FileOptions, limits: Limits, scratch: Scratch
) -> Source:
    library, reader = _READERS.get(PROGRAMS[kind], _READSTAT)
    if find_spec(library) is None:
        raise InputError(
            "unsupported_format",
            f"{PROGRAMS[kind]} files need the extra `formats`, which is not installed. In a clone of "
            'bonusmalus, run: pip install ".[formats]". Or save the table as CSV.',
        )
    arguments = reader, path, kind, wanted, options, limits, scratch.new_path()
    read: tuple[Source, list[Path]] = call_apart(f"{__name__}:_in_child", *arguments, environment=_ONE_THREAD)
    source, files = read
    return replace(source, chunks=map(_take, files))


def _take(file: Path) -> pl.DataFrame:
    chunk = pl.read_parquet(file.read_bytes())
    file.unlink()
    return chunk


def _in_child(
    reader: str,
    path: Path,
    kind: str,
    wanted: Sequence[str],
    options: FileOptions,
    limits: Limits,
    stem: Path,
) -> tuple[Source, list[Path]]:
    """Reads the whole file, and returns its source with a file for each chunk."""
    read = pkgutil.resolve_name(reader)
    confine(MEMORY_BYTES)
    # Some files do not say their encoding. As text files are, those are UTF-8 if they can be.
    for encoding in [options.encoding] if options.encoding else [None, "cp1252"]:
        with refusing_damage(PROGRAMS[kind]):
            try:
                source: Source = read(path, kind, wanted, options.sheet, encoding, limits)
                files: list[Path] = []
                for chunk in within_limit(source.chunks, limits):
                    files.append(stem.with_suffix(f".{len(files)}"))
                    chunk.write_parquet(files[-1], compression="lz4", statistics=False)
            except UnicodeError:
                continue
            except MemoryError:
                raise InputError(
                    "file_too_large",
                    f"The file is damaged, or takes more than {MEMORY_BYTES >> 30} GiB of memory to read. "
                    "Save the table as CSV or Parquet.",
                ) from None
        if encoding != options.encoding:
            message = "The file is not UTF-8 and was read as Windows-1252. If that is wrong, set `encoding`."
            source.warnings.append(Notice(code="encoding_assumed", message=message))
        reading = source.reading.model_copy(update={"encoding": encoding} if encoding else {})
        return replace(source, chunks=iter(()), reading=reading), files
    raise InputError(
        "unknown_encoding",
        f"The file's texts are not {options.encoding or 'UTF-8 or Windows-1252'}: it is damaged, or in "
        "another encoding. Set `encoding`, or save it as UTF-8.",
    )
