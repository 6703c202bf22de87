"""This module finds which encoding a text file is in, and reads its text in blocks."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from core.errors import InputError, Notice
from service.ingest.formats.unpack import unsupported

_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE = 1 << 16


def find_encoding(path: Path, given: str | None) -> tuple[str, list[Notice]]:
    """Returns a text file's encoding, with a warning if it had to be assumed."""
    with path.open("rb") as file:
        head = file.read(_SAMPLE)
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name, []
    if given and given != "utf-16":
        return given, []
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if given or (max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40):
        return "utf-16-be" if even > odd else "utf-16-le", []
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > 2 + len(head) / 50 or even + odd > len(head) / 2:
        raise unsupported("binary or encrypted data")
    fault = _first_fault(path, "utf-8")
    if fault is None:
        return "utf-8", []
    with path.open("rb") as file:
        file.seek(max(fault - _SAMPLE, 0))
        sample = file.read(2 * _SAMPLE)
    if fault >= path.stat().st_size - 3 and not sample[:-3].isascii() and sample[-1:] >= b"\x80":
        raise InputError("damaged_file", "The file is cut off within a letter. Send the whole file.")
    as_utf8 = sample.decode("utf-8", "replace")
    invalid = as_utf8.count("\ufffd")
    valid = len(re.findall(r"[^\x00-\x7f]", as_utf8)) - invalid
    # Western words have an accent here and there; other scripts fill whole words with high bytes.
    in_runs = sum(map(len, re.findall(rb"[\xc0-\xff]{4,}|(?:[\x81-\xff][\x40-\xff]){4,}", sample)))
    if 4 * valid >= invalid or in_runs > invalid / 2 or _first_fault(path, "cp1252") is not None:
        raise _undecodable(path, "utf-8", fault)
    word = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", sample.decode("cp1252"))
    message = (
        f"The file is not UTF-8 and was read as Windows-1252, which gives {word[0] if word else ''!r}. "
        "If that is wrong, set `encoding`."
    )
    return "cp1252", [Notice(code="encoding_assumed", message=message)]


def text_blocks(path: Path, encoding: str, size: int) -> Iterator[str]:
    """Yields the text, with every kind of line ending as a line feed and no byte-order mark."""
    try:
        with path.open(encoding=encoding) as file:
            block = file.read(size).lstrip("\ufeff")
            while block:
                yield block
                block = file.read(size)
    except UnicodeError:
        raise _undecodable(path, encoding, _first_fault(path, encoding) or 0) from None


def _first_fault(path: Path, encoding: str) -> int | None:
    """Returns the position of the first byte that `encoding` does not allow."""
    decoder = codecs.getincrementaldecoder(encoding)()
    with path.open("rb") as file:
        try:
            while block := file.read(1 << 22):
                decoder.decode(block)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            return max(file.tell() - len(error.object) + error.start, 0)
        except UnicodeError:
            return 0
    return None


def _undecodable(path: Path, encoding: str, position: int) -> InputError:
    from charset_normalizer import from_bytes

    line = 1
    with path.open("rb") as file:
        while block := file.read(min(1 << 22, position - file.tell())):
            line += block.count(b"\n")
        sample = file.read(_SAMPLE)
    guess = from_bytes(sample).best()
    hint = f" (it may be `{guess.encoding}`)" if guess else ""
    return InputError(
        "unknown_encoding",
        f"Line {line} is not {encoding} text, at {sample[:12]!r}: the file is cut off, mixes encodings or is "
        f"in another. Save it as UTF-8, or set `encoding`{hint}.",
    )
