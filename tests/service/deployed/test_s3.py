"""The file store on S3, played by moto on loopback, with made-up credentials."""

import os
import sys
import uuid

import boto3
import polars as pl
import pytest

from tests.service import examples, harness
from tests.service.harness import ok, refused
from tests.service.operations.tools import faults_logged, spare
from tests.service.postgres import free_port

# moto, less the listing of versions, which it refuses with the status and the code that it is given.
WITHOUT_LISTING = """
import sys
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug import Request, Response, run_simple

port, status, code = sys.argv[1:]
moto = DomainDispatcherApplication(create_backend_app)
refusal = Response(f"<Error><Code>{code}</Code><Message>No</Message></Error>", int(status))

def application(request, answer):
    return (refusal if "versions" in Request(request).args else moto)(request, answer)

run_simple("127.0.0.1", int(port), application, threaded=True)
"""


@pytest.fixture
def start_s3(daemon, monkeypatch):
    """Starts an S3 server, and points all clients at it alone. Returns its process and a client."""

    def start(*refusal):
        port = free_port()
        for name in [name for name in os.environ if name.upper().startswith(("AWS_", "FSSPEC_"))]:
            monkeypatch.delenv(name)
        for name, value in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
            "AWS_ACCESS_KEY_ID": "made-up",
            "AWS_SECRET_ACCESS_KEY": "made-up",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "BOTO_CONFIG": os.devnull,
            "AWS_MAX_ATTEMPTS": "1",
            "NO_PROXY": "*",
            "no_proxy": "*",
        }.items():
            monkeypatch.setenv(name, value)
        arguments = ("-c", WITHOUT_LISTING) if refusal else ("-m", "moto.server", "-H", "127.0.0.1", "-p")
        process = daemon(port, sys.executable, *arguments, str(port), *refusal)
        return process, boto3.Session().client("s3")

    return start


def kept(s3):
    """The keys of all that the bucket holds: current files, old versions and marks of deletion."""
    found = s3.list_object_versions(Bucket="rating")
    return sorted(each["Key"] for part in ("Versions", "DeleteMarkers") for each in found.get(part, ()))


def renewed(server):
    """A portfolio, and the id of a renewal whose file holds the policy B."""
    portfolio = examples.small_portfolio(api := server.api())
    job = api.succeeded(api.post(f"{portfolio}/renewals", json={"period": 2024}))
    assert "B" in pl.read_csv(api.get(f"/v1/jobs/{job['id']}/result").content)["policy_id"]
    spare(server)
    return portfolio, job["id"]


def test_a_misspelt_bucket_is_refused_at_start_and_not_created(start_s3, tmp_path):
    _, s3 = start_s3()
    ended = harness.run(tmp_path, f"sqlite:///{tmp_path}/test.db", "worker", files_url="s3://ratnig/files")
    assert ended.returncode == 1 and "Traceback" not in ended.stderr
    assert "bucket does not exist" in ended.stderr and "BONUSMALUS_FILES_URL" in ended.stderr
    assert s3.list_buckets()["Buckets"] == []


@pytest.mark.parametrize("versioned", [False, True])
def test_an_erasure_leaves_no_version_of_any_file(start_s3, serve, versioned):
    _, s3 = start_s3()
    s3.create_bucket(Bucket="rating")
    if versioned:
        s3.put_bucket_versioning(Bucket="rating", VersioningConfiguration={"Status": "Enabled"})
    foreign = ["files-2/notes", "files/notes/mine"]
    for key in (*foreign, earlier := f"files/{uuid.uuid4()}/upload"):
        s3.put_object(Bucket="rating", Key=key, Body=examples.HISTORY)
    s3.delete_object(Bucket="rating", Key=earlier)  # as release 1 did
    portfolio, job = renewed(server := serve(files_url="s3://rating/files"))
    assert ok(server.api().post(f"{portfolio}/policies/B/erasure"))["erased"]["files"] == 1
    assert kept(s3) == foreign
    refused(server.api().get(f"/v1/jobs/{job}/result"), 410)


@pytest.mark.parametrize("refusal", [("403", "AccessDenied"), ("501", "NotImplemented")])
def test_a_store_that_cannot_list_versions_serves_until_it_has_some(start_s3, serve, refusal):
    _, s3 = start_s3(*refusal)
    s3.create_bucket(Bucket="rating")
    s3.put_object(Bucket="rating", Key="files/notes", Body=b"mine")
    portfolio, job = renewed(server := serve(files_url="s3://rating/files"))
    api = server.api()
    assert ok(api.post(f"{portfolio}/policies/B/erasure"))["erased"]["files"] == 1
    assert [each["Key"] for each in s3.list_objects_v2(Bucket="rating")["Contents"]] == ["files/notes"]
    refused(api.get(f"/v1/jobs/{job}/result"), 410)

    s3.put_bucket_versioning(Bucket="rating", VersioningConfiguration={"Status": "Enabled"})
    api.renew(portfolio, period=2024)
    spare(server)
    detail = refused(api.post(f"{portfolio}/policies/A/erasure"), 503, "storage_unavailable")
    assert "s3:ListBucketVersions" in detail
    ok(api.get(f"{portfolio}/policies/A"))


def test_an_erasure_that_cannot_delete_a_file_fails_and_can_be_sent_again(start_s3, serve):
    _, s3 = start_s3()
    s3.create_bucket(Bucket="rating", ObjectLockEnabledForBucket=True)
    portfolio, job = renewed(server := serve(files_url="s3://rating"))
    (key,), api = [key for key in kept(s3) if key.startswith(job)], server.api()
    s3.put_object_legal_hold(Bucket="rating", Key=key, LegalHold={"Status": "ON"})
    assert job in refused(api.post(f"{portfolio}/policies/B/erasure"), 503, "storage_unavailable")
    refused(api.delete(portfolio), 503, "storage_unavailable")
    ok(api.get(f"{portfolio}/policies/B"))

    s3.put_object_legal_hold(Bucket="rating", Key=key, LegalHold={"Status": "OFF"})
    erased = ok(api.post(f"{portfolio}/policies/B/erasure"))["erased"]
    assert (erased["periods"], erased["files"], kept(s3)) == (1, 1, [])


def test_while_s3_is_lost_what_needs_it_says_so_and_quotes_go_on(start_s3, serve, tmp_path):
    process, s3 = start_s3()
    s3.create_bucket(Bucket="rating")
    portfolio, job = renewed(server := serve(files_url="s3://rating/files"))
    api = server.api()
    process.kill()
    process.wait()
    refused(api.post(f"{portfolio}/imports", content=examples.HISTORY), 503, "storage_unavailable")
    refused(api.get(f"/v1/jobs/{job}/result"), 503, "storage_unavailable")
    refused(api.post(f"{portfolio}/policies/B/erasure"), 503, "storage_unavailable")
    assert api.coefficient(portfolio, "B")["coefficient"] == pytest.approx(examples.ONE_CLAIM)
    failed = api.ended(api.post(f"{portfolio}/renewals", json={"period": 2024}))
    assert (failed["error"]["code"], failed["attempts"]) == ("storage_unavailable", 3)
    assert faults_logged(tmp_path) == []
