"""Bills a table of quotes: finds each one's previous coefficient or its level, and applies the rules."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from core.errors import InputError, Notice
from core.history.calendar import Due
from core.history.periods import Claim, Period
from core.history.rows import Rows
from core.model import Model
from core.numerics.arrays import Bools, Floats, Ints, counts_before
from core.rating.billing.notices import KEPT, REPLAYED
from core.rating.billing.windows import windowed
from core.risk.base import Bounding
from core.risk.prior import PriorRows
from core.rules.billed_scale import BilledScale
from core.rules.contract import Contract
from core.rules.terms import terms_of, terms_of_rows
from core.tariff.evaluation import NO_NOTES, notes

_ROWS_AT_ONCE = 2_000_000  # in the histories of the renewals that are replayed together
_NONE = -1  # in place of a term's number


class Bills(NamedTuple):
    """The coefficient after each step, the last of which is billed. Notes are on quotes."""

    steps: dict[str, Floats]
    columns: dict[str, Floats | pl.Series]  # further columns of the renewal
    warnings: Sequence[pl.DataFrame] = ()
    errors: Sequence[pl.DataFrame] = ()

    @property
    def coefficient(self) -> Floats:
        return next(reversed(self.steps.values()))


@dataclass(frozen=True)
class Replay:
    """The earlier renewals that a table's bills rest on. The rules come last, so a balance can try many."""

    billed: Floats  # of each term, and then a NaN for `_NONE`
    waves: Sequence[tuple[Ints, Ints, Floats]]  # terms to replay, the one before each, and their credibility
    previous: Ints  # each quote's previous term
    kept: Ints  # the term that each quote lies inside
    errors: pl.DataFrame

    def bills(self, contract: Contract, credibility: Floats) -> Bills:
        """Replays the renewals in turn, and then bills the quotes."""
        found = self.billed.copy()
        for terms, before, predicted in self.waves:
            found[terms] = contract.many(predicted, found.take(before))
        previous, kept = found.take(self.previous), found.take(self.kept)
        steps = contract.steps_of_many(credibility, previous, kept)
        return Bills(steps, {"previous_coefficient": previous, "kept": kept})

    @property
    def replayed(self) -> Bools:
        """Which quotes have a previous term that was not billed."""
        return np.asarray((self.previous != _NONE) & np.isnan(self.billed.take(self.previous)))


def _noted(where: Bools, notice: Notice) -> list[pl.DataFrame]:
    return notes(where, where, lambda _: notice)


def bill(model: Model, priors: PriorRows, due: Due, credibility: Floats) -> Bills:
    """Applies the contract to the credibility coefficients of the quotes that are due."""
    contract = model.contract
    if contract.scale:
        return _on_scale(contract.scale, priors, due, credibility)
    if not contract.remembers:
        return Bills(contract.steps_of_many(credibility), {})
    earlier = replay(model, priors, due)
    steps, columns = earlier.bills(contract, credibility)[:2]
    kept, replayed = columns.pop("kept"), earlier.replayed
    if model.risk.rates_groups:
        standing = {"previous": columns["previous_coefficient"], "kept": kept, "replayed": replayed}
        columns["standing"] = pl.DataFrame(standing).fill_nan(None).to_struct()
    return Bills(
        steps, columns, [*_noted(replayed, REPLAYED), *_noted(earlier.kept != _NONE, KEPT)], [earlier.errors]
    )


def previous_coefficients(model: Model, priors: PriorRows, due: Due) -> Floats:
    """The coefficient of the term before each quote's, billed or replayed. NaN if it has none or it fails."""
    earlier = replay(model, priors, due)
    previous = np.array(
        earlier.bills(model.contract, np.ones(len(due.policy))).columns["previous_coefficient"]
    )
    previous[earlier.errors["row"].to_numpy()] = np.nan
    return previous


def held_by(step: str, contract: Contract, rated: pl.DataFrame) -> tuple[int, int]:
    """How many quotes of a renewal's table a rule raised, and how many it lowered."""
    previous = rated["previous_coefficient"].to_numpy() if contract.remembers else None
    steps = contract.steps_of_many(rated["unbounded_coefficient"].to_numpy(), previous)
    if step not in steps:
        return 0, 0
    change = steps[step] - [*steps.values()][[*steps].index(step) - 1]
    renewed = [*steps.values()][-1] == rated["coefficient"].to_numpy()  # the others kept their term's
    return int(np.sum(renewed & (change > 0))), int(np.sum(renewed & (change < 0)))


def replay(model: Model, priors: PriorRows, due: Due) -> Replay:
    """Rates every unbilled term that a quote's bill rests on, all at once."""
    rows = priors.rows
    terms = terms_of_rows(rows, priors.as_of, yearly=model.contract.remembers)
    own, stop, inside = terms.locate(rows, due)
    count, policy = len(terms.first), rows.policy.take(terms.first)
    is_first, unbilled = np.diff(policy, prepend=-1) != 0, np.isnan(terms.billed)
    # A replay starts from the last billed term, or else from the policy's first; with no memory, anywhere.
    can_start = is_first | ~unbilled | (not model.contract.remembers)
    origin = np.maximum.accumulate(np.where(can_start, np.arange(count), 0))
    previous = stop - 1 - inside
    start = np.where(stop > own, np.append(origin, 0).take(np.maximum(previous, own)), stop)
    needed = np.bincount(start, minlength=count + 1) - np.bincount(stop, minlength=count + 1)
    wanted = np.flatnonzero((needed.cumsum()[:-1] > 0) & unbilled)
    credibility, failed = _rate_terms(model, priors, terms.first.take(wanted), policy.take(wanted))

    before = np.where(is_first.take(wanted), _NONE, wanted - 1)
    follows = np.append(before == np.append(-2, wanted[:-1])[: len(wanted)], False)
    waves, wave = [], np.flatnonzero(~follows[:-1])
    while len(wave):
        waves.append((wanted.take(wave), before.take(wave), credibility.take(wave)))
        wave = wave[follows.take(wave + 1)] + 1
    return Replay(
        np.append(terms.billed, np.nan),
        waves,
        np.where(previous >= own, previous, _NONE),
        np.where(inside, stop - 1, _NONE),
        _on_quotes(failed, wanted, start, stop),
    )


def _rate_terms(model: Model, priors: PriorRows, first: Ints, policy: Ints) -> tuple[Floats, pl.DataFrame]:
    """The credibility coefficients of the terms that begin at these rows, and the errors of any that fail."""
    rows, found, errors = priors.rows, np.empty(len(first)), [NO_NOTES]
    sizes = counts_before(first - rows.firsts.take(policy) + 1)
    for low, high in pairwise([*sizes.searchsorted(range(0, sizes[-1], _ROWS_AT_ONCE)), len(first)]):
        part = first[low:high]
        due = Due(rows.table["period"].gather(part), policy[low:high], part, part)
        batch = windowed(model, priors, due, replayed=True)
        predicted = model.risk.many(batch, Bounding())
        found[low:high] = predicted.prediction.coefficient
        failed = batch.notes_by_quote(pl.concat([batch.priors.errors, *predicted.errors]))
        errors.append(failed.with_columns(pl.col("row") + low))
    return found, pl.concat(errors)


def _on_quotes(failed: pl.DataFrame, terms: Ints, start: Ints, stop: Ints) -> pl.DataFrame:
    """Gives each quote the first error of the terms from its `start` to its `stop`."""
    if failed.is_empty():
        return failed
    failed = failed.unique("row", keep="first", maintain_order=True).sort("row")
    term = terms.take(failed["row"].to_numpy())
    place = term.searchsorted(start)
    quotes = np.flatnonzero(place < term.searchsorted(stop))
    return failed[place.take(quotes)].with_columns(row=pl.Series(quotes, dtype=pl.Int64))


def _on_scale(scale: BilledScale, priors: PriorRows, due: Due, credibility: Floats) -> Bills:
    """Places each policy as a single quote does. A scale counts in exact decimals, which arrays cannot."""
    rows, size = priors.rows, len(credibility)
    periods, firsts = _as_periods(rows), rows.firsts.tolist()
    coefficient, previous = np.full(size, np.nan), np.full(size, np.nan)
    replayed, kept = np.zeros(size, bool), np.zeros(size, bool)
    levels: list[str | None] = [None] * size
    said: dict[int, Notice | InputError] = {}
    current, terms, walked = _NONE, [], []
    for quote, (policy, day) in enumerate(zip(due.policy.tolist(), due.period.to_list(), strict=True)):
        if policy != current:
            current, terms = policy, terms_of(periods[firsts[policy] : firsts[policy + 1]], priors.as_of)
            walked = scale.walk(terms)
        try:
            placed = scale.place(terms, day, walked)
        except InputError as error:
            said[quote] = error
            continue
        levels[quote], coefficient[quote] = placed.level, placed.coefficient
        previous[quote], replayed[quote], kept[quote] = placed.previous, placed.replayed, placed.inside
        if placed.differs:
            said[quote] = placed.differs
    has_note = np.isin(np.arange(size), list(said))
    referred, errors = (
        notes(has_note & where, np.arange(size), said.__getitem__)
        for where in (~np.isnan(coefficient), np.isnan(coefficient))
    )
    return Bills(
        {"credibility": credibility, "scale": coefficient},
        {"previous_coefficient": previous, "level": pl.Series(levels, dtype=pl.String)},
        [*_noted(replayed, REPLAYED), *_noted(kept, KEPT), *referred],
        errors,
    )


def _as_periods(rows: Rows) -> list[Period]:
    """The rows as periods, with only what a scale reads."""
    periods = [Period(*row) for row in rows.table.select("period", "exposure", "claims").iter_rows()]
    for name in {"end", "term_end", "billed_coefficient", "billed_level"} & {*rows.table.columns}:
        for period, value in zip(periods, rows.table[name].to_list(), strict=True):
            setattr(period, name, value)
    if rows.listed is not None:
        fields = [name for name in ("date", "fault_share", "reported") if name in rows.listed.columns]
        for claim in rows.listed.select("row", *fields).iter_rows(named=True):
            period = periods[claim.pop("row")]
            period.claim_details += (Claim(**claim),)
    return periods
