"""Files in and out, streamed through the disk and never held in memory."""

import asyncio
import hashlib
import shutil
import tempfile
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from fastapi import Request, Response
from fastapi.responses import StreamingResponse
from python_multipart import MultipartParser
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import parse_options_header

from core.errors import InputError
from service.api.routing import service_of
from service.errors import Gone, TooLarge, Unavailable
from service.usecases import jobs

MEDIA_TYPES = {
    "csv": "text/csv",
    "parquet": "application/vnd.apache.parquet",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
}
_BYTES = "application/octet-stream"
_BINARY = {"type": "string", "format": "binary"}
# The `openapi_extra` of a route that takes a file. It streams the body itself, so FastAPI sees none.
FILE_BODY = {
    "requestBody": {
        "required": True,
        "description": "The file, as the raw body or as the one file of a form.",
        "content": {
            _BYTES: {"schema": _BINARY, "example": "policy,year,claims\nP1,2024,0\n"},
            "multipart/form-data": {
                "schema": {"type": "object", "properties": {"file": _BINARY}, "required": ["file"]}
            },
        },
    }
}
_FORM_BYTES = 2**16
_CHUNK_BYTES = 2**20


def file_answer(*media_types: str) -> dict[int | str, dict[str, Any]]:
    """The `responses` of a route that sends a file, whose `response_class` must be `Response`."""
    # Client generators take the first type that they know, and would decode `text/csv` as text.
    return {200: {"content": {kind: {"schema": _BINARY} for kind in (_BYTES, *media_types)}}}


TABLE_ANSWER = file_answer(*MEDIA_TYPES.values())


@dataclass(frozen=True)
class Upload:
    path: Path
    digest: str
    fields: dict[str, str]  # a form's other parts


@dataclass
class _Form:
    """Takes a multipart body in pieces, and passes on the content of its one file."""

    write: Callable[[bytes], None]
    fields: dict[str, bytes] = field(default_factory=dict)
    files: int = 0
    complete: bool = False
    _headers: bytes = b""
    _field: str | None = None
    _spent: int = 0

    def parser(self, boundary: bytes) -> MultipartParser:
        callbacks: Any = {
            "on_header_value": self._header,
            "on_header_end": lambda: self._header(b"\n", 0, 1),
            "on_headers_finished": self._begin,
            "on_part_data": self._data,
            "on_end": lambda: setattr(self, "complete", True),
        }
        return MultipartParser(boundary, callbacks)

    def _spend(self, piece: bytes) -> bytes:
        self._spent += len(piece)
        if self._spent > _FORM_BYTES:
            raise InputError(
                "invalid_form", "The form's fields are too long. Send the file in a part named `file`."
            )
        return piece

    def _header(self, data: bytes, start: int, end: int) -> None:
        self._headers += self._spend(data[start:end])

    def _begin(self) -> None:
        lines, self._headers = self._headers.splitlines(), b""
        options = next((parse_options_header(line)[1] for line in lines if line.startswith(b"form-data")), {})
        name = options.get(b"name", b"").decode(errors="replace")
        self._field = None if b"filename" in options or name == "file" else name
        self.files += self._field is None

    def _data(self, data: bytes, start: int, end: int) -> None:
        if self._field is None:
            self.write(data[start:end])
        else:
            self.fields[self._field] = self.fields.get(self._field, b"") + self._spend(data[start:end])


async def _save(request: Request, file: IO[bytes], most: int) -> tuple[str, dict[str, str]]:
    too_large = TooLarge(
        "upload_too_large",
        f"An upload may have {most} bytes. Split the file, or raise BONUSMALUS_MAX_UPLOAD_BYTES.",
    )
    if int(request.headers.get("content-length", 0)) > most + _FORM_BYTES:
        raise too_large
    digest = hashlib.sha256()

    def write(piece: bytes) -> None:
        digest.update(piece)
        file.write(piece)
        if file.tell() > most:
            raise too_large

    kind, options = parse_options_header(request.headers.get("content-type", ""))
    form = _Form(write) if kind == b"multipart/form-data" and options.get(b"boundary") else None
    try:
        feed: Callable[[bytes], Any] = form.parser(options[b"boundary"]).write if form else write
        pending = bytearray()
        async for chunk in request.stream():
            pending += chunk
            if len(pending) >= _CHUNK_BYTES or not chunk:  # the stream ends with an empty chunk
                await asyncio.to_thread(feed, bytes(pending))
                pending.clear()
    except FormParserError as error:
        raise InputError(
            "invalid_form", f"The form is damaged ({error}). Send the file as the raw body."
        ) from None
    if form and (form.files != 1 or not form.complete):
        found = f"holds {form.files} files" if form.complete else "is cut off"
        raise InputError("invalid_form", f"The form {found}. Send one whole file.")
    fields = {name: value.decode(errors="replace") for name, value in form.fields.items()} if form else {}
    return digest.hexdigest(), fields


def _no_room(error: OSError, place: str) -> Unavailable:
    return Unavailable(
        "storage_unavailable",
        f"The file cannot be written ({error.strerror}). Check the space and the rights at {place}.",
    )


@asynccontextmanager
async def receive_upload(request: Request, *, fields: bool = False) -> AsyncIterator[Upload]:
    """The request's file, in a folder of its own that goes when the block ends."""
    service = service_of(request)
    # In the file store if that is local: keeping it is then a rename, and the sweep finds what a kill leaves.
    folder = service.files.local(jobs.new_id()) or Path(tempfile.mkdtemp())
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with (path := folder / "upload").open("wb") as file:
            digest, given = await _save(request, file, service.settings.max_upload_bytes)
        for name in () if fields else given:
            raise InputError(
                "invalid_form", f"The form has the field {name!r}. Give options in the query instead."
            )
        yield Upload(path, digest, given)
    except OSError as error:
        if error.errno is None:  # not the file system's
            raise
        raise _no_room(error, "BONUSMALUS_FILES_URL") from error
    finally:
        await asyncio.to_thread(shutil.rmtree, folder, ignore_errors=True)


def download(write: Callable[[Path], Path]) -> Response:
    """Sends the file that `write` makes in a temporary folder. Call it from a thread."""
    folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    with folder:
        try:
            path = write(Path(folder.name))
        except FileNotFoundError:
            raise Gone(
                "result_expired", "The file has just expired or been erased. Run the job again."
            ) from None
        except OSError as error:
            raise _no_room(error, "TMPDIR") from error
        size = path.stat().st_size
        file = path.open("rb")  # it stays readable once its name is gone

    def chunks() -> Iterator[bytes]:
        with folder, file:  # Windows could not remove an open file, so the folder is tried again
            yield from iter(lambda: file.read(_CHUNK_BYTES), b"")

    headers = {"Content-Length": str(size), "Content-Disposition": f'attachment; filename="{path.name}"'}
    return StreamingResponse(
        chunks(), headers=headers, media_type=MEDIA_TYPES.get(path.suffix[1:], "text/html")
    )
