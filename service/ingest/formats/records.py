"""This module reads JSON and JSON Lines as a stream, with one object to a row."""

import itertools
import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from core.errors import InputError
from core.text import as_text
from service.ingest.formats.encoding import text_blocks
from service.ingest.formats.header import header_names
from service.ingest.formats.source import UNREADABLE, Source, check_width, empty_file, refusing_damage
from service.ingest.options import Limits
from service.ingest.results import Reading
from service.ingest.scratch import Piece, Scratch
from service.strict_json import RepeatedField, without_repeats

_BLOCK = 1 << 22
_LONGEST_VALUE = 32 << 20
_CHUNK_CELLS = 400_000
_BETWEEN = re.compile(r"[\s,]*")


def is_json(head: str) -> bool:
    return re.match(r'\s*(?:\[\s*)?\{\s*["}]|\s*\[\s*(?:\]\s*$|\[|[-\d"])', head) is not None


def read_records(path: Path, encoding: str, limits: Limits, scratch: Scratch) -> Source:
    stream = _Values(text_blocks(path, encoding, _BLOCK))
    positions: dict[str, int] = {}
    pieces = []
    with refusing_damage("JSON"):
        # The last record may bring a new key, so the header is known only at the end.
        for records in _in_chunks(_records(stream), positions, limits):
            pieces.append(Piece(_frame(records, positions), scratch))
    if not positions:
        raise empty_file()

    def chunks() -> Iterator[pl.DataFrame]:
        for piece in pieces:
            frame = piece.take()
            absent = [f"c{i}" for i in positions.values() if f"c{i}" not in frame.columns]
            yield frame.with_columns(pl.lit(None, pl.String).alias(name) for name in absent)

    reading = Reading(format="json" if stream.is_document else "jsonl", encoding=encoding)
    return Source(header_names(list(positions)), chunks(), reading)


class _Values:
    """Iterates over a top-level array's items, or else the top-level values, each with its place or line."""

    def __init__(self, blocks: Iterator[str]) -> None:
        self._blocks = blocks
        self._text = next(blocks, "")
        self._at = 0
        self._line = 1
        self.is_document = self._text.lstrip().startswith("[")

    def _read_more(self) -> bool:
        block = next(self._blocks, "")
        if block:
            self._text, self._at = self._text[self._at :] + block, 0
        return bool(block)

    def _move(self, to: int) -> None:
        self._line += self._text.count("\n", self._at, to)
        self._at = to

    def _peek(self) -> str:
        while True:
            between = _BETWEEN.match(self._text, self._at)
            self._move(between.end() if between else self._at)
            if self._at < len(self._text) or not self._read_more():
                return self._text[self._at : self._at + 1]

    def __iter__(self) -> Iterator[tuple[int, Any]]:
        decode = json.JSONDecoder(object_pairs_hook=without_repeats).raw_decode
        in_array = self.is_document
        if in_array:
            self._move(self._text.index("[") + 1)
        position = 0
        while (mark := self._peek()) and not (in_array and mark == "]"):
            try:
                value, end = decode(self._text, self._at)
            except RepeatedField as error:
                detail = f"In the JSON at line {self._line}, {error} in one object. Give it once."
                raise InputError("duplicate_column", detail) from None
            except json.JSONDecodeError as error:
                if len(self._text) - self._at > _LONGEST_VALUE:
                    raise self._invalid(f"no value ends within {_LONGEST_VALUE >> 20} MiB") from None
                if self._read_more():
                    continue
                self._move(error.pos)
                raise self._invalid(error.msg.lower()) from None
            position += 1
            yield position if in_array else self._line, value
            self._move(end)
        if in_array:
            self._move(self._at + len(mark))
            if not mark or self._peek():
                raise self._invalid("text follows the array" if mark else "the array never closes")

    def _invalid(self, why: str) -> InputError:
        fault = f"The JSON is invalid or cut off at line {self._line}: {why}."
        return InputError("damaged_file", f"{fault} Send an array of objects, or one a line.")


def _records(stream: _Values) -> Iterator[tuple[int, Any]]:
    values = iter(stream)
    first = list(itertools.islice(values, 2))
    if len(first) == 1 and not stream.is_document and (rows := _wrapped_rows(first[0][1])) is not None:
        stream.is_document = True
        return enumerate(rows, 1)
    return itertools.chain(first, values)


def _wrapped_rows(document: dict[str, Any]) -> list[Any] | None:
    """Returns the rows of `{"data": [...]}`, or of a table saved by column, as pandas does by default."""
    parts = list(document.values())
    tables = [part for part in parts if isinstance(part, list) and part and isinstance(part[0], dict)]
    if len(tables) == 1:
        return tables[0]
    if parts and all(isinstance(part, dict) and part.keys() == parts[0].keys() for part in parts):
        return [{name: column[key] for name, column in document.items()} for key in parts[0]]
    if parts and all(isinstance(part, list) and len(part) == len(parts[0]) for part in parts):
        return [dict(zip(document, row, strict=True)) for row in zip(*parts, strict=True)]
    return None


def _in_chunks(
    records: Iterator[tuple[int, Any]], positions: dict[str, int], limits: Limits
) -> Iterator[list[tuple[int, dict[str, Any]]]]:
    chunk = []
    for row, record in records:
        if not isinstance(record, dict):
            raise InputError(
                "unsupported_format",
                f'Item {row} of the JSON is not an object. Send one object a row, like {{"policy": "A1"}}.',
            )
        if not record.keys() <= positions.keys():
            for key in record:
                positions.setdefault(key, len(positions))
            check_width(len(positions), limits)
        if record:
            chunk.append((row, record))
        if len(chunk) * len(positions) >= _CHUNK_CELLS:
            yield chunk
            chunk = []
    if chunk:
        yield chunk


def _frame(records: list[tuple[int, dict[str, Any]]], positions: dict[str, int]) -> pl.DataFrame:
    columns = [pl.Series("row", [row for row, _ in records], pl.Int64)]
    for key, i in positions.items():
        key.encode()  # half a surrogate pair is valid JSON but no text
        values = [record.get(key) for _, record in records]
        columns.append(pl.Series(f"c{i}", [v if type(v) is str else _text(v) for v in values], pl.String))
        numbers = [v if type(v) is float and v == v else None for v in values]
        columns.append(pl.Series(f"n{i}", numbers, pl.Float64))
    return pl.DataFrame(columns)


def _text(value: Any) -> str | None:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return None
    if isinstance(value, list | dict):
        return UNREADABLE
    return str(value) if type(value) is int else as_text(value)
