"""Models with given parameters, and small untidy books to rate with them."""

import datetime as dt
import math
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from core.history.definition import Definition
from core.history.due import InPeriod, NextInWindow
from core.history.periods import (
    CLAIM_SCHEMA,
    Claim,
    History,
    Period,
    PolicyHistory,
    factor_column,
    period_schema,
)
from core.history.viewpoint import viewpoint
from core.model import load_model
from core.rating.explaining import explain, period_of
from core.rating.fellows import Members
from core.rating.groups import quote_group
from core.rating.pricing import price
from core.rating.quoting import RiskChange, rate_policy
from core.rating.renewal import renew
from core.rating.schedule import Schedule

every_calendar = pytest.mark.parametrize("dated", [False, True], ids=["numbered", "dated"])

OWN_TARIFF = Definition(
    columns={"policy_id": "id", "period": "year", "claims": "n", "prior_frequency": "f", "group": "g"}
)
POWER = {"variance": "power", "a": 8.05, "e": -0.839}
DECAY = {"permanent": 0.3, "persistence": 0.8}
TREND = {"delta": 0.11, "origin": 2020.5}
LATE = {"days": [30, 90, 365], "reported": [0.6, 0.9, 1]}
GROUPS = {"member_variance": 0.9, "group_variance": 0.3}


def own_model(**parameters):
    return load_model(parameters, OWN_TARIFF)


def quote(
    model,
    periods,
    *,
    period=None,
    as_of=None,
    observed_until=None,
    unmatched=(),
    others=(),
    stored=True,
    priced=False,
    exposure=1.0,
    base_premium=None,
    **risk,
):
    """One policy's quote as a dictionary, under a model or a `Schedule`.

    `others` are the histories of its group's other members, and `risk` holds the fields of a `RiskChange`.
    """
    schedule = model if isinstance(model, Schedule) else Schedule.of(model)
    view = viewpoint(next(iter(schedule.models.values())).definition, period, as_of, observed_until)
    rating = rate_policy(
        PolicyHistory(list(periods), tuple(unmatched)),
        replace(schedule, rated_the_past=stored),
        view,
        fellows=Members(lambda _: {f"member {n}": rows for n, rows in enumerate(others)}, schedule.calendar),
        change=RiskChange(**risk) if risk else None,
    )
    period = period_of(rating, view)
    return (price(rating, period, exposure, base_premium) if priced else explain(rating, period)).model_dump()


def group_quote(model, members, **asked):
    """The quote of the group "F", whose `members` are lists of periods by id."""
    return quote_group(model, 0, "F", lambda _: members, viewpoint(model.definition, **asked))


def renewal(model, history, period=None, **seen):
    """The table of a numbered `period`, or of each dated policy's next renewal."""
    due = NextInWindow() if model.definition.dated else InPeriod(period)
    return renew(model, history, due, viewpoint(model.definition, **seen))


def flat(answer):
    """A quote under the names of a renewal's columns."""
    found = dict(answer)
    for name, own in answer.get("claim_types", {}).items():
        found |= {f"{field}:{name}": value for field, value in own.items()}
    if "group" in answer:
        group = answer["group"] or {}
        found |= {"group": group.get("id"), "group_coefficient": group.get("coefficient")}
    said = " | ".join(f"{each['code']}: {each['message']}" for each in answer["warnings"])
    past = sum(each["expected_claims"] for each in answer["history"])
    return found | {"warnings": said or None, "error": None, "past_expected": past}


def year(period, claims=0, frequency=0.07, exposure=1.0, **more):
    return Period(period, exposure, claims, prior_frequency=frequency, **more)


def _tariff(level, van, age):
    return {
        "beta": {"intercept": math.log(level), "use=van": van, "age": age},
        "base_levels": {"use": "car"},
        "terms": [
            {"kind": "categorical", "factor": "use", "levels": ["car", "van"]},
            {"kind": "linear", "factor": "age"},
        ],
    }


_TARIFF = _tariff(0.4, 0.9, -0.02)
_TARIFF["terms"].append({"kind": "shrunk", "factors": ["town"], "levels": [["A"]], "relativities": [1.2]})
MODES = {
    "power": POWER,
    "constant": {"variance": "constant", "sigma2": 0.9, "bounds": [0.8, 2], "calibration": 1.1},
    "negative_binomial": {"variance": "negative_binomial", "a": 2.0},
    "no_hidden_risk": {"variance": "power", "sigma2": 0},
    "kernel": {"variance": "kernel", "kernel": {"prior_frequency": [0.15, 0.4], "variance": [2, 0]}},
    "lognormal": {"variance": "negative_binomial", "a": 1.5, "estimator": "panel_lognormal"},
    "decay": POWER | {"a": 1.0, "e": -2, "decay": DECAY},
    "groups": POWER | {"groups": GROUPS, "bounds": [0.7, 3]},
    "claim_types": POWER
    | {
        "bounds": [0.005, 4],
        "claim_types": {
            "types": [{"name": "Glass", "tariff": _tariff(0.2, 0.3, 0.0)}, {"name": "Theft", "share": 0.4}],
            "covariance": [[1.0, -1.1], [-1.1, 1.5]],
        },
    },
    "rules": POWER | {"rules": {"lookback_years": 2, "balance": 1.05, "change_limits": [-0.1, 0.25]}},
    "forgetting": POWER | {"rules": {"expires_after_months": 2, "forgive_after_years": 1}},
    "scale": POWER | {"rules": {"scale": "french"}, "counted": {"minimum_cost": 300}},
    "timing": POWER | {"decay": DECAY},
    "timing_rules": POWER | {"rules": {"lookback_years": 1, "change_limits": [-0.1, 0.25]}},
    "timing_groups": POWER | {"groups": GROUPS},
    "dispersion": POWER | {"dispersion": 2.5, "decay": DECAY},
    "amounts": POWER | {"target": "amount", "dispersion": 40.0, "cap": 5000, "excess_load": 1.2},
    "amounts_in_groups": POWER | {"target": "amount", "dispersion": 40.0, "groups": GROUPS},
    "groups_with_decay": POWER | {"groups": GROUPS, "decay": DECAY, "dispersion": 0.8},
    "claim_types_and_all": POWER
    | {
        "claim_types": {
            "types": [{"name": "Glass", "tariff": _tariff(0.2, 0.3, 0.0)}, {"name": "Theft", "share": 0.4}],
            "covariance": [[1.0, -0.9], [-0.9, 1.5]],
        },
        "groups": GROUPS,
        "decay": DECAY,
        "link_scale": 0.4,
        "dispersion": 1.3,
    },
    "costs": POWER
    | {
        "costs": {
            "amounts": {
                "tariff": _tariff(900, 0.4, 0.01),
                "scale": 1.5,
                "policy_variance": 0.3,
                "claim_variance": 1.0,
            },
            "severe": {"share": 0.2, "precision": 4},
        }
    },
}


MODES["timing_claim_types"] = MODES["claim_types_and_all"]


def definition_of(dated):
    time = {"start": "from", "end": "to"} if dated else {"period": "year"}
    return Definition(
        columns={"policy_id": "id", "claims": "n", "base_premium": "p", "group": "g", **time},
        factors={"use": "categorical", "age": "numeric", "town": "categorical"},
    )


def model_of(mode, dated=False):
    timing = {"trend": TREND, "late_claims": LATE if dated else None} if mode.startswith("timing") else {}
    return load_model(_TARIFF | MODES[mode] | timing, definition_of(dated))


def random_policies(seed, dated):
    """With gaps, periods of no exposure, moves between groups, and levels that the model has not seen."""
    random = np.random.default_rng(seed)

    def pick(*values):
        return values[random.integers(len(values))]

    policies = {}
    for number in range(random.integers(1, 12)):
        periods, factors, group = [], None, None
        start = (
            dt.date(2019, 1, 1) + dt.timedelta(int(random.integers(900))) if dated else pick(2018, 2020, 2022)
        )
        for _ in range(random.integers(1, 6)):
            if factors is None or random.random() < 0.3:
                use = "bus" if random.random() < 0.05 else pick("car", "van", "VAN")
                factors = {"use": use, "age": pick(20.0, 45.0, 70.0), "town": pick("A", "A", "A", "B", "C")}
                group = pick("F", "F", "G", None)
            end = start + dt.timedelta(pick(0, 100, 364, 364)) if dated else None
            exposure = pick(0.0, 0.4, 1.0, 1.0, 1.0)
            count = pick(0, 0, 1, 3) if exposure else 0
            claims = tuple(
                Claim(
                    date=pick(None, start, end) if dated else None,
                    type=pick("Glass", "glass", "Theft", "Hail", None),
                    cost=pick(None, 0.0, 250.0, 9000.0),
                    severe=pick(None, True, False),
                )
                for _ in range(pick(count, count, 1) if exposure else 0)
            )
            premium = pick(420.0, 199.99, None)
            periods.append(Period(start, exposure, count, factors, end, None, premium, group, None, claims))
            periods[-1].amount = [None, None, 300.0, 12000.0][len(periods) % 4] if exposure else None
            start = end + dt.timedelta(pick(1, 1, 90)) if dated else start + pick(1, 1, 1, 2)
        policies[f"P{number}"] = periods
    return policies


def history_of(policies, definition, shuffle=None):
    schema = period_schema(definition) | {"amount": pl.Float64}
    periods, claims = [], []
    for policy_id, rows in policies.items():
        for row in rows:
            factors = {factor_column(name): value for name, value in row.factors.items()}
            periods.append(
                {name: getattr(row, name, None) for name in schema} | factors | {"policy_id": policy_id}
            )
            for claim in row.claim_details:
                fields = {name: getattr(claim, name, policy_id) for name in CLAIM_SCHEMA}
                claims.append(fields | {"period": row.period})
    table = pl.DataFrame(periods, schema)
    return History(
        table if shuffle is None else table.sample(fraction=1, shuffle=True, seed=shuffle),
        pl.DataFrame(claims, CLAIM_SCHEMA | {"period": schema["period"]}),
    )
