"""How a result prints: as a few short tables, in text or in a notebook's HTML."""

import sys
import textwrap
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from html import escape
from typing import Any

from core.errors import Notice
from core.numerics.shards import Progress

_WIDTH = 100
QUIET_SECONDS = 2.0


@dataclass(frozen=True)
class Grid:
    """A small table of finished texts. The first column names its rows, and the others hold figures."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(self.headings, *self.rows, strict=True)]
        return "\n".join(
            "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()
            for first, *rest in (self.headings, *self.rows)
        )

    def html(self) -> str:
        head = "".join(f"<th>{escape(cell)}</th>" for cell in self.headings)
        rows = ("".join(f"<td>{escape(cell)}</td>" for cell in row) for row in self.rows)
        return f"<table><tr>{head}</tr>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


Part = str | Grid | list[str]  # a paragraph, a table or a list


def said(notices: Iterable[Notice]) -> list[str]:
    return [("Refer: " if each.severity == "refer" else "") + each.message for each in notices]


def _text(part: Part) -> str:
    if isinstance(part, list):
        return "\n".join(textwrap.fill(f"- {line}", _WIDTH, subsequent_indent="  ") for line in part)
    return textwrap.fill(part, _WIDTH) if isinstance(part, str) else part.text()


def _html(part: Part) -> str:
    if isinstance(part, list):
        return f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in part)}</ul>"
    return f"<p>{escape(part)}</p>" if isinstance(part, str) else part.html()


class Shown:
    """A result that prints as its `_parts`, of which the first is the headline."""

    def _parts(self) -> Iterator[Part]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(_text(part) for part in self._parts() if part)

    __str__ = __repr__

    def _repr_html_(self) -> str:
        headline, *rest = (part for part in self._parts() if part)
        return f"<div><strong>{_html(headline)}</strong>{''.join(map(_html, rest))}</div>"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:  # or IPython would list every field
        printer.text(repr(self))


@contextmanager
def working(stage: str) -> Iterator[Progress]:
    """Shows a line of progress once the work has taken a while, in a terminal or a notebook only."""
    out, began, done, now = sys.stderr, time.monotonic(), threading.Event(), [stage]

    def show() -> None:
        wait, width = QUIET_SECONDS, 0
        while not done.wait(wait):
            line = f"{now[0]}, {time.monotonic() - began:.0f} s"
            print(f"\r{line:<{width}}", end="", file=out, flush=True)
            wait, width = 0.5, max(width, len(line))
        print(f"\r{'':<{width}}\r" if width else "", end="", file=out, flush=True)

    def advance(stage: str, fraction: float) -> None:
        now[0] = f"{fraction:.0%} {stage}"

    thread = threading.Thread(target=show, daemon=True)
    if is_watched := out is not None and ("ipykernel" in sys.modules or out.isatty()):
        thread.start()
    try:
        yield advance
    finally:
        done.set()
        if is_watched:
            thread.join()
