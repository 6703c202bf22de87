"""What was asked of release 2, under the same names as in `questions.py`.

Each book is two portfolios: the simulated one, for fits and reports, and that of its lives, for quotes.
"""

import json

import polars as pl

from tests.promises import lives
from tests.promises.asking import answer, job, table_of
from tests.promises.books_2 import (
    AS_OF,
    CASES,
    DEFINITIONS,
    LIMITS,
    STEPS,
    TABLE,
    WINDOW,
    claims_file,
    history_file,
)
from tests.promises.library import digest, rows_by_policy
from tests.promises.lives import LIVES
from tests.promises.recordings import recorded
from tests.service.harness import ok, run

# The library fits every case. These are also trained by a job, which adds the diagnostics.
TRAINED = ["limits", "trend_late", "amounts"]
# The keys in the database, by name. Each one's secret is its name.
KEYS = {
    "admin-of-release-2": {"role": "admin"},
    "quoter-of-release-2": {"role": "quote", "portfolios": ["stored_cars"], "expires_at": "2999-01-01"},
    "writer-of-release-2": {"role": "write", "deny": ["read_policy"]},
    "revoked-of-release-2": {"role": "admin"},
}
_REPORTED = {"limits", "french", "trend_late", "years_limits", "amounts"}
_ANALYSED = {"limits": "french", "years_limits": "steps"}
_BACKTESTED = {"limits", "french", "trend_late", "years_limits", "years_steps", "amounts"}
# The case whose model rates first in the story of a book, and the one that is scheduled to follow it.
_SCHEDULES = {"cars": ("limits", "french"), "years": ("years_steps", "years_limits")}
_SCHEDULES["payroll"] = ("amounts_groups", "amounts")


def _path(name):
    return f"/v1/portfolios/{name}"


def _coming(book):
    return {"from": WINDOW[0], "to": WINDOW[1]} if book == "cars" else {"period": 2025}


def _define(api, name, book):
    observed = {"observed_until": AS_OF} if book == "cars" else {}
    portfolio = ok(api.put(_path(name), json=DEFINITIONS[book] | observed))
    scales = {"steps": STEPS, "table": TABLE}
    return {"portfolio": portfolio} | {
        f"scale {scale}": ok(api.put(f"{_path(name)}/scales/{scale}", json=scales[scale])) for scale in scales
    }


def _import(api, book):
    answers = _define(api, book, book) | {"import": api.upload(_path(book), history_file(book))}
    if file := claims_file(book):
        ended = api.succeeded(api.post(f"{_path(book)}/claim-imports", content=file.read_bytes()))
        answers["claim import"] = ended["result"]
    return answers


def _load(api, path, document):
    return ok(api.post(f"{path}/models", json=document))["version"]


def _renewal(api, path, book, body):
    ended = api.succeeded(api.post(f"{path}/renewals", json=body))
    return {"renewal": ended["result"]} | rows_by_policy(table_of(api, ended["id"]), "row", LIVES[book])


def set_up(api, book):
    """Fills both portfolios, and gives each an active model with no rules."""
    answers, path = _import(api, book), _path(f"{book}_lives")
    _define(api, f"{book}_lives", book)
    answers |= lives.write(api, path, book)
    plain = {"variance": "constant", "sigma2": 0.5, "beta": {"intercept": -1}}
    if book == "payroll":
        plain |= {"target": "amount", "dispersion": 5000, "beta": {"intercept": 6.5}}
    for each in _path(book), path:
        _load(api, each, plain)
    for name in LIVES[book]:
        for scale in "french", "steps":
            answers[f"{scale} level of {name}"] = answer(api.get(f"{path}/policies/{name}/scales/{scale}"))
    return answers


def exports(api, book):
    """The files from which the library rates the lives, with their content."""
    name = f"{book}_lives"
    files = {"periods": history_file(name), "claims": claims_file(name)}
    path = f"{_path(name)}/export"
    return {file: api.get(path, params={"table": table}).text for table, file in files.items() if file}


def backtest(api, book):
    candidates = [
        {"name": name, "options": {key: options[key] for key in options.keys() - {"as_of"}}}
        for name, (own, options) in CASES.items()
        if own == book and name in _BACKTESTED
    ]
    return {"fit backtest": job(api, f"{_path(book)}/backtests", {"candidates": candidates})}


def train(api, case):
    """The model and the diagnostics that a training job stores."""
    book, options = CASES[case]
    model = api.train(_path(book), **options, activate=False)
    diagnostics = ok(api.get(f"{_path(book)}/models/{model['version']}/diagnostics"))
    return {"fit training": model, "fit diagnostics": diagnostics}


def quotes(api, case, document):
    """Each life's quotes and outlook under a model document, and those of some that are asked otherwise."""
    book, options = CASES[case]
    path, answers = _path(f"{book}_lives"), {}
    asked = {"model_version": _load(api, path, document)}
    running = {"period": "2024-11-01" if book == "cars" else 2024}
    for name in LIVES[book]:
        policy = f"{path}/policies/{name}"
        answers[f"quote of {name}"] = answer(api.get(f"{policy}/bonus-malus", params=asked))
        answers[f"outlook of {name}"] = answer(api.get(f"{policy}/outlook", params=asked | {"years": 3}))
        if name in ("regular", "changed", "billed", "billed_level", "half_years"):
            answers[f"running of {name}"] = answer(api.get(f"{policy}/bonus-malus", params=asked | running))
        if options.get("losses") and name in ("regular", "accident"):
            cover = {"deductible": 300, "limit": 5000}
            answers[f"losses of {name}"] = ok(api.get(f"{policy}/losses", params=asked | cover))
    history = [
        {key: each[key] for key in each.keys() - {"base_premium"}} for each in LIVES[book]["regular"][0]
    ]
    changed = {"factors": {"vehicle": "van"}, "base_premium": 420.55, "exposure": 0.5}
    for name, body in {
        "priced": {"policy_id": "regular"} | changed,
        "newcomer": {"history": history},
    }.items():
        answers[name] = ok(api.post(f"{path}/quotes", json=asked | body))
    answers["batch"] = ok(api.post(f"{path}/bonus-malus", json=asked | {"policy_ids": ["regular", "nobody"]}))
    if options.get("groups"):
        group = asked | {"period": "2025-04-01" if book == "cars" else 2025}
        answers["group"] = ok(api.get(f"{path}/groups/F/bonus-malus", params=group))
    return answers


def jobs(api, case, document):
    """The renewal of the lives under a model document, and for some cases the reports on the whole book."""
    book, _ = CASES[case]
    path = _path(f"{book}_lives")
    asked = {"model_version": _load(api, path, document), "with_previous": True} | _coming(book)
    return _renewal(api, path, book, asked) | (_reports(api, case, document) if case in _REPORTED else {})


def _reports(api, case, document):
    book, _ = CASES[case]
    path = _path(book)
    version = _load(api, path, document)
    answers = {
        "impact": job(api, f"{path}/models/{version}/impact", {"top": 3}),
        "monitoring": job(api, f"{path}/models/{version}/monitoring", {}),
    }
    if scale := _ANALYSED.get(case):
        asked = {"model_version": version, "years": 5} | _coming(book)
        answers["analysis"] = job(api, f"{path}/scales/{scale}/analyses", asked, table=True)
        rules = {"rules": LIMITS | {"balance": True}, "bounds": [0.7, 1.8]}
        answers["fit trial"] = job(api, f"{path}/models/{version}/rule-trials", rules)
        variant = job(api, f"{path}/models/{version}/variants", rules)["result"]["model_version"]
        answers["fit variant"] = ok(api.get(f"{path}/models/{variant}"))["rules"]
    return answers


def story(api, book):
    """Two models on a schedule, recorded quotes and a recorded renewal, and then a claim that comes late."""
    path, dated = _path(f"stored_{book}"), book == "cars"
    _define(api, f"stored_{book}", book)
    lives.write(api, path, book)
    _, later = (_load(api, path, recorded(2, case)["fit"]) for case in _SCHEDULES[book])
    switch = {"version": later, "from": WINDOW[0] if dated else 2025}
    answers = {"schedule": ok(api.put(f"{path}/active-model", json=switch))}
    for name in LIVES[book]:
        answers[f"quote of {name}"] = answer(api.post(f"{path}/quotes", json={"policy_id": name}))
        answers[f"outlook of {name}"] = answer(
            api.get(f"{path}/policies/{name}/outlook", params={"years": 2})
        )
    answers |= _renewal(api, path, book, _coming(book) | {"record": True})
    if book != "payroll":
        when = {"date": "2024-06-01", "reported": "2024-12-20"} if dated else {"period": 2024}
        ok(api.put(f"{path}/policies/regular/claims/late", json=when | {"type": "crash", "cost": 900}))
    for name in "regular", "billed":
        for question in "recomputation", "revision":
            quote = f"/v1/quotes/{answers[f'quote of {name}']['id']}"
            answers[f"{question} of {name}"] = ok(api.get(f"{quote}/{question}"))
    return answers


def command(folder):
    """What `bonusmalus fit` writes of amounts on a volume."""
    flags = "--policy-id policy --period year --amount loss --exposure payroll --exposure-kind volume"
    ended = run(
        folder, "", "fit", history_file("payroll"), *flags.split(), "--factor", "region", "--out", "out"
    )
    assert ended.returncode == 0, ended.stderr
    return {
        "files": dict.fromkeys(sorted(file.name for file in (folder / "out").iterdir()), "written"),
        "fit model": json.loads((folder / "out" / "model.json").read_text("utf-8")),
        "fit coefficients": digest(pl.read_csv(folder / "out" / "coefficients.csv")),
    }


def fill_database(api):
    """Stores each book's story and a job of every kind. Gives the paths that read back what is stored."""
    for book in DEFINITIONS:
        story(api, book)
    _import(api, "years")
    path = _path("years")
    _reports(api, "years_limits", api.train(path, **CASES["years_limits"][1]))
    backtest(api, "years")
    job(api, f"{path}/models/1/diagnostics", {})
    ok(api.delete(f"{path}/history"))  # to keep the database small
    paths = ["/v1/jobs", "/v1/keys", "/v1/audit?limit=500", f"{path}/models/1/diagnostics"]
    paths += [f"/v1/jobs/{each['id']}" for each in ok(api.get("/v1/jobs"))["items"]]
    for book in DEFINITIONS:
        parts = [
            "",
            "/quotes",
            "/scales",
            "/claims",
            "/activations",
            "/active-model",
            "/models/1",
            "/models/2",
        ]
        parts += [f"/policies/{name}" for name in LIVES[book]]
        paths += [_path(f"stored_{book}{part}") for part in parts]
    for name, limits in KEYS.items():
        key = ok(api.post("/v1/keys", json={"name": name} | limits))
        if name.startswith("admin"):
            api.headers["Authorization"] = f"Bearer {key['key']}"
        if name.startswith("revoked"):
            ok(api.delete(f"/v1/keys/{key['id']}"))
    return paths


def use_database(api):
    """What is worked out from the stored database: first as it is, and then after some further writes."""
    answers = {}
    for book in DEFINITIONS:
        path = _path(f"stored_{book}")
        for name in LIVES[book]:
            answers[f"{book} quote of {name}"] = answer(api.get(f"{path}/policies/{name}/bonus-malus"))
            kept = ok(api.get(f"{path}/quotes", params={"policy_id": name}))["items"]
            for at, quote in enumerate(kept):
                again = answer(api.get(f"/v1/quotes/{quote['id']}/recomputation"))
                matches = again if isinstance(again, str) else {"matches": again["matches"]}
                answers[f"{book} recomputation {at} of {name}"] = matches
                if name in ("regular", "billed"):
                    answers[f"{book} revision {at} of {name}"] = ok(
                        api.get(f"/v1/quotes/{quote['id']}/revision")
                    )
        (renewal,) = ok(api.get("/v1/jobs", params={"portfolio": f"stored_{book}"}))["items"]
        answers[f"{book} recorded renewal"] = rows_by_policy(table_of(api, renewal["id"]), "row", LIVES[book])
    for key in KEYS:
        for path in "stored_cars/policies/gap", "stored_cars/policies/gap/bonus-malus", "stored_years/scales":
            response = api.get(_path(path), headers={"Authorization": f"Bearer {key}"})
            answers[f"{key} reads {path}"] = response.status_code
    policy = _path("stored_cars/policies/live_claim")
    ok(api.delete(f"{policy}/claims/live"))
    ok(api.put(f"{policy}/claims/new", json={"date": "2023-05-05", "type": "crash", "cost": 700}))
    answers["rewritten policy"] = ok(api.get(policy))
    answers["new quote"] = ok(api.post(_path("stored_cars/quotes"), json={"policy_id": "live_claim"}))
    return answers
