"""This module matches a dropped file's columns with roles, and reads those from a form."""

from typing import Any

from core.errors import InputError, Notice
from core.history.definition import Definition, as_tuple
from core.history.fields import CLAIM_FIELDS, PERIOD_FIELDS
from service.console.routing import Fields
from service.ingest.formats.header import locate
from service.ingest.results import Preview

_FACTOR_ROLES = {
    "categorical": "Categorical factor",
    "numeric": "Numeric factor",
    "age": "Age, from a date or a year",
}
PERIOD_ROLES = {
    "policy_id": "Policy id",
    "period": "Period (year)",
    "start": "Start date",
    "end": "End date",
    "claims": "Claims",
    "exposure": "Exposure",
    **_FACTOR_ROLES,
    **{name: field.label for name, field in PERIOD_FIELDS.items() if field.sent},
    "group+policy_id": "Group and policy id",
}
CLAIM_ROLES = {
    "policy_id": "Policy id",
    "period": "Period (year)",
    **{name: field.label for name, field in CLAIM_FIELDS.items() if field.sent},
}
_Roles = dict[str, str | tuple[str, ...]]  # the column, or the columns, of each role
_OR_IT_IS_DROPPED = "Give another column that role, or these claims are stored without it."
_SEVERAL = ("policy_id", "claims")


def roles_of(headers: list[str], columns: _Roles, factors: dict[str, str]) -> list[str]:
    """Returns the role of each header, matched as an import would match it."""
    named: dict[str, list[str]] = {}
    for role, names in sorted(columns.items()):
        for name in as_tuple(names):
            named.setdefault(name, []).append(role)
    wanted = factors | {name: "+".join(roles) for name, roles in named.items()}
    found = {place: wanted[name] for name, place in locate(headers, (), list(wanted)).items()}
    return [found.get(place, "") for place in range(len(headers))]


def roles_for_claims(
    headers: list[str], definition: dict[str, Any], proposed: dict[str, str]
) -> tuple[_Roles, list[Notice]]:
    """Returns the roles for a file of claims, and a warning for each stored one whose column it lacks.

    The form replaces the stored roles, so such a role would otherwise be dropped without a word.
    """
    stored = {role: names for role, names in (definition.get("claim_columns") or {}).items() if names}
    shared = {role: names for role, names in definition["columns"].items() if role in CLAIM_ROLES and names}
    roles: _Roles = {
        role: names
        for role, names in (stored or shared).items()
        if len(locate(headers, (), as_tuple(names))) == len(as_tuple(names))
    }
    lost = [role for role in stored if role not in roles]
    free = {name for name, role in zip(headers, roles_of(headers, roles, {}), strict=True) if not role}
    for role, name in proposed.items():
        if role not in roles and name in free and (role in lost or not stored):
            roles[role] = name
    messages = (
        f"The file has no column {'/'.join(as_tuple(stored[role]))!r} for the role {CLAIM_ROLES[role]}. "
        + (f"{roles[role]!r} is proposed in its place: check it." if role in roles else _OR_IT_IS_DROPPED)
        for role in lost
    )
    return roles, [Notice(code="claim_column_missing", message=message) for message in messages]


def chosen_roles(fields: Fields, known: dict[str, str]) -> tuple[_Roles, dict[str, str]]:
    """Reads the form's roles as a definition's `columns` and `factors`."""
    columns: dict[str, list[str]] = {}
    factors = {}
    for field, role in fields.multi_items():
        if field.startswith("role:") and role:
            if role not in known:
                raise InputError("invalid_roles", f"{role!r} is not a role. Choose one from the list.")
            name = field.removeprefix("role:")
            if role in _FACTOR_ROLES:
                factors[name] = role
            else:
                for part in role.split("+"):
                    columns.setdefault(part, []).append(name)
    for role, names in columns.items():
        if len(names) > 1 and role not in _SEVERAL:
            detail = f"{names[0]!r} and {names[1]!r} both have the role {known[role]!r}. Keep one."
            raise InputError("invalid_roles", detail)
    if "policy_id" in columns:
        columns["policy_id"].sort(key=lambda name: name not in columns.get("group", ()))
    return {role: tuple(names) if len(names) > 1 else names[0] for role, names in columns.items()}, factors


def as_fields(definition: Definition, of_claims: bool) -> dict[str, str]:
    """The fields of the form that gives these roles."""
    given = definition.model_dump(exclude_none=True)
    columns, factors = (given["claim_columns"], {}) if of_claims else (given["columns"], given["factors"])
    headers = list(
        dict.fromkeys([*(name for names in columns.values() for name in as_tuple(names)), *factors])
    )
    roles = roles_of(headers, columns, factors)
    fields = {f"role:{name}": role for name, role in zip(headers, roles, strict=True)}
    if not of_claims and definition.exposure_kind == "volume":
        fields["exposure_unit"] = "volume"
    return fields | {"roles": "change"}


def misfit(
    preview: Preview, headers: list[str], portfolio: dict[str, Any] | None, of_claims: bool
) -> str | None:
    """Says so if the file seems to be of the other kind, or lacks columns that the portfolio needs."""
    roles = portfolio["columns"] if portfolio else {}
    needed = [name for role in ("start", "period", "claims") for name in as_tuple(roles.get(role))]
    needed += portfolio["factors"] if portfolio else ()
    lacking = [name for name in needed if not locate(headers, (), [name])]
    if of_claims:
        is_of_periods = (roles.get("claims") or roles.get("start")) and not lacking
        return (
            "This looks like a file of policies and their periods, not of claims." if is_of_periods else None
        )
    is_sure = lacking if portfolio else preview.claim_columns.keys() & {"claim_id", "date", "reported"}
    if preview.claim_columns and is_sure:
        remedy = (
            "" if portfolio else " Import the policies first, and add this file on their portfolio's page."
        )
        return f"This looks like a file of claims, one a row, not of periods.{remedy}"
    return (
        f"The file has no column {', '.join(map(repr, lacking))}, which the roles name." if lacking else None
    )
