"""The numbers and the parameters printed in docs/credibility.md."""

import json
import re
from pathlib import Path

import pytest

from tests.core.rating.books import POWER, own_model, quote, year

PAGE = (Path(__file__).parents[3] / "docs" / "credibility.md").read_text().replace("−", "-")
ROWS = [
    [float(cell) for cell in line.split("|") if cell.strip()]
    for line in re.findall(r"(?m)^\| 20\d\d .*", PAGE)
]
OPTIONS = {name: json.loads(text) for name, text in re.findall(r'(?ms)^    "(\w+)": (\{.*?\})\n\n', PAGE)}


def worked(**options):
    *past, (period, frequency, _) = ROWS
    periods = [year(int(start), int(claims), prior, exposure) for start, prior, exposure, claims, *_ in past]
    model = own_model(**POWER, **options)
    return quote(model, periods, period=int(period), prior_frequency=frequency, base_premium=420, priced=True)


def test_the_quote_worked_by_hand_is_the_one_that_is_given():
    answer = worked()
    for row, part in zip(ROWS, answer["history"], strict=False):
        given = [part["expected_claims"], row[1] ** -0.839 / 8.05, part["weight"], part["contribution"]]
        assert row[4:] == pytest.approx(given, abs=5e-5)
    for number, part in enumerate(answer["history"], 1):
        answer[f"y{number}"] = part["weight"] / part["expected_claims"]
    printed = {name: float(value) for name, value in re.findall(r"(?m)^    (\w+) +(?:=.*)?= ([\d.]+)$", PAGE)}
    assert list(printed) == ["y1", "y2", "credibility", "coefficient", "standard_error", "premium"]
    assert printed == pytest.approx({name: answer[name] for name in printed}, abs=5e-5)
    faded = worked(decay=OPTIONS["decay"])
    assert f"from {answer['coefficient']:.4f} to {faded['coefficient']:.4f}" in PAGE


@pytest.mark.parametrize(
    ("option", "field"), [("claim_types", "claim_types"), ("groups", "group"), ("costs", "expected_cost")]
)
def test_the_printed_parameters_load_and_rate(option, field):
    assert field in worked(**{option: OPTIONS[option]})
