"""Simulated accidents with known factors, margins and copula, drawn plainly with SciPy's own laws."""

import numpy as np
import polars as pl
from scipy import stats

TYPES = ["body", "car"]
LAWS = {"body": (1.5, 2.0, 3000.0), "car": (2.5, 1.2, 800.0)}  # c, k, scale
VAN_SCALE = {"body": 1.0, "car": 1.6}
COMBINATIONS = [("car",), ("body", "car"), ("body",), ()]
SHARES = {"car": [0.5, 0.25, 0.15, 0.1], "van": [0.35, 0.475, 0.105, 0.07]}
CORRELATION, FREEDOM = 0.5, 5
FREQUENCY = {"car": 0.5, "van": 0.8}

ONE_TYPE = {
    "combinations": [{"types": ["a"], "share": 1}],
    "costs": {"a": {"c": 2, "k": 1.5, "scale": 1000}},
    "correlation": [[1]],
    "degrees_of_freedom": None,
}

ROLES = {
    "columns": {"policy_id": "id", "period": "year"},
    "factors": {"use": "categorical"},
    "claim_columns": {
        "policy_id": "id",
        "period": "year",
        "type": "type",
        "cost": "cost",
        "accident_id": "event",
    },
}


def costs(random, use, count):
    """A row for each accident and a column for each type, with 0 for a type that it does not have."""
    copula = stats.multivariate_t(shape=[[1, CORRELATION], [CORRELATION, 1]], df=FREEDOM)
    chances = stats.t.cdf(copula.rvs(count, random_state=random), FREEDOM)
    present = np.array([[name in each for name in TYPES] for each in COMBINATIONS])
    found = present[random.choice(len(COMBINATIONS), count, p=SHARES[use])].astype(float)
    for place, name in enumerate(TYPES):
        c, k, scale = LAWS[name]
        scale *= VAN_SCALE[name] if use == "van" else 1
        found[:, place] *= stats.burr12.ppf(chances[:, place], c, k, scale=scale)
    return found


def book(policies, seed=1, years=2):
    """The periods and the claims of a portfolio whose hidden risk has variance 0.5."""
    random = np.random.default_rng(seed)
    periods, claims = [], []
    for use, size in (("car", policies * 3 // 5), ("van", policies * 2 // 5)):
        ids, risk = np.repeat([f"{use}{n}" for n in range(size)], years), random.gamma(2, 0.5, size)
        own = pl.DataFrame({"id": ids, "year": np.tile(2020 + np.arange(years), size), "use": use})
        rows = np.repeat(np.arange(len(own)), random.poisson(FREQUENCY[use] * np.repeat(risk, years)))
        drawn = pl.DataFrame(costs(random, use, len(rows)), TYPES)
        wide = own[rows].hstack(drawn).with_row_index("event")
        long = wide.unpivot(TYPES, index=["id", "year", "event"], variable_name="type", value_name="cost")
        periods.append(own)
        claims.append(long.filter((pl.col("cost") > 0) | (pl.col("type") == "car")))
    return pl.concat(periods), pl.concat(claims)
