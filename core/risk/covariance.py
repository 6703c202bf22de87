"""The one covariance of hidden risks, of which claim types, groups, decay and the link are each a part.

Member `m` in period `s` and type `j`, and member `m′` of the same group in `t` and `k`, have the covariance

    B_jk · [γ √(g_s g_t) + (1 − γ) · 1{m = m′} · min(g_s, g_t) · ρ(|s − t|)]

The first term is `√g_s F_j`, with `F` the group's risk in each type, whose covariance is `γB`. Given `F` the
members are independent. So each is solved alone, and tells of `F` through a few sums that add up over the
group: the cost is linear in the members.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from core.numerics.arrays import Floats
from core.risk.parameters import Decay
from core.risk.solver import process_covariance, solve

_CELLS_AT_ONCE = 400_000  # of the stacked matrices


class Periods(NamedTuple):
    """Periods as the covariance sees them. The first two have a last axis for the types."""

    expected: Floats
    claims: Floats
    scale: Floats  # g
    years: Floats


class Evidence(NamedTuple):
    """What members say of their group's risk. Each is discounted for the part of the risk that is its own."""

    information: Floats  # [history, type, type]
    expected: Floats  # [history, type]
    claims: Floats

    @classmethod
    def of_rows(cls, rows: Floats, types: int) -> "Evidence":
        """Reads the form that `rows` gives."""
        information, expected, claims = np.split(rows, [types**2, types**2 + types], axis=1)
        return cls(information.reshape(-1, types, types), expected, claims)

    @property
    def rows(self) -> Floats:
        """All the numbers of each history in one row, which is how they are added up and recorded."""
        return np.hstack([self.information.reshape(len(self.claims), -1), self.expected, self.claims])


class Solution(NamedTuple):
    """The prediction of each type's hidden risk. The first axis is the quote, and the last the type."""

    coefficient: Floats
    credibility: Floats
    errors: Floats  # their covariance
    per_claim: Floats  # [quote, period, the claim's type, the type predicted]
    per_others_claim: Floats  # the same for a discounted claim of the other members, with no period
    group_coefficient: Floats
    group_credibility: Floats


def _times(vectors: Floats, matrices: Floats) -> Floats:
    return np.asarray(np.einsum("qk,qkj->qj", vectors, matrices))


@dataclass(frozen=True)
class Covariance:
    """The parameters of the formula: `B`, the group's share `γ`, and the decay `ρ`."""

    types: Floats
    share: float
    decay: Decay | None

    def _own(self, scale: Floats, years: Floats) -> Floats:
        """The covariance of a member's own part, with a row for each period and type."""
        over_time = (1 - self.share) * process_covariance(scale, years, self.decay)
        size = scale.shape[1] * len(self.types)
        return (over_time[:, :, None, :, None] * self.types[:, None, :]).reshape(-1, size, size)

    def _loading(self, scale: Floats) -> Floats:
        """How much of the group's risk in each type enters each period and type."""
        types = len(self.types)
        return (np.sqrt(scale)[:, :, None, None] * np.eye(types)).reshape(len(scale), -1, types)

    def group_errors(self, information: Floats) -> Floats:
        """The covariance that the group's risk is left with, after this much information about it."""
        prior = self.share * self.types
        return np.asarray(np.linalg.solve(np.eye(len(prior)) + prior @ information, prior[None]))

    def evidence(self, past: Periods) -> Evidence:
        """What each of a stack of histories, all of one length, says of its group's risk."""
        expected, claims = (each.reshape(len(each), -1) for each in (past.expected, past.claims))
        loading = self._loading(past.scale)
        left = solve(self._own(past.scale, past.years), expected, loading)
        return Evidence(
            (loading * expected[..., None]).mT @ left, _times(expected, left), _times(claims, left)
        )

    def predict(self, past: Periods, scale: Floats, years: Floats, others: Evidence) -> Solution:
        """Predicts a period with this `scale` and start for each of a stack of histories of one length."""
        types = len(self.types)
        expected, claims = (each.reshape(len(each), -1) for each in (past.expected, past.claims))
        whole = self._own(np.column_stack([past.scale, scale]), np.column_stack([past.years, years]))
        own, target, errors = (
            whole[:, :-types, :-types],
            whole[:, :-types, -types:],
            whole[:, -types:, -types:],
        )
        weighted, root = (target * expected[..., None]).mT, np.sqrt(scale)[:, None]
        effect, shared, shared_credibility = np.zeros_like(errors), *np.zeros((2, len(scale), types))
        if self.share:
            loading = self._loading(past.scale)
            per_claim, left = np.split(
                solve(own, expected, np.concatenate([target, loading], axis=2)), 2, axis=2
            )
            unknown = self.group_errors(others.information + (loading * expected[..., None]).mT @ left)
            # The part of the group's risk that the weights for the member's own part have not taken in.
            missed = root[..., None] * np.eye(types) - weighted @ left
            effect = unknown @ missed.mT
            errors = errors - weighted @ per_claim + missed @ effect
            per_claim = per_claim + left @ effect
            shared_credibility = root * _times(others.expected + _times(expected, left), unknown)
            shared = root * _times(others.claims + _times(claims, left), unknown) - shared_credibility
        else:
            per_claim = solve(own, expected, target)
            errors = errors - weighted @ per_claim
        return Solution(
            1 + _times(claims - expected, per_claim) + _times(others.claims - others.expected, effect),
            _times(expected, per_claim) + _times(others.expected, effect),
            errors,
            per_claim.reshape(len(scale), -1, types, types),
            effect,
            1 + shared,
            shared_credibility,
        )


def in_parts(periods: Periods) -> Iterator[tuple[slice, Periods]]:
    """Cuts a stack of histories into parts whose matrices stay in the cache."""
    histories, length, types = periods.expected.shape
    step = max(_CELLS_AT_ONCE // ((length + 1) * types) ** 2, 1)
    for start in range(0, histories, step):
        yield (part := slice(start, start + step)), Periods(*(each[part] for each in periods))
