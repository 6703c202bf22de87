"""Random portfolios, and random models for them."""

from dataclasses import dataclass
from functools import cached_property

from core.history.definition import Definition

TYPES = "collision", "glass"
OF_CLAIMS = "claim_id", "date", "type", "cost", "fault_share", "severe", "reported", "accident_id", "waived"


@dataclass(frozen=True)
class Portfolio:
    """What a portfolio's tables hold."""

    dated: bool = True
    exposure: str = "left out"  # or "time", or "volume"
    counts: str = "column"  # or "listed", if they come from the claims, or a column for each of the "types"
    amounts: bool = False
    own_tariff: bool = False

    @cached_property
    def definition(self):
        roles = ["policy_id", "base_premium", "group", "cancelled", "external"]
        roles += ["billed_coefficient", "billed_level"]
        roles += ["start", "end", "term_end"] if self.dated else ["period"]
        roles += ["exposure"] * (self.exposure != "left out") + ["amount"] * self.amounts
        roles += ["prior_frequency"] * self.own_tariff
        counts = {"column": "claims", "listed": None, "types": TYPES}[self.counts]
        return Definition(
            columns={role: role for role in roles} | {"claims": counts},
            claim_columns={role: role for role in ("policy_id", *OF_CLAIMS)},
            factors={"car": "categorical", "born": "age"},
            exposure_kind="volume" if self.exposure == "volume" else "time",
        )


def portfolio(dice, **fixed):
    drawn = {
        "dated": not dice.one_in(4),
        "exposure": dice.pick("left out", "left out", "time", "volume"),
        "counts": dice.pick("column", "column", "listed", "types"),
        "amounts": dice.one_in(3),
        "own_tariff": dice.one_in(5),
    }
    return Portfolio(**drawn | fixed)


LINKS = {
    "constant": {"sigma2": 1.1},
    "power": {"a": 4.0, "e": -0.7},
    "negative_binomial": {"a": 1.5},
    "kernel": {"kernel": {"prior_frequency": [0.1, 0.4], "variance": [2.0, 0.3]}},
}
# The link that each estimator needs, if any, and what it can be combined with.
ESTIMATORS = {
    "pooled": (None, {"decay", "groups", "claim_types", "costs"}),
    "panel_negative_binomial": ("negative_binomial", {"costs"}),
    "panel_lognormal": ("negative_binomial", {"costs"}),
    "gee": ("negative_binomial", {"costs"}),
    "buhlmann_straub": ("constant", {"groups", "costs"}),
    "predictive": ("power", {"decay", "costs"}),
}
FLAT_TARIFF = {"beta": {"intercept": -1.8}, "base_levels": {}, "terms": []}  # it can rate any car
_ROW = [0.5, 0.6, 0.7, 0.85, 1.0, 1.2, 1.45, 1.75, 2.1]
_TABLE = [
    {"level": "A", "coefficient": 0.6, "moves": ["A", "C", "D"]},
    {"level": "B", "coefficient": 0.8, "moves": ["A", "C", "D"]},
    {"level": "C", "coefficient": 1.0, "moves": ["B", "D"]},
    {"level": "D", "coefficient": 1.5, "moves": ["C", "D"]},
]


def scale(dice):
    kind = dice.pick("french", "steps", "table")
    common = {"kind": kind} | dice.maybe(4, minimum_exposure=dice.pick(0.0, 1.0))
    if kind == "french":
        options = {"cut": dice.pick("yearly", "each_claim", "never"), "professional": dice.one_in(4)}
        options |= dice.maybe(4, quick_descent=False) | dice.maybe(4, forgiveness=False)
        return common | options | dice.maybe(3, bounds=[0.9, 2])  # a floor that a short life can reach
    common |= dice.maybe(3, count_shared_fault=False)
    if kind == "table":
        return common | {"start": "C", "levels": _TABLE}
    return common | {
        "coefficients": _ROW,
        "start": 4,
        "claim_free": -1,
        "first_claim": 1,
        "further_claims": 2,
    }


def levels_of(document):
    """Some levels of a model's scale, each with its coefficient. Empty if it has no scale."""
    kind = document["rules"].get("scale", {}).get("kind")
    return {
        None: {},
        "french": {"1.00": 1.0, "0.95": 0.95, "0.90": 0.9, "1.25": 1.25},
        "steps": {str(level): coefficient for level, coefficient in enumerate(_ROW)},
        "table": {row["level"]: row["coefficient"] for row in _TABLE},
    }[kind]


def tariff(intercept, sport, born):
    return {
        "beta": {"intercept": intercept, "car=sport": sport, "car=van": 0.3, "born": born},
        "base_levels": {"car": "family"},
        "terms": [
            {"kind": "categorical", "factor": "car", "levels": ["family", "sport", "van"]},
            {"kind": "linear", "factor": "born"},
        ],
    }


def _risk(dice, book, grouped):
    estimator = dice.pick("pooled", "pooled", "pooled", *ESTIMATORS)
    if grouped:
        estimator = dice.pick("pooled", "pooled", "buhlmann_straub")
    link, allowed = ESTIMATORS[estimator]
    link = link or dice.pick(*LINKS)
    found = {"estimator": estimator, "variance": link, **LINKS[link]}
    if not book.own_tariff:
        found |= tariff(dice.pick(-2.0, -1.2), 0.6, dice.pick(0.0, -0.01))
        found |= dice.maybe(5, **FLAT_TARIFF)
    found |= dice.maybe(3, prior_frequency_range=[0.1, 0.3]) | dice.maybe(4, calibration=1.1)
    found |= dice.maybe(4, trend={"delta": 0.08, "origin": 2020.5}) | dice.maybe(6, dispersion=1.6)
    found |= dice.maybe(5, late_claims={"days": [30, 400], "reported": [0.6, 1]} if book.dated else None)
    if not book.dated:
        found |= dice.maybe(3, development=[0.6, 0.9], latest_period=2023)
    if estimator != "panel_lognormal" and dice.one_in(2 if book.amounts else 8):
        found |= {"target": "amount", "dispersion": 900.0, "calibration": 1000.0}
        found |= dice.maybe(2, cap=2000.0, excess_load=1.2)
        allowed = allowed - {"claim_types", "costs"}
    glass = {"share": 0.4} if book.own_tariff or dice.one_in(2) else {"tariff": tariff(-2.5, 0.1, 0.01)}
    types, between = [{"name": "collision", "share": 0.6}, {"name": "glass"} | glass], dice.pick(0.4, -0.6)
    amounts = {"tariff": tariff(7.0, 0.4, 0.01), "scale": 1.5, "policy_variance": 0.3, "claim_variance": 1.0}
    more = dice.maybe(3, decay={"permanent": dice.pick(0.3, 0.0), "persistence": 0.7})
    more |= dice.maybe(3, claim_types={"types": types, "covariance": [[1.0, between], [between, 1.5]]})
    more |= dice.maybe(5, costs={"amounts": amounts, "severe": {"share": 0.2, "precision": 4.0}})
    more |= {"groups": {"member_variance": 0.9, "group_variance": 0.4}} if grouped else {}
    found |= {name: value for name, value in more.items() if name in allowed}
    return found | (dice.maybe(3, link_scale=1.2) if found.keys() & {"groups", "claim_types"} else {})


def _rules(dice, book, bill):
    rules = dice.maybe(3, lookback_years=dice.pick(3, 1, 2))
    rules |= dice.maybe(3, cutoff_months=dice.pick(2, 1, 12) * book.dated)
    rules |= dice.maybe(3, expires_after_months=dice.pick(12, 0, 3, 24))
    rules |= dice.maybe(3, forgive_after_years=dice.pick(1, 2, 3))
    counted = dice.maybe(3, minimum_fault=dice.pick(0.25, 1.0)) | dice.maybe(2, per_accident=True)
    counted |= dice.maybe(4, exclude_types=["glass"]) | dice.maybe(4, minimum_cost=500.0)
    found = {"counted": counted} if counted else {}
    if bill == "limits" or (bill == "scale" and dice.one_in(3)):
        rules["change_limits"] = dice.pick([-0.1, 0.25], [-0.03, None], [None, 0.1])
    if bill == "scale":
        return found | {"rules": rules | {"scale": scale(dice.part())} | dice.maybe(3, entry="history")}
    return found | {"rules": rules | dice.maybe(4, balance=1.04)} | dice.maybe(3, bounds=[0.8, 2.0])


def model_document(dice, book, grouped=False, bills=("free", "limits", "scale")):
    """A model as a user would load it. `bills` are what may move its bill."""
    return _risk(dice.part(), book, grouped) | _rules(dice.part(), book, dice.pick(*bills))
