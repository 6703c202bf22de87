"""A renewal gives the coefficient of the term before on request, where no rule has needed it."""

import datetime as dt

import polars as pl
import pytest
from pytest import approx

from core.history.due import InPeriod, InWindow
from core.history.viewpoint import viewpoint
from core.rating.renewal import rated, renew, renewal_of
from core.rating.schedule import Schedule
from tests.core.rating.books import (
    OWN_TARIFF,
    POWER,
    history_of,
    model_of,
    own_model,
    quote,
    random_policies,
    year,
)


def with_previous(model, history, due, view):
    renewal = renewal_of(history, model.definition, due, view)
    return rated(renewal, Schedule.of(model), [0], with_previous=True)[0]


@pytest.mark.parametrize("dated", [False, True], ids=["numbered", "dated"])
@pytest.mark.parametrize("mode", ["power", "constant", "decay", "groups", "claim_types", "amounts"])
def test_it_is_what_limits_that_never_bind_would_start_from(mode, dated):
    model, compared = model_of(mode, dated), 0
    loose = type(model).model_validate(model.model_dump() | {"rules": {"change_limits": [None, 1e9]}})
    due = InWindow(dt.date(2021, 1, 1), dt.date(2022, 12, 31)) if dated else InPeriod(2023)
    when = due, viewpoint(model.definition)
    for seed in range(4):
        policies = random_policies(seed, dated)
        if dated:  # limits group shorter terms into years, and start from the year before
            policies = {
                name: [row for row in rows if (row.end - row.period).days == 364]
                for name, rows in policies.items()
            }
        history = history_of(policies, model.definition)
        table = with_previous(model, history, *when)
        assert table.drop("previous_coefficient").equals(renew(model, history, *when))
        peer = renew(loose, history, *when)
        sound = peer["error"].is_null()
        ours, theirs = (each["previous_coefficient"].filter(sound).to_list() for each in (table, peer))
        assert ours == approx(theirs)
        compared += sum(value is not None for value in theirs)
    assert compared


def test_it_is_last_years_quote_unless_another_was_billed_and_a_first_term_has_none():
    model, past = own_model(**POWER), [year(2020, 1), year(2021, 0)]
    history = history_of({"A": past, "B": past, "C": [year(2022)]}, OWN_TARIFF)
    billed = pl.when(policy_id="B", period=2021).then(0.77).alias("billed_coefficient")
    history = type(history)(history.periods.with_columns(billed), history.claims)
    table = with_previous(model, history, InPeriod(2022), viewpoint(OWN_TARIFF))
    last_year = quote(model, past, period=2021)["coefficient"]
    assert last_year > 1 and table["previous_coefficient"].to_list() == [approx(last_year), 0.77, None]
