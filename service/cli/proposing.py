"""The roles that `bonusmalus fit` proposes for a file, as the flags that would give them."""

import json
import shlex
from pathlib import Path

import typer

from core.errors import InputError
from core.history.definition import Columns, Definition
from service.cli.opening import read_settings
from service.ingest.options import FileOptions
from service.ingest.results import Answer, NeededOptions, Preview, Question
from service.usecases.history import previews

Flags = dict[str, str | list[str]]  # by the name of the command's parameter


def _several(value: str | list[str]) -> list[str]:
    return [value] if isinstance(value, str) else value


def _flags(definition: Definition, options: NeededOptions) -> Flags:
    flags: Flags = {
        role: names if isinstance(names, str) else list(names) for role, names in definition.columns if names
    }
    if definition.exposure_kind != "time":
        flags["exposure_kind"] = definition.exposure_kind
    flags["factor"] = [f"{name}={kind}" for name, kind in definition.factors.items()]
    needed = options.model_dump().items()
    return flags | {name: x if isinstance(x, str) else json.dumps(x) for name, x in needed}


def _line(flags: Flags) -> str:
    """Writes flags as they would be typed."""
    return " ".join(
        f"--{name.replace('_', '-')} {shlex.quote(value)}"
        for name, values in flags.items()
        for value in _several(values)
    )


def _answer(question: Question, answer: Answer, found: Preview) -> str:
    """Writes the flags that give an answer, and keep the rest of the proposal."""
    if not answer.columns or question.role in ("claims", "amount"):
        # With these the command proposes nothing, so they come with all the rest.
        if answer.definition:
            return _line(_flags(answer.definition, answer.options) | {"options": '{"logarithms": true}'})
        return _line({question.role: answer.columns}) or "(name the other roles, and leave this one out)"
    flags: Flags = {question.role: answer.columns}
    flags |= {"exposure_kind": answer.exposure_kind} if answer.exposure_kind else {}
    before = found.options.model_dump()
    return _line(flags | {x: value for x, value in answer.options.model_dump().items() if x not in before})


def _asked(question: Question, found: Preview) -> InputError:
    lines = [f"  {each.label}:\n    {_answer(question, each, found)}" for each in question.candidates]
    return InputError(
        "role_needed", "\n".join([f"{question.message} Run it again with one of these:", *lines])
    )


def proposed(file: Path, reading: FileOptions, given: Flags) -> Flags:
    """Prints and returns the flags for a file whose claims the user has not named. Those `given` stay.

    It stops with the first question that they do not answer.
    """
    found = previews.preview_here(read_settings(), file, reading)
    dated = {"period", "start", "end"}
    for question in found.questions:
        if not given.keys() & (dated if question.role == "period" else {question.role}):
            raise _asked(question, found)
    if not found.definition or not (found.definition.columns.claims or found.definition.columns.amount):
        raise InputError(
            "role_needed", "No column looks like a count of claims. Name it with --claims, or give --amount."
        )
    flags = _flags(found.definition, found.options)
    overruled = dated if given.keys() & dated - {"end"} else set()
    overruled |= {"exposure_kind", "exposure_unit"} if "exposure" in given else set()
    taken = {name for role in Columns.model_fields for name in _several(given.get(role, []))}
    flags["factor"] = [factor for factor in flags["factor"] if factor.partition("=")[0] not in taken]
    flags = {name: given.get(name, value) for name, value in flags.items() if name not in overruled}
    flags |= {name: given[name] for name in (*Columns.model_fields, "exposure_kind") if name in given}
    lines = [f"Proposed: {_line(flags)}"]
    lines += [f"Left out {x.column!r}: {x.reason}" for x in found.left_out if x.column not in taken]
    told = ("claim_types_proposed", "repeated_ids", "rows_with_errors")
    typer.echo("\n".join([*lines, *(each.message for each in found.warnings if each.code in told)]))
    return flags
