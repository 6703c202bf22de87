"""Today's code gives the answers that release 1 gave. `record.py` says how they were recorded."""

import re
from functools import cache

import pytest

from tests.promises import library, questions
from tests.promises.books import CASES, DEFINITIONS, claims_file, history_file, recorded
from tests.promises.comparing import EXACT, FIT_ELSEWHERE, arithmetic, differences
from tests.promises.corrections import CORRECTIONS

FITS = EXACT if arithmetic() == recorded("platform")["arithmetic"] else FIT_ELSEWHERE


def assert_as_recorded(answers, file):
    then = recorded(file)
    assert answers
    faults = [
        f"{place} {fault}"
        for name, now in answers.items()
        for place, fault in differences(
            now, then[name], FITS if name.startswith("fit") else EXACT, f"/{file}/{name}"
        )
        if fault == "is missing" or not any(re.fullmatch(pattern, place) for pattern in CORRECTIONS)
    ]
    assert not faults, f"{len(faults)} answers differ from release 1:\n" + "\n".join(faults[:40])


set_up = cache(questions.set_up)


@pytest.mark.parametrize("case", CASES)
def test_the_library_fits_and_renews_the_same(case):
    book, options = CASES[case]
    files = history_file(book), claims_file(book)
    assert_as_recorded(library.ask(DEFINITIONS[book], options, *files, recorded(case)["fit"]), case)


@pytest.mark.parametrize("book", DEFINITIONS)
def test_imports_and_scale_levels_are_the_same(api, book):
    assert_as_recorded(set_up(api, book), book)


@pytest.mark.parametrize("case", CASES)
def test_a_recorded_model_quotes_the_same(api, case):
    set_up(api, CASES[case][0])
    assert_as_recorded(questions.quotes(api, case, recorded(case)["fit"]), case)


@pytest.mark.parametrize("case", CASES)
def test_jobs_on_a_recorded_model_give_the_same(api, case):
    set_up(api, CASES[case][0])
    assert_as_recorded(questions.jobs(api, case, recorded(case)["fit"]), case)


@pytest.mark.parametrize("case", CASES)
def test_a_training_gives_the_same_model_and_diagnostics(api, case):
    set_up(api, CASES[case][0])
    assert_as_recorded(questions.train(api, case), case)


@pytest.mark.parametrize("book", DEFINITIONS)
def test_a_backtest_of_every_option_is_the_same(api, book):
    set_up(api, book)
    assert_as_recorded(questions.backtest(api, book), book)


def test_the_fit_command_writes_the_same(tmp_path):
    assert_as_recorded(questions.command(tmp_path), "command")


def test_a_table_may_gain_columns_but_keeps_their_order():
    then = {"columns": ["a", "b"]}
    assert not any(differences({"columns": ["a", "new", "b"]}, then))
    assert any(differences({"columns": ["b", "a"]}, then)) and any(differences({"columns": ["a"]}, then))


@pytest.mark.parametrize(
    ("now", "faulty"),
    [
        ({"x": [0.5, None], "id": "b", "warnings": [{"code": "new"}, {"code": "w"}], "more": 1}, []),
        ({"x": [0.5 + 1e-11, None], "id": "a", "warnings": [{"code": "w"}]}, ["/x/0"]),
        ({"x": [float("nan"), 0], "id": None, "warnings": [{"code": "w"}]}, ["/x/0", "/x/1", "/id"]),
        ({"x": [0.5], "warnings": []}, ["/x", "/id", "/warnings"]),
    ],
)
def test_the_comparison_allows_additions_and_nothing_else(now, faulty):
    then = {"x": [0.5, None], "id": "a", "warnings": [{"code": "w"}]}
    assert [place for place, _ in differences(now, then)] == faulty
