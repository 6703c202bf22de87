"""This module holds a proposal while it is made: the roles given, the columns left out, and the questions."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import polars as pl

from core.errors import Notice
from core.history.definition import ExposureKind
from service.ingest.preview.column import Column

Setting = str | int | bool


@dataclass(frozen=True)
class Choice:
    """A choice fills a role with some columns, or with none, and may need options or a kind of exposure."""

    label: str
    columns: Sequence[Column]
    options: dict[str, Setting] = field(default_factory=dict)
    exposure_kind: ExposureKind | None = None

    @classmethod
    def of(cls, column: Column) -> "Choice":
        return cls(column.name, [column])


@dataclass(frozen=True)
class Doubt:
    """A doubt is a role that the file does not settle."""

    role: str
    message: str
    choices: Sequence[Choice]


@dataclass
class Draft:
    """A draft gives out the `free` columns one by one. Each ends with a role, as a factor, or left out."""

    free: list[Column]
    roles: dict[str, Choice] = field(default_factory=dict)
    factors: dict[str, str] = field(default_factory=dict)
    options: dict[str, Setting] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    doubts: list[Doubt] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)

    def where(self, test: Callable[[Column], bool]) -> list[Column]:
        return [column for column in self.free if test(column)]

    def of(self, *roles: str) -> list[Column]:
        """Returns the columns that have these roles."""
        return [column for role in roles if role in self.roles for column in self.roles[role].columns]

    def possible(self, *roles: str) -> list[Column]:
        """Returns the columns that have these roles, or may have them once the questions are answered."""
        asked = (choice for doubt in self.doubts if doubt.role in roles for choice in doubt.choices)
        return list(dict.fromkeys([*self.of(*roles), *(column for x in asked for column in x.columns)]))

    def converted(self) -> list[Column]:
        """Returns the columns that an import reads as numbers or dates, where others stay text."""
        roles = (role for role in self.roles if role not in ("policy_id", "group", "billed_level"))
        factors = self.where(lambda c: self.factors.get(c.name) in ("numeric", "age"))
        return [*self.of(*roles), *factors]

    def claimed(self) -> pl.Series | None:
        """Marks the rows that have a claim, or may have. It is None if no column could tell."""
        outcomes = [column.values.fill_null(0) > 0 for column in self.possible("claims", "amount")]
        return pl.select(pl.any_horizontal(outcomes)).to_series() if outcomes else None

    def give(self, role: str, *columns: Column) -> None:
        self.choose(role, Choice("", columns))

    def choose(self, role: str, choice: Choice) -> None:
        self.roles[role] = choice
        self.free = [column for column in self.free if column not in choice.columns]

    def leave(self, columns: Iterable[Column], reason: str) -> None:
        for column in [column for column in columns if column in self.free]:
            self.left_out[column.name] = reason
            self.free.remove(column)

    def ask(self, role: str, message: str, choices: Sequence[Choice]) -> None:
        """Leaves a role open. What could fill it is left out, since as a factor it could do harm."""
        self.doubts.append(Doubt(role, message, choices))
        for choice in choices:
            self.leave(choice.columns, f"It could have the role `{role}`: see the question.")

    def warn(self, code: str, message: str) -> None:
        self.warnings.append(Notice(code=code, message=message))


def listed(columns: Sequence[Column]) -> str:
    return ", ".join(repr(column.name[:40]) for column in columns[:10]) + " and more" * (len(columns) > 10)
