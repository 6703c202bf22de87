"""The guides' commands, run as written against the demo, give the answers that they show."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

from tests.service import harness
from tests.service.harness import ok
from tests.service.operations.tools import everything
from tests.shared import missing

DOCS = Path(__file__).parents[2] / "docs"


def blocks_of(page):
    return re.findall(r"```(\w+)\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guide")
    process = harness.serve(folder, f"sqlite:///{folder}/demo.db", "--demo")
    yield process
    process.stop()


def walk(demo, page):
    """Runs a page's `sh` blocks. Gives the answers that the page shows, and those that came."""
    if not (shutil.which("curl") and shutil.which("bash")):
        missing("the guide's commands need curl and bash")
    blocks = blocks_of(page)
    script = 'set -eo pipefail; curl() { command curl --noproxy "*" --fail-with-body "$@"; }\n'
    for at, (language, text) in enumerate(blocks):
        if language == "sh":
            script += f"{{\n{text.replace('http://127.0.0.1:8000', demo.address)}}} > {at}.out\n"
    subprocess.run(["bash", "-c", script], cwd=demo.folder, check=True)
    shown = {at - 1: json.loads(text) for at, (language, text) in enumerate(blocks) if language == "json"}
    printed = {at: json.loads((demo.folder / f"{at}.out").read_text()) for at in shown}
    return shown, {at: as_shown(printed[at], answer) for at, answer in shown.items()}


def as_shown(answer, shown):
    """The fields of the answer that the guide shows, to as many decimals."""
    if isinstance(shown, dict):
        return {name: as_shown(answer[name], value) for name, value in shown.items()}
    if isinstance(shown, list) and len(answer) == len(shown):
        return list(map(as_shown, answer, shown))
    return round(answer, len(str(shown).partition(".")[2])) if isinstance(shown, float) else answer


@pytest.fixture(scope="module")
def walked(demo):
    return walk(demo, "api.md")


def test_the_walk_gives_the_answers_shown(demo, walked):
    shown, answers = walked
    assert len(shown) >= 5 and answers == shown
    renewal = pl.read_csv(demo.folder / "renewal.csv")
    assert (renewal.height, renewal["error"].null_count()) == (20_000, 20_000)


def test_a_policy_admin_system_gets_the_answers_shown(demo):
    shown, answers = walk(demo, "policy-admin.md")
    assert len(shown) >= 15 and answers == shown
    assert pl.read_csv(demo.folder / "march.csv")["policy_id"].to_list() == ["A", "B", "C"]


def test_the_python_example_runs(demo, walked):
    (example,) = (text for language, text in blocks_of("python.md") if language == "python")
    printed = subprocess.run([sys.executable, "-c", example], cwd=demo.folder, capture_output=True, text=True)
    assert "shape: (20_000," in printed.stdout, printed.stderr


def test_the_demo_explains_a_quote_and_prints_addresses_that_open(demo):
    with demo.api() as api:
        addresses = re.findall(r"^(?:Console|API docs|The quote) +(http\S+)$", demo.log, re.MULTILINE)
        answers = [api.get(address, follow_redirects=True) for address in addresses]
    assert [answer.status_code for answer in answers] == [200] * 3
    assert f"Its coefficient is {answers[-1].json()['coefficient']:.3f}" in demo.log


def test_the_demo_has_a_dated_book_in_the_middle_of_its_renewals_and_makes_it_once(demo):
    book = "/v1/portfolios/demo-motor"
    with demo.api() as api:
        accepted, referred = (everything(api, f"{book}/quotes", status=x) for x in ("accepted", "referred"))
        terms = ok(api.get(f"{book}/policies/{accepted[0]['policy_id']}/terms"))["items"]
        stale = [
            x for x in ok(api.get("/v1/events?portfolio=demo-motor"))["items"] if x["type"] == "quote_stale"
        ]
        statuses = [ok(api.get(f"/v1/quotes/{x['data']['quote_id']}/status"))["stale"] for x in stale]
        jobs = everything(api, "/v1/jobs", portfolio="demo-motor")
    assert (len(accepted) > 100, len(referred) > 1, terms[-1]["source"]) == (True, True, "accepted")
    assert set(statuses) == {True}
    demo.stop()
    demo.start()
    with demo.api() as api:
        assert everything(api, "/v1/jobs", portfolio="demo-motor") == jobs
