"""The two kinds of rule. One narrows the history that is rated, and the other adjusts the bill.

To add a rule, write its file, give it an option in `options.py`, and give it its place in `contract_of`.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

from core.history.scope import Scope
from core.history.viewpoint import Viewpoint
from core.numerics.masks import Number


class Rule(ABC):
    """One clause of a contract."""

    @property
    @abstractmethod
    def statement(self) -> str:
        """A sentence that tells an actuary what the rule does."""


class HistoryRule(Rule):
    """A rule that leaves claims or days out of a renewal."""

    @abstractmethod
    def apply(self, scope: Scope, view: Viewpoint) -> Scope:
        """What is left of a scope for the renewal of `view.day`."""


class BillRule(Rule):
    """One step from the predicted coefficient to the billed one.

    A rule that sets `needs_previous` makes the contract move only once a year, and keep its bill in between.
    """

    name: ClassVar[str]  # of its step in a quote
    needs_previous: ClassVar[bool] = False

    @abstractmethod
    def apply(self, coefficient: Number, previous: Number) -> Number:
        """The coefficient after the rule. `previous` is that of the term before, unknown in a first term."""
