"""The ways to ask the service that the questions of all releases share."""

import io

import polars as pl

from tests.promises.library import digest


def answer(response):
    """The JSON of a success. Of a refusal, its status and code, since programs branch on those."""
    assert response.status_code < 500, response.text
    return response.json() if response.is_success else f"{response.status_code} {response.json()['code']}"


def table_of(api, job_id):
    file = api.get(f"/v1/jobs/{job_id}/result", params={"format": "parquet"})
    assert file.is_success, file.text
    return pl.read_parquet(io.BytesIO(file.content))


def job(api, path, body, table=False):
    """The result of a job that must succeed, and if asked a digest of its table."""
    ended = api.succeeded(api.post(path, json=body))
    return {"result": ended["result"]} | ({"table": digest(table_of(api, ended["id"]))} if table else {})
