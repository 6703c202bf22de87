"""The recipes of the page on billing, sent as written, give the answers that it shows."""

import json
import re
from pathlib import Path

import pytest

from tests.service import harness
from tests.service.harness import ok

PAGE = Path(__file__).parents[2] / "docs" / "billing.md"
RECIPES = dict(
    each.split("\n", 1) for each in PAGE.read_text().partition("\n## Recipes")[2].split("\n### ")[1:]
)


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recipes")
    process = harness.serve(folder, f"sqlite:///{folder}/test.db")
    with process.api() as client:
        yield client
    process.stop()


def as_shown(answer, shown):
    """The parts of the answer that the page shows, to four decimals."""
    if isinstance(shown, dict):
        return {name: as_shown(answer[name], value) for name, value in shown.items()}
    if isinstance(shown, list):
        return [as_shown(*pair) for pair in zip(answer, shown, strict=True)]
    return round(answer, 4) if isinstance(shown, float) else answer


def test_the_page_has_three_recipes_that_each_show_an_answer():
    assert ["```json" in text for text in RECIPES.values()] == [True] * 3


@pytest.mark.parametrize("title", RECIPES)
def test_a_recipe_gives_the_answers_shown(api, title):
    answer = None
    for language, text in re.findall(r"```(\w+)\n(.*?)```", RECIPES[title], re.DOTALL):
        if language == "json":
            assert as_shown(answer, json.loads(text)) == json.loads(text)
            continue
        for request in text.split("\n\n"):
            line, _, body = request.partition("\n")
            answer = ok(api.request(*line.split(), json=json.loads(body) if body else None))
            assert answer.get("status", "succeeded") == "succeeded", answer
