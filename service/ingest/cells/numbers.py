"""This module reads numbers as people write them. A whole column decides which mark is the decimal one."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import polars as pl

from core.errors import InputError
from service.ingest.results import Reading

_MISSING = ["", "NA", "N/A", "NULL", ".", "NAN", "NONE", "#N/A", "<NA>", "\\N"]
_CURRENCY = r"(?:\p{Sc}|EUR|USD|GBP|CHF|SEK|NOK|DKK|PLN|CAD|AUD|kr\.?|zł)"


def _pattern(decimal: str) -> str:
    grouping = "," if decimal == "." else "."
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping} '’][0-9]{{3}})+)"
    return rf"^[-+]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?$"


def is_missing(texts: pl.Series) -> pl.Series:
    return texts.str.strip_chars().str.to_uppercase().is_in(_MISSING).fill_null(True)


def _bare(texts: pl.Series) -> pl.Series:
    """Strips currencies, and writes each form of a minus or a percentage as a float has it."""
    if texts.str.contains(r"^-?[0-9.,]*$").all():
        return texts
    return (
        texts.str.normalize("NFKC")
        .str.strip_chars()
        .str.replace("−", "-", literal=True)
        .str.replace(rf"^([-+(]?) ?{_CURRENCY} *", "$1")
        .str.replace(rf" *{_CURRENCY}(\)?)$", "$1")
        .str.replace(r"^\(([0-9].*)\)$|^([0-9].*)-$", "-$1$2")
        .str.replace(r" ?%$", "e-2")
    )


def parse_numbers(texts: pl.Series, decimal: str) -> pl.Series:
    """Reads texts as numbers, with null for what is no number under this decimal mark."""
    bare = _bare(texts)
    digits = bare.str.replace_all(r"[, '’]" if decimal == "." else r"[. '’]", "")
    numbers = digits.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    return pl.select(pl.when(bare.str.contains(_pattern(decimal))).then(numbers)).to_series()


@dataclass
class MarkSurvey:
    """This survey gathers what a column's cells say about its decimal mark."""

    votes: dict[str, int] = field(default_factory=lambda: {".": 0, ",": 0})
    doubtful: str | None = None  # a cell like 1,299

    def see(self, texts: pl.Series) -> None:
        counts = texts.alias("text").value_counts()
        counts = counts.filter(counts["text"].str.contains("[.,]"))
        bare = _bare(counts["text"])
        point, comma = (bare.str.contains(_pattern(mark)) for mark in ".,")
        self.votes["."] += int(counts["count"].filter(point & ~comma).sum())
        self.votes[","] += int(counts["count"].filter(comma & ~point).sum())
        if len(both := counts["text"].filter(point & comma)):
            # One with a comma is the harder case, so that is the one to keep.
            self.doubtful = max([*both.sort(), self.doubtful or ""], key=lambda text: "," in text)

    @property
    def marks(self) -> set[str]:
        return {mark for mark, votes in self.votes.items() if votes}

    def decide(self, column: str, point_is_usual: bool, others: Iterable["MarkSurvey"]) -> str:
        """Returns the column's mark, or refuses. Where its own cells tie, the file's `others` decide."""
        point_will_do = point_is_usual and not self.marks and "," not in (self.doubtful or "")
        if self.doubtful and len(self.marks) != 1 and not point_will_do:
            cell = pl.Series([self.doubtful])
            raise InputError(
                "ambiguous_number",
                f"In column {column!r}, {self.doubtful!r} could be {parse_numbers(cell, '.')[0]:g} or "
                f"{parse_numbers(cell, ',')[0]:g}. Set `decimal` to `.` for the first or `,` for the second.",
            )
        voters = others if self.votes[","] == self.votes["."] > 0 else [self]
        return "," if sum(survey.votes[","] - survey.votes["."] for survey in voters) > 0 else "."


def point_is_usual(surveys: Iterable[MarkSurvey], reading: Reading) -> bool:
    """Tells whether nothing in the file suggests that a point may group thousands."""
    seen = {mark for survey in surveys for mark in survey.marks}
    return seen == {"."} or (not seen and reading.delimiter in (None, ",") and not reading.sheet)
