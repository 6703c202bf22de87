"""These types declare what a preview and an import tell the user about a file."""

import datetime as dt
from typing import Annotated, Literal

from pydantic import Field, PlainSerializer, StrictBool

from core.errors import Notice
from core.frozen import Frozen, Sparse
from core.history.definition import Definition, ExposureKind

ColumnKind = Literal["whole", "number", "date", "text", "empty"]
_WITHOUT_UNUSED_ROLES = PlainSerializer(
    lambda found: found and found.model_dump(mode="json", exclude_none=True, exclude_unset=True)
)


class Reading(Sparse):
    """This says how a file was read: its format, and each choice that an option can overrule."""

    format: str = Field(
        description="`csv`, `xlsx`, `xls`, `xlsb`, `ods`, `parquet`, `json`, `jsonl`, `sas7bdat`, `xpt`, "
        "`dta`, `sav`, `rds` or `rda`."
    )
    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    sheets: list[str] | None = None
    header_row: int | None = None
    day_zero: dt.date | None = Field(
        None,
        description="Of a workbook on another date system than 1900: the day that its numbers count from.",
    )
    archive: str | None = Field(None, description="`gzip`, `bzip2`, `xz` or `zip`, if the file came packed.")
    decimal: dict[str, str] = Field({}, description="The decimal mark of each column that shows one.")
    date_format: dict[str, str] = Field({}, description="The order of day and month, by column.")


class RowError(Frozen):
    """A row error is one fault in one row, which has its number in the file."""

    row: int
    column: str | None
    value: str | None
    code: str
    message: str


class ErrorGroup(Frozen):
    """An error group counts the errors with one cause in one column, and gives the first rows."""

    code: str
    column: str | None
    count: int
    rows: list[int]
    message: str


class ErrorReport(Frozen):
    """An error report lists a file's first errors, and counts all of them by cause."""

    errors: list[RowError]
    error_groups: list[ErrorGroup] = Field(description="The commonest cause comes first.")
    skipped: int = Field(description="The number of rows that have an error.")


class UnmatchedClaim(Frozen):
    """An unmatched claim is stored, but falls in no stored period of its policy."""

    policy_id: str
    claim_id: str | None
    date: dt.date | None
    period: int | dt.date


class Disagreement(Frozen):
    """A disagreement is a period whose count of claims differs from the number of its stored claims."""

    policy_id: str
    period: int | dt.date
    claims: int
    listed_claims: int


class Lowering(Frozen):
    """A lowering is a stored claim or period that a file removed, or a value that it lowered or cleared."""

    change: Literal["removed", "lowered", "cleared"]
    policy_id: str
    period: int | dt.date = Field(description="The period's number or start; for a claim, its date if dated.")
    claim_id: str | None = None
    field: Literal["claims", "amount", "cost", "period"] | str
    before: StrictBool | float | str | None
    after: float | None


class ImportReport(ErrorReport):
    """An import's report says what was taken from a file, what was not, and how the file was read."""

    rows: int
    policies: int
    claims: int
    replaced: int = Field(description="The number of stored rows that the file replaced.")
    removed: int = Field(0, description="The number of stored claims that the file removed.")
    lowered: int = Field(0, description="The number of stored costs and counts that the file lowered.")
    cleared: int = Field(0, description="The number of other stored values that the file cleared.")
    periods_removed: int = Field(0, description="The number of stored periods that the file removed.")
    changes: list[Lowering] = Field([], description="The first 100 of those removed, lowered or cleared.")
    newer_than_file: list[str] = Field(
        [], description="The policies that were passed over, as they were written live after `extracted_at`."
    )
    warnings: list[Notice]
    reading: Reading
    dry_run: bool


class PeriodImportReport(ImportReport):
    """The report on a file of periods also gives their exposure, in years."""

    exposure: float


class ClaimImportReport(ImportReport):
    """The report on a file of claims also counts where claims and periods disagree, with the first cases."""

    unmatched: int
    unmatched_claims: list[UnmatchedClaim]
    disagreeing: int
    disagreements: list[Disagreement]


class ColumnProfile(Frozen):
    """A profile describes the values in one column of a file."""

    name: str
    kind: ColumnKind
    missing: int
    invalid: int = Field(
        0, description="Cells that are filled in, but are no number or no date as the rest are."
    )
    distinct: int
    min: float | dt.date | None
    max: float | dt.date | None
    commonest: list[str]


class NeededOptions(Sparse):
    """These are the options that an import of the file needs, ready to be sent as its query."""

    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header_row: int | None = None
    decimal: str | None = None
    date_format: str | None = None
    time_zone: str | None = None
    layout: Literal["wide"] | None = None
    exposure_unit: Literal["years", "months", "days"] | None = None
    end_inclusive: bool | None = None
    on_duplicate: Literal["first", "sum"] | None = None
    on_missing: Literal["keep"] | None = None
    on_error: Literal["skip"] | None = None


class LeftOut(Frozen):
    """This is a column that the proposed definition does not use."""

    column: str
    reason: str


class Answer(Frozen):
    """An answer fills a role, and gives the definition and the options that the proposal then has."""

    label: str
    columns: list[str] = Field(description="The columns that get the role; none if it stays out.")
    exposure_kind: ExposureKind | None
    definition: Annotated[Definition | None, _WITHOUT_UNUSED_ROLES]
    options: NeededOptions


class Question(Frozen):
    """A question is about a role that the file does not settle. The proposal leaves that role out."""

    role: str
    message: str
    candidates: list[Answer]


class Preview(Frozen):
    """A preview says how a file is read and what its columns hold, and proposes a definition."""

    reading: Reading
    rows: int
    profiled_rows: int = Field(description="Of a very large file, only the first rows are profiled.")
    first_rows: list[list[str | None]] = Field(description="Their cells as text, in the order of `columns`.")
    columns: list[ColumnProfile]
    definition: Annotated[Definition | None, _WITHOUT_UNUSED_ROLES] = Field(
        description="A guess from headers and values, to be checked."
    )
    claim_columns: dict[str, str] = Field(
        {}, description="If the file is one of claims: a guess at the column of each role that it settles."
    )
    options: NeededOptions = NeededOptions()
    left_out: list[LeftOut] = Field([])
    questions: list[Question] = Field(
        [], description="Each is among the `warnings` too, as `ambiguous_ROLE`."
    )
    warnings: list[Notice]
