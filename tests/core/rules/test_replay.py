"""A replay takes short cuts. It must give what quoting each renewal in turn gives."""

import pytest
from pytest import approx

from tests.core.rating.books import DECAY, POWER, history_of, own_model, quote, renewal, year
from tests.core.rules.books import Draws

LIMITS = {"change_limits": [-0.2, 0.5]}


@pytest.mark.parametrize("rules", [LIMITS, LIMITS | {"lookback_years": 40}], ids=["whole", "look-back"])
@pytest.mark.parametrize("decay", [None, DECAY], ids=["lasting", "decay"])
@pytest.mark.parametrize("frequencies", [(0.1,), (0.01, 0.1, 0.9)], ids=["steady", "changing"])
def test_a_long_history_is_replayed_as_if_year_by_year(rules, decay, frequencies):
    draws, model = Draws(1, False), own_model(**POWER, decay=decay, rules=rules)
    periods = [year(1900 + n, draws.pick(0, 0, 0, 0, 0, 1), draws.pick(*frequencies)) for n in range(70)]
    bare, billed = own_model(**POWER, decay=decay), [1.0]
    for count in range(1, 71):
        window = periods[max(count - rules.get("lookback_years", 70), 0) : count + 1]
        wanted = quote(bare, window, period=1900 + count)["coefficient"]
        billed.append(min(max(wanted, 0.8 * billed[-1]), 1.5 * billed[-1]))
    for count in (35, 50, 70):
        row = renewal(model, history_of({"A": periods}, model.definition), 1900 + count).row(0, named=True)
        for answer in (row, quote(model, periods, period=1900 + count)):
            found = [answer["previous_coefficient"], answer["coefficient"]]
            assert found == approx(billed[count - 1 : count + 1], rel=1e-10)
