"""A review's rows and totals are those of the renewals that are then run, on random contracts and books."""

import datetime as dt
from collections import Counter
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from core.errors import InputError
from core.evidence.reviews.results import BY_CLAIMS
from core.evidence.reviews.review import review
from core.history.due import InPeriod, InWindow
from core.numerics.shards import in_memory
from core.rating.renewal import rated, renewal_of
from tests.core.laws import contracts, worlds
from tests.core.laws.dice import law
from tests.core.laws.stories import DAY, when
from tests.core.laws.tables import stored_tables
from tests.core.laws.worlds import close, shown

PROPOSED = 9


def with_bases(world, base_of):
    """The world with each period's base premium replaced by `base_of(policy, period)`."""
    lives = {
        name: replace(life, periods=[replace(x, base_premium=base_of(name, x)) for x in life.periods])
        for name, life in world.lives.items()
    }
    return world.but(lives=lives)


def renewal(world, due, with_previous=False):
    """The rows of a renewal by policy, each with its `model`."""
    taken = renewal_of(stored_tables(world), world.book.definition, due, world.view())
    tables = rated(taken, world.schedule, [], with_previous)
    return {
        row["policy_id"]: row | {"model": world.loaded[version]}
        for version, table in tables.items()
        for row in table.to_dicts()
    }


def tariff(row):
    """What a unit of exposure is expected to cost before its coefficient, from a renewal's own figures."""
    return row["posterior_frequency"] / row["coefficient"] * row["model"].excess_load


def assert_sums(found, rows):
    for term in ("before", "current", "proposed"):
        assert getattr(found, term) == pytest.approx(sum(row[f"premium_{term}"] or 0 for row in rows))


def assert_change(found, rows, term):
    pairs = [(row[f"premium_{term}"], row["premium_proposed"]) for row in rows if row[f"premium_{term}"]]
    assert found.policies == len(pairs) == sum(band.policies for band in found.bands)
    if not pairs:
        return
    old, new = np.array(pairs).T
    assert found.total == close(new.sum() / old.sum() - 1)
    assert found.quantiles["50"] == close(np.median(new / old - 1))
    assert sum(band.proposed for band in found.bands) == pytest.approx(new.sum())
    for band in found.bands:
        low, high, changes = band.low or -np.inf, band.high or np.inf, (new / old - 1).round(4)
        inside = (changes >= low if low < 0 else changes > low) & (
            changes < high if high < 0 else changes <= high
        )
        assert (band.policies, band.old) == (inside.sum(), pytest.approx(old[inside].sum()))


@law(examples=25)
def test_a_review_gives_the_renewals_before_and_after_the_switch(dice):
    world, stored, reprice = worlds.crowded(dice), not dice.one_in(4), not dice.one_in(2)
    bases = 500.0, 312.45, 1000.1, 87.99, 640.0, 0.0, None
    world = with_bases(world, lambda *_: dice.pick(*bases) if stored else None)
    grouped = any("groups" in each for each in world.models.values())
    document = shown(contracts.model_document(dice.part(), world.book, grouped))
    first = shown(world.today + dice.pick(1, -200, 100) * DAY)
    last = first + dice.pick(364, 700, 90) * DAY
    if not world.book.dated:
        first = last = dt.date(first.year + dice.pick(1, 0), 1, 1)
    window = when(world.book, first), when(world.book, last)
    due = InWindow(*window) if world.book.dated else InPeriod(first.year)
    earlier = {version: day for version, day in world.starts.items() if not day or day < first}
    after = world.but(
        world.lives, models=world.models | {PROPOSED: document}, starts=earlier | {PROPOSED: first}
    )
    now, then, previous = renewal(world, due), renewal(after, due), renewal(world, due, with_previous=True)
    both = [name for name in now if not (now[name]["error"] or then[name]["error"])]
    targets = {world.loaded[each].target for each in world.schedule.versions_between(*window)}
    reprice = reprice and targets == {after.loaded[PROPOSED].target}

    shards = in_memory([stored_tables(world)])
    asked = world.schedule, after.loaded[PROPOSED], PROPOSED, window, world.view()
    stored = any(row["premium"] is not None for row in (*now.values(), *then.values()))
    if not both or (len(targets) > 1 and not stored):
        with pytest.raises(InputError, match=r"No policy|none can be rated|cannot be compared"):
            review(shards, *asked)
        return
    found, tables = review(shards, *asked, by=["car", "born"], reprice=reprice)
    rows = {row["policy_id"]: row for row in pl.concat(tables.map(pl.DataFrame.clone)).to_dicts()}

    assert rows.keys() == now.keys() == then.keys()
    assert (found.policies, found.basis) == (len(now), "base_premium" if stored else "tariff")
    if stored and reprice:
        imported = with_bases(after, lambda name, _: rows.get(name, {}).get("proposed_base_premium"))
        then = renewal(imported, due)
    for term, run in (("current", now), ("proposed", then)):
        assert getattr(found.unrated, term) == sum(bool(row["error"]) for row in run.values())
        assert getattr(found.referred, term) == sum(bool(row["refer"]) for row in run.values())
        for name, row in run.items():
            for column in ("coefficient", "level", "refer", "error", *["premium"] * stored):
                assert rows[name].get(f"{column}_{term}") == row.get(column), (name, column, term)
    for name in both:
        row, old, new = rows[name], now[name], then[name]
        assert (row["period"], row["coefficient_before"]) == (
            old["period"],
            previous[name]["previous_coefficient"],
        )
        begun = [period for period in world.lives[name].periods if period.period <= row["period"]]
        assert row["factor:car"] == begun[-1].factors["car"]
        base = tariff(old) * old.get("volume", 1)
        moved = tariff(new) / tariff(old) if reprice else 1
        if not stored:
            assert row["premium_current"] == close(base * old["coefficient"])
            assert row["premium_proposed"] == close(base * moved * new["coefficient"])
        elif reprice and row["base_premium"] is not None:
            assert row["proposed_base_premium"] == pytest.approx(row["base_premium"] * moved, abs=0.00501)

    compared = [
        rows[x] for x in both if None not in (rows[x]["premium_current"], rows[x]["premium_proposed"])
    ]
    assert found.compared == len(compared)
    assert_sums(found.premium, compared)
    assert_change(found.change, compared, "current")
    assert_change(found.change_from_before, compared, "before")
    counted = Counter()
    for segment in found.segments:
        counted[segment.factor] += segment.policies
        if segment.factor == "car":
            assert_sums(segment, [row for row in compared if row["factor:car"] == segment.level])
    assert [counted[name] for name in ("car", "born", BY_CLAIMS)] == [len(compared)] * 3
