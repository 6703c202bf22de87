"""This module proposes a definition from a file's headers and values. An import itself never guesses.

A user will accept the proposal, so a role that is in doubt is asked for, and never filled in.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pydantic import ValidationError

from core.errors import Notice
from core.history.definition import Definition
from service.ingest.cells.columns import parse_flags
from service.ingest.fields import OVERRIDE
from service.ingest.preview import headers as h
from service.ingest.preview.claims import propose_claim_columns
from service.ingest.preview.column import Column
from service.ingest.preview.draft import Choice, Doubt, Draft, Setting, listed
from service.ingest.preview.exposure import find_exposure
from service.ingest.preview.factors import find_factors
from service.ingest.preview.faults import foresee_faults
from service.ingest.preview.identity import find_rows
from service.ingest.preview.outcomes import find_claims, leave_out_outcomes
from service.ingest.preview.stacking import stacked
from service.ingest.results import Answer, LeftOut, NeededOptions, Question

# Roles that nothing in the values shows, so that only a header with the role's own name gives them.
_BY_NAME = {
    "prior_frequency": ("number",),
    "billed_coefficient": ("number", "whole"),
    "billed_level": ("whole", "text"),
    "cancelled": ("whole", "text"),
    "external": ("whole", "text"),
    "term_end": ("date",),
}


@dataclass(frozen=True)
class Proposal:
    """A proposal has a definition unless a role that it cannot do without is missing or in question."""

    definition: Definition | None
    options: NeededOptions
    left_out: list[LeftOut]
    questions: list[Question]
    warnings: list[Notice]
    claim_columns: dict[str, str]


def _give_named_roles(draft: Draft) -> None:
    for role, kinds in _BY_NAME.items():
        for column in draft.where(lambda c: c.words == role.replace("_", " "))[:1]:  # noqa: B023
            is_flag = role in ("cancelled", "external")
            if column.kind in kinds and (
                not is_flag or parse_flags(column.texts.drop_nulls().unique()).null_count() == 0
            ):
                draft.give(role, column)


def _find_premium(draft: Draft) -> None:
    premiums = draft.where(lambda c: c.is_numeric and c.says(h.PREMIUM) and c.distinct > 2)
    plain = [c for c in premiums if c.lowest >= 0 and not c.says(h.DERIVED, h.PAST)]
    for wanted in (r"\bbas[ei]", r"\btot|gesamt", ""):
        if len(found := [column for column in plain if column.says(wanted)]) == 1:
            draft.give("base_premium", *found)
            break
    draft.leave(premiums, "It is a premium, which follows from the factors. One can be `base_premium`.")


def _drafted(columns: Sequence[Column], period: Column | None, misfits: int) -> Draft:
    draft, names = Draft(list(columns)), Counter(column.name for column in columns)
    draft.leave(draft.where(lambda c: names[c.name] > 1), "Another column has the same header.")
    draft.leave(draft.where(lambda c: c.name.startswith(OVERRIDE)), "An import reads it by itself.")
    draft.leave(
        draft.where(lambda c: len(c.name) > 200 or not c.name.isprintable()), "Its header is no name."
    )
    if period:
        draft.give("period", period)
        draft.options["layout"] = "wide"
    _give_named_roles(draft)
    find_claims(draft)
    find_rows(draft)
    if "term_end" in draft.roles and "start" not in draft.roles:
        draft.left_out[draft.roles.pop("term_end").columns[0].name] = "It is a date."
    find_exposure(draft)
    _find_premium(draft)
    leave_out_outcomes(draft)
    if period:
        totals = draft.where(lambda c: c.says(h.DURATION) or (c.says(h.YEAR) and c.says(h.COUNT)))
        draft.leave((c for c in totals if not c.says(h.AGE)), "It counts periods, later ones too.")
        if not draft.possible("policy_id"):
            draft.warn("no_policy_id", "The file has a column for each period, so it needs a column of ids.")
    find_factors(draft)
    foresee_faults(draft, misfits)
    return draft


def _settled(draft: Draft, roles: dict[str, Choice]) -> tuple[Definition | None, dict[str, Setting]]:
    """Returns the definition with these roles, if they make one, and the options that it needs."""
    named = {role: [column.name for column in x.columns] for role, x in roles.items() if x.columns}
    given = {
        "columns": {role: x if len(x) > 1 else x[0] for role, x in named.items()},
        "factors": draft.factors,
    }
    is_volume = any(x.exposure_kind == "volume" for x in roles.values())
    kind = {"exposure_kind": "volume"} if is_volume else {}
    options = draft.options | {name: value for x in roles.values() for name, value in x.options.items()}
    try:
        return Definition.model_validate(given | kind), options
    except ValidationError:
        return None, options


def _question(draft: Draft, doubt: Doubt, given: dict[str, Setting]) -> Question:
    answers = []
    for choice in doubt.choices:
        definition, options = _settled(draft, draft.roles | {doubt.role: choice})
        answers.append(
            Answer(
                label=choice.label,
                columns=[column.name for column in choice.columns],
                exposure_kind=choice.exposure_kind,
                definition=definition,
                options=NeededOptions.model_validate(given | options),
            )
        )
    return Question(role=doubt.role, message=doubt.message, candidates=answers)


def _is_of_periods(draft: Draft) -> bool:
    """Tells whether the file cannot be one of claims: it counts them beside an exposure, or from 0 up."""
    counts = draft.of("claims")
    return any(draft.possible("exposure") or (c.lowest == 0 and c.highest > 1) for c in counts)


def propose(columns: Sequence[Column], given: dict[str, Setting], misfits: int) -> Proposal:
    """Proposes a role for each column. `given` are the options that the file was read with."""
    long, members = stacked(columns) or (list(columns), {})
    with np.errstate(all="ignore"):
        draft = _drafted(long, long[0] if members else None, misfits)
    definition, options = _settled(draft, draft.roles)
    used = {column.name for choice in draft.roles.values() for column in choice.columns} | set(draft.factors)
    stem_of = {name: stem for stem, names in members.items() for name in names}
    unused = [column for column in columns if stem_of.get(column.name, column.name) not in used]
    unused += [c for c in columns if c.name in members and c.name in used]  # a total beside its stem
    reasons = {
        c.name: draft.left_out.get(stem_of.get(c.name, c.name), "It sums up its periods.") for c in unused
    }
    warnings = [Notice(code=f"ambiguous_{doubt.role}", message=doubt.message) for doubt in draft.doubts]
    if unused:
        message = f"The proposal leaves out {listed(unused)}. `left_out` says why."
        draft.warn("columns_left_out", message)
    return Proposal(
        definition,
        NeededOptions.model_validate(given | options),
        [LeftOut(column=name, reason=reason) for name, reason in reasons.items()],
        [_question(draft, doubt, given) for doubt in draft.doubts],
        warnings + draft.warnings,
        {} if members or _is_of_periods(draft) else propose_claim_columns(columns),
    )
