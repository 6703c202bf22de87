"""This module tells a file's format from its content, and unpacks it within the size limit."""

import gzip
import re
import zipfile
from pathlib import Path
from typing import IO, Literal

from core.errors import InputError
from service.ingest.formats.source import empty_file, refusing_damage, too_large
from service.ingest.options import Limits
from service.ingest.scratch import Scratch

Format = Literal["text", "parquet", "xlsx", "xls"]

_FOREIGN = {
    b"%PDF": "a PDF",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"GIF8": "an image",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!\x1a": "a RAR archive",
    b"BZh91AY": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"ARROW1": "an Arrow file",
    b"SQLite format 3": "a SQLite database",
    b"{\\rtf": "an RTF document",
    b"\x00" * 12 + b"\xc2\xea\x81\x60": "a SAS data set",
}
_ENCRYPTED = (b"-----BEGIN PGP", b"Salted__", b"age-encryption.org")
_OLE = b"\xd0\xcf\x11\xe0"
_MACOS_FILE = re.compile(r"__MACOSX/|\.DS_Store")  # macOS adds these to every archive


def unsupported(what: str) -> InputError:
    return InputError(
        "unsupported_format",
        f"The file is {what}, which cannot be read. Send CSV, xlsx, xls, Parquet, JSON or JSON Lines.",
    )


def encrypted() -> InputError:
    return InputError(
        "encrypted_file", "The file is encrypted. Save it without a password and send it again."
    )


def unpack(path: Path, limits: Limits, scratch: Scratch) -> tuple[Path, Format, list[str]]:
    """Returns the file inside any archives, its format, and the archives from the outside in."""
    if path.stat().st_size > limits.upload_bytes:
        raise too_large("The file", limits)
    archives: list[str] = []
    while len(archives) <= 2:
        with path.open("rb") as file:
            head = file.read(512)
        if head.startswith(b"\x1f\x8b"):
            with refusing_damage("gzip"), gzip.open(path) as packed:
                path = _copy(packed, limits, scratch)
            archives.append("gzip")
        elif head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with refusing_damage("zip or xlsx"), zipfile.ZipFile(path) as archive:
                member = _only_member(archive, limits)
                if member is None:
                    return path, "xlsx", archives
                with archive.open(member) as content:
                    path = _copy(content, limits, scratch)
            archives.append("zip")
        else:
            return path, _format(head), archives
    raise unsupported("an archive of archives")


def _format(head: bytes) -> Format:
    if not head:
        raise empty_file()
    if head.startswith(_ENCRYPTED) or (head.startswith(b"PARE") and b"\x00" in head[4:12]):
        raise encrypted()
    if head.startswith(b"PAR1") and not head[4:5].isalnum():
        return "parquet"
    if head.startswith(_OLE):
        return "xls"
    for mark, what in _FOREIGN.items():
        if head.startswith(mark):
            raise unsupported(what)
    if head[257:263] in (b"ustar\x00", b"ustar "):
        raise unsupported("a tar archive")
    return "text"


def _only_member(archive: zipfile.ZipFile, limits: Limits) -> zipfile.ZipInfo | None:
    """Returns the one file in a zip, or None if the zip is a workbook."""
    members = archive.infolist()
    if any(member.flag_bits & 1 for member in members):
        raise encrypted()
    if sum(member.file_size for member in members) > limits.upload_bytes:
        raise too_large("Unpacked, the file", limits)
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise unsupported("a zip with a compression other than deflate")
    names = {member.filename for member in members}
    if "xl/workbook.xml" in names:
        return None
    if names & {"[Content_Types].xml", "mimetype"}:
        raise unsupported("an office document other than xlsx")
    files = [file for file in members if not file.is_dir() and not _MACOS_FILE.search(file.filename)]
    if not files:
        raise empty_file()
    if len(files) > 1:
        listed = ", ".join(repr(member.filename) for member in files[:5])
        raise InputError("several_files", f"The zip holds {len(files)} files ({listed}). Send one at a time.")
    return files[0]


def _copy(content: IO[bytes] | gzip.GzipFile, limits: Limits, scratch: Scratch) -> Path:
    destination = scratch.new_path()
    with destination.open("wb") as file:
        while block := content.read(1 << 22):
            if file.tell() + len(block) > limits.upload_bytes:
                raise too_large("Unpacked, the file", limits)
            file.write(block)
    return destination
