"""Policies that are written live, each with one thing that is special about it, which is its name.

Each answer about one is named for it, as in "outlook of half_years". So a correction can name the lives that
its fault touches, and the others stay held.
"""

from tests.service.harness import ok

_FACTORS = {"region": "city", "vehicle": "car"}


def _term(first, last, claims=0, **more):
    factors = _FACTORS | {"born": "1990-08-20"}
    return {"period": first, "end": last, "claims": claims, "factors": factors, "base_premium": 500} | more


def _terms(claims=(0, 1, 0, 0), last=None, **each):
    """Yearly terms from 1 April, the last of which is running. `last` has more fields for that one."""
    years = enumerate(claims, 2025 - len(claims))
    terms = [_term(f"{year}-04-01", f"{year + 1}-03-31", count, **each) for year, count in years]
    return [*terms[:-1], terms[-1] | (last or {})]


def _years(claims=(0, 1, 0, 0), last=None, **each):
    common = {"exposure": 1, "factors": _FACTORS, "base_premium": 500} | each
    years = [{"period": year, "claims": n} | common for year, n in enumerate(claims, 2025 - len(claims))]
    return [*years[:-1], years[-1] | (last or {})]


def _losses(amounts=(0, 9000, 0, 31000), **more):
    return [
        {name: value for name, value in year.items() if name != "claims"} | {"amount": year["claims"]}
        for year in _years(amounts, exposure=4, **more)
    ]


def _claim(when, reported=None, **more):
    timing = {"date": when, "reported": reported or when} if isinstance(when, str) else {"period": when}
    return timing | {"type": "crash", "cost": 1800, "fault_share": 1} | more


def _life(periods, *claims, then=()):
    """`then` has the later calls, each as a method, a path under the policy's, and a body."""
    return periods, claims, then


_CRASH = _claim("2022-06-10")
_HALVES = [("2023-04-01", "2023-09-30", 1), ("2023-10-01", "2024-03-31"), ("2024-04-01", "2024-09-30")]
_CHANGE = {"from": "2023-10-01", "factors": {"vehicle": "van"}, "base_premium": 650}
LIVES = {
    "cars": {
        "regular": _life(_terms(), _CRASH),
        "first_term": _life(_terms([0])),
        "bare_count": _life(_terms()),
        "mixed_claims": _life(
            _terms((1, 1, 1, 1)),
            _claim("2021-05-01", fault_share=0),
            _claim("2022-05-01", waived=True),
            _claim("2024-03-01", fault_share=0.5),
            _claim("2024-05-01", type="glass", cost=200),
        ),
        "accident": _life(
            _terms((0, 0, 2, 0)),
            _claim("2023-07-01", accident_id="A", fault_share=0.5),
            _claim("2023-07-02", accident_id="A", type="glass", cost=250),
        ),
        "late_claim": _life(_terms(), _claim("2022-12-10", "2023-08-01")),
        "live_claim": _life(_terms(), _CRASH, then=[("PUT", "claims/live", _claim("2024-10-05"))]),
        "changed": _life(_terms(), _CRASH, then=[("POST", "changes", _CHANGE)]),
        "cancelled": _life(_terms(), _CRASH, then=[("POST", "cancellation", {"from": "2024-10-01"})]),
        "open_end": _life([_term("2022-04-01", None, 1)], _CRASH),
        "half_years": _life(
            [_term(*half) for half in [*_HALVES, ("2024-10-01", "2025-03-31")]], _claim("2023-06-10")
        ),
        "gap": _life([term for at, term in enumerate(_terms()) if at != 2], _CRASH),
        "external": _life(_terms(external=True, last={"external": False}), _CRASH),
        "billed": _life(_terms(last={"billed_coefficient": 0.7}), _CRASH),
        "billed_level": _life(_terms(last={"billed_level": "3"}), _CRASH),
        "member": _life(_terms(group="F"), _CRASH),
        "fellow": _life([_term("2023-02-01", "2024-01-31", 2, group="F")]),
    },
    "years": {
        "regular": _life(_years(), _claim(2022)),
        "bare_count": _life(_years((2, 0, 0, 1))),
        "part_year": _life(_years(last={"exposure": 0.4}), _claim(2022, fault_share=0.5)),
        "live_claim": _life(_years(), _claim(2022), then=[("PUT", "claims/live", _claim(2024))]),
        "changed": _life(_years(), _claim(2022), then=[("POST", "changes", _CHANGE | {"from": 2023})]),
        "cancelled": _life(_years(), _claim(2022), then=[("POST", "cancellation", {"from": 2024})]),
        "gap": _life([year for at, year in enumerate(_years()) if at != 2], _claim(2022)),
        "billed": _life(_years(last={"billed_coefficient": 0.8}), _claim(2022)),
        "billed_level": _life(_years(last={"billed_level": "3"}), _claim(2022)),
    },
    "payroll": {
        "regular": _life(_losses()),
        "billed": _life(_losses(last={"billed_coefficient": 0.8})),
        "member": _life(_losses(group="F")),
        "fellow": _life(_losses((0, 0, 500), group="F")),
    },
}


def write(api, path, book):
    """Stores the lives of a book in the portfolio at `path`, and gives each as it is read back."""
    answers = {}
    for name, (periods, claims, later) in LIVES[book].items():
        policy = f"{path}/policies/{name}"
        listed = [claim | {"claim_id": f"{name}-{at}"} for at, claim in enumerate(claims)]
        ok(api.put(policy, json={"periods": periods} | ({"claims": listed} if listed else {})))
        for method, rest, body in later:
            ok(api.request(method, f"{policy}/{rest}", json=body))
        answers[f"policy of {name}"] = ok(api.get(policy))
    return answers
