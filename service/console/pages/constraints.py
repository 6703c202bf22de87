"""This module lays a model's levels out to be merged, held and ordered, and reads that form as a training."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import Field, ValidationError

from core.errors import InputError
from core.frozen import Frozen
from core.model import Model
from core.tariff.options import TermOption
from core.tariff.terms import Bands, Categorical
from core.text import level_key
from service.console.pages.training import checked_term
from service.console.reports.relativities import Row
from service.console.reports.report import Dossier
from service.console.routing import Fields, explained, field_error
from service.jobs.kinds.training import TrainingRequest

MOST_LEVELS = 200


class Choice(Frozen):
    """What the form says of one level."""

    merge: str | None = None  # the name under which it is fitted with others
    hold: float | None = Field(None, ge=1e-6, le=1e6)
    place: int | None = None  # in the order


@dataclass(frozen=True)
class Line:
    """An original level or a band, with the row that rates it."""

    level: str
    row: Row
    choice: Choice


@dataclass(frozen=True)
class Factor:
    """A factor whose levels can be overruled. Its controls are named by `number` and a line's place."""

    number: int
    term: Categorical | Bands
    lines: list[Line]
    base: int | None  # the place of the base level
    monotone: Literal["increasing", "decreasing"] | None


def _lines(term: Categorical | Bands, asked: TermOption, rows: list[Row]) -> Iterator[Line]:
    merged = term.merged if isinstance(term, Categorical) else {}
    places = {level_key(level): place for place, level in enumerate(asked.order, 1)}
    for row in rows:
        key = level_key(name := row.parts[0][1])
        choice = Choice(
            merge=name if name in merged else None, hold=asked.held.get(key), place=places.get(key)
        )
        yield from (Line(level, row, choice) for level in merged.get(name, (name,)))


def factors_of(dossier: Dossier) -> list[Factor]:
    """The factors in levels or bands, with what the model already does to them. A loaded model has none."""
    model, rows, found = dossier.model, dossier.rows, []
    for number, term in enumerate(model.terms):
        if model.options and isinstance(term, Categorical | Bands) and len(term.levels) <= MOST_LEVELS:
            own = [row for row in rows if [x for x, _ in row.parts] == [term.factor] and not row.shrunk]
            lines = list(_lines(term, asked := model.options.term(term.factor), own))
            bases = (
                at for at, x in enumerate(lines) if x.row.parts[0][1] == model.base_levels.get(term.factor)
            )
            found.append(Factor(number, term, lines, next(bases, None), asked.monotone))
    return found


def _choice(fields: Fields, at: str) -> Choice:
    typed = {name: text for name in Choice.model_fields if (text := fields.get(f"{name}:{at}", "").strip())}
    try:
        return Choice.model_validate(typed)
    except ValidationError as error:
        raise field_error(f"{error.errors()[0]['loc'][0]}:{at}", explained(error)) from None


def _shared(name: str, choices: dict[str, Choice], field: str) -> Any:
    """The hold or the place of a level. For a merged one, any of its members may give it."""
    given = {at: value for at, choice in choices.items() if (value := getattr(choice, field)) is not None}
    if len(set(given.values())) > 1:
        message = f"The levels merged as {name!r} differ under `{field}`: give them one value."
        raise field_error(f"{field}:{list(given)[-1]}", message)
    return next(iter(given.values()), None)


def _order(factor: Factor, levels: dict[str, dict[str, Choice]], monotone: str | None) -> list[str]:
    places = {name: _shared(name, choices, "place") for name, choices in levels.items()}
    if isinstance(factor.term, Bands) or not (monotone or any(x is not None for x in places.values())):
        return []
    if not monotone:
        message = "The levels have places, so say which way their relativities must go, or clear the places."
        raise field_error(f"monotone:{factor.number}", message)
    for name, place in places.items():
        if place is None or list(places.values()).count(place) > 1:
            message = f"Give {name!r} a place of its own in the order, such as 1 for the first level."
            raise field_error(f"place:{next(iter(levels[name]))}", message)
    return sorted(places, key=places.__getitem__)


def _overruled(factor: Factor, fields: Fields) -> tuple[dict[str, Any], str | None]:
    """A factor's term and its base level, as the form has them."""
    levels: dict[str, dict[str, Choice]] = {}
    merge: dict[str, list[str]] = {}
    base, names = None, dict[str, str]()
    for place, line in enumerate(factor.lines):
        choice = _choice(fields, at := f"{factor.number}:{place}")
        name = names.setdefault(level_key(choice.merge or line.level), choice.merge or line.level)
        levels.setdefault(name, {})[at] = choice
        merge.setdefault(name, []).append(line.level)
        if fields.get(f"base:{factor.number}", str(factor.base)) == str(place):
            base = name
            if choice.hold is not None:
                raise field_error(
                    f"hold:{at}", f"{name!r} is the base level, at 1: to hold it, choose another."
                )
    monotone = fields.get(f"monotone:{factor.number}") or None
    holds = {name: _shared(name, choices, "hold") for name, choices in levels.items()}
    term: dict[str, Any] = {
        "merge": {name: members for name, members in merge.items() if members != [name]},
        "hold": {name: value for name, value in holds.items() if value is not None},
        "order": _order(factor, levels, monotone),
        "monotone": monotone,
    }
    if isinstance(factor.term, Bands):
        term |= {"form": "bands", "cuts": factor.term.cuts}
    given = {"factor": factor.term.factor} | {name: part for name, part in term.items() if part}
    return checked_term(given, f"monotone:{factor.number}"), base


def refit(model: Model, factors: list[Factor], fields: Fields) -> TrainingRequest:
    """The model's own training, on the form's constraints. What `auto` chose stays as it was chosen."""
    if model.options is None or not factors:
        raise InputError(
            "model_not_trained", "This model has no levels that were fitted here. Train one first."
        )
    options = model.options.model_dump(mode="json", exclude={"auto", "latest_period"}, exclude_none=True)
    names = [factor.term.factor for factor in factors]
    terms = [term for term in options["terms"] if term.get("factor") not in names]
    for factor in factors:
        term, base = _overruled(factor, fields)
        terms += [term] * (len(term) > 1)
        options["base_levels"] |= {} if base is None else {factor.term.factor: base}
    return TrainingRequest.model_validate(options | {"terms": terms, "activate": False})
