"""Short ways to send files to a running service, and to see what it then holds."""

import io

import polars as pl

from tests.service.harness import as_bytes, ok


def send(api, portfolio, content, route="imports", **options):
    """The job, however it ended."""
    response = api.post(f"{portfolio}/{route}", content=as_bytes(content), params=options | {"wait": 60})
    return api.ended(response)


def stored(api, portfolio, content, route="imports", **options):
    job = send(api, portfolio, content, route, **options)
    assert job["status"] == "succeeded", job["error"]
    return job["result"]


def stored_claims(api, portfolio, content, **options):
    return stored(api, portfolio, content, "claim-imports", **options)


def failed(api, portfolio, content, code="invalid_rows", route="imports", **options):
    error = send(api, portfolio, content, route, **options)["error"]
    assert error and error["code"] == code, error
    return error


def warned(report):
    return {warning["code"]: warning["message"] for warning in report["warnings"]}


def faults(report):
    return [(error["row"], error["code"]) for error in report["errors"]]


def download(api, path, **options):
    response = api.get(path, params=options)
    assert response.status_code == 200, response.text
    return response.content


def exported(api, portfolio, table="periods"):
    return pl.read_parquet(io.BytesIO(download(api, f"{portfolio}/export", table=table, format="parquet")))


def periods(api, portfolio, policy_id):
    return ok(api.get(f"{portfolio}/policies/{policy_id}"))["periods"]


def counts(api, portfolio, policy_id):
    return [period["claims"] for period in periods(api, portfolio, policy_id)]


def held(api, portfolio):
    """All that an import could change."""
    return ok(api.get(portfolio)), exported(api, portfolio).rows(), exported(api, portfolio, "claims").rows()
