"""This module writes out a model's rules for its page, report and workbook, so that a bill can be checked."""

from collections.abc import Iterator

from core.model import Model
from core.rules.options import Rules
from core.rules.scales.moves import multipliers
from core.rules.scales.scale import FrenchScale, Scale, StepsScale, TableScale
from service.console.wording import readable

_CUTS = {"yearly": " once a year", "each_claim": " after each claim"}
REPLAY = (
    "Limits and scales move at the first renewal that is 364 days or more after their last move, from what "
    "the term before was billed. Where no bill is stored, work out the earlier renewals in turn, from the "
    "last billed term or else from the first: each under the model that was scheduled for it, and on the "
    "claims reported before its first day."
)


def _french(scale: FrenchScale) -> Iterator[str]:
    claim_free, at_fault, shared = multipliers(scale)
    lowest, highest = scale.bounds
    yield (
        f"The scale starts at 1.00. A claim-free year multiplies by {claim_free}, each claim at fault by "
        f"{at_fault}, and each with shared fault by {shared}."
    )
    cut = f"cut down to two decimals{_CUTS[scale.cut]}, and " if scale.cut in _CUTS else ""
    yield f"The result is {cut}held between {lowest:.2f} and {highest:.2f}."
    if scale.quick_descent:
        yield "After two claim-free years in a row it is at most 1.00."
    if scale.forgiveness:
        yield f"After three years at {lowest:.2f}, the first claim does not count."


def _scale(scale: Scale) -> Iterator[str]:
    if isinstance(scale, FrenchScale):
        yield from _french(scale)
    else:
        shared = "counts as a claim" if scale.count_shared_fault else "does not count"
        yield (
            f"The scale starts at level {scale.start}, and its table gives the level after each year. "
            f"A claim with shared fault {shared}."
        )
    yield (
        "A claim without fault moves no level, and a claim-free year earns no bonus if its exposure is below "
        f"{scale.minimum_exposure:g}."
    )


def statement(model: Model) -> list[str]:
    """The model's rules as sentences, in the order in which they apply."""
    scale = model.contract.scale
    return [*map(readable, model.contract.statement), *(_scale(scale.scale) if scale else ())]


def parameters(model: Model) -> Iterator[tuple[str, str | float]]:
    """The numbers of the rules that the model has, unrounded, by name."""
    rules = model.rules or Rules()
    fall, rise = rules.change_limits or (None, None)
    found = {
        "lookback_years": rules.lookback_years,
        "cutoff_months": rules.cutoff_months,
        "expires_after_months": rules.expires_after_months,
        "forgive_after_years": rules.forgive_after_years,
        "balance": rules.balance,
        "lowest change": fall,
        "highest change": rise,
        "scale start": str(rules.scale.start) if isinstance(rules.scale, StepsScale | TableScale) else None,
    }
    return ((name, value) for name, value in found.items() if value is not None)


def scale_rows(model: Model) -> list[list[str | float]]:
    """A header, and a row for each level. Empty with no scale, or the French one, which sentences state."""
    scale = model.rules and model.rules.scale
    if isinstance(scale, StepsScale):
        scale = scale.as_table()
    if not isinstance(scale, TableScale):
        return []
    most = max(len(row.moves) for row in scale.levels) - 1
    after = [f"after {count} claim{'s' * (count != 1)}" for count in range(most)]
    rows: list[list[str | float]] = [["level", "coefficient", *after, f"after {most} or more"]]
    for row in scale.levels:
        rows.append([row.level, row.coefficient, *row.moves, *row.moves[-1:] * (most + 1 - len(row.moves))])
    return rows
