"""Made the files beside it, from simulated data: python -m tests.service.operations.format_1.make

They stand for what users of format 1 have stored. Once it is released, a test that fails on them calls for a
migration, never for making them again. A later format gets a folder of its own.
"""

import json
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import polars as pl

from core.history.simulate import DEFINITION, simulate
from service.usecases.access.keys import _digest
from tests.service import harness
from tests.service.harness import ok

FOLDER = Path(__file__).parent
KEY = "the-key-of-format-1"
MOTOR, DATED = "/v1/portfolios/motor", "/v1/portfolios/dated"
SHRUNK = {"interaction": ["region", "vehicle"], "shrink": True}
TRAININGS = [
    {"bounds": [0.5, 3.5]},
    {"variance": "negative_binomial"},
    {"variance": "kernel", "terms": [{"factor": "driver_age", "form": "fractional"}, SHRUNK]},
    {"decay": True, "costs": True},
    {"claim_types": True},
    {"groups": True},
    {"estimator": "panel_negative_binomial"},
]


def _motor(api):
    """Models from 3,000 policies, of which six stay."""
    number = pl.col("policy_id").str.slice(1).cast(pl.Int64)
    table = simulate(3000, periods=4, seed=1).with_columns(fleet=number // 3)
    claims = table.select("policy_id", "period", at=pl.int_ranges("claims")).explode(
        "at", empty_as_null=False
    )
    claims = claims.with_columns(
        kind=(number + pl.col("at")) % 2, cost=100 + (number * 37 + pl.col("at")) % 900
    )
    definition = DEFINITION.model_dump(mode="json", exclude_none=True)
    definition["columns"]["group"] = "fleet"
    named = {"policy_id": "policy_id", "period": "period", "type": "kind", "cost": "cost"}
    ok(api.put(MOTOR, json=definition | {"claim_columns": named}))

    def store(policies):
        ok(api.delete(f"{MOTOR}/history"))
        api.upload(MOTOR, table.filter(policies))
        api.succeeded(api.post(f"{MOTOR}/claim-imports", content=claims.filter(policies).write_csv()))

    store(number > 0)
    models = [api.train(MOTOR, **options) for options in TRAININGS]
    fleets = table.filter(pl.col("claims") > 0, pl.col("fleet") > 0)["fleet"].unique().sort().head(2)
    store((number // 3).is_in(fleets.to_list()))
    return models, table.filter(pl.col("fleet") == fleets[0])["policy_id"].unique().sort().to_list()


def _dated(api):
    columns = {"policy_id": "policy", "start": "start", "end": "end", "claims": "claims"}
    ok(api.put(DATED, json={"columns": columns, "observed_until": "2024-06-30"}))
    api.upload(DATED, "policy,start,end,claims\né/1,2023-03-01,2024-02-29,1\né/1,2024-03-01,2025-02-28,0\n")
    ok(api.post(f"{DATED}/models", json={"variance": "constant", "sigma2": 0.8, "beta": {"intercept": -2}}))


def _fill(api):
    models, policies = _motor(api)
    _dated(api)
    paths = [f"{DATED}/policies/%C3%A9%2F1/bonus-malus", f"{MOTOR}/policies/{policies[0]}"]
    for model in models:
        asked = {"policy_id": policies[0], "model_version": model["version"]}
        ok(api.post(f"{MOTOR}/quotes", json=asked))
        paths += [
            f"{MOTOR}/policies/{each}/bonus-malus?model_version={model['version']}" for each in policies
        ]
    ok(api.post(f"{DATED}/quotes", json={"policy_id": "é/1", "base_premium": 420}))
    levels = [{"level": "A", "coefficient": 0.8}, {"level": "B", "coefficient": 1.2}]
    scale = {"kind": "table", "start": "B", "levels": [level | {"moves": ["A", "B"]} for level in levels]}
    ok(api.put(f"{MOTOR}/scales/two", json=scale))
    paths += [f"{MOTOR}/policies/{policies[0]}/scales/two"]
    api.succeeded(api.post(f"{MOTOR}/renewals", json={"record": True}))
    answers = [{"path": path, "answer": ok(api.get(path))} for path in paths]
    ok(api.post("/v1/keys", json={"name": "format-1", "role": "admin"}))
    return {"models": models, "answers": answers}


def main():
    with tempfile.TemporaryDirectory() as folder:
        server = harness.serve(Path(folder), f"sqlite:///{folder}/made.db")
        try:
            made = _fill(server.api())
        finally:
            server.stop()
        with closing(sqlite3.connect(f"{folder}/made.db")) as connection:
            connection.execute("UPDATE api_keys SET digest = ?", (_digest(KEY),))
            connection.execute("DELETE FROM model_reports WHERE version > 1")  # large, and all of one form
            (FOLDER / "database.sql").write_text("\n".join(connection.iterdump()) + "\n", "utf-8")
    for name, documents in made.items():
        (FOLDER / f"{name}.jsonl").write_text("".join(json.dumps(each) + "\n" for each in documents))


if __name__ == "__main__":
    main()
