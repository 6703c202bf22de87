"""Quotes a group as a whole: the risk that its members share."""

import math

from core.errors import refers
from core.history.calendar import calendar_of
from core.history.viewpoint import Viewpoint
from core.model import Model
from core.rating.answers import GroupQuote, Member
from core.rating.fellows import Members, MembersOf, after_all_observed, evidence_of, sums_of
from core.rating.notices import listed
from core.risk.base import GroupEvidence
from core.risk.members import periods_left_out


def quote_group(
    model: Model, version: int, group: str, members_of: MembersOf, asked: Viewpoint
) -> GroupQuote:
    """Predicts a group's risk from each member's history: by default, from all that has been observed."""
    calendar, contract, view = calendar_of(model.definition), model.contract, asked
    members = Members(members_of, calendar).stored(group) if model.risk.rates_groups else {}
    if view.day is None:
        view = after_all_observed(members.values(), model, view)
    each = {name: evidence_of(model, sums_of(member, model, group, view)) for name, member in members.items()}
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
