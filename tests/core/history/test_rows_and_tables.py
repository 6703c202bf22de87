"""What is worked out both for one policy's rows and for a table's columns comes out the same."""

import datetime as dt
from pathlib import Path
from random import Random
from runpy import run_path
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

import core
from core.errors import InputError
from core.history import ages
from core.history.amounts import capped_amounts_in, incomplete_in, period_amounts
from core.history.book import Book
from core.history.calendar import DATES, NEVER
from core.history.counts import counts_by_type, typed_counts
from core.history.definition import Definition
from core.history.due import next_renewal
from core.history.earning import earned
from core.history.life.changes import split
from core.history.life.record import Life
from core.history.life.terms import Spans
from core.history.periods import OPEN_END, Claim, Period, PlacedClaim, PolicyHistory
from core.history.policies import history_of, stored_policy
from core.history.rows import rows_of
from core.history.scope import whole_history, within_counts
from core.history.terms import DAY, is_open, is_open_expr, span_exposure, span_exposure_expr
from core.history.timeline import resolve, terms_of
from core.model import load_model

COLUMNS = {"policy_id": "id", "start": "start", "end": "end", "claims": "n"}
DATED = Definition(columns=COLUMNS)
FLAT = {"variance": "constant", "sigma2": 1.0, "beta": {"intercept": -2.0}}


def claims_in(random, start, end, count):
    """Claims with so few values that many differ only in a late field, or in their ids."""
    values = {
        "date": [None, start, end],
        "type": [None, "Glass", "glass", "theft"],
        "cost": [None, 0.0, 900.0],
        "fault_share": [None, 0.5, 1.0],
        "severe": [None, False, True],
        "reported": [None, end],
        "accident_id": [None, "X", "é"],
        "waived": [False, True],
    }
    usual = {name: random.choice(own) for name, own in values.items()}
    return tuple(
        Claim(f"{random.random():.9f}", **usual | {name: random.choice(values[name])})
        for name in random.choices(list(values), k=count)
    )


def book_of(seed, surplus=0):
    """Policies with changes, gaps, cancellations and open term ends. A period may list `surplus` claims."""
    random, found = Random(seed), {}
    for policy in range(300):
        start, found[f"P{policy}"] = dt.date(2019, 2, 27) + random.randrange(400) * DAY, []
        for _ in range(random.choice([1, 2, 3, 5, 9])):
            end = start + random.choice([0, 1, 30, 364]) * DAY
            term_end = random.choice([None, end, end + DAY, end + 40 * DAY, end + 400 * DAY, OPEN_END])
            listed = claims_in(random, start, end, random.choice([0, 1, 4]))
            period = Period(start, 0.5, max(len(listed) + random.randint(-surplus, 1), 0), end=end)
            period.term_end, period.cancelled = term_end, random.random() < 0.15
            period.claim_details, period.amount = listed, random.choice([None, 500.0, 9000.0])
            found[f"P{policy}"].append(period)
            start = end + random.choice([1, 1, 2, 50]) * DAY
    return found


def alone(periods):
    return stored_policy(PolicyHistory(periods), DATES)


def test_a_table_finds_the_terms_that_each_policy_has_alone():
    policies = book_of(1)
    table = history_of(policies, DATED).periods
    starts = [DATES.when(term.start) for own in policies.values() for term in terms_of(alone(own).spans)]
    assert table["period"].gather(Spans.of(table).first).to_list() == starts
    assert 0.2 < np.mean(table["period"].to_numpy() == np.array(starts, "datetime64[D]")) < 0.8


def test_the_migration_that_wrote_the_rule_of_terms_out_finds_them_too():
    migration = run_path(str(Path(__file__).parents[3] / "migrations/versions/0005_scales_of_levels.py"))
    table = history_of(book_of(1), DATED).periods.cast({pl.Date: pl.Int64}).with_columns(last_day="end")
    found = migration["_with_terms"]([SimpleNamespace(**row) for row in table.to_dicts()])
    assert [start for start, _ in found] == table["period"].gather(Spans.of(table).first).to_list()


@pytest.mark.parametrize("start", [dt.date(2020, 2, 29), dt.date(2019, 3, 1), dt.date(2019, 8, 31)])
@pytest.mark.parametrize("term_end", [None, dt.date(2020, 2, 29), dt.date(2021, 2, 27), OPEN_END])
def test_a_write_and_a_renewal_cut_an_open_period_where_the_engine_does(start, term_end):
    period = Period(start, 3 * span_exposure(start, OPEN_END), 0, end=OPEN_END, term_end=term_end)
    spans = resolve(alone([period]), dt.date(2029, 1, 1).toordinal()).spans
    written, _ = split(Life([period]), DATES.when(spans[-1].end + 1), [])
    assert [(x.end.toordinal(), pytest.approx(x.exposure)) for x in written] == [
        (x.end, x.exposure) for x in spans
    ]
    for span in spans:
        assert {next_renewal(alone([period]), day) for day in (span.start, span.end)} == {span.end + 1}


def test_a_table_orders_claims_as_each_policy_does_alone():
    policies = book_of(2, surplus=2)
    book = Book(rows_of(history_of(policies, DATED)), DATED)
    for number, periods in enumerate(policies.values()):
        stored = book.stored(np.array([number]))
        ids = [stored.ids_of(claim.source.item())[0] for claim in stored.claims]
        assert ids == [claim.source.claim_id for claim in alone(periods).claims]


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_neither_ids_nor_rows_decide_which_claim_a_low_count_holds(order):
    definition = Definition(
        columns={"policy_id": "id", "period": "year", "claims": "n"},
        claim_columns={"policy_id": "id", "period": "year", "cost": "cost", "claim_id": "claim"},
    )
    model = load_model(FLAT | {"counted": {"minimum_cost": 100.0}}, definition)
    periods = pl.DataFrame({"id": ["A"], "year": [2024], "n": [1]})
    claims = pl.DataFrame({"id": "A", "year": 2024, "cost": [None, 0.0]})[order].with_columns(
        claim=pl.Series(["C1", "C2"])
    )
    # The claim whose cost is known comes first, and it is too small to count.
    assert core.renew(model, periods, claims=claims)["coefficient"][0] == pytest.approx(1 / (1 + np.exp(-2)))


@pytest.mark.parametrize("cap", [None, 700.0])
def test_training_reads_the_amounts_and_types_that_rating_does(cap):
    policies = book_of(3)
    rows = rows_of(earned(history_of(policies, DATED), DATED, dt.date(2100, 1, 1)))
    scopes = [whole_history(resolve(alone(own), NEVER)) for own in policies.values()]
    amounts, names = period_amounts(rows, cap), ["GLASS", "theft"]
    assert amounts.capped.tolist() == [x for scope in scopes for x in capped_amounts_in(scope, cap)]
    assert amounts.incomplete.tolist() == [x for scope in scopes for x in incomplete_in(scope)]
    by_type = np.hstack([counts_by_type(scope, names) for scope in scopes]).T
    assert typed_counts(rows, (), names).tolist() == by_type.tolist()


def test_columns_of_dates_are_open_and_exposed_as_single_dates_are():
    starts = [dt.date(year, 2, 26) + n * DAY for year in (1999, 2000, 2023, 2024, 2100) for n in range(6)]
    pairs = [(x, x + n * DAY) for x in starts for n in (0, 364, *range(18259, 18266))]
    pairs += [(x, OPEN_END) for x in starts]
    table, days = pl.DataFrame(pairs, ["start", "end"], orient="row"), (pl.col("start"), pl.col("end"))
    found = table.select(open=is_open_expr(*days), years=span_exposure_expr(*days))
    assert found.rows() == [(is_open(*pair), span_exposure(*pair)) for pair in pairs]


@pytest.mark.parametrize("start", [7, 2024, dt.date(2024, 2, 29)])
def test_a_table_and_a_request_refuse_the_same_ages(start):
    end = dt.date(2024, 8, 31) if isinstance(start, dt.date) else None
    columns = COLUMNS if end else {"policy_id": "id", "period": "year", "claims": "n"}
    definition = Definition(columns=columns, factors={"born": "age"})
    days = ["1903-01-01", "1903-02-28", "1903-03-01", "2024-08-31", "2024-09-01", "2025-02-28", "2025-03-01"]
    for origin in (None, "1903", "1904", "2024", "2025", *days):
        period = Period(start, 1.0, 0, {"born": origin}, end)
        table = history_of({"A": [period]}, definition).periods
        if any(wrong.any() for wrong, _ in ages.faults(table, "born")):
            with pytest.raises(InputError):
                ages.check_ages(period, ["born"])
        else:
            ages.check_ages(period, ["born"])


def test_a_table_gives_a_term_the_coefficient_and_the_level_of_any_of_its_periods():
    roles = {name: name for name in ("term_end", "billed_coefficient", "billed_level")}
    model = load_model(FLAT | {"rules": {"change_limits": [-0.1, 0.25]}}, Definition(columns=COLUMNS | roles))
    periods = pl.DataFrame(
        [("A", "2024-01-01", "2024-06-30", 0.6, None), ("A", "2024-07-01", "2024-12-31", None, "7")],
        ["id", "start", "end", "billed_coefficient", "billed_level"],
        orient="row",
    ).with_columns(n=0, term_end=pl.lit("2024-12-31"))
    renewed = core.renew(model, periods, window=("2025-01-01", "2025-01-01"), as_of="2024-12-31")
    assert renewed["coefficient"][0] == pytest.approx(0.6 * 1.25)


def test_an_open_period_shares_its_claims_and_amount_among_its_terms_as_a_write_does():
    random, start, renewal = Random(6), dt.date(2020, 1, 1), dt.date(2023, 1, 1)
    for _ in range(200):
        days = [random.choice([None, *(start + n * DAY for n in (9, 400, 800))]) for _ in range(3)]
        claims = [
            PlacedClaim(day or start, Claim(f"C{n}", date=day, cost=random.choice([None, 300.0, 900.0])))
            for n, day in enumerate(days)
        ]
        period = Period(start, span_exposure(start, OPEN_END), random.randint(1, 4), end=OPEN_END)
        period.amount = random.choice([None, 100.0, 1000.0, 9000.0])
        found = []
        for periods in [period], split(Life([period], claims), renewal, [])[0]:
            (history := PolicyHistory(list(periods))).hold(claims)
            timeline = resolve(stored_policy(history, DATES), renewal.toordinal() - 1)
            scope = within_counts(whole_history(timeline))
            found.append(
                [x[:3] for x in (scope.counts, capped_amounts_in(scope, 700.0), incomplete_in(scope))]
            )
        assert found[0] == found[1], (period, claims)
