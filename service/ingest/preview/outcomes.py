"""This module finds the count or the amount of claims, and the columns that are known only after a claim."""

import numpy as np
import polars as pl

from core.history.hindsight import shows_hindsight
from service.ingest.preview import headers as h
from service.ingest.preview.column import Column, correlation, keys
from service.ingest.preview.draft import Choice, Draft, listed

_MOST_CHOICES = 12
_ANOTHER_COUNT = "It may count claims of another kind. If it is known beforehand, make it a factor."


def _could_count(column: Column) -> bool:
    """Tells whether the values could be counts. Amounts in whole money are seldom small."""
    if column.kind != "whole" or not column.within(0, 1e6) or column.says(h.PAST, h.ID, h.DATE, h.PREMIUM):
        return False
    return column.share(1, 50) >= 0.2 * column.share(1, np.inf) and not column.says(h.COST, h.VALUE)


def _is_rare_count(column: Column) -> bool:
    """Tells whether the values fall off as those of claims do: mostly 0, and fewer 2s than 1s."""
    none, one, two = (column.share(count, count) for count in range(3))
    return none >= 0.5 and one >= two and 2 * one >= column.share(1, np.inf) and column.distinct > 1


def _counts_events(column: Column) -> bool:
    """Tells whether the header and the values are those of a count of visits, stays or the like."""
    is_named = column.says(h.EVENT) and not column.says(h.YEAR, h.DAYS, h.KIND, h.ASSET, h.DERIVED, h.AGE)
    return is_named and _could_count(column) and column.lowest == 0 and column.distinct > 1


def _is_like_a_count(column: Column) -> bool:
    """Tells whether the values could count events, rare or not: from 0, with a long tail.

    A header that names a property of the risk, such as its drivers or its age, rules that out.
    """
    other = h.PROPERTY, h.AGE, h.YEAR, h.CODE, h.MEMBER, h.DURATION, h.MONTHS, h.DAYS, h.EXPOSURE, h.SPLIT
    if not _could_count(column) or column.lowest != 0 or column.highest < 2 or column.says(*other):
        return False
    return bool(np.nanmean(column.numbers) <= 0.4 * column.highest)


def _comes_and_goes(column: Column, draft: Draft) -> bool:
    """Tells whether a column falls about as often as it rises from a policy's period to the next."""
    ids, when = draft.of("policy_id"), draft.of("period", "start")
    if not ids or not when:
        return False
    rows = pl.DataFrame({"id": keys(ids), "when": when[0].values, "value": column.values}).sort("id", "when")
    steps = rows.select(pl.col("value").diff().filter(pl.col("id") == pl.col("id").shift())).to_series()
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    return min(rises, falls) > max(0.6 * max(rises, falls), 0.2 * len(steps) * (1 - column.share(0, 0)), 5)


def _is_amount(column: Column) -> bool:
    if not column.within(0, np.inf) or column.says(h.PAST, h.PREMIUM, h.ID, h.DATE, h.DERIVED, h.YEAR):
        return False
    if column.says(h.NUMBER) and not column.says(h.COST):
        return False
    return column.says(h.CLAIM) or (column.says(h.COST) and not column.says(h.ASSET))


def _is_part_of(part: Column, whole: Column) -> bool:
    """Tells whether one count is within another, as a kind of claim or a flag is within the total."""
    beyond = (part.values > whole.values).sum()
    if beyond > 0.02 * int((part.values > 0).sum()):
        return False
    return not part.values.equals(whole.values) or not part.says(h.COUNT) or whole.says(h.COUNT)


def _totals(counts: list[Column]) -> list[Column]:
    """Keeps the counts that are no part of another. Of equal ones, it keeps the first."""
    kept = list(counts)
    for count in reversed(counts):
        if any(other is not count and _is_part_of(count, other) for other in kept):
            kept.remove(count)
    return kept


def _has_an_amount(count: Column, draft: Draft) -> bool:
    """Tells whether some column of many values is above 0 on just the rows where the count is."""
    claimed = count.numbers > 0
    return claimed.sum() >= 20 and any(
        ((column.numbers > 0) != claimed).sum() <= 0.05 * claimed.sum()
        for column in draft.where(lambda c: c.is_numeric and c.distinct > count.distinct and c.highest > 50)
    )


def _contradicts(column: Column, count: Column) -> bool:
    """Tells whether a column is a cost of claims that the count lacks, as a count of earlier years would."""
    if column is count or not (_is_amount(column) and column.says(h.CLAIM) and column.share(0, 0) > 0.5):
        return False
    paid = column.numbers > 0
    return bool(paid.sum() >= 20 and (count.numbers[paid] == 0).mean() > 0.25 and not _could_count(column))


def _ask_which(draft: Draft, counts: list[Column], lead: str) -> None:
    choices = [Choice.of(count) for count in counts[:_MOST_CHOICES]]
    if 1 < len(counts) <= _MOST_CHOICES and _totals(counts) == counts:  # a part would count twice
        choices.append(Choice("All of them, as claim types", counts))
    draft.ask("claims", f"{lead} Which column counts the claims? It could be {listed(counts)}.", choices)
    draft.leave(counts, "It could count claims.")


def find_claims(draft: Draft) -> None:
    """Gives the role `claims`, or else `amount`, or asks for it."""
    counts = draft.where(_could_count)
    named = [c for c in counts if c.says(h.CLAIM) and not c.says(h.YEAR, h.PART_OF_YEAR, h.DAYS, r"\btype\b")]
    named = [c for c in named if not c.says(h.DERIVED)] or [c for c in named if c.highest <= 1]
    rare = [c for c in counts if c not in named and _is_rare_count(c) and not c.says(h.SPLIT, h.ENDING)]
    perils = [c for c in rare if c.says(h.PERIL)]
    events = [c for c in counts if c not in named and _counts_events(c)]
    if named:
        # A cover that is only ever 0 or 1 says whether it was bought.
        found = _totals([*named, *(c for c in perils if c.highest > 1)][:50])
        # The named count may be one kind of claim, and their total have a header that says nothing.
        found += [
            c for c in rare if c not in found and _is_part_of(found[0], c) and not _is_part_of(c, found[0])
        ]
        found += [c for c in events if c not in found and c.highest > 1 and not _is_part_of(c, found[0])]
        if len(found) > 1:
            _ask_which(draft, found, "Several columns look like counts of claims.")
        elif unpaid := draft.where(lambda column: _contradicts(column, *found)):
            lead = f"{listed(unpaid[:1])} has a cost on many rows where {listed(found)} has no claim."
            _ask_which(draft, found, lead)
        else:
            draft.give("claims", *found)
    elif len(perils) > 1 and any(c.highest > 1 for c in perils):
        strangers = [c for c in rare if c not in perils and c.highest > 1 and c.share(0, 0) > 0.8]
        if strangers or len(_totals(perils)) < len(perils) or min(c.share(0, 0) for c in perils) < 0.7:
            _ask_which(draft, perils + strangers, "Several columns look like counts of claims.")
        else:
            draft.give("claims", *perils)
            message = (
                f"{listed(perils)} were taken as counts of claims, one for each type. Check that they are."
            )
            draft.warn("claim_types_proposed", message)
    else:
        _find_unnamed(draft, rare, events)


def _find_unnamed(draft: Draft, rare: list[Column], events: list[Column]) -> None:
    """Goes by the values alone, where no header names a count of claims."""
    paid = _totals([count for count in rare[:50] if _has_an_amount(count, draft)])
    amounts = draft.where(_is_amount)
    several = [count for count in rare if count.highest > 1 or count.says(h.TARGET)]
    others = draft.where(_is_like_a_count)
    if len(paid) == 1 and set(events) <= set(paid):
        draft.give("claims", *paid)
        draft.leave(others, _ANOTHER_COUNT)
    elif paid or events or (several and not amounts):
        found = list(dict.fromkeys([*paid, *events] if paid else [*events, *several, *others]))
        _ask_which(draft, found, "No header says that it counts claims.")
        draft.leave(others, _ANOTHER_COUNT)
    elif len(amounts) == 1:
        draft.give("amount", *amounts)
    elif amounts:
        message = f"No column counts claims. Which holds their total cost? It could be {listed(amounts)}."
        draft.ask("amount", message, [Choice.of(amount) for amount in amounts[:_MOST_CHOICES]])
    elif rare or others:
        _ask_which(draft, list(dict.fromkeys(others + rare)), "No header says that it counts claims.")
    else:
        remedy = "Name it as `claims`, or their cost as `amount`, or send claims as a file of their own."
        draft.warn("no_claims_column", f"No column looks like a count of claims. {remedy}")


def _follows(column: Column, claimed: pl.Series) -> bool:
    """Tells whether a column leaves its usual value only on rows with claims, or does so on all of them."""
    values, rows, claims = column.values, len(claimed), int(claimed.sum())
    probe = values.head(20_000).filter(~claimed.head(20_000))
    counts = (probe if len(probe) else values.filter(~claimed)).alias("value").value_counts(sort=True)
    if counts.is_empty() or counts["count"][0] < 0.2 * int(counts["count"].sum()):
        return False
    unusual = values.ne_missing(counts["value"].head(1))
    with_claims = int((unusual & claimed).sum())
    without = int(unusual.sum()) - with_claims
    if shows_hindsight(with_claims, without, claims / rows):
        return True
    # A count of claims to date is never 0 on a row with a claim, since it includes that claim.
    is_zero = column.is_numeric and counts["value"][0] == 0
    return is_zero and with_claims == claims >= 50 and column.kind == "whole" and column.highest > 1


def _knows_too_much(column: Column, count: Column) -> bool:
    """Tells whether a number follows a count more closely than one that is known beforehand could.

    That explains at most the variance beyond Poisson's. A net result, or next year's class, explains more.
    """
    if not column.is_numeric or count.highest < 2 or (count.numbers > 0).sum() < 50:
        return False
    mean, variance = np.nanmean(count.numbers), np.nanvar(count.numbers)
    most = max(1 - mean / variance, 0) + 0.1
    is_rare = mean < 0.5 and np.isfinite(column.numbers).mean() > 0.9
    return bool(is_rare and correlation(column.numbers, count.numbers) ** 2 > most)


def leave_out_outcomes(draft: Draft) -> None:
    """Leaves out what is known only after a claim, by its header or by its values."""
    reason = "It is known only after a claim, so it cannot predict one."
    if amounts := draft.where(_is_amount) if draft.of("claims") else []:
        costs = [column for column in amounts if not _could_count(column)]
        draft.leave(costs, f"{reason} If it is the claims' total cost, it can have the role `amount`.")
    named = draft.where(
        lambda c: c.says(h.CLAIM) or (c.is_numeric and c.says(h.COST) and not c.says(h.ASSET))
    )
    draft.leave((column for column in named if not column.says(h.PAST)), reason)
    draft.leave(draft.where(lambda c: c.says(h.ENDING)), "It is known only once the period is over.")
    if (claimed := draft.claimed()) is not None:
        draft.leave(draft.where(lambda column: _follows(column, claimed)), reason)
    counts = draft.possible("claims")
    draft.leave(draft.where(lambda column: any(_knows_too_much(column, x) for x in counts)), reason)
    draft.leave(draft.where(_counts_events), _ANOTHER_COUNT)
    draft.leave(draft.where(lambda c: _is_like_a_count(c) and _comes_and_goes(c, draft)), _ANOTHER_COUNT)
