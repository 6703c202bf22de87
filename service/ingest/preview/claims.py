"""This module proposes the roles that a file's columns have if it is one of claims, with one row a claim."""

from collections.abc import Sequence

import numpy as np

from service.ingest.preview import headers as h
from service.ingest.preview.column import Column
from service.ingest.preview.draft import Draft

_MOST_TYPES = 50
_LONGEST_CODE = 40


def _give_best(draft: Draft, role: str, candidates: list[Column], *hints: str) -> None:
    """Gives a role to the only candidate, once each hint in turn has kept those whose headers have it."""
    for hint in hints:
        candidates = [column for column in candidates if column.says(hint)] or candidates
    if len(candidates) == 1:
        draft.give(role, *candidates)


def _is_claim_id(column: Column) -> bool:
    is_named = column.says(h.CLAIM) and (column.says(h.ID, h.NUMBER) or column.kind == "text")
    is_code = column.kind in ("whole", "text") and not column.says(h.COST, h.KIND, h.POLICY, h.NOT_A_KIND)
    return is_named and is_code and column.distinct == len(column.values)


def _could_be_cost(column: Column) -> bool:
    other = h.ASSET, h.PREMIUM, h.ID, h.DATE, h.YEAR, h.DERIVED, h.PAST, h.EXPOSURE, h.FAULT, h.RECOVERY
    if not column.within(0, np.inf) or column.says(*other):
        return False
    if column.says(h.COST):
        return True
    is_money = column.kind == "number" or column.share(50, np.inf) > 0.5
    return is_money and column.highest > 1 and not column.says(h.NUMBER, h.COUNT, h.AGE, h.CODE, h.POLICY)


def _could_be_type(column: Column) -> bool:
    if column.distinct > _MOST_TYPES or column.says(
        h.NOT_A_KIND, h.MEMBER, h.HOLDER, h.POLICY, h.FAULT, h.ID, h.GROUP
    ):
        return False
    if column.kind == "whole":
        return column.says(h.KIND)
    if column.kind != "text" or (column.texts.str.len_chars() > _LONGEST_CODE).any():
        return False
    return column.says(h.KIND) or (column.distinct < column.values.count() and not column.says(h.PLACE))


def propose_claim_columns(columns: Sequence[Column]) -> dict[str, str]:
    """Returns the column of each role that the file settles. One that is in doubt is left out."""
    names = [column.name for column in columns]
    draft = Draft(
        [c for c in columns if names.count(c.name) == 1 and len(c.name) <= 200 and c.name.isprintable()]
    )
    _give_best(draft, "claim_id", draft.where(_is_claim_id), f"{h.ID}|{h.NUMBER}")
    ids = draft.where(
        lambda c: c.kind in ("whole", "text") and not c.says(h.CLAIM, h.YEAR, h.MEASURE, h.KIND)
    )
    _give_best(draft, "policy_id", [c for c in ids if c.says(h.POLICY, h.ID, h.HOLDER)], h.POLICY, h.ID)
    dates = draft.where(lambda c: c.kind == "date" and not c.says(h.ORIGIN, h.START, h.END, h.SETTLED))
    _give_best(draft, "date", [c for c in dates if not c.says(h.REPORTED)], h.OCCURRED, h.CLAIM)
    if "date" in draft.roles:
        _give_best(draft, "reported", [c for c in dates if c.says(h.REPORTED)])
    else:
        years = draft.where(lambda c: c.kind in ("whole", "text") and c.says(h.YEAR))
        _give_best(draft, "period", [c for c in years if not c.says(h.AGE, h.COUNT, h.REPORTED, h.SETTLED)])
    costs = draft.where(_could_be_cost)
    _give_best(draft, "cost", costs, f"{h.COST}|{h.CLAIM}", r"incurred|\btot|gesamt|aufwand", h.COST)
    kinds = draft.where(_could_be_type)
    _give_best(draft, "type", kinds, h.KIND, h.CLAIM, r"typ|tipo", r"code")
    return {role: choice.columns[0].name for role, choice in draft.roles.items()}
