"""This module gives each level of a column one spelling."""

from collections import Counter
from collections.abc import Sequence

import polars as pl

from core.errors import InputError, Notice
from core.text import EMPTY_LEVEL, as_text, level_key, level_outline

LONGEST_TEXT = 200
MOST_LEVELS = 200_000


def _listed(entries: Sequence[str]) -> str:
    return "; ".join(entries[:10]) + (f"; and {len(entries) - 10} more" if len(entries) > 10 else "")


class Spellings:
    """Chooses each level's spelling: the stored one, else the file's commonest, else its first."""

    def __init__(self, column: str, stored: Sequence[str]) -> None:
        self._column = column
        self._stored = {level_key(level): level for level in reversed(stored)}
        self._cells: Counter[str] = Counter()
        self.level_of: dict[str, str] = {}  # by cell

    def see(self, texts: pl.Series) -> None:
        counts = texts.fill_null(EMPTY_LEVEL).to_frame("cell").group_by("cell", maintain_order=True).len()
        self._cells.update(dict(counts.iter_rows()))
        if len(self._cells) > MOST_LEVELS:
            fault = f"Column {self._column!r} has more than {MOST_LEVELS:,} levels."
            raise InputError("too_many_levels", f"{fault} Group them, or make it numeric.")

    def _alike(self) -> list[str]:
        """Lists the levels that look like a new one. They may well differ, so they are not merged."""
        new = {level_key(level): level for level in self.level_of.values()}
        new = {key: level for key, level in new.items() if key not in self._stored}
        outlines: dict[str, list[str]] = {level_outline(key): [] for key in new}
        for key, level in (self._stored | new).items():
            outlines.get(level_outline(key), []).append(level)
        return [" and ".join(map(repr, sorted(alike)[:5])) for alike in outlines.values() if len(alike) > 1]

    def settle(self, empty_is_level: bool) -> list[Notice]:
        variants: dict[str, Counter[str]] = {}
        for cell, count in self._cells.items():
            if len(text := as_text(cell)) <= LONGEST_TEXT and "\x00" not in text:
                variants.setdefault(level_key(text), Counter())[cell] = count
        merged = []
        for key, cells in variants.items():
            texts: Counter[str] = Counter()
            for cell, count in cells.items():
                texts[as_text(cell)] += count
            level = self._stored.get(key, texts.most_common(1)[0][0])
            self.level_of |= dict.fromkeys(cells, level)
            if key and (len(cells) > 1 or level not in texts):
                others = [repr(cell) for cell in cells if cell != level]
                merged.append(f"{', '.join(others[:5])} as {level!r}")
        warnings = []
        if merged:
            message = f"In column {self._column!r}, spellings of one level were merged: {_listed(merged)}."
            warnings.append(Notice(code="levels_merged", message=message))
        if alike := self._alike():
            message = (
                f"In column {self._column!r}, levels that look alike were kept apart: {_listed(alike)}. "
                "If they are one, give them one spelling."
            )
            warnings.append(Notice(code="similar_levels", message=message))
        if empty_is_level and (empty := variants.get(EMPTY_LEVEL)):
            rows = f"{empty.total():,} row(s)"
            message = f"Column {self._column!r} is empty in {rows}, which form a level of their own."
            warnings.append(Notice(code="empty_level", message=message))
        return warnings
