"""Which amount a period is rated on."""

import pytest

from core.history.amounts import period_amounts
from core.history.periods import Claim, Period
from core.history.rows import rows_of
from tests.core.rating.books import history_of, own_model, quote

MODEL = own_model(variance="constant", sigma2=0.5, target="amount", dispersion=100, cap=1000)


def period(amount, claims):
    return Period(2020, 1.0, len(claims), prior_frequency=500.0, claim_details=tuple(claims), amount=amount)


@pytest.mark.parametrize(
    ("amount", "costs", "rated", "incomplete"),
    [
        (None, [300, 4000], 1300, False),
        (4300, [300, 4000], 1300, False),
        (4300, [], 1000, False),
        (4300, [None], 1000, False),
        (6000, [4000], 3000, False),
        (500, [300, 4000], 500, True),
        (None, [300, None], 300, True),
    ],
)
def test_the_cap_limits_each_cost_or_else_the_amount(amount, costs, rated, incomplete):
    periods = [period(amount, [Claim(cost=cost) for cost in costs])]
    found = quote(MODEL, periods)
    assert found["history"][0]["claims"] == rated
    assert found["coefficient"] == pytest.approx((100 + 0.5 * rated) / (100 + 0.5 * 500))
    assert ("amount_incomplete" in [each["code"] for each in found["warnings"]]) == incomplete
    table = period_amounts(rows_of(history_of({"P": periods}, MODEL.definition)), MODEL.cap)
    assert (table.capped.item(), table.incomplete.item()) == (rated, incomplete)


@pytest.mark.parametrize("amount", [None, 4300])
def test_a_waived_claim_takes_its_cost_with_it(amount):
    found = quote(MODEL, [period(amount, [Claim(cost=300), Claim(cost=4000, waived=True)])])
    assert found["history"][0]["claims"] == 300
