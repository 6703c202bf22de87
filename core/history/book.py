"""A book is a table of policies, which it hands to the engine as arrays, one shape at a time.

A shape is a number of periods and of listed claims. Rare shapes are padded with empty entries and rated
together, since an array of a few policies costs nearly as much as one of a thousand.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from core.history.ages import OLDEST, origin_stamps
from core.history.calendar import DATES, NEVER, calendar_of
from core.history.definition import Definition
from core.history.factors import Table, cell_keys, encode, table_of
from core.history.periods import History, factor_column, type_column
from core.history.policies import claims_in_order, policies_of, stored_policy
from core.history.rows import Rows
from core.history.timeline import UNBILLED, UNKNOWN, Bill, Loss, Span, StoredPolicy, Unmatched
from core.numerics.arrays import Floats, Ints, counts_before, distinct
from core.numerics.masks import Many, Number, Value, Whole, each, most, where
from core.text import level_key

LEVEL_SCALE = "level_scale"  # the column with the scale of each `scale_version`, as JSON
_COMMON = 1500  # policies, from which a shape is rated alone
_USUAL = 30  # periods and claims, of one policy
_CELLS_AT_ONCE = 600_000  # periods and claims: more would leave the cache, and fewer cost more calls
_MOST_CELLS = 2_000_000
_FEW = 6  # so few policies are quicker one by one


def _texts(column: pl.Series) -> Many:
    coded = encode(column)
    return Many([*coded.levels, None], coded.codes.astype(np.intp))


def _at(column: Any, places: Ints) -> Value:
    """A column's entries at some places. A column that the table lacks is one value for all."""
    if isinstance(column, Many):
        return Many(column.values, column.codes.take(places))
    return column.take(places) if isinstance(column, np.ndarray) else column


def _numbers(table: pl.DataFrame, name: str, missing: Any = UNKNOWN) -> Any:
    if name not in table.columns or table[name].null_count() == table.height:
        return missing
    column = table[name].cast(type(missing))
    return (column.fill_null(missing) if column.has_nulls() else column).to_numpy()


def _words(table: pl.DataFrame, name: str) -> Many | None:
    return _texts(table[name]) if name in table.columns and table[name].null_count() < table.height else None


def _days(table: pl.DataFrame, name: str) -> Any:
    return DATES.days(table[name], -NEVER) if name in table.columns else -NEVER


@dataclass(frozen=True)
class FactorRows:
    """The factors of some of a book's rows. It stands where one policy has a dictionary."""

    book: "Book"
    rows: Ints
    ages: Mapping[str, Number] = field(default_factory=dict)

    def get(self, name: str) -> Floats | None:
        """A numeric factor, or an age: the stamp of its origin until it has been set in years."""
        return self.ages[name] if name in self.ages else _at(self.book.numbers(name), self.rows)  # type: ignore[no-any-return]

    def __or__(self, ages: Mapping[str, Number]) -> "FactorRows":
        return replace(self, ages={**self.ages, **ages})

    def taken(self, places: Ints) -> "FactorRows":
        """Some of these rows."""
        return FactorRows(
            self.book, self.rows.take(places), {x: _at(age, places) for x, age in self.ages.items()}
        )

    def cells(self, names: tuple[str, ...]) -> tuple[Ints, int] | None:
        """Numbers each row's combination of these factors, and says how many the book can have, if few."""
        ages = [self.ages[name] for name in names if name in self.ages]
        cell, count = self.book.cells(tuple(name for name in names if name not in self.ages))
        if (count := count * (OLDEST + 1) ** len(ages)) > _MOST_CELLS:
            return None
        cell = cell.take(self.rows)
        for age in ages:
            if not 0 <= np.min(age) <= np.max(age) <= OLDEST:  # impossible, or missing
                return None
            cell = cell * (OLDEST + 1) + np.asarray(age, np.intp)
        return cell, count

    def table(self, names: tuple[str, ...]) -> Table:
        """These factors as a tariff reads them."""
        found = self.book.factors(tuple(name for name in names if name not in self.ages)).take(self.rows)
        ages = {name: np.broadcast_to(age, found.size) for name, age in self.ages.items()}
        return replace(found, numbers=found.numbers | ages)


class TableRows(Many):
    """Some of a book's rows, with the fields of a `Period` that a span does not repeat."""

    __slots__ = ()

    @property
    def factors(self) -> FactorRows:
        return FactorRows(self.values, self.codes)

    @property
    def prior_frequency(self) -> Number:
        return _at(self.values.numbers_of("prior_frequency"), self.codes)

    @property
    def base_premium(self) -> Number:
        return _at(self.values.numbers_of("base_premium"), self.codes)

    @property
    def group(self) -> Value:
        return _at(self.values.groups, self.codes)


class Book:
    """A table's policies, numbered from 0."""

    def __init__(self, rows: Rows, definition: Definition) -> None:
        self.rows, self.definition, self.calendar = rows, definition, calendar_of(definition)
        self._memo: dict[Any, Any] = {}  # what has been worked out for all rows
        self.lengths = np.diff(rows.firsts)

    def once(self, key: Any, make: Callable[[], Any]) -> Any:
        """What `make` gives, worked out once for each key."""
        if key not in self._memo:
            self._memo[key] = make()
        return self._memo[key]

    def numbers_of(self, column: str) -> Number:
        return self.once(("column", column), lambda: _numbers(self.rows.table, column))

    def numbers(self, factor: str) -> Number:
        """A numeric factor of every row. An age is the stamp of its origin."""
        if factor in self.definition.ages:
            return self.once(("age", factor), lambda: origin_stamps(self.rows.table[factor_column(factor)]))
        return self.numbers_of(factor_column(factor))

    def factors(self, names: tuple[str, ...]) -> Table:
        return self.once(("factors", names), lambda: table_of(self.rows.table, names))  # type: ignore[no-any-return]

    def cells(self, names: tuple[str, ...]) -> tuple[Ints, int]:
        """The number of each row's combination of these factors, and how many there are."""
        chosen, cell = self.once(
            ("cells", names), lambda: distinct(cell_keys(self.factors(names)), self.rows.table.height)
        )
        return cell, len(chosen)

    @cached_property
    def groups(self) -> Many | None:
        return _words(self.rows.table, "group")

    @cached_property
    def _periods(self) -> Span:
        """All rows as one span."""
        table, calendar = self.rows.table, self.calendar
        start = calendar.days(table["period"])
        end = calendar.days(table["end"]) if calendar.dated else start + (calendar.shortest_year - 1)
        words = (_words(table, name) for name in ("billed_level", LEVEL_SCALE, "accepted"))
        bill = Bill(_numbers(table, "billed_coefficient"), *words)
        return Span(
            start,
            end,
            self.rows["exposure"],
            None,
            self.rows["claims"],
            _days(table, "term_end"),
            _numbers(table, "amount"),
            [(level_key(name), self.rows[type_column(name)]) for name in self.definition.type_columns],
            UNBILLED if bill.coefficient is UNKNOWN and bill.level is None else bill,
            _numbers(table, "external", False),
            _numbers(table, "cancelled", False),
        )

    @cached_property
    def _claims(self) -> tuple[Ints, Loss]:
        """Each policy's first listed claim, and all of them as one loss, in the order of `stored_policy`."""
        listed, periods = self.rows.listed, self._periods
        if listed is None or listed.is_empty():
            return np.zeros(self.rows.policies + 1, np.intp), Loss(0, 0)
        row, date = listed["row"].to_numpy().astype(np.intp), self.calendar.days(listed["date"], -NEVER)
        day = np.clip(date, periods.start.take(row), periods.end.take(row))
        kind = each(lambda name: name and level_key(name), _words(listed, "type"))
        fault, cost = _numbers(listed, "fault_share", 1.0), _numbers(listed, "cost")
        amount, reported = np.nan_to_num(cost) + np.zeros(len(row)), _days(listed, "reported")
        waived = _numbers(listed, "waived", False)
        order = claims_in_order(listed)
        policy = self.rows.policy.take(row.take(order))
        firsts = counts_before(np.bincount(policy, minlength=self.rows.policies))
        accident: Any = -1
        if (ids := _words(listed, "accident_id")) is not None:
            codes = ids.codes.take(order)
            _, first, same = np.unique(policy * len(ids.values) + codes, True, True)
            accident = np.where(codes < len(ids.values) - 1, first.take(same) - firsts.take(policy), -1)
        fields = row, day, 1, True, amount, cost, fault, reported, kind, _numbers(listed, "severe"), waived
        return firsts, Loss(*(_at(column, order) for column in fields), accident, order)  # type: ignore[call-arg]

    @cached_property
    def _strays(self) -> tuple[Any, Any, Any]:
        """For each policy: how many claims fall in no period, the latest of them, and its last report."""
        if (claims := self.rows.claims) is None:
            return 0, -NEVER, -NEVER
        claims, owners = claims.filter(own := self.rows.owners >= 0), self.rows.owners[own]
        count: Any = 0
        latest: Any = -NEVER
        last_report: Any = -NEVER
        if "reported" in claims.columns:
            last_report = np.full(self.rows.policies, -NEVER)
            np.maximum.at(last_report, owners, _days(claims, "reported"))
        if claims["period"].has_nulls():
            lost = claims["period"].is_null().to_numpy()
            owners, latest = owners[lost], np.full(self.rows.policies, -NEVER)
            count = np.bincount(owners, minlength=self.rows.policies)
            np.maximum.at(latest, owners, self.calendar.days(claims["moment"].filter(lost)))
        return count, latest, last_report

    def horizon(self, earned_to: Whole) -> Whole:
        """A day after all that has been lived by `earned_to`, and after every claim."""
        periods = self._periods
        claimed = (periods.claims > 0) | (periods.amount > 0)
        last = self.once(
            ("horizon",), lambda: max(periods.start[claimed].max(initial=0), np.max(self._claims[1].day))
        )
        return np.maximum(np.minimum(earned_to, periods.end.max()), last) + 1

    def shapes(self, policies: Ints, *apart: Ints) -> Iterator[Ints]:
        """Divides some policies into sets to be rated together, and gives the places of each among them.

        Policies that differ in any of `apart` are never in one set.
        """
        if not len(policies):
            return
        periods, claims = self.lengths.take(policies), np.diff(self._claims[0]).take(policies)
        _, shape = distinct([periods, claims, *apart], len(policies))
        rare = np.bincount(shape).take(shape) < _COMMON
        if rare.any():  # these join others of about their size
            sizes = (np.where(rare, -np.frexp(count / 3 + 1)[1], count) for count in (periods, claims))
            _, shape = distinct([*sizes, *apart], len(policies))
            # The small sets then make one. A handful of long histories would only lengthen the others.
            peers = np.bincount(shape).take(shape)
            few = (
                (peers < _COMMON // 5)
                & (periods + claims <= _USUAL)
                & ((peers > _FEW) | (periods < 2 * _FEW))
            )
            if few.any():
                _, shape = distinct([np.where(few, -1, shape), *apart], len(policies))
        order = shape.astype(np.min_scalar_type(shape.max())).argsort(kind="stable")
        for low, high in pairwise(counts_before(np.bincount(shape)).tolist()):
            alike = order[low:high]
            cells = len(alike) * int(periods.take(alike).max() + claims.take(alike).max())
            yield from np.array_split(alike, min(-(-cells // _CELLS_AT_ONCE), len(alike)))

    def covers(self) -> Iterator[tuple[Ints, StoredPolicy]]:
        """All policies, in sets, with their periods alone. The shorter ones of a set repeat their first."""
        few = (np.bincount(self.lengths).take(self.lengths) < _COMMON) & (self.lengths <= _USUAL)
        sizes, every = np.where(few, 0, self.lengths), self._periods
        for size in np.flatnonzero(np.bincount(sizes)).tolist():
            policies = np.flatnonzero(sizes == size)
            firsts, lasts = self.rows.firsts.take(policies), self.rows.firsts.take(policies + 1) - 1
            spans = [
                Span(
                    *(_at(x, at) for x in (every.start, every.end, every.exposure, None, 0, every.term_end)),
                    cancelled=_at(every.cancelled, at),
                )  # type: ignore[misc]
                for at in (most(lasts - back, firsts) for back in range((lasts - firsts).max(), -1, -1))
            ]
            yield policies, StoredPolicy(self.calendar, policies, spans, [], Unmatched())

    def stored(self, policies: Ints) -> StoredPolicy:
        """Some policies as arrays. The shorter ones start with empty periods, and end with empty claims."""
        firsts, lengths = self.rows.firsts.take(policies), self.lengths.take(policies)
        most_periods = int(lengths.max())
        padding = where(lengths < most_periods, most_periods - lengths, 0)
        spans = [self._span(firsts, place - padding) for place in range(most_periods)]
        first_claims, every = self._claims
        first, stop = first_claims.take(policies), first_claims.take(policies + 1)
        claims = []
        for place in range(int((stop - first).max())):
            listed = first + place < stop
            at = np.minimum(first + place, len(every.place) - 1)
            claim = Loss(*(_at(getattr(every, name), at) for name in every.__dataclass_fields__))
            claim.place = claim.place - firsts + padding
            claims.append(where(listed, claim, _NO_CLAIM))
        count, latest, last_report = (_at(column, policies) for column in self._strays)
        unmatched = Unmatched(count, latest)
        return StoredPolicy(self.calendar, policies, spans, claims, unmatched, last_report, self._ids_of)

    def _ids_of(self, claim: int) -> tuple[str | None, str | None]:
        return self._ids[0][claim], self._ids[1][claim]

    @cached_property
    def _ids(self) -> list[list[str | None]]:
        listed = self.rows.listed
        assert listed is not None
        names = "claim_id", "accident_id"
        return [listed[x].to_list() if x in listed.columns else [None] * listed.height for x in names]

    def _span(self, firsts: Ints, places: Whole) -> Span:
        every, real = self._periods, type(places) is int or where(places >= 0, True, False)
        at = firsts + most(places, 0)
        bill = every.bill
        if bill is not UNBILLED:
            bill = Bill(*(_at(x, at) for x in (bill.coefficient, bill.level, bill.scale, bill.accepted)))
        start = every.start.take(at)
        return Span(
            start,
            where(real, every.end.take(at), start),
            where(real, every.exposure.take(at), 0.0),
            TableRows(self, at),
            where(real, every.claims.take(at), 0),
            _at(every.term_end, at),
            where(real, _at(every.amount, at), UNKNOWN),
            [(kind, where(real, counts.take(at), 0)) for kind, counts in every.claims_by_type],
            bill,
            _at(every.external, at),
            where(real, _at(every.cancelled, at), False),
            real,
        )

    def sets(self, policies: Ints, *apart: Ints) -> Iterator[tuple[Any, StoredPolicy]]:
        """Gives each of the `shapes` with its policies. A few long histories come one by one, as numbers."""
        for places in self.shapes(policies, *apart):
            own = policies.take(places)
            if len(own) > _FEW or self.lengths.take(own).max() < 2 * _FEW:
                yield places, self.stored(own)
            else:
                yield from ((place, self._alone(policies.item(place))) for place in places.tolist())

    def _alone(self, policy: int) -> StoredPolicy:
        low, high = self.rows.firsts[policy : policy + 2].tolist()
        claims = self.rows.claims
        history = History(
            self.rows.table[low:high], claims if claims is None else claims.filter(self.rows.owners == policy)
        )
        (found,) = policies_of(history, self.definition).values()
        table = history.periods
        scales = (
            dict(table.select("scale_version", LEVEL_SCALE).rows()) if LEVEL_SCALE in table.columns else {}
        )
        return stored_policy(found, self.calendar, policy, scales.get)


_NO_CLAIM = Loss(0, 0, 0, source=0)
