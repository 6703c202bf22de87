"""Clients generated from the OpenAPI document work. `make test-clients` installs the tools and runs this."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.promises.books import history_file
from tests.service import harness

HERE = Path(__file__).parent
TOOLS = HERE.parents[2] / ".venv" / "clients"
KEY = "a-key-for-these-tests"


def run(folder, *command):
    """What a command printed. It must succeed."""
    variables = harness.environment("") | {"NO_PROXY": "*"}
    variables["PATH"] = f"{TOOLS / 'bin'}:{TOOLS / 'node_modules' / '.bin'}:{variables['PATH']}"
    ended = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    return ended.stdout


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Its folder has the document that it serves, as `openapi.json`."""
    folder = tmp_path_factory.mktemp("clients")
    process = harness.serve(folder, f"sqlite:///{folder}/test.db", admin_key=KEY)
    with process.api(KEY) as api:
        (folder / "openapi.json").write_bytes(api.get("/openapi.json").content)
    yield process
    process.stop()


@pytest.fixture(scope="module")
def python_client(server):
    options = "--path openapi.json --meta none --output-path bonusmalus_client --fail-on-warning"
    run(server.folder, "openapi-python-client", "generate", *options.split())
    return shutil.copy(HERE / "walk.py", server.folder)


def test_a_python_client_walks_from_a_file_to_a_quote_and_a_renewal(server, python_client):
    printed = run(server.folder, "python", python_client, server.address, KEY, history_file("motor"))
    with server.api(KEY) as api:
        coefficient = api.coefficient("/v1/portfolios/motor", "P3")["coefficient"]
    assert float(printed) == coefficient != 1


def test_the_walk_passes_a_strict_type_check(server, python_client):
    options = ["--strict", "--follow-imports=silent", "--python-executable", TOOLS / "bin" / "python"]
    run(server.folder, sys.executable, "-m", "mypy", *options, python_client)


def test_the_typescript_types_compile_and_describe_the_results(server):
    run(
        server.folder,
        "openapi-typescript",
        "openapi.json",
        "--output",
        "bonusmalus.ts",
        "--default-non-nullable=false",
    )
    shutil.copy(HERE / "usage.ts", server.folder)
    run(
        server.folder, "tsc", "--strict", "--noEmit", "--target", "es2022", "--module", "preserve", "usage.ts"
    )
