"""Release 2's simulated portfolios, and the training options under which each is recorded.

Their policies are regular: whole years, with nothing billed. The irregular ones are in `lives.py`.
"""

import datetime as dt

import numpy as np
import polars as pl

from tests.promises.recordings import folder_of

BOOKS = folder_of(2) / "books"
AS_OF = "2024-12-31"
WINDOW = ("2025-01-01", "2025-12-31")

_FACTORS = {"region": "categorical", "vehicle": "categorical"}
_COMMON = {"policy_id": "policy", "base_premium": "premium", "group": "group"}
_COMMON |= {name: name for name in ("cancelled", "external", "billed_coefficient", "billed_level")}
_CLAIMS = {"policy_id": "policy", "claim_id": "claim", "type": "kind", "fault_share": "fault"}
_CLAIMS |= {name: name for name in ("cost", "accident_id", "waived")}
DEFINITIONS = {
    "cars": {
        "columns": _COMMON | {"start": "start", "end": "end", "term_end": "term_end", "claims": "claims"},
        "factors": _FACTORS | {"born": "age"},
        "claim_columns": _CLAIMS | {"date": "date", "reported": "reported"},
    },
    "years": {
        "columns": _COMMON | {"period": "year", "exposure": "exposure", "claims": "claims"},
        "factors": _FACTORS,
        "claim_columns": _CLAIMS | {"period": "year"},
    },
    "payroll": {
        "columns": _COMMON | {"period": "year", "exposure": "payroll", "amount": "loss"},
        "factors": _FACTORS,
        "exposure_kind": "volume",
    },
}

STEPS = {"kind": "steps", "coefficients": [0.6, 0.8, 1, 1.3, 1.7], "start": 2}
STEPS |= {"claim_free": -1, "first_claim": 2, "further_claims": 1}
_MOVES = {"1": (0.7, ["1", "2", "3"]), "2": (1.0, ["1", "3"]), "3": (1.6, ["2", "3"])}
TABLE = {"kind": "table", "start": "2", "count_shared_fault": False}
TABLE["levels"] = [{"level": name, "coefficient": c, "moves": moves} for name, (c, moves) in _MOVES.items()]
LIMITS = {"change_limits": [-0.1, 0.25]}
_AT_FAULT = {"minimum_fault": 0.01, "exclude_types": ["glass"]}
_PER_ACCIDENT = {"minimum_fault": 0.01, "minimum_cost": 300, "per_accident": True}

_DATED = {
    "limits": {
        "counted": _AT_FAULT,
        "rules": LIMITS | {"lookback_years": 3, "cutoff_months": 2},
        "bounds": [0.6, 2],
    },
    "french": {"counted": _PER_ACCIDENT, "rules": {"scale": "french", "cutoff_months": 2}},
    "table": {"rules": {"scale": TABLE}},
    "trend_late": {"trend": True, "late_claims": True},
    "predictive": {
        "estimator": "predictive",
        "decay": True,
        "rules": {"balance": True},
        "bounds": [0.7, 1.5],
    },
    "fleets": {"groups": True, "rules": LIMITS},
    "losses": {"losses": True},
    "capped_costs": {"target": "amount", "cap": 5000},
}
# A case is a portfolio and the options of a training on it.
CASES = {name: ("cars", options | {"as_of": AS_OF}) for name, options in _DATED.items()} | {
    "years_limits": ("years", {"trend": True, "rules": LIMITS | {"lookback_years": 3, "balance": True}}),
    "years_steps": ("years", {"counted": _PER_ACCIDENT, "rules": {"scale": STEPS}}),
    "years_types": ("years", {"claim_types": True, "rules": LIMITS}),
    "years_dispersion": ("years", {"estimator": "buhlmann_straub"}),
    "amounts": ("payroll", {"cap": 20000, "rules": LIMITS}),
    "amounts_groups": ("payroll", {"groups": True}),
}


def history_file(book):
    return BOOKS / f"{book}.csv"


def claims_file(book):
    """None for a portfolio that has no file of claims."""
    return None if book.startswith("payroll") else BOOKS / f"{book}_claims.csv"


def library_arguments(case):
    """What `library.ask` is given. The files of the lives are what release 2 exported."""
    book, options = CASES[case]
    return {
        "definition": DEFINITIONS[book],
        "options": options,
        "files": (history_file(book), claims_file(book)),
        "when": {"window": WINDOW, "as_of": AS_OF} if book == "cars" else {},
        "lives": (history_file(f"{book}_lives"), claims_file(f"{book}_lives")),
    }


def write_books():
    history, claims = _simulate(400, np.random.default_rng(20))
    for book, definition in DEFINITIONS.items():
        columns = [*definition["columns"].values(), *definition["factors"]]
        table = history.with_columns(
            **{name: pl.lit(None) for name in columns if name not in history.columns}
        )
        table.select(columns).write_csv(history_file(book))
        if file := claims_file(book):
            claims.select(*definition["claim_columns"].values()).write_csv(file)


def _simulate(policies, random):
    """Claims rise by the year and are reported late, and some accidents give two of them."""
    regions, vehicles = {"town": 0, "city": 0.4, "rural": -0.4}, {"car": 0, "van": 0.3}
    of_group = random.gamma(5, 1 / 5, policies // 4 + 1)
    history, claims = [], []
    for number in range(policies):
        policy, region, vehicle = f"P{number}", random.choice(list(regions)), random.choice(list(vehicles))
        born = dt.date(2000, 6, 15) - dt.timedelta(int(random.integers(0, 18000)))
        anniversary = dt.date(2021, 1, 1) + dt.timedelta(int(random.integers(0, 365)))
        lasting, passing = random.gamma(2.5, 0.4) * of_group[number // 4], random.gamma(2, 0.5)
        for year in range(2020 + number % 3, 2025):
            passing = random.gamma(2, 0.5) if random.random() < 0.4 else passing
            start, end = anniversary.replace(year=year), anniversary.replace(year=year + 1) - dt.timedelta(1)
            effects = 0.01 * (born.year - 1975) + 0.05 * (year - 2022) + regions[region] + vehicles[vehicle]
            accidents = random.poisson(0.45 * np.exp(effects) * lasting * passing)
            own = [each for at in range(accidents) for each in _accident(f"{year}-{at}", start, random)]
            own = [each for each in own if str(each["reported"]) <= AS_OF]
            claims += [
                each | {"policy": policy, "year": year, "claim": f"C{len(claims) + at}"}
                for at, each in enumerate(own)
            ]
            payroll = 1 + number % 9
            history.append(
                {"policy": policy, "year": year, "start": start, "end": end, "term_end": end}
                | {"exposure": 1.0, "claims": len(own), "premium": 300 + number % 7 * 12.5}
                | {"payroll": payroll, "loss": payroll * sum(each["cost"] for each in own)}
                | {"region": str(region), "vehicle": str(vehicle), "born": born}
                | {"group": f"G{number // 4}" if number % 17 != 8 else None}
            )
    return pl.DataFrame(history), pl.DataFrame(claims)


def _accident(name, start, random):
    day = start + dt.timedelta(int(random.integers(0, 365)))
    shared = {"accident_id": name, "date": day, "reported": day + dt.timedelta(int(random.lognormal(2.5, 1)))}
    shared |= {"fault": float(random.choice([1, 1, 1, 0.5, 0])), "waived": bool(random.random() < 0.03)}
    kinds = [["crash"], ["glass"], ["crash", "glass"]][random.choice(3, p=[0.55, 0.3, 0.15])]
    means = {"crash": 7.2, "glass": 6}
    return [shared | {"kind": kind, "cost": round(random.lognormal(means[kind], 0.8))} for kind in kinds]
