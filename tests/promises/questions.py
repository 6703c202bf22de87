"""What was asked of release 1, and is asked in the same words of today's code.

Each function gives its answers by name. A name that begins with "fit" is one whose answer comes from a fit.
"""

import json

import polars as pl

from tests.promises.asking import job
from tests.promises.books import AS_OF, CASES, DEFINITIONS, claims_file, history_file
from tests.promises.library import digest
from tests.service.harness import ok, run

TRAINED = list(CASES)
KEYS = {}  # its database has none
_POLICIES = [f"P{number}" for number in range(10)]
_LEVELS = [("A", 0.7, ["A", "B", "C"]), ("B", 1.0, ["A", "C"]), ("C", 1.6, ["B", "C"])]
_STEPS = {
    "kind": "table",
    "start": "B",
    "levels": [dict(zip(("level", "coefficient", "moves"), level, strict=True)) for level in _LEVELS],
}
_SLOW_DIAGNOSTICS = {"power", "groups", "dated_decay"}


def _path(book):
    return f"/v1/portfolios/{book}"


def _when(book):
    return {"as_of": AS_OF} if book == "dated" else {}


def _past(book):
    """The history of someone who is not in the portfolio."""
    past = []
    for year, claims, vehicle in (2020, 2, "car"), (2021, 0, "van"), (2022, 1, "car"):
        period = {"period": year, "exposure": 0.5 if year == 2021 else 1, "claims": claims}
        if book == "own":
            period |= {"prior_frequency": 0.2 + claims / 10, "claims": {"glass": claims, "crash": 1}}
        else:
            period["factors"] = {"region": "city", "vehicle": vehicle, "age": year - 1990}
        if book == "dated":
            period |= {"period": f"{year}-03-01", "end": f"{year + 1}-02-27"}
        past.append(period)
    return past


def set_up(api, book):
    """Imports a portfolio, and gives it a scale and an active model made of plain parameters."""
    path = _path(book)
    answers = {"portfolio": ok(api.put(path, json=DEFINITIONS[book]))}
    answers["import"] = api.upload(path, history_file(book))
    if file := claims_file(book):
        ended = api.succeeded(api.post(f"{path}/claim-imports", content=file.read_bytes()))
        answers["claim import"] = ended["result"]
    tariff = {} if book == "own" else {"beta": {"intercept": -0.4, "age": -0.01}}
    answers["model"] = ok(api.post(f"{path}/models", json={"variance": "power", "a": 2, "e": -0.5} | tariff))
    answers["scale"] = ok(api.put(f"{path}/scales/steps", json=_STEPS))
    answers["policy"] = ok(api.get(f"{path}/policies/P3"))
    for scale in "french", "steps":
        for policy in _POLICIES[:5]:
            level = api.get(f"{path}/policies/{policy}/scales/{scale}", params=_when(book))
            answers[f"{scale} level of {policy}"] = ok(level)
        level = api.post(f"{path}/scales/{scale}/level", json={"history": _past(book)} | _when(book))
        answers[f"{scale} level of a newcomer"] = ok(level)
    return answers


def backtest(api, book):
    """One job, whose candidates are all the cases of the portfolio and the challengers."""
    candidates = [
        {"name": name, "options": {key: options[key] for key in options.keys() - {"until", "as_of"}}}
        for name, (own, options) in CASES.items()
        if own == book
    ]
    candidates += [{"name": "tariff", "tariff_only": True}, {"name": "inar", "inar": True}]
    candidates += [{"name": "french", "scale": "french"}, {"name": "steps", "scale": "steps"}]
    asked = {"candidates": candidates} | _when(book) | ({"periods": [2022, 2023]} if book == "own" else {})
    return {"fit backtest": job(api, f"{_path(book)}/backtests", asked)}


def train(api, case):
    """The model and the diagnostics that a training job stores."""
    book, options = CASES[case]
    model = api.train(_path(book), **options)
    path = f"{_path(book)}/models/{model['version']}/diagnostics"
    answers = {"fit training": model, "fit diagnostics": ok(api.get(path))}
    if case in _SLOW_DIAGNOSTICS:
        answers["fit slow diagnostics"] = job(api, path, {})
    return answers


def quotes(api, case, document):
    """Every kind of quote, from a model document."""
    book, options = CASES[case]
    path = _path(book)
    asked = {"model_version": ok(api.post(f"{path}/models", json=document))["version"]} | _when(book)
    earlier = {"period": "2022-06-01" if book == "dated" else 2022}
    changed = {"prior_frequency": 0.31} if book == "own" else {"factors": {"vehicle": "van", "age": 21}}
    group = {"group": "G2"} if options.get("groups") else {}
    answers = {
        "stored": api.coefficient(path, "P3", **asked),
        "earlier period": api.coefficient(path, "P4", **asked, **earlier),
        "batch": ok(api.post(f"{path}/bonus-malus", json=asked | {"policy_ids": [*_POLICIES, "nobody"]})),
    }
    for name, priced in {
        "priced": {"policy_id": "P1"},
        "priced with changes": {"policy_id": "P2", "base_premium": 420.55, "exposure": 0.5} | changed,
        "newcomer": {"history": _past(book), "base_premium": 300} | group,
    }.items():
        answers[name] = ok(api.post(f"{path}/quotes", json=asked | priced))
    answers["recomputation"] = ok(api.get(f"/v1/quotes/{answers['priced']['id']}/recomputation"))
    if group:
        answers["group"] = ok(api.get(f"{path}/groups/G2/bonus-malus", params=asked))
    return answers


def jobs(api, case, document, record=True):
    """The jobs that rate with a model document, and fit nothing."""
    book, _ = CASES[case]
    path = _path(book)
    version = ok(api.post(f"{path}/models", json=document))["version"]
    window = {"from": "2023-10-01", "to": "2024-03-31"} if book == "dated" else {"period": 2024}
    renewal = {"model_version": version} | window | _when(book)
    scale = "french" if case in ("power", "groups") else "steps"
    requests = {
        "renewal": (f"{path}/renewals", renewal | {"record": record and case == "dated_decay"}, True),
        "analysis": (f"{path}/scales/{scale}/analyses", renewal | {"years": 5}, True),
        "impact": (f"{path}/models/{version}/impact", {"top": 3} | _when(book)),
        "monitoring": (f"{path}/models/{version}/monitoring", _when(book)),
    }
    return {name: job(api, *request) for name, request in requests.items()}


def command(folder):
    """What `bonusmalus fit` writes."""
    flags = "--policy-id policy --period year --claims claims --exposure exposure --base-premium premium"
    flags += " --factor region --factor age --until 2022 --out out"
    ended = run(folder, "", "fit", history_file("motor"), *flags.split())
    assert ended.returncode == 0, ended.stderr
    return {
        "files": dict.fromkeys(sorted(file.name for file in (folder / "out").iterdir()), "written"),
        "fit model": json.loads((folder / "out" / "model.json").read_text("utf-8")),
        "fit coefficients": digest(pl.read_csv(folder / "out" / "coefficients.csv")),
    }


def fill_database(api):
    """Stores a job of every kind. Gives the paths that read back what is stored.

    The history is deleted to keep it small: tests/service/operations/format_1 has a database with one.
    """
    case, path = "dated_decay", _path("dated")
    set_up(api, "dated")
    document = train(api, case)["fit training"]
    quote = quotes(api, case, document)["priced"]
    jobs(api, case, document, record=False)
    api.succeeded(api.post(f"{path}/backtests", json={"as_of": AS_OF}))
    ok(api.delete(f"{path}/history"))
    paths = ["/v1/jobs", "/v1/audit", path, f"/v1/quotes/{quote['id']}/recomputation"]
    paths += [f"{path}/{rest}" for rest in ("quotes", "scales", "activations", "models/2/diagnostics")]
    return paths + [f"/v1/jobs/{each['id']}" for each in ok(api.get("/v1/jobs"))["items"]]
