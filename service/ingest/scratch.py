"""This module holds and sorts tables larger than memory, as pieces that spill to disk."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import polars as pl

from core.errors import InputError

MEMORY_BYTES = 448 << 20
# Most is kept for rows that are sorted: they would spill three times, where others spill once.
_KEPT_FOR_SORTING = 0.85
BATCH_ROWS = 250_000
_BATCH_CELLS = 4_000_000
_SAMPLE_STEP = 200
# A table that is divided leaves a file for each range of keys. Dividing several at once keeps the files few.
_BATCHES_DIVIDED = 3


def batch_rows(columns: int) -> int:
    return min(BATCH_ROWS, _BATCH_CELLS // max(columns, 1))


class Scratch:
    """Scratch space is an allowance of memory, and a folder for what does not fit in it."""

    def __init__(self, workdir: Path) -> None:
        workdir.mkdir(parents=True, exist_ok=True)
        self._folder = Path(tempfile.mkdtemp(prefix="ingest-", dir=workdir))
        self._files = 0
        self.free_bytes = MEMORY_BYTES

    def new_path(self) -> Path:
        self._files += 1
        return self._folder / str(self._files)


class Piece:
    """A piece holds some rows of a table, in memory while the allowance lasts and else on disk."""

    def __init__(self, frame: pl.DataFrame, scratch: Scratch, *, sorting: bool = False) -> None:
        self.height = frame.height
        self._names = set(frame.columns)
        self._scratch = scratch
        # The estimate leaves out the 16 bytes that each text cell costs.
        self._bytes = int(frame.estimated_size()) + 16 * frame.height * frame.dtypes.count(pl.String())
        self._home: pl.DataFrame | Path = frame
        if self._bytes <= scratch.free_bytes - (0 if sorting else _KEPT_FOR_SORTING * MEMORY_BYTES):
            scratch.free_bytes -= self._bytes
        else:
            self._home = scratch.new_path()
            # Its dictionaries make Parquet four times as quick as Arrow to read back, and smaller.
            frame.write_parquet(self._home, compression="lz4", statistics=False, row_group_size=BATCH_ROWS)

    def load(self, columns: Sequence[str] | None = None) -> pl.DataFrame:
        """Returns the rows with all their columns, or with those of `columns` that they have."""
        names = None if columns is None else [name for name in dict.fromkeys(columns) if name in self._names]
        if isinstance(self._home, Path):
            return pl.read_parquet(self._home.read_bytes(), columns=names)
        return self._home if names is None else self._home[names]

    def take(self) -> pl.DataFrame:
        """Returns the rows and frees their space, which leaves the piece empty."""
        frame = self.load()
        if isinstance(self._home, Path):
            self._home.unlink()
        else:
            self._scratch.free_bytes += self._bytes
        self._home = pl.DataFrame()
        return frame


def _gathered(pieces: Sequence[Piece], rows: int) -> Iterator[pl.DataFrame]:
    """Empties the pieces into tables of about this many rows."""
    first = held = 0
    for end, piece in enumerate(pieces, 1):
        held += piece.height
        if held >= rows or end == len(pieces):
            yield pl.concat(each.take() for each in pieces[first:end])
            first, held = end, 0


class Sorter:
    """Takes rows in any order, and gives them back in sorted batches that never divide a value of `key`."""

    def __init__(self, key: str, header: str, scratch: Scratch) -> None:
        self._key = key
        self._header = header  # the key's column in the user's file
        self._scratch = scratch
        self._pieces: list[Piece] = []
        self._sample: list[str] = []
        self._width = 1
        self.rows = 0

    def add(self, frame: pl.DataFrame) -> None:
        if frame.height:
            self._pieces.append(Piece(frame, self._scratch, sorting=True))
            self._sample += frame[self._key].gather_every(_SAMPLE_STEP).to_list()
            self._width = frame.width
            self.rows += frame.height

    def _ranges(self) -> list[list[Piece]]:
        """Empties the sorter into ascending ranges of keys, each not yet sorted within itself."""
        pieces, self._pieces = self._pieces, []
        count = -(-self.rows // batch_rows(self._width))
        if count <= 1:
            return [pieces] if pieces else []
        sample = sorted(self._sample)
        edges = pl.Series(sorted({sample[len(sample) * i // count] for i in range(1, count)}))
        ranges: list[list[Piece]] = [[] for _ in range(len(edges) + 1)]
        for frame in _gathered(pieces, _BATCHES_DIVIDED * batch_rows(self._width)):
            frame = frame.with_columns(_range=edges.search_sorted(frame[self._key], side="right"))
            for (index,), part in frame.partition_by("_range", as_dict=True, include_key=False).items():
                ranges[index].append(Piece(part, self._scratch, sorting=True))
        return [parts for parts in ranges if parts]

    def batches(self, *then_by: str) -> Iterator[pl.DataFrame]:
        for parts in self._ranges():
            if sum(part.height for part in parts) > 8 * batch_rows(self._width):
                commonest = parts[len(parts) // 2].load([self._key])[self._key].mode()[0]
                remedy = f"Check that column {self._header!r} holds the ids."
                raise InputError("too_many_rows", f"A great many rows have the id {commonest!r}. {remedy}")
            yield pl.concat([part.take() for part in parts], rechunk=True).sort(self._key, *then_by)
