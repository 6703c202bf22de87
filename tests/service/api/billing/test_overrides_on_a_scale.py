"""Overrides and their corrections, where a scale has limits or is entered by history."""

import pytest

from tests.service.api.billing.offers import Desk
from tests.service.harness import ok

COEFFICIENTS = [0.45, 0.52, 0.62, 0.72, 0.85, 1.0, 1.17, 1.38, 1.62, 1.91, 2.24]
STEPS = {"claim_free": -1, "first_claim": 3, "further_claims": 3}
BY_HISTORY = {
    "scale": {"kind": "steps", "coefficients": COEFFICIENTS, "start": 5} | STEPS,
    "entry": "history",
}
LIMITED = BY_HISTORY | {"change_limits": [-0.1, 0.15]}


def after_a_claim(api, rules=LIMITED, paid=0.85):
    """A policy that paid so much at level 5, and whose claim takes it to level 8."""
    desk = Desk(api, {"rules": rules}, first={"billed_coefficient": paid, "billed_level": "5"})
    desk.claim()
    return desk


def overridden(desk, **figures):
    """Accepts an override of the renewal, lives its term, and gives that term's bill."""
    ok(desk.decide(offer := desk.quote(), "override", **figures))
    term = ok(desk.accept(offer))
    ok(desk.api.patch(desk.portfolio, json={"observed_until": "2026-02-28"}))
    return bill(term)


def bill(answer):
    return answer["level"], answer["coefficient"]


def test_a_bill_that_limits_hold_is_what_decimals_give(api):
    offer = after_a_claim(api).quote(base_premium=450)
    assert (*bill(offer), offer["premium"]) == ("8", 0.9775, 439.88)  # 450 × 0.85 × 1.15 = 439.875


@pytest.mark.parametrize(
    ("figures", "billed"),
    [
        ({"level": "7"}, ("7", 0.9775)),  # a kinder level must not cost its whole 1.38
        ({"level": "4"}, ("4", 0.85)),
        ({"level": "0"}, ("0", 0.765)),
        ({"level": "0", "coefficient": 0.45}, ("0", 0.45)),
        ({"coefficient": 0.45}, ("8", 0.45)),
    ],
)
def test_an_override_of_the_level_alone_is_billed_within_the_limits(api, figures, billed):
    assert overridden(after_a_claim(api), **figures) == billed


@pytest.mark.parametrize(
    ("paid", "figures", "corrected", "following"),
    [
        (0.85, {"coefficient": 0.7}, ("4", 0.7), ("3", 0.72)),
        (0.5, {"coefficient": 0.7}, ("4", 0.7), ("3", 0.72)),  # the term's own 0.575 does not move
        (0.5, {"level": "7"}, ("4", 0.575), ("3", 0.66125)),
        (0.5, {"level": "2"}, ("2", 0.575), ("1", 0.52)),
        (1.0, {"level": "2"}, ("2", 0.9), ("1", 0.81)),  # its own bill becomes 0.90 too, but at level 4
    ],
)
def test_a_cleared_claim_leaves_the_level_though_an_override_is_kept(
    api, paid, figures, corrected, following
):
    desk = after_a_claim(api, paid=paid)
    overridden(desk, **figures)
    ok(api.delete(f"{desk.policy}/claims/C1"), 204)
    for changed in (True, False):
        (term,) = ok(desk.correct())["terms"]
        assert (bill(term), term["override"], term["changed"]) == (corrected, "kept", changed)
    assert (bill(desk.next()), desk.next()["refer"]) == (following, False)


def test_an_override_between_two_levels_is_not_forgotten_for_the_history(api):
    desk = after_a_claim(api, BY_HISTORY, paid=1.0)
    assert overridden(desk, coefficient=0.7) == ("3", 0.7)
    assert (bill(desk.next()), desk.next()["warnings"]) == (("2", 0.62), [])
