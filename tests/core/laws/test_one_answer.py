"""Law 1: a quote, a recorded quote, a renewal's row, a backtest's row and the library agree."""

from dataclasses import asdict, replace

import pytest

import bonusmalus
from core.errors import InputError
from core.history.due import InPeriod, InWindow
from core.rating import fellows
from core.rating.explaining import period_of
from core.rating.one_step import one_step_ahead
from core.rating.pricing import price
from core.rating.renewal import published, rated, renewal_of
from core.rules.premium import premium
from service.usecases.rating.inputs import Inputs, as_text, from_text, priced
from tests.core.laws import stories, worlds
from tests.core.laws.dice import Dice, law
from tests.core.laws.stories import DAY
from tests.core.laws.tables import stored_tables, user_tables
from tests.core.laws.worlds import close, shown


def alone(world):
    """The world under its last model, with every level on that model's scale."""
    version = max(world.models)

    def unscaled(story):
        terms = (replace(term, bill=term.bill | {"scale_version": None}) for term in story.terms)
        return replace(story, terms=tuple(terms))

    told = {name: unscaled(story) for name, story in world.stories.items()}
    return world.but(models={version: world.models[version]}, starts={version: None}, stories=told)


def due(dice, world):
    if not world.book.dated:
        return InPeriod(world.today.year + dice.pick(1, 0, -1))
    first, last = dice.pick((-2000, 2000), (-2000, 2000), (1, 365), (-400, 30))
    return InWindow(world.today + first * DAY, world.today + last * DAY)


def as_row(quote):
    """What a table should say of a quote."""
    if isinstance(quote, InputError):
        return {"error": f"{quote.code}: {quote.detail}", "coefficient": None}
    row = dict(quote) | {"error": None, "premium": premium(500.0, quote.coefficient)}
    row["warnings"] = " | ".join(f"{each.code}: {each.message}" for each in quote.warnings) or None
    row["group"], row["group_coefficient"] = (getattr(quote.group, x, None) for x in ("id", "coefficient"))
    for name, own in (quote.claim_types or {}).items():
        row |= {f"{figure}:{name}": getattr(own, figure) for figure in ("coefficient", "posterior_frequency")}
    return {name: value for name, value in row.items() if name not in ("period", "model_version")}


def assert_rows_are_quotes(world, table, version=None):
    for row in table.iter_rows(named=True):
        quote = world.quote(row["period"], row["policy_id"])
        wanted = {name: value for name, value in as_row(quote).items() if name in row}
        found = {name: row[name] for name in wanted}
        assert found == close(wanted), (row["period"], row["policy_id"], world.stories[row["policy_id"]])
        assert version is None or getattr(quote, "model_version", version) == version


@law(examples=45)
def test_a_renewal_gives_each_policy_its_quote(dice):
    world = worlds.crowded(dice)
    taken = shown(due(dice, world))
    renewal = renewal_of(stored_tables(world), world.book.definition, taken, world.view())
    tables = rated(renewal, world.schedule, [])
    for version, table in tables.items():
        assert_rows_are_quotes(world, published(table, world.loaded[version]), version)
    listed = sorted(name for table in tables.values() for name in table["policy_id"])
    assert listed == sorted(renewal.keys()["policy_id"])
    for name, story in world.stories.items():
        day = getattr(world.quote(policy=name), "period", None)
        if day and not any(term.cancelled for term in story.terms):
            assert name in listed or not (
                taken.first <= day <= taken.last if world.book.dated else day == taken.period
            )


@law(examples=25)
def test_a_backtest_gives_each_period_its_quote(dice):
    """A backtest rates no costs, so their tariff cannot refuse it a row."""
    world = alone(worlds.crowded(dice, most=8)).with_models(costs=None)
    (model,) = world.loaded.values()
    table = one_step_ahead(model, stored_tables(world), None, world.view())
    assert table.height >= sum(len(life.periods) for life in world.lives.values())
    table = table.drop("group", "^.*_frequency$" if model.outcome.is_amount else "group")
    assert_rows_are_quotes(world, table)


@law(examples=25)
def test_the_library_gives_each_policy_its_quote(dice):
    """The library refuses a claim with no date or no period, so the book has none."""
    world = alone(worlds.crowded(dice)).as_stated()
    told = {
        name: replace(
            story, claims=tuple(x for x in story.claims if x.claim.date and story.term_on(x.moment))
        )
        for name, story in world.stories.items()
    }
    world, taken = world.but(stories=told, hides=True), shown(due(dice, world))
    (model,), (periods, claims) = world.loaded.values(), user_tables(world, seed=dice.below(64))
    if model.development:  # maturity is that of the table
        world = world.with_models(latest_period=periods.filter(periods["exposure"] > 0)["period"].max())
    asked = {"window": (taken.first, taken.last), "as_of": world.today} if world.book.dated else vars(taken)
    table = bonusmalus.renew(model, periods, claims=claims, **asked)
    assert_rows_are_quotes(world, table)
    renewal = renewal_of(stored_tables(world), world.book.definition, taken, world.view())
    assert sorted(table.select("policy_id", "period").rows()) == sorted(renewal.keys().rows())


@law(examples=100)
def test_a_recorded_quote_is_priced_the_same_from_its_inputs_alone(dice):
    world = worlds.world(dice, tidy=False)
    day = shown(dice.pick(None, worlds.some_day(dice, world.book, world.stories["A"])))
    schedule = replace(world.schedule, named=dice.pick(None, None, *world.models))
    history, exposure = world.histories["A"], dice.pick(1.0, 0.5)
    inputs = Inputs(
        periods=history.periods,
        unmatched=history.unmatched,
        period=day and stories.when(world.book, day),
        as_of=world.today if world.book.dated else None,
        look_back=world.hides,
        exposure=exposure,
    )
    if isinstance(refusal := world.quote(day, schedule=schedule), InputError):
        assert refused(priced, schedule, "A", inputs, world.members) == refusal.detail
        return
    rating = world.rating(day, schedule=schedule)
    wanted = price(rating, period_of(rating, world.view(day)), exposure, None)
    answer, complete = priced(schedule, "A", inputs, world.members)
    assert answer == wanted
    assert priced(schedule, "A", from_text(as_text(complete)))[0] == wanted


def refused(function, *arguments):
    try:
        function(*arguments)
    except InputError as error:
        return error.detail
    return None


@law(examples=15)
def test_a_large_group_says_as_arrays_what_its_members_say_one_by_one(dice):
    source = Dice.seeded(dice.below(10_000))
    drawn = (worlds.crowded(source, 12) for _ in range(100))
    world = next(each for each in drawn if any(model.risk.rates_groups for model in each.loaded.values()))

    def quotes():
        anew = world.but()  # since a world keeps the totals of its groups
        rows = (as_row(anew.quote(policy=name)) for name in world.stories)
        return [{name: x for name, x in row.items() if isinstance(x, float | str | None)} for row in rows]

    one_by_one = quotes()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fellows, "FEW_MEMBERS", 1)
        assert quotes() == [close(row) for row in one_by_one]


@law(examples=20)
def test_a_group_says_to_an_array_of_viewpoints_what_it_says_to_each(dice):
    source = Dice.seeded(dice.below(10_000))
    drawn = (worlds.crowded(source, 6) for _ in range(100))
    world = next(each for each in drawn if any(model.risk.rates_groups for model in each.loaded.values()))
    as_of = world.today if world.book.definition.dated else None

    def evidence(members):
        """All that recording each policy's quote asks of its group."""
        found = []

        def noted(experience, group, view):
            found.append(asdict(others := members(experience, group, view)))
            return others

        for name, history in world.histories.items():
            given = Inputs.model_construct(periods=history.periods, as_of=as_of, look_back=world.hides)
            refused(priced, world.schedule, name, given, noted)
        return [{name: x or 0 for name, x in each.items()} for each in found]

    one_by_one, members = evidence(world.members), world.but().members
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fellows, "STEPS_A_MEMBER", 1)
        members.rehearse(evidence)
        patch.delattr(fellows.Group, "sums")  # no viewpoint is left to be added up alone
        for found, expected in zip(evidence(members), one_by_one, strict=True):
            assert found == {name: pytest.approx(x, rel=1e-9, abs=1e-9) for name, x in expected.items()}
