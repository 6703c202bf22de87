"""What each release stored is read back whole, and can be worked with, on either database."""

import pytest

from tests.promises import questions_2
from tests.promises.checking import assert_as_recorded
from tests.promises.comparing import differences
from tests.promises.databases import restore
from tests.promises.recordings import folder_of, recorded
from tests.promises.releases import RELEASES
from tests.service import harness
from tests.service.console.pages import Visitor, words
from tests.service.harness import ok

pytestmark = pytest.mark.both_databases

KINDS_OF_JOB = {1: 9, 2: 11}


@pytest.fixture
def upgraded(release, database_url, tmp_path):
    """Today's server, started on the database of a release."""
    restore((folder_of(release) / "database.sql").read_text("utf-8"), database_url)
    server = harness.serve(tmp_path, database_url, "--no-worker")
    yield server
    server.stop()


def _assert_the_console_shows(server, jobs):
    """Release 1's diagnostics have no `one_way`, and the file of its renewal was not kept."""
    (renewal,) = (job for job in jobs if job["kind"] == "renewal")
    with Visitor(server.address) as visitor:
        fit = visitor.page(f"/console/portfolios/{renewal['portfolio']}/models/2", tab="fit")
        assert "older than these charts" in words(fit)
        assert "table has expired" in words(visitor.page(f"/console/jobs/{renewal['id']}"))


def _assert_only_moved_quotes_have_the_note(api):
    quotes = ok(api.get("/v1/portfolios/stored_years/quotes"))["items"]
    answers = [ok(api.get(f"/v1/quotes/{quote['id']}/recomputation")) for quote in quotes]
    found = {(each["matches"], "docs/upgrading.md" in (each["note"] or "")) for each in answers}
    assert found == {(True, False), (False, True)}


def _assert_old_quotes_are_offers(api):
    """Each is listed by its status and its period, is explained, and is accepted or plainly refused."""
    outcomes = set()
    for portfolio in ok(api.get("/v1/portfolios"))["items"]:
        listing = f"/v1/portfolios/{portfolio['name']}/quotes"
        for quote in ok(api.get(listing, params={"limit": 6}))["items"]:
            path = f"/v1/quotes/{quote['id']}"
            status = ok(api.get(f"{path}/status"))["status"]
            assert status in ("superseded", "referred" if quote.get("refer") else "offered")
            days = dict.fromkeys(("from", "to"), quote["period"]) if quote["period"] else {}
            assert quote in ok(api.get(listing, params=days | {"status": status}))["items"]
            assert ok(api.get(f"{path}/explanation"))["coefficient"] == quote["coefficient"]
            body = {"allow_stale": True, "policy_id": quote["policy_id"] or quote["id"]}
            answer = api.post(f"{path}/acceptance", json=body)
            assert answer.status_code < 500
            assert answer.is_error or answer.json()["coefficient"] == quote["coefficient"]
            outcomes.add(answer.status_code)
    assert 200 in outcomes


@pytest.mark.parametrize("release", RELEASES)
def test_a_database_with_every_kind_of_job_reads_the_same(release, upgraded):
    then = recorded(release, "database")
    jobs = then["/v1/jobs"]["items"]
    assert len({job["kind"] for job in jobs}) == KINDS_OF_JOB[release]
    with upgraded.api(next(iter(RELEASES[release].questions.KEYS), None)) as api:
        now = {path: ok(api.get(path)) for path in then}
        # A recomputation is worked out anew, so it may be corrected. What is stored may not.
        recomputed = {path: now.pop(path) for path in then if path.endswith("/recomputation")}
        assert list(differences(now, {path: then[path] for path in now}, passing=())) == []
        if release == 1:
            _assert_the_console_shows(upgraded, jobs)
            assert_as_recorded(release, "database", recomputed)
        else:
            _assert_only_moved_quotes_have_the_note(api)
            assert_as_recorded(release, "database_in_use", questions_2.use_database(api))
        _assert_old_quotes_are_offers(api)
