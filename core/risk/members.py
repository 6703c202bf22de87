"""What a member's quote says of its group."""

from pydantic import Field

from core.errors import Notice
from core.frozen import Frozen
from core.numerics.masks import Value, said
from core.risk.base import GroupEvidence


class GroupPart(Frozen):
    """The group's part in a member's quote. Counts, weight and contribution are of the other members."""

    id: str
    coefficient: float = Field(description="Of the risk that the members share, before any bounds.")
    credibility: float
    other_members: int = Field(description="Those with history in the group.")
    claims: int | float = Field(description="A count, or with amounts their capped total.")
    expected_claims: float = Field(description="Under the tariff alone.")
    weight: float = Field(description="Its part of `credibility`.")
    contribution: float = Field(description="Its part of `unbounded_coefficient` − 1.")


def group_part(group: str, others: GroupEvidence, **found: float) -> GroupPart:
    """The group's part, from the totals of the other members and what the risk model `found`."""
    return GroupPart(
        id=group,
        other_members=others.members,
        claims=others.claims,
        expected_claims=others.expected_claims,
        **found,
    )


def periods_left_out(others: GroupEvidence) -> Value:
    """The warning, if any, that some periods of a group's members could not be rated."""
    return said(others.left_out > 0, _left_out, others.left_out)


def _left_out(count: float) -> Notice:
    return Notice(
        code="group_periods_left_out",
        message=f"The model cannot rate {count:.0f} period(s) of the group's members, as with a level that "
        "it has not seen, so they inform no other member. A refit takes them in.",
    )
