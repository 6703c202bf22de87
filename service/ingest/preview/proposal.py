"""This module guesses a definition from a file's headers and values. An import itself never guesses."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from pydantic import ValidationError

from core.errors import Notice
from core.history.definition import Definition
from service.ingest.fields import OVERRIDE
from service.ingest.results import ColumnKind

# Each is searched for in a header's words, which are in lower case and have no accents.
_CLAIM = r"claim|clm|sinist|siniest|schade|skade|freq|accident"
_COUNT = r"\b(nb|n|no|num|nr)|count|number|nombre|anzahl|aantal|freq|claims|sinistres"
_COST = r"amount|cost|cout|paid|payment|incurred|\bloss|charge|montant|severity|betrag|aufwand"
_PAST = r"prev|prior|past|last|anterieur|credit|free|bonus"
_EXPOSURE = r"expo|duration|duree|dauer|jahreseinheit|earned years|policy years"
_PERIOD = r"\b(year|yr|annee|an|exercice|period|periode|jahr|jaar|anno|ano)\b"
_AGE = r"birth|naissance|geburt|\bage\b|veh|\bcar\b|built|model|licen|permis|constr|\bbau"
_POLICY = r"\bid|id\b|\bpol|contra|vertrag|\bnum(ero)?\b|\bnr\b"
_START = r"start|begin|debut|effe[ct]|incep|\bfrom\b|\bvon\b|inicio"
_END = r"\bend|\bfin\b|expir|echeance|\bto\b|\bbis\b|ablauf|until"
_PREMIUM = r"premi|\bprime\b|\bprem\b|pramie|beitrag"
_GROUP = r"fleet|flotte|household|menage|foyer"
_CODE = r"code|post|zip|\bplz\b|zone|region|area|class|dep(artement|t)\b|type|group|categ"
_MOST_LEVELS = 1000


def _words(name: str) -> str:
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return " ".join(re.findall(r"ID|[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+", plain)).lower()


def is_named_as_date(name: str) -> bool:
    return re.search(rf"\bdat(e|um)\b|{_START}|{_END}", _words(name)) is not None


@dataclass(frozen=True)
class Column:
    """A column of a previewed file has its cells both as text and as values of its kind."""

    name: str
    kind: ColumnKind
    texts: pl.Series
    values: pl.Series

    @cached_property
    def distinct(self) -> int:
        return self.values.drop_nulls().n_unique()

    @cached_property
    def words(self) -> str:
        return _words(self.name)

    def says(self, pattern: str) -> bool:
        return re.search(pattern, self.words) is not None

    def within(self, low: float, high: float) -> bool:
        is_numeric = self.kind in ("whole", "number")
        return is_numeric and self.values.is_between(low, high).sum() >= 0.9 * self.values.count()


def _repeats(columns: Sequence[Column]) -> float:
    """Returns the share of rows that these columns do not tell apart."""
    keys = pl.DataFrame({str(i): column.texts for i, column in enumerate(columns)})
    return 1 - keys.n_unique() / keys.height


def propose(columns: Sequence[Column]) -> tuple[Definition | None, list[Notice]]:
    """Guesses each column's role from its header and values, and warns of what it leaves out."""
    names = [column.name for column in columns]
    free = [column for column in columns if column.kind != "empty" and names.count(column.name) == 1]
    free = [column for column in free if not column.name.startswith(OVERRIDE)]
    roles: dict[str, list[Column]] = {}

    def take(role: str, *tests: Callable[[Column], bool]) -> None:
        """Gives the role to the first free column that passes the first test that any passes."""
        if found := [column for test in tests for column in free if test(column)]:
            roles[role] = found[:1]
            free[:] = [column for column in free if column is not found[0]]

    def is_count(c: Column) -> bool:
        return c.kind == "whole" and c.within(0, 50) and c.says(_CLAIM) and not c.says(f"{_COST}|{_PAST}")

    take("claims", lambda c: is_count(c) and c.says(_COUNT), is_count)
    take("exposure", lambda c: c.within(0, 1e4) and c.says(_EXPOSURE))
    if all(any(c.kind == "date" and c.says(words) for c in free) for words in (_START, _END)):
        take("start", lambda c: c.kind == "date" and c.says(_START))
        take("end", lambda c: c.kind == "date" and c.says(_END))
    else:
        take("period", lambda c: c.kind == "whole" and c.says(_PERIOD) and not c.says(_AGE))
    take("base_premium", lambda c: c.within(0, 1e12) and c.says(_PREMIUM))
    when = roles.get("start", roles.get("period", []))

    def is_id(c: Column) -> bool:
        return c.kind in ("whole", "text") and c.says(_POLICY) and not c.says(_CLAIM)

    take(
        "policy_id",
        lambda c: is_id(c) and _repeats([c, *when]) < 0.01,
        lambda c: is_id(c) and c.distinct > 50,
        lambda c: c.kind == "text" and c.distinct > 20 and _repeats([c, *when]) < 0.01,
    )
    # An id that still repeats may be a group's, with its member's in another column.
    if (ids := roles.get("policy_id")) and _repeats(ids + when) >= 0.01:
        take("policy_id", lambda c: c.kind in ("whole", "text") and _repeats([*ids, c, *when]) < 0.01)
        if roles["policy_id"] is not ids:
            roles |= {"policy_id": ids + roles["policy_id"], "group": ids}
    if "group" not in roles:
        take("group", lambda c: c.kind in ("whole", "text") and c.says(_GROUP) and c.distinct > 5)
    return _definition(roles, free)


def _is_outcome(column: Column, claims: Sequence[Column]) -> bool:
    """Tells whether a column is known only after the claims, and so must not predict them."""
    if column.kind == "text":
        return False
    if column.says(f"{_COST}|{_CLAIM}") and not column.says(_PAST):
        return True
    claim_free = column.values.filter(claims[0].values == 0) if claims else column.values.clear()
    return len(claim_free) > 100 and claim_free.n_unique() == 1


def _kind(column: Column) -> str | None:
    if column.distinct < 2 or column.kind == "date" or "=" in column.name or column.name == "intercept":
        return None
    if column.kind == "text" or (column.kind == "whole" and (column.distinct == 2 or column.says(_CODE))):
        is_name = column.distinct > min(_MOST_LEVELS, max(len(column.values) / 2, 20))
        return None if is_name else "categorical"
    return None if column.values.has_nulls() else "numeric"


def _factors(roles: dict[str, list[Column]], free: Sequence[Column]) -> dict[str, str]:
    factors: dict[str, str] = {}
    basis: list[np.ndarray] = []
    for column in free:
        kind = _kind(column)
        is_time = "start" in roles and column.says(_PERIOD) and not column.says(_AGE)
        if kind is None or is_time or _is_outcome(column, roles.get("claims", ())):
            continue
        is_one_term = column.kind != "text" and (kind == "numeric" or column.distinct == 2)
        if is_one_term and not column.values.has_nulls():
            # One that the earlier ones add up to, as the last of a set of indicators does, cannot be fitted.
            values = column.values.to_numpy() / np.abs(column.values.to_numpy()).max()
            values = values - values.mean()
            rest = values - sum((unit * (unit @ values) for unit in basis), np.zeros(1))
            if len(values) > 100 and np.linalg.norm(rest) < 1e-8 * np.linalg.norm(values):
                continue
            basis.append(rest / (np.linalg.norm(rest) or 1))
        factors[column.name] = kind
    return factors


def _definition(
    roles: dict[str, list[Column]], free: Sequence[Column]
) -> tuple[Definition | None, list[Notice]]:
    headers = {role: [column.name for column in found] for role, found in roles.items()}
    named = {role: names if len(names) > 1 else names[0] for role, names in headers.items()}
    factors = _factors(roles, free)
    warnings = []
    if "claims" not in roles:
        remedy = "Name it as `claims`, or send claims as a file of their own."
        message = f"No column looks like a count of claims. {remedy}"
        warnings.append(Notice(code="no_claims_column", message=message))
    try:
        definition = Definition.model_validate({"columns": named, "factors": factors})
    except ValidationError:
        return None, warnings
    if unused := [repr(column.name[:40]) for column in free if column.name not in factors]:
        message = (
            f"The proposal leaves out {', '.join(unused[:20])}{' and more' * (len(unused) > 20)}: constants, "
            "dates, names, numbers with gaps, sums of other columns, and what looks like an outcome of "
            "claims."
        )
        warnings.append(Notice(code="columns_left_out", message=message))
    return definition, warnings
