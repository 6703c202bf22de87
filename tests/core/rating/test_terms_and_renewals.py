"""When a policy renews, what it has earned by then, and which of its claims count."""

import datetime as dt
from collections import Counter

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import core
from core.auto.fit import fit_model
from core.evidence.backtests.backtest import BacktestOptions, backtest
from core.history.definition import Definition
from core.history.due import InPeriod, InWindow
from core.history.earning import closed, earned
from core.history.frames import to_history
from core.history.periods import Claim, History, Period, PlacedClaim, type_column
from core.history.simulate import DEFINITION, simulate
from core.history.splitting import split
from core.history.terms import is_open, span_exposure
from core.history.viewpoint import viewpoint
from core.rating.renewal import renewal_of
from tests.core.rating.books import group_quote, model_of
from tests.core.rating.lives import DAY, Life, quote, random_lives, tables_of

D = dt.date.fromisoformat
MODEL = model_of("constant", dated=True)
CAR = {"use": "car", "age": 40.0, "town": "A"}
OPEN = "9999-12-31"


def period(start, end, claims=0, *listed, term_end=None, **more):
    start, end = D(start), D(end)
    exposure = more.pop("exposure", span_exposure(start, end))
    return Period(
        start, exposure, claims, CAR, end, claim_details=listed, term_end=term_end and D(term_end), **more
    )


def lived(answer):
    return [(str(row["period"]), round(row["exposure"], 6), row["claims"]) for row in answer["history"]]


def left_out(answer):
    return [tuple(entry.values()) for entry in answer["claims_left_out"]]


def taken(lives, due, as_of=None, model=MODEL):
    """The period for which a renewal takes each policy, and how many cancelled ones it passes over."""
    view = viewpoint(model.definition, as_of=as_of)
    found = renewal_of(tables_of(lives, model.definition), model.definition, due, view)
    return dict(found.keys().rows()), found.cancelled


def renewed(periods, first, last, as_of):
    days, cancelled = taken({"A": Life(periods)}, InWindow(D(first), D(last)), D(as_of))
    return [str(day) for day in days.values()], cancelled


def seen(day, look_back):
    """Exposure is earned to this day. Only `as_of` also hides the claims that came after it."""
    return {"as_of" if look_back else "observed_until": day}


@pytest.mark.parametrize(
    ("start", "end", "expected"),
    [("2020-03-01", "2070-02-28", False), ("2020-03-01", "2070-03-01", True), ("9990-01-01", OPEN, True)],
)
def test_an_end_fifty_years_on_is_no_end(start, end, expected):
    assert is_open(D(start), D(end)) == expected
    assert is_open(D(start), None) and not is_open(2020, None)


@pytest.mark.parametrize(
    ("start", "term_end", "as_of", "renewal"),
    [
        ("2023-03-01", None, "2025-02-28", "2025-03-01"),
        ("2023-03-01", None, "2025-03-01", "2026-03-01"),
        ("2023-03-01", None, "2023-03-01", "2024-03-01"),
        ("2023-03-01", None, "2023-02-28", "2023-03-01"),
        ("2023-09-01", "2024-02-29", "2023-10-01", "2024-03-01"),
        ("2023-09-01", "2024-02-29", "2025-06-01", "2026-03-01"),
        ("2020-02-29", None, "2021-02-28", "2021-03-01"),
        ("2020-02-29", None, "2024-01-15", "2024-03-01"),  # twelve months after 1 March 2023
        ("2020-02-29", None, "2024-02-29", "2024-03-01"),
        ("2020-02-29", None, "2024-03-01", "2025-03-01"),
    ],
)
def test_an_open_policy_renews_on_its_first_anniversary_after_as_of(start, term_end, as_of, renewal):
    periods = [period(start, OPEN, term_end=term_end)]
    assert str(quote(MODEL, periods, as_of=D(as_of))["period"]) == renewal
    assert renewed(periods, renewal, renewal, as_of) == ([renewal], 0)


def test_an_open_period_is_rated_as_the_same_years_stored_one_by_one():
    claims = Claim("C2", D("2024-05-01")), Claim("C1", D("2022-04-01"))
    whole = [period("2022-03-01", "2099-12-31", 3, *claims)]
    years = [
        period("2022-03-01", "2023-02-28", 2, claims[1]),
        period("2023-03-01", "2024-02-29"),
        period("2024-03-01", "2025-02-28", 1, claims[0]),
    ]
    model, as_of = model_of("decay", dated=True), D("2025-02-15")
    assert quote(model, whole, as_of=as_of, priced=True) == quote(model, years, as_of=as_of, priced=True)
    trained = earned(tables_of({"A": Life(whole)}, model.definition), model.definition, as_of).periods
    assert trained.select("exposure", "claims").rows() == [(1, 2), (1, 0), (pytest.approx(352 / 365), 1)]


def test_an_open_period_earns_nothing_from_the_quoted_day_on():
    periods = [period("2022-03-01", OPEN, 1, Claim("C", D("2023-10-01")))]
    answer = quote(MODEL, periods, period=D("2023-09-01"), as_of=D("2025-01-01"))
    assert lived(answer) == [("2022-03-01", 1, 0), ("2023-03-01", round(184 / 366, 6), 0)]
    assert left_out(answer) == []


@pytest.mark.parametrize(
    ("exposure", "yearly"), [(1.0, 1), (0.0, 1), (0.5 * span_exposure(D("2022-01-01"), D(OPEN)), 0.5)]
)
def test_an_open_periods_exposure_counts_only_if_it_is_spread_over_its_length(exposure, yearly):
    answer = quote(MODEL, [period("2022-01-01", OPEN, exposure=exposure)], as_of=D("2022-12-31"))
    assert lived(answer) == [("2022-01-01", yearly, 0)]


def test_cutting_into_terms_moves_counts_by_type_and_keeps_what_was_billed_in_the_first():
    glass = Claim("C", D("2024-02-01"), "GLASS", 100.0)
    whole = period("2022-03-01", OPEN, 2, glass, claims_by_type={"Glass": 1, "Theft": 1}, amount=900.0)
    whole.billed_coefficient = 0.8
    roles = {"policy_id": "id", "start": "from", "end": "to", "claims": ["Glass", "Theft"], "amount": "paid"}
    definition = Definition(columns=roles)
    stored = tables_of({"A": Life([whole])}, definition)
    counts = {type_column(name): pl.lit(1, pl.Int64) for name in ("Glass", "Theft")}
    stored = History(stored.periods.with_columns(**counts).select(pl.exclude("^factor:.*$")), stored.claims)
    terms = closed(stored, definition, D("2024-03-01")).periods
    assert terms.select("period", "term_end", "claims", *counts, "amount", "billed_coefficient").rows() == [
        (D("2022-03-01"), D("2023-02-28"), 1, 0, 1, 800, 0.8),
        (D("2023-03-01"), D("2024-02-29"), 1, 1, 0, 100, None),
        (D("2024-03-01"), D("2025-02-28"), 0, 0, 0, 0, None),
    ]


def test_a_window_takes_a_policy_once_and_passes_over_a_cancelled_one():
    changed = [period("2024-03-01", "2024-12-31"), period("2025-01-01", "2025-02-28")]
    assert renewed(changed, "2025-01-01", "2025-01-31", "2024-12-15") == (["2025-01-01"], 0)
    assert renewed(changed, "2025-01-01", "2025-03-31", "2024-12-15") == (["2025-03-01"], 0)
    cancelled = [period("2024-03-01", "2024-09-30", term_end="2025-02-28", cancelled=True)]
    assert renewed(cancelled, "2024-10-01", "2024-10-31", "2024-12-15") == ([], 0)
    assert renewed(cancelled, "2025-03-01", "2025-03-31", "2024-12-15") == ([], 1)
    later = [period("2024-03-01", "2025-02-28"), period("2025-03-01", "2025-06-30", cancelled=True)]
    assert renewed(later, "2025-01-01", "2025-12-31", "2024-12-15") == (["2025-03-01"], 0)


def renewal_days(life, as_of, last_day):
    """The days on which a window may take a policy, worked out year by year."""

    def anniversaries(row):
        anchor = row.term_end + DAY if row.term_end else row.period
        years = range(anchor.year, last_day.year + 3)
        month, day = (3, 1) if (anchor.month, anchor.day) == (2, 29) else (anchor.month, anchor.day)
        days = (anchor, *(dt.date(year, month, day) for year in years[1:]))
        return [day for day in days if day > row.period]

    begun, final = [row for row in life if row.period <= as_of], life[-1]
    current = begun[-1] if begun else life[0]
    if final.end.year > 2050:
        days = anniversaries(final)
    else:
        days = [] if current.term_end and final.term_end else [(final.term_end or final.end) + DAY]
    if not begun:
        return [current.period, *days]
    return days if current.end.year > 2050 else [(current.term_end or current.end) + DAY, *days]


@settings(max_examples=60)
@given(seed=st.integers(0, 2**31), days=st.lists(st.integers(0, 2600), min_size=3, max_size=3))
def test_a_window_takes_the_policies_that_a_plain_reading_of_the_rules_does(seed, days):
    lives = random_lives(seed, dated=True)
    as_of, *window = (dt.date(2019, 1, 1) + day * DAY for day in days)
    first, last = window = sorted(window)
    expected, cancelled = {}, 0
    for name, life in lives.items():
        inside = [day for day in renewal_days(life, as_of, last) if first <= day <= last]
        ended = {
            day: row.cancelled and (row.end if row.end.year < 2050 else row.period) < day
            for day in inside
            for row in life
            if row.period <= day
        }
        if kept := [day for day in inside if not ended[day]]:
            expected[name] = max(kept)
        cancelled += bool(inside and not kept)
    assert taken(lives, InWindow(*window), as_of) == (expected, cancelled)


def test_a_cancelled_numbered_period_is_the_policys_last():
    model = model_of("constant")
    lives = {
        "ended": Life([Period(2023, 1.0, 0, CAR, cancelled=True)]),
        "back": Life([Period(2023, 1.0, 0, CAR, cancelled=True), Period(2024, 0.0, 0, CAR)]),
        "long gone": Life([Period(2020, 1.0, 0, CAR, cancelled=True)]),
    }
    assert taken(lives, InPeriod(2024), model=model) == ({"back": 2024}, 1)


def test_only_an_as_of_that_looks_back_hides_a_claim():
    late, unreported = (
        Claim("late", D("2025-01-15")),
        Claim("slow", D("2024-06-01"), reported=D("2025-01-02")),
    )
    periods = [
        period("2024-03-01", "2024-12-31", 1, unreported, term_end="2025-02-28"),
        period("2025-01-01", "2025-02-28", 3, late, term_end="2025-02-28"),
    ]
    now, then = (quote(MODEL, periods, **seen(D("2024-12-31"), back)) for back in (False, True))
    assert lived(now) == [("2024-03-01", round(306 / 365, 6), 1), ("2025-01-01", 0, 3)]
    assert now["unbounded_coefficient"] == pytest.approx(
        (1 + 0.9 * 4) / (1 + 0.9 * 1.1 * now["prior_frequency"] * 306 / 365)
    )
    assert (left_out(now), lived(then)) == ([], [("2024-03-01", round(306 / 365, 6), 0)])
    assert left_out(then) == [
        ("slow", D("2024-03-01"), 1, "after_as_of"),
        ("late", D("2025-01-01"), 1, "after_as_of"),
        (None, D("2025-01-01"), 2, "after_as_of"),
    ]


def test_claims_left_out_are_listed_by_period_date_and_id():
    def claim(name, day, **more):
        return Claim(name, D(day), **more)

    first = (
        claim("c", "2023-09-01"),
        claim("b", "2023-05-01", waived=True),
        claim("a", "2023-05-01", waived=True),
    )
    life = Life(
        [
            period("2023-03-01", "2024-02-29", 2, *first),
            period("2024-03-01", "2025-02-28", 1, claim("z", "2024-04-01", waived=True)),
        ]
    )
    life.unmatched = [
        PlacedClaim(D(day), claim(name, day)) for name, day in (("x", "2023-01-01"), ("y", "2026-01-01"))
    ]
    assert left_out(quote(MODEL, life, period=D("2024-03-01"), as_of=D("2027-01-01"))) == [
        ("x", None, 1, "no_period"),
        ("a", D("2023-03-01"), 1, "waived"),
        ("b", D("2023-03-01"), 1, "waived"),
        ("c", D("2023-03-01"), 1, "beyond_count"),
    ]


@settings(max_examples=60)
@given(seed=st.integers(0, 2**31), day=st.integers(0, 2600), look_back=st.booleans())
def test_every_known_claim_is_counted_or_listed(seed, day, look_back):
    for life in random_lives(seed, dated=True).values():
        for row in life:
            row.factors = CAR
        answer = quote(
            MODEL, life, period=D("2040-01-01"), **seen(dt.date(2019, 1, 1) + day * DAY, look_back)
        )
        reasons = Counter(
            entry["reason"] for entry in answer["claims_left_out"] for _ in range(entry["claims"])
        )
        known = sum(max(row.claims, len(row.claim_details)) for row in life) + len(life.unmatched)
        assert sum(row["claims"] for row in answer["history"]) + reasons.total() == known
        assert reasons["waived"] == sum(claim.waived for row in life for claim in row.claim_details)
        assert look_back or not reasons["after_as_of"]


@pytest.fixture(scope="module")
def book():
    return simulate(1500, seed=3)


def fitted(table, **roles):
    return core.fit(
        table,
        DEFINITION.columns.model_dump(exclude_none=True) | roles,
        DEFINITION.factors,
        variance="constant",
    )


def test_another_insurers_periods_count_in_quotes_and_not_in_training(book):
    year = pl.col(DEFINITION.columns.period)
    marked = book.with_columns(elsewhere=year == year.min())
    model, without = fitted(marked, external="elsewhere"), fitted(marked.filter(~pl.col("elsewhere")))
    assert (model.beta, model.fit.rows) == (pytest.approx(without.beta), without.fit.rows)
    assert core.renew(model, marked)["coefficient"].to_list() == pytest.approx(
        core.renew(without, book)["coefficient"].to_list()
    )


def test_a_waived_claim_counts_in_training_and_in_no_quote():
    periods = pl.DataFrame({"id": list("ABCD"), "year": 2024})
    claims = pl.DataFrame({"id": list("AAAAB"), "year": 2024, "forgiven": [True] * 4 + [False]})
    roles = {"policy_id": "id", "period": "year"}
    model = core.fit(
        periods, roles, claims=claims, claim_columns=roles | {"waived": "forgiven"}, variance="constant"
    )
    a, b, c, _ = core.renew(model, periods, claims=claims)["coefficient"]
    assert model.fit.claims == 5 and a == c < b


def test_a_stray_year_moves_no_default_period_and_is_named(book):
    year, last = DEFINITION.columns.period, book[DEFINITION.columns.period].max()
    slipped = pl.concat([book, book.tail(1).with_columns(pl.lit(20245, book.schema[year]).alias(year))])
    model = fitted(slipped)
    assert (model.fit.last_period, model.fingerprint) == (last, fitted(book).fingerprint)
    table = core.renew(model, slipped)
    assert set(table["period"]) == {last + 1}
    assert table.filter(pl.col("warnings").str.contains("20245"))["refer"].to_list() == [True]
    asked = BacktestOptions(candidates=[{"name": "constant", "options": {"variance": "constant"}}])
    tested = backtest(split(to_history(slipped, DEFINITION)), DEFINITION, asked, fit_model)
    assert [each.period for each in tested.periods] == [last]
    for said in (model.warnings[-1], *tested.warnings[:1]):
        assert said.code == "implausible_period" and "20245" in said.message
    assert tested.warnings


def test_periods_that_are_all_later_than_next_year_are_not_years(book):
    months = book.with_columns(pl.col(DEFINITION.columns.period) + 200_000)
    assert fitted(months).fit.rows == fitted(book).fit.rows


def test_a_backtest_does_not_train_on_the_held_out_years_of_an_open_period():
    definition = MODEL.definition.model_copy(update={"factors": {}})
    claims = [Claim(None, D(f"{year}-06-01")) for year in (2021, 2023, 2023, 2023)]
    lives = {f"P{n}": Life([period("2021-01-01", OPEN, n % 5, *claims[: n % 5])]) for n in range(50)}
    asked = BacktestOptions(
        as_of=D("2023-12-31"), candidates=[{"name": "it", "options": {"variance": "constant"}}]
    )
    trained = []

    def fit(*arguments):
        trained.append(fit_model(*arguments))
        return trained[-1]

    backtest(split(tables_of(lives, definition)), definition, asked, fit)
    assert {(model.fit.claims, model.fit.exposure) for model in trained} == {(40, 100)}


def test_a_members_waived_and_late_claims_reach_its_group_as_they_reach_its_own_quote():
    claims = Claim("forgiven", D("2024-06-01"), waived=True), Claim("late", D("2025-01-15"))
    members = {"A": [period("2024-03-01", "2025-02-28", 2, *claims, group="F")]}
    model = model_of("groups", dated=True)
    answers = (group_quote(model, members, **seen(D("2024-12-31"), back)) for back in (False, True))
    assert [answer.members[0].claims for answer in answers] == [1, 0]
