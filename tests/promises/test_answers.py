"""Today's code gives the answers that each release gave. `record.py` says how they were recorded."""

from functools import cache

import pytest

from tests.promises import library, questions_2
from tests.promises.checking import assert_as_recorded, summary, unexcused
from tests.promises.comparing import differences
from tests.promises.corrections import CORRECTIONS, Correction
from tests.promises.recordings import folder_of, recorded
from tests.promises.releases import RELEASES


def for_each(name, listed):
    """Runs a test on every release, with each thing that `listed` finds in it."""
    pairs = [(number, each) for number, release in RELEASES.items() for each in listed(release)]
    return pytest.mark.parametrize(("release", name), pairs)


each_book = for_each("book", lambda release: release.books.DEFINITIONS)
each_case = for_each("case", lambda release: release.books.CASES)


@cache
def set_up(api, release, book):
    return RELEASES[release].questions.set_up(api, book)


def questions_on(api, release, case):
    """The questions of a release, once the portfolio of the case is there."""
    books, questions = RELEASES[release]
    set_up(api, release, books.CASES[case][0])
    return questions


@each_case
def test_the_library_fits_and_renews_the_same(release, case):
    arguments = RELEASES[release].books.library_arguments(case)
    assert_as_recorded(release, case, library.ask(**arguments, document=recorded(release, case)["fit"]))


@each_book
def test_imports_and_scale_levels_are_the_same(api, release, book):
    assert_as_recorded(release, book, set_up(api, release, book))


@each_case
def test_a_recorded_model_quotes_the_same(api, release, case):
    document = recorded(release, case)["fit"]
    assert_as_recorded(release, case, questions_on(api, release, case).quotes(api, case, document))


@each_case
def test_jobs_on_a_recorded_model_give_the_same(api, release, case):
    document = recorded(release, case)["fit"]
    assert_as_recorded(release, case, questions_on(api, release, case).jobs(api, case, document))


@for_each("case", lambda release: release.questions.TRAINED)
def test_a_training_gives_the_same_model_and_diagnostics(api, release, case):
    assert_as_recorded(release, case, questions_on(api, release, case).train(api, case))


@each_book
def test_a_backtest_is_the_same(api, release, book):
    set_up(api, release, book)
    assert_as_recorded(release, book, RELEASES[release].questions.backtest(api, book))


@pytest.mark.parametrize("book", questions_2.DEFINITIONS)
def test_a_switch_of_models_and_a_late_claim_give_the_same(api, book):
    assert_as_recorded(2, f"{book}_story", questions_2.story(api, book))


@pytest.mark.parametrize("release", RELEASES)
def test_the_fit_command_writes_the_same(tmp_path, release):
    assert_as_recorded(release, "command", RELEASES[release].questions.command(tmp_path))


def test_a_correction_excuses_only_what_it_names_and_never_a_missing_field():
    then = {"steps": [{"to": 1.0, "by": 1.0}, {"to": 1.0}], "steps_taken": 2, "reason": "waived"}
    now = {"steps": [{"to": 2.0}, {"to": 3.0}], "steps_taken": 3, "reason": "expired"}
    corrections = [Correction({2}, "limits/quote of (gap|cut)", "steps", "a law", "It was wrong.")]

    def told(release, answer):
        return summary(answer, unexcused(release, answer, now, then, corrections)).removeprefix(answer)

    rest = "steps/#/by is missing; steps_taken is 3, was 2; reason is 'expired', was 'waived'"
    assert told(2, "limits/quote of gap") == f": {rest}"
    assert told(1, "limits/quote of gap") == told(2, "limits/quote of gaps")
    assert told(1, "limits/quote of gap") == f": steps/#/to (2 times) is 2, was 1; {rest}"


def test_a_correction_that_excuses_nothing_is_a_fault():
    corrections = [Correction({2}, "limits/quote of gap", "premium", "a law", "It was wrong.")]
    same = {"premium": 500.0}
    faults = list(unexcused(2, "limits/quote of gap", same, same, corrections))
    assert faults == [("", "needs no correction for 'It was wrong.'")]


def test_each_correction_names_a_recorded_answer():
    answers = [
        (release, f"{file.stem}/{name}")
        for release in RELEASES
        for file in (folder_of(release) / "answers").iterdir()
        for name in recorded(release, file.stem)
    ]
    assert [each for each in CORRECTIONS if not any(each.names(*answer) for answer in answers)] == []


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
