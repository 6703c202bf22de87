"""Release 1's three simulated portfolios, and the training options under which each is recorded."""

import datetime as dt

import numpy as np
import polars as pl

from tests.promises.recordings import folder_of

BOOKS = folder_of(1) / "books"
AS_OF = "2023-09-30"

_FACTORS = {"region": "categorical", "vehicle": "categorical", "age": "numeric"}
_NUMBERED = {"policy_id": "policy", "period": "year", "exposure": "exposure"}
_CLAIMS = {"policy_id": "policy", "type": "kind", "cost": "cost", "fault_share": "fault", "severe": "severe"}
DEFINITIONS = {
    "motor": {
        "columns": _NUMBERED | {"claims": "claims", "base_premium": "premium", "group": "group"},
        "factors": _FACTORS,
        "claim_columns": _CLAIMS | {"period": "year"},
    },
    "own": {"columns": _NUMBERED | {"claims": ["glass", "crash"], "prior_frequency": "tariff"}},
    "dated": {
        "columns": {"policy_id": "policy", "start": "start", "end": "end", "group": "group"},
        "factors": _FACTORS,
        "claim_columns": _CLAIMS | {"date": "date"},
    },
}

_SHRUNK = {"interaction": ["region", "vehicle"], "shrink": True}
_BANDS = {"factor": "age", "form": "bands", "cuts": [30, 55]}
# A case is a portfolio and the options of a training on it.
CASES = {
    "power": ("motor", {"bounds": [0.7, 1.6], "until": 2022, "rebalance": True}),
    "negative_binomial": (
        "motor",
        {"variance": "negative_binomial", "terms": [_BANDS], "base_levels": {"region": "city"}},
    ),
    "constant": ("motor", {"variance": "constant", "exclude": ["vehicle"]}),
    "kernel": ("motor", {"variance": "kernel", "terms": [{"factor": "age", "form": "fractional"}, _SHRUNK]}),
    "decay_costs": ("motor", {"decay": True, "costs": True}),
    "claim_types": ("motor", {"claim_types": True, "bounds": [0.6, 2.0]}),
    "groups": ("motor", {"groups": True}),
    "panel_negative_binomial": ("motor", {"estimator": "panel_negative_binomial"}),
    "panel_lognormal": ("motor", {"estimator": "panel_lognormal"}),
    "gee": ("motor", {"estimator": "gee"}),
    "auto": ("motor", {"auto": True}),
    "own_tariff": ("own", {}),
    "own_tariff_types": ("own", {"claim_types": True}),
    "dated_decay": ("dated", {"decay": True, "costs": True, "as_of": AS_OF}),
    "dated_groups": ("dated", {"groups": True, "as_of": AS_OF}),
}


def history_file(book):
    return BOOKS / ("dated.csv" if book == "dated" else "motor.csv")


def claims_file(book):
    """None for the portfolio that has no file of claims."""
    return None if book == "own" else BOOKS / f"{book}_claims.csv"


def library_arguments(case):
    """What `library.ask` is given."""
    book, options = CASES[case]
    return {
        "definition": DEFINITIONS[book],
        "options": options,
        "files": (history_file(book), claims_file(book)),
        "when": {"window": ("2023-10-01", "2024-03-31"), "as_of": AS_OF} if book == "dated" else {},
    }


def write_books():
    for book, policies, seed in ("motor", 1000, 1), ("dated", 600, 2):
        history, claims = _simulate(policies, np.random.default_rng(seed))
        if book == "motor":
            history, claims = history.drop("start", "end"), claims.drop("date")
        else:
            history, claims = (
                history.select("policy", "start", "end", "group", *_FACTORS),
                claims.drop("year"),
            )
        history.write_csv(history_file(book))
        claims.write_csv(claims_file(book))


def _simulate(policies, random):
    """The hidden risk has a group's part, a lasting part and one that decays, for each option to find."""
    regions, vehicles = {"town": 0, "city": 0.5, "rural": -0.5}, {"car": 0, "van": 0.4}
    of_group = random.gamma(5, 1 / 5, policies // 4 + 1)
    history, claims = [], []
    for number in range(policies):
        policy, age, region = f"P{number}", int(random.integers(18, 75)), str(random.choice(list(regions)))
        shape = 3 * np.exp(regions[region])
        lasting, passing = random.gamma(shape, 1 / shape) * of_group[number // 4], random.gamma(2, 0.5)
        of_glass, of_cost, day = random.beta(3, 3), random.normal(0, 0.5), int(random.integers(0, 365))
        vehicle = str(random.choice(list(vehicles)))
        for year in range(2020 + (number % 11 == 5), 2024 - (number % 13 == 6)):
            if random.random() < 0.15:
                vehicle = str(random.choice(list(vehicles)))
            if random.random() < 0.4:
                passing = random.gamma(2, 0.5)
            exposure = 1.0 if random.random() < 0.85 else 0.5
            frequency = np.exp(-0.5 - 0.012 * age + regions[region] + vehicles[vehicle])
            start = dt.date(year, 1, 1) + dt.timedelta(day)
            kinds = random.random(random.poisson(exposure * frequency * lasting * passing)) < of_glass
            history.append(
                {"policy": policy, "year": year, "exposure": exposure, "claims": len(kinds)}
                | {"start": start, "end": start + dt.timedelta(int(365 * exposure) - 1)}
                | {"glass": int(kinds.sum()), "crash": int((~kinds).sum())}
                | {"region": region, "vehicle": vehicle, "age": age + year - 2020}
                | {"group": f"G{number // 4}" if number % 17 != 8 else None}
                | {"premium": 300 + number % 7 * 12.5, "tariff": round(0.9 * frequency, 4)}
            )
            for glass in kinds:
                cost = round(np.exp(7 + of_cost + random.normal(0, 0.8))) * (random.random() > 0.05)
                claims.append(
                    {"policy": policy, "year": year, "kind": "glass" if glass else "crash", "cost": int(cost)}
                    | {"date": start + dt.timedelta(int(random.integers(0, int(365 * exposure))))}
                    | {"fault": float(random.choice([1, 1, 1, 0.5, 0])), "severe": int(cost > 2500)}
                )
    return pl.DataFrame(history), pl.DataFrame(claims)
