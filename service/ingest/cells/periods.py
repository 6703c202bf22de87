"""This module reads a column of numbered periods, whose cells may be labels such as `2023/24`."""

from dataclasses import dataclass, field

import polars as pl

from core.errors import InputError, Notice
from core.history.labels import month_among, number_of

_MOST_LABELS = 5000  # a column with more is no period, which its row errors will say


@dataclass
class LabelSurvey:
    """This survey gathers a column's distinct cells, to tell years from months."""

    cells: set[str] = field(default_factory=set)

    def see(self, texts: pl.Series) -> None:
        if len(self.cells) < _MOST_LABELS:
            self.cells.update(texts.drop_nulls().unique().head(_MOST_LABELS))

    @property
    def month(self) -> str | None:
        """One of the cells, if they are months or quarters."""
        return month_among([cell for cell in self.cells if cell.strip()])

    @property
    def numbers(self) -> dict[str, int]:
        """The number of each cell that is a label, and not a plain number."""
        found = {cell: number_of(cell) for cell in self.cells if not cell.strip().isdigit()}
        return {cell: number for cell, number in found.items() if number is not None}

    def settle(self, column: str) -> list[Notice]:
        """Refuses months and quarters, and tells how labels are read."""
        if month := self.month:
            year = " If it is a year that runs into the next, write it with a slash." * bool(number_of(month))
            raise InputError(
                "period_is_no_year",
                f"Column {column!r} holds months or quarters, such as {month!r}, and `period` counts years. "
                f"Give it the role `start`: each period then ends with its month or quarter.{year}",
            )
        if not (numbers := self.numbers):
            return []
        label = min(numbers)
        message = f"Column {column!r} holds labels, read as numbers: {label!r} is period {numbers[label]}."
        return [Notice(code="period_labels", message=message)]
