"""This module tells a file's format from its content, and unpacks it within the size limit."""

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO

from core.errors import InputError
from service.ingest.formats.source import damaged, empty_file, refusing_damage, too_large
from service.ingest.options import Limits
from service.ingest.scratch import Scratch

_BLOCK = 1 << 22
# How each format begins. Any other file is text.
_MARKS = {
    "parquet": rb"PAR1(?![0-9A-Za-z])",
    "xls": rb"\xd0\xcf\x11\xe0",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xpt": rb"HEADER RECORD\*{7}LIB",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "sav": rb"\$FL[23]@",
    "rda": rb"RD[ABX][23]\r?\n[ABX]\r?\n",
    "rds": rb"X\n\x00\x00\x00[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
}
_STREAMS: dict[str, tuple[bytes, Callable[[], bz2.BZ2Decompressor | lzma.LZMADecompressor]]] = {
    "bzip2": (rb"BZh[1-9](?:1AY&SY|\x17rE8P)", bz2.BZ2Decompressor),
    "xz": (rb"\xfd7zXZ", lzma.LZMADecompressor),
}
_FOREIGN = {
    b"%PDF": "a PDF",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"GIF8": "an image",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!\x1a": "a RAR archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"ARROW1": "an Arrow file",
    b"SQLite format 3": "a SQLite database",
    b"{\\rtf": "an RTF document",
    b"**COMPRESSED**": "a SAS file from PROC CPORT",
}
_ENCRYPTED = (b"-----BEGIN PGP", b"Salted__", b"age-encryption.org", b"\x1c" + bytes(7) + b"ENCRYPTED")
_MACOS_FILE = re.compile(r"__MACOSX/|\.DS_Store")  # macOS adds these to every archive


def unsupported(what: str) -> InputError:
    return InputError(
        "unsupported_format",
        f"The file is {what}, which cannot be read. Save the table as CSV, xlsx, Parquet or JSON.",
    )


def encrypted() -> InputError:
    return InputError(
        "encrypted_file", "The file is encrypted. Save it without a password and send it again."
    )


def unpack(path: Path, limits: Limits, scratch: Scratch) -> tuple[Path, str, list[str]]:
    """Returns the file inside any archives, its format, and the archives from the outside in."""
    if path.stat().st_size > limits.upload_bytes:
        raise too_large("The file", limits)
    archives: list[str] = []
    while len(archives) <= 2:
        with path.open("rb") as file:
            head = file.read(512)
        if head.startswith(b"\x1f\x8b"):
            with refusing_damage("gzip"), gzip.open(path) as packed:
                path = _copy(_blocks(packed), limits, scratch)
            archives.append("gzip")
        elif stream := next((name for name, (mark, _) in _STREAMS.items() if re.match(mark, head)), None):
            with refusing_damage(stream), path.open("rb") as file:
                path = _copy(_streams(file, stream), limits, scratch)
            archives.append(stream)
        elif head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with refusing_damage("zip or workbook"), zipfile.ZipFile(path) as archive:
                member = _only_member(archive, limits)
                if isinstance(member, str):
                    return path, member, archives
                with archive.open(member) as content:
                    path = _copy(_blocks(content), limits, scratch)
            archives.append("zip")
        else:
            return path, _format(head), archives
    raise unsupported("an archive of archives")


def _format(head: bytes) -> str:
    if not head:
        raise empty_file()
    if head.startswith(_ENCRYPTED) or (head.startswith(b"PARE") and b"\x00" in head[4:12]):
        raise encrypted()
    for kind, pattern in _MARKS.items():
        if re.match(pattern, head):
            return kind
    for mark, what in _FOREIGN.items():
        if head.startswith(mark):
            raise unsupported(what)
    if b"SPSS PORT FILE" in head[:200] or b"SPSSPORT" in head[456:]:
        raise InputError(
            "unsupported_format",
            "The file is an SPSS portable file (.por), which cannot be read. Open it in SPSS or PSPP, and "
            "save it as .sav or CSV.",
        )
    if head[257:263] in (b"ustar\x00", b"ustar "):
        raise unsupported("a tar archive")
    return "text"


def _only_member(archive: zipfile.ZipFile, limits: Limits) -> zipfile.ZipInfo | str:
    """Returns the one file in a zip, or the format if the zip is a workbook."""
    members = archive.infolist()
    if any(member.flag_bits & 1 for member in members):
        raise encrypted()
    if sum(member.file_size for member in members) > limits.upload_bytes:
        raise too_large("Unpacked, the file", limits)
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise unsupported("a zip with a compression other than deflate")
    names = {member.filename for member in members}
    if "xl/workbook.xml" in names:
        return "xlsx"
    if "xl/workbook.bin" in names:
        return "xlsb"
    if "mimetype" in names and b"opendocument.spreadsheet" in archive.open("mimetype").read(100):
        return "ods"
    if "[Content_Types].xml" in names and re.search(
        rb"(?:spreadsheetml|ms-excel)\.[\w.]*main", archive.open("[Content_Types].xml").read(_BLOCK)
    ):
        raise InputError(
            "unsupported_format",
            "The workbook does not keep its parts under `xl/`, as Excel does, and cannot be read. Open it in "
            "Excel or LibreOffice, and save it again as xlsx.",
        )
    if names & {"[Content_Types].xml", "mimetype"}:
        raise unsupported("an office document other than a workbook")
    files = [file for file in members if not file.is_dir() and not _MACOS_FILE.search(file.filename)]
    if not files:
        raise empty_file()
    if len(files) > 1:
        listed = ", ".join(repr(member.filename) for member in files[:5])
        raise InputError("several_files", f"The zip holds {len(files)} files ({listed}). Send one at a time.")
    return files[0]


def _blocks(content: IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
    return iter(lambda: content.read(_BLOCK), b"")


def _streams(file: IO[bytes], kind: str) -> Iterator[bytes]:
    """Unpacks one stream after another. Python's own readers take a damaged later one for the end."""
    data = b""
    while data := data or file.read(_BLOCK):
        stream = _STREAMS[kind][1]()
        while not stream.eof:
            if stream.needs_input and not (data := data or file.read(_BLOCK)):
                raise damaged(kind)
            yield stream.decompress(data, _BLOCK)
            data = b""
        data = stream.unused_data.lstrip(b"\x00")


def _copy(blocks: Iterable[bytes], limits: Limits, scratch: Scratch) -> Path:
    destination = scratch.new_path()
    with destination.open("wb") as file:
        for block in blocks:
            if file.tell() + len(block) > limits.upload_bytes:
                raise too_large("Unpacked, the file", limits)
            file.write(block)
    return destination
