"""This module foresees the rows that an import would refuse, and proposes the options that settle them."""

import polars as pl

from core.history.periods import OPEN_END
from service.ingest.preview.column import keys
from service.ingest.preview.draft import Draft, listed
from service.ingest.preview.identity import days_of

# More bad rows than this suggest a wrong role, which skipping them would hide.
_MOST_SKIPPED = 0.01


def _repeated_ids(draft: Draft) -> None:
    key = draft.of("policy_id", "period", "start")
    if "policy_id" not in draft.roles or any(doubt.role == "period" for doubt in draft.doubts):
        return
    rows = len(key[0].values)
    if not (again := rows - pl.Series(keys(key)).n_unique()):
        return
    used = [*(column for choice in draft.roles.values() for column in choice.columns), *draft.free]
    copies = rows - pl.Series(keys(used)).n_unique() == again
    draft.options["on_duplicate"] = "first" if copies else "sum"
    remedy = (
        "They are copies, so `on_duplicate=first` keeps one of each."
        if copies
        else ("`on_duplicate=sum` adds up their claims and exposures, and takes the last row's factors.")
    )
    draft.warn("repeated_ids", f"{again:,} row(s) repeat the {listed(key)} of another. {remedy}")


def _misdated(draft: Draft) -> pl.Series:
    """Marks the rows that cover no day or overlap another, once it is settled whether `end` is covered."""
    (start,), ids = draft.of("start"), draft.of("policy_id")
    last = (draft.of("end") or [start])[0]
    end = days_of(last, last=True).fill_null(OPEN_END).set(last.unreadable, None)
    policy = pl.Series(keys(ids)) if ids else pl.int_range(len(end), eager=True)
    spans = pl.DataFrame({"policy": policy, "start": days_of(start, last=False), "end": end})
    spans = spans.with_row_index().sort("policy", "start")
    follows = (pl.col("policy") == pl.col("policy").shift()) & (pl.col("start") > pl.col("start").shift())
    gap = pl.when(follows).then((pl.col("start") - pl.col("end").shift()).dt.total_days())
    days = (pl.col("end") - pl.col("start")).dt.total_days()
    a_year_on = pl.col("end") == pl.col("start").dt.offset_by("1y")
    touching, adjoining, anniversaries = spans.select(
        a=(gap == 0).sum(), b=(gap == 1).sum(), c=a_year_on.sum()
    ).row(0)
    if exclusive := touching > adjoining or 2 * anniversaries > spans.height:
        draft.options["end_inclusive"] = False
    wrong = (gap < 1 - exclusive) | (days < int(exclusive))
    return spans.select("index", wrong=wrong).sort("index")["wrong"]


def foresee_faults(draft: Draft, misfits: int) -> None:
    """Proposes `on_duplicate`, `end_inclusive` and, for a few bad rows, `on_error`, and tells why."""
    _repeated_ids(draft)
    faults = {"overlap another or cover no day": _misdated(draft)} if "start" in draft.roles else {}
    needed = draft.of("policy_id", "period", "start", "claims", "amount", "exposure")
    faults |= {f"have no {column.name!r}": column.gaps for column in needed}
    faults |= {f"have an invalid {column.name!r}": column.unreadable for column in draft.converted()}
    outcomes, exposures = draft.of("claims", "amount"), draft.of("exposure")
    faults |= {f"have a negative {column.name!r}": column.values < 0 for column in outcomes + exposures}
    for outcome, exposure in ((outcome, exposure) for outcome in outcomes for exposure in exposures):
        faults[f"have {outcome.name!r} but no exposure"] = (outcome.values > 0) & (exposure.values == 0)
    counts = {"do not fit the header": misfits} | {fault: int(rows.sum()) for fault, rows in faults.items()}
    if not (needed and (total := sum(counts.values()))):
        return
    remedy = "Mend them, or check the roles."
    if total <= _MOST_SKIPPED * len(needed[0].values):
        draft.options["on_error"] = "skip"
        remedy = "`on_error=skip` takes the other rows, and lists these."
    told = "; ".join(f"{count:,} {fault}" for fault, count in counts.items() if count)
    if (claimed := draft.claimed()) is not None and (
        lost := pl.select((pl.any_horizontal(faults.values()) & claimed).sum()).item()
    ):
        remedy += f" {lost:,} of the bad rows have claims: without them, their policies are rated too low."
    draft.warn("rows_with_errors", f"An import will refuse some rows: {told}. {remedy}")
