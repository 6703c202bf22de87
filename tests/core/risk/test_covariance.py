"""Every combination of claim types, groups, decay and the link, against one dense system for the group."""

from itertools import product

import numpy as np
import pytest

from core.history.periods import Period
from tests.core.rating.books import DECAY, GROUPS, POWER, group_quote, own_model, quote

SHARES, TYPES = np.array([0.6, 0.3, 0.1]), np.array([[0.5, 0.3, -0.1], [0.3, 1.2, 0.2], [-0.1, 0.2, 0.9]])
NAMES = ["glass", "theft", "fire"]
OPTIONS = {
    "claim_types": {
        "types": [{"name": name, "share": share} for name, share in zip(NAMES, SHARES.tolist(), strict=True)],
        "covariance": TYPES.tolist(),
    },
    "groups": GROUPS,
    "decay": DECAY,
    "link_scale": 0.7,
    "dispersion": 1.8,
}
COMBINATIONS = [
    [name for name, used in zip(OPTIONS, chosen, strict=True) if used]
    for chosen in product([False, True], repeat=len(OPTIONS))
    if chosen[0] or chosen[1]
]


def member(random, years):
    by_type = [dict(zip(NAMES, random.poisson([0.4, 0.3, 0.1]).tolist(), strict=True)) for _ in years]
    return [
        Period(
            year,
            random.uniform(0.3, 1),
            sum(counts.values()),
            {},
            None,
            random.uniform(0.1, 1),
            None,
            "F",
            counts,
        )
        for year, counts in zip(years, by_type, strict=True)
    ]


def dense(model, members, frequency):
    """The first member's coefficient, credibility and squared error in 2021, and its types' coefficients."""
    shares, between = (SHARES, TYPES) if model.claim_types else ([1.0], [[GROUPS["member_variance"]]])
    share = GROUPS["group_variance"] / GROUPS["member_variance"] if model.groups else 0
    rows = [(m, row) for m, rows in enumerate(members if model.groups else members[:1]) for row in rows]
    cells = [(m, row.period, row.prior_frequency, j) for m, row in rows for j in range(len(shares))]
    quoted = [(0, 2021, frequency, j) for j in range(len(shares))]

    def covariance(one, other):
        g = [
            x[2] ** POWER["e"] / POWER["a"] / model.link_scale if model.link_scale else 1
            for x in (one, other)
        ]
        rho = 0.3 + 0.7 * 0.8 ** abs(one[1] - other[1]) if model.decay else 1
        own = (one[0] == other[0]) * min(g) * rho
        return between[one[3]][other[3]] * (share * (g[0] * g[1]) ** 0.5 + (1 - share) * own)

    size, whole = len(cells), np.array([[covariance(x, y) for y in cells + quoted] for x in cells + quoted])
    mu = np.array([row.exposure * row.prior_frequency * part for _, row in rows for part in shares])
    n = np.ravel([list(row.claims_by_type.values()) if model.claim_types else row.claims for _, row in rows])
    z = np.linalg.solve(whole[:size, :size] + np.diag(model.dispersion / mu), whole[:size, size:])
    by_type, errors = 1 + (n / mu - 1) @ z, whole[size:, size:] - whole[size:, :size] @ z
    return by_type @ shares, z.sum(axis=0) @ shares, shares @ errors @ shares, by_type


@pytest.mark.parametrize("used", COMBINATIONS, ids="+".join)
@pytest.mark.parametrize("own_years", [(), (2015, 2018, 2019, 2020)], ids=["newcomer", "with history"])
def test_a_quote_is_the_dense_solution(used, own_years):
    model, random = own_model(**POWER, **{name: OPTIONS[name] for name in used}), np.random.default_rng(3)
    members = [member(random, years) for years in (own_years, (2016, 2020), (2019,), (2017, 2018, 2019))]
    found = quote(model, members[0], others=members[1:], period=2021, prior_frequency=0.4, group="F")
    *totals, by_type = dense(model, members, 0.4)
    assert [found["coefficient"], found["credibility"], found["standard_error"] ** 2] == pytest.approx(
        totals, abs=1e-11
    )
    for own, expected in zip(found.get("claim_types", {}).values(), by_type, strict=False):
        assert own["coefficient"] == pytest.approx(expected, abs=1e-11)
        assert 1 + sum(own["contributions"].values()) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("used", [used for used in COMBINATIONS if "groups" in used], ids="+".join)
def test_a_group_is_quoted_as_a_new_member_at_the_mean_of_the_link(used):
    model, random = own_model(**POWER, **{name: OPTIONS[name] for name in used}), np.random.default_rng(4)
    members = {name: member(random, (2018, 2020)) for name in "ABC"}
    found = group_quote(model, members, period=2021)
    usual = (OPTIONS["link_scale"] * POWER["a"]) ** (1 / POWER["e"])
    coefficient, credibility, *_ = dense(model, [[], *members.values()], usual)
    assert (found.coefficient, found.credibility) == pytest.approx((coefficient, credibility))
    assert 1 + sum(each.contribution for each in found.members) == pytest.approx(coefficient)


def test_a_coefficient_below_the_floor_is_held_there_with_a_warning():
    model = own_model(**POWER, groups={"member_variance": 3, "group_variance": 3}, link_scale=1.0)
    history = [Period(2020, 100.0, 0, prior_frequency=1.0)]
    found = quote(model, history, prior_frequency=0.01)
    assert found["coefficient"] == pytest.approx(0.01)
    assert "coefficient_floored" in [each["code"] for each in found["warnings"]]
