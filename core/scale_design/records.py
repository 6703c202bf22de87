"""Walks a book once, so that its level on any scale of steps can then be looked up.

The engine walks a scale that forgets nothing: its level is the policy's record, a digit for each year that
moved it. "010" is a claim-free year, one with a claim, and a claim-free one. So terms, short years, late
reports and the contract's rules are the engine's business here too, and a book has few distinct records.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl

from core.history.periods import History
from core.history.viewpoint import Viewpoint
from core.model import Model
from core.numerics.arrays import Floats, Ints
from core.rating.one_step import SCALE_COEFFICIENT, SCALE_LEVEL, with_levels
from core.rules.billed_scale import BilledScale
from core.rules.scales.moves import AT_FAULT, SHARED
from core.rules.scales.scale import FRENCH, Scale, StepsScale
from core.scale_design.options import Shape

RECORD, ON_FRENCH = "record", "french_coefficient"
_ANY_STEPS = Shape(2, 1, 0).scale(1.0)  # all count the same claims, and ask as much exposure for a bonus


class _RecordRules:
    """As much of a scale's rules as a walk with no bills asks for."""

    scale, counted = _ANY_STEPS, AT_FAULT + SHARED

    def enter(self, _: object = None) -> str:
        return ""

    nearest = enter

    def claim_free(self, record: str) -> str:
        return record + "0"

    open = claim_free

    def claim(self, record: str, fault: str) -> str:
        return record[:-1] + chr(ord(record[-1]) + 1)

    def level(self, record: str) -> str:
        return record

    close = level

    def coefficient(self, record: str) -> float:
        return 1.0


class _Recorder(BilledScale):
    @cached_property
    def rules(self) -> Any:
        return _RecordRules()


def with_records(history: History, model: Model, view: Viewpoint) -> History:
    """Gives each period its `RECORD` and its coefficient `ON_FRENCH`, under the model's rules on claims."""
    is_time = model.definition.exposure_kind == "time"
    for scale, column, name in (
        (_Recorder(_ANY_STEPS, is_time), SCALE_LEVEL, RECORD),
        (BilledScale(FRENCH, is_time), SCALE_COEFFICIENT, ON_FRENCH),
    ):
        history = with_levels(replace(model.contract, scale=scale), model.definition, history, view)
        history = replace(history, periods=history.periods.rename({column: name}))
    return history


@dataclass(frozen=True)
class Records:
    """The distinct records of a shard."""

    claims: Ints  # a line for each year of a record, and −1 once it has ended
    on_french: Floats

    @classmethod
    def of(cls, periods: pl.DataFrame) -> tuple[Self, Ints]:
        """The records of some periods from `with_records`, and the number of each period's."""
        keys = periods.select(RECORD, ON_FRENCH)
        found = keys.unique(maintain_order=True).with_row_index("number")
        number = keys.join(found, on=keys.columns, how="left", maintain_order="left")["number"]
        texts = np.array(found[RECORD].to_list(), str)
        digits = texts.view(np.int32).reshape(len(texts), texts.itemsize // 4) - ord("0")
        claims = np.maximum(digits.T, -1).astype(np.intp, order="C")
        return cls(claims, found[ON_FRENCH].to_numpy()), number.to_numpy().astype(np.intp)

    def levels(self, scale: StepsScale) -> Ints:
        """The level to which each record leads."""
        rows = [scale.moves(level) for level in range(len(scale.coefficients))]
        most = max(map(len, rows))
        # A last column, which −1 picks, leaves the level as it is.
        moves = np.array([[*row, *row[-1:] * (most - len(row)), level] for level, row in enumerate(rows)])
        level = np.full(len(self.on_french), scale.start)
        for claims in self.claims:
            level = moves[level, np.minimum(claims, most - 1)]
        return level

    def logarithms(self, scale: Scale) -> Floats:
        """The log of each record's coefficient, on a scale of steps or on the French one."""
        if isinstance(scale, StepsScale):
            return np.log(scale.coefficients).take(self.levels(scale))
        return np.log(self.on_french)
