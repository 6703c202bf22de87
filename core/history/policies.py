"""A history's tables as one value for each policy, which is what a single quote reads."""

from collections import defaultdict

from core.history.definition import Definition
from core.history.fields import CLAIM_FIELDS, PERIOD_FIELDS, Claim, Period, When
from core.history.periods import History, PlacedClaim, PolicyHistory, factor_column, type_column

_OF_PERIOD = ["period", "exposure", "claims", "end", *PERIOD_FIELDS]


def policies_of(history: History, definition: Definition) -> dict[str, PolicyHistory]:
    """Each policy's periods, in the table's order and with their claims, and its unmatched claims."""
    found: dict[str, PolicyHistory] = defaultdict(lambda: PolicyHistory([]))
    details: dict[tuple[str, When], list[Claim]] = defaultdict(list)
    for row in () if history.claims is None else history.claims.iter_rows(named=True):
        claim = Claim(**{name: row[name] for name in CLAIM_FIELDS if row.get(name) is not None})
        if row["period"] is None:
            found[row["policy_id"]].unmatched += (PlacedClaim(row["moment"], claim),)
        else:
            details[row["policy_id"], row["period"]].append(claim)
    factors = [(name, factor_column(name)) for name in definition.factors]
    names = [name for name in _OF_PERIOD if name in history.periods.columns]
    for row in history.periods.iter_rows(named=True):
        period = Period(
            **{name: row[name] for name in names if row[name] is not None},
            factors={name: row[column] for name, column in factors},
            claims_by_type={name: row[type_column(name)] for name in definition.type_columns} or None,
            claim_details=tuple(details.get((row["policy_id"], row["period"]), ())),
        )
        found[row["policy_id"]].periods.append(period)
    return dict(found)
