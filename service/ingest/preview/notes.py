"""This module tells in a preview of the cells that an import would refuse or warn of."""

from collections.abc import Iterator, Sequence

import polars as pl

from core.errors import InputError, Notice
from core.history.definition import Definition
from service.ingest.cells.flaws import BadCells, judge
from service.ingest.fields import Field, claim_fields, period_fields
from service.ingest.formats.table import Table
from service.ingest.formats.wide import families
from service.ingest.preview.column import Column
from service.ingest.preview.proposal import Proposal


def _fields(proposal: Proposal) -> list[Field]:
    """Returns the fields of the proposal, then of the answers to its questions, then of that for claims."""
    answers = (answer.definition for question in proposal.questions for answer in question.candidates)
    fields = [field for each in (proposal.definition, *answers) if each for field in period_fields(each)]
    placed = {"policy_id": "policy_id", "period": "period", **proposal.claim_columns}
    of_claims = Definition.model_validate({"columns": {"claims": "claims"}, "claim_columns": placed})
    return fields + [field for field in claim_fields(of_claims) if field.target in proposal.claim_columns]


def flaw_notes(table: Table, proposal: Proposal) -> Iterator[Notice]:
    """Gives what an import would say of each flaw, with the role that is proposed for its column."""
    fields = _fields(proposal)
    stems = {place: stem for stem, own in families(table.names).items() for place in own.values()}
    for flaw in table.flaws:
        if not (name := table.names[flaw.position]):
            continue
        own = (x for x in fields if name in x.columns or stems.get(flaw.position) in x.columns)
        # A column with no role may have lost it to its flaw, so what holds for any number is still told.
        verdict = judge(flaw, next(own, Field("", (name,), "number")), name)
        if isinstance(verdict, InputError):
            yield Notice(code=verdict.code, message=f"An import that uses it is refused. {verdict.detail}")
        elif isinstance(verdict, BadCells):
            where = f"In {len(flaw.rows):,} row(s), the first being row {flaw.rows[0]}, column {name!r}"
            yield Notice(code=verdict.code, message=f"{where} {verdict.complaint}.")
        elif verdict:
            yield verdict


def stray_notes(columns: Sequence[Column], rows: pl.Series, proposal: Proposal) -> Iterator[Notice]:
    """Points to the first cell that is no number in each column of numbers, and likewise for dates."""
    fields = _fields(proposal)
    texts = {name for field in fields if field.kind in ("id", "level") for name in field.columns}
    for column in columns:
        if column.name not in texts and len(places := column.unreadable.arg_true()):
            noun = "date" if column.kind == "date" else "number"
            message = (
                f"Column {column.name!r} holds {noun}s, but {len(places):,} row(s) have something else, the "
                f"first being {column.texts[places[0]][:40]!r} on row {rows[places[0]]}. Correct them."
            )
            yield Notice(code=f"invalid_{noun}", message=message)
