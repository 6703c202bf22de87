"""The laws are only as wide as what is drawn, so a new option fails here until `contracts.py` draws it."""

from typing import get_args

import numpy as np
import pytest

from core.history.book import Book
from core.history.fields import CLAIM_FIELDS, PERIOD_FIELDS
from core.history.rows import rows_of
from core.risk.catalogue import ESTIMATORS, RiskParameters
from core.rules.counted import Counted
from core.rules.options import RuleOptions, Rules
from core.rules.scales.scale import Scale
from core.variance.catalogue import LINKS
from core.variance.link import LinkParameters
from tests.core.laws import worlds
from tests.core.laws.dice import Dice
from tests.core.laws.tables import stored_tables

SCALES = get_args(get_args(Scale)[0])


@pytest.fixture(scope="module")
def drawn():
    return [worlds.world(Dice.seeded(seed)) for seed in range(150)]


@pytest.fixture(scope="module")
def models(drawn):
    return [model for world in drawn for model in world.loaded.values()]


def test_every_link_and_estimator_is_drawn(models):
    assert {model.variance for model in models} == LINKS.keys()
    assert {model.estimator for model in models} == ESTIMATORS.keys()


@pytest.mark.parametrize("owner", [Rules, Counted, RuleOptions, RiskParameters, LinkParameters, *SCALES])
def test_every_option_is_drawn_with_more_than_its_default(models, owner):
    parts = (
        part for x in models for part in (x, x.rules, x.counted, x.rules.scale) if isinstance(part, owner)
    )
    fields = {name: field.default for name, field in owner.model_fields.items() if name != "kind"}
    drawn = {name for part in parts for name, default in fields.items() if getattr(part, name) != default}
    assert drawn == fields.keys()


def test_every_field_of_a_period_and_of_a_claim_is_drawn(drawn):
    lives = [life for world in drawn for life in world.lives.values()]
    assert all(any(getattr(x, name) for life in lives for x in life.periods) for name in PERIOD_FIELDS)
    assert all(any(getattr(x.claim, name) for life in lives for x in life.claims) for name in CLAIM_FIELDS)


def test_the_awkward_terms_are_drawn(drawn):
    terms = [term for world in drawn for story in world.stories.values() for term in story.terms]
    assert {(2, 29), (1, 31), (8, 31)} <= {(term.start.month, term.start.day) for term in terms}
    assert {28, 31, 364, 365, 366} <= {(term.last - term.start).days + 1 for term in terms}
    assert all(
        any(getattr(term, name) for term in terms) for name in ("open", "stops", "bare", "unexplained")
    )


def test_a_book_has_padded_sets_and_long_histories_that_are_rated_alone():
    ways = set()
    for world in (worlds.crowded(Dice.seeded(seed)) for seed in range(12)):
        book = Book(rows_of(stored_tables(world)), world.book.definition)
        for places, stored in book.sets(np.arange(book.rows.policies)):
            ways.add(
                "alone" if isinstance(places, int) else "whole" if np.all(stored.spans[0].real) else "padded"
            )
    assert ways == {"alone", "whole", "padded"}
