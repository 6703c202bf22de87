"""Quotes a group as a whole: the risk that its members share."""

import math

import numpy as np

from core.errors import refers
from core.history.calendar import calendar_of
from core.history.viewpoint import Viewpoint
from core.model import Model
from core.rating.answers import GroupQuote, Member
from core.rating.fellows import Group, MembersOf, after_all_observed, evidence_of
from core.rating.notices import listed
from core.risk.base import GroupEvidence
from core.risk.members import periods_left_out


def quote_group(
    model: Model, version: int, group: str, members_of: MembersOf, asked: Viewpoint
) -> GroupQuote:
    """Predicts a group's risk from each member's history: by default, from all that has been observed."""
    calendar, contract, view = calendar_of(model.definition), model.contract, asked
    whole = Group(group if model.risk.rates_groups else None, members_of, calendar, {})
    if view.day is None:
        view = after_all_observed(map(whole.stored, whole.members), model, view)
    by_place = {
        place: evidence_of(model, own)
        for places, sums in whole.sums(model, version, view)
        for place, own in zip(np.atleast_1d(places).tolist(), sums.T.tolist(), strict=True)
    }
    each = {name: by_place[place] for place, name in enumerate(whole.members)}
    shared, (weights, contributions, _), warnings = model.risk.shared_risk(list(each.values()))
    left_out = periods_left_out(GroupEvidence(left_out=sum(member.left_out for member in each.values())))
    return GroupQuote(
        group=group,
        model_version=version,
        period=None if asked.day is None else calendar.when(asked.day),
        coefficient=contract.scale.start.coefficient
        if contract.scale
        else contract.first_bill(shared.coefficient),
        unbounded_coefficient=shared.coefficient,
        credibility=shared.credibility,
        standard_error=math.sqrt(shared.error_variance),
        members=[
            Member(own.claims, own.expected_claims, weight, contribution, name)
            for (name, own), weight, contribution in zip(each.items(), weights, contributions, strict=True)
        ],
        refer=refers(model.quote_warnings),
        warnings=listed(model.quote_warnings, *warnings, left_out),
        **({"as_of": view.as_of} if calendar.dated else {}),
    )
