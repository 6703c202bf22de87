"""Conflicts of a tariff's constraints that only the stored history shows."""

import pytest

from tests.service.harness import ok, refused

VEHICLES = {"factor": "vehicle", "order": ["small", "family", "van", "sports"], "monotone": "increasing"}


@pytest.mark.both_databases
def test_a_conflict_with_a_level_that_training_would_read_is_refused_at_once(api, load, book):
    portfolio = load(api, book.head(2500))

    def ask(term, **options):
        return api.post(f"{portfolio}/training-jobs", json={"terms": [term], **options})

    merge = {"factor": "region", "merge": {"Town": ["city", "capital"]}}
    assert "has a level 'Town' already" in refused(ask(merge), 422, "invalid_options")
    factors = {"region": "town", "vehicle": "bus", "driver_age": 40}
    ok(api.put(f"{portfolio}/policies/Z/periods/2024", json={"claims": 0, "exposure": 1, "factors": factors}))
    assert "lacks the level 'bus'" in refused(ask(VEHICLES), 422, "invalid_options")
    api.succeeded(ask(VEHICLES, until=2023))
    ok(api.delete(f"{portfolio}/policies/Z"))  # the level stays listed, but no period has it
    api.succeeded(ask(VEHICLES))


def test_a_hold_on_the_wrong_side_of_the_most_exposed_level_fails_the_job_and_is_named(api, trained):
    started = api.post(f"{trained}/training-jobs", json={"terms": [VEHICLES | {"hold": {"sports": 0.9}}]})
    error = api.ended(started)["error"]
    assert (error["status"], error["code"]) == (422, "invalid_options")
    assert "'family' at 1 cannot lie above 'sports' at 0.9" in error["detail"]
