"""A model as a document, and parameters fitted elsewhere."""

import json
import math
import pickle

import polars as pl
import pytest
from pydantic import ValidationError

from core.errors import InputError
from core.history.definition import Definition
from core.history.periods import Period
from core.model import load_model
from tests.core.rating.books import quote
from tests.core.tariff.books import codes, fit, fit_own, simulated

DEFINITION = Definition(columns={"claims": "n"}, factors={"fuel": "categorical", "age": "numeric"})
ELSEWHERE = {
    "variance": "power",
    "beta": {"intercept": math.log(0.07), "fuel=Diesel": 0.2, "age": -0.01},
    "base_levels": {"fuel": "Petrol"},
    "a": 8.05,
    "e": -0.839,
}
DRIVER = {"fuel": "Petrol", "age": 0}


@pytest.mark.parametrize(("claims", "coefficient"), [(0, 0.92510), (1, 1.99504)])
def test_published_parameters_give_the_published_coefficients(claims, coefficient):
    model = load_model(ELSEWHERE, DEFINITION)
    assert quote(model, [Period(1, 1.0, claims, DRIVER)])["coefficient"] == pytest.approx(
        coefficient, abs=5e-6
    )


def test_with_no_range_the_link_is_not_held_and_a_warning_says_so():
    model = load_model(ELSEWHERE, DEFINITION)
    assert codes(model) == ["no_prior_frequency_range"]
    assert model.hidden_variance(1e-6) == pytest.approx(1e-6**-0.839 / 8.05)
    assert load_model(model.model_dump(mode="json"), DEFINITION) == model
    assert not load_model(ELSEWHERE | {"prior_frequency_range": [0.01, 1]}, DEFINITION).warnings


def test_a_factor_that_beta_leaves_out_is_named():
    model = load_model({"variance": "constant", "sigma2": 0.5, "beta": {"intercept": -2}}, DEFINITION)
    assert "'fuel', 'age'" in model.warnings[0].message
    assert model.frequency({}) == math.exp(-2)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"format": 2}, "`format` is 2"),
        ({"a": None}, "rates with `a`"),
        ({"a": -1}, "`a`.*given: -1"),
        ({"e": 4}, "`e`.*given: 4"),
        ({"e": math.nan}, "`e`"),
        ({"variance": "constant"}, "rates with `sigma2`"),
        ({"variance": "kernel"}, "rates with `kernel`"),
        ({"variance": "negative_binomial"}, "has e = 0"),
        ({"beta": {"age": 1}}, "no `intercept`"),
        ({"beta": {"intercept": 0, "agee": 1}}, "did you mean 'age'"),
        ({"beta": {"intercept": 0, "fuel": 1}}, "fuel=<level>"),
        ({"beta": {"intercept": 0, "age=30": 1}}, "'age' is numeric"),
        ({"beta": {"intercept": 0, "fuel=petrol": 1}}, "is a base level"),
        ({"beta": {"intercept": 0, "fuel=Gas": 1, "fuel=GAS": 2}}, "twice"),
        ({"base_levels": {}}, "name its base level"),
        ({"base_levels": {"fuel": "Petrol", "age": "3"}}, "no base level"),
        ({"prior_frequency_range": [1, 0.1]}, "positive lowest"),
        ({"bounds": [1.2, 3]}, "either side of 1"),
        ({"alpha": 1}, "`alpha`"),
    ],
)
def test_parameters_that_cannot_rate_are_refused_by_name(change, said):
    with pytest.raises(InputError, match=said):
        load_model(ELSEWHERE | change, DEFINITION)


def test_a_document_that_lost_a_beta_is_refused_rather_than_priced_at_the_base():
    model = fit()
    document = model.model_dump(mode="json")
    del document["beta"]["region=city"]
    with pytest.raises(InputError, match="'region=city'"):
        load_model(document, model.definition)


def test_an_own_tariff_takes_no_beta():
    model = fit_own(simulated())
    assert load_model(json.loads(model.model_dump_json()), model.definition) == model
    with pytest.raises(InputError, match="its own tariff"):
        load_model(ELSEWHERE, model.definition)


def test_a_row_that_cannot_be_priced_gets_one_error_alone_or_in_a_table():
    model = load_model(ELSEWHERE, DEFINITION)
    rows = [("DIESEL", 30.0), ("Steam", 30.0), (None, 30.0), ("Petrol", None), ("Petrol", 1e9)]
    found = model.frequencies(pl.DataFrame(rows, ["factor:fuel", "factor:age"], orient="row"))
    assert found.values[0] == pytest.approx(0.07 * math.exp(0.2 - 0.3))
    assert list(found.errors["code"]) == [
        "unseen_level",
        "missing_factor",
        "missing_factor",
        "extreme_factors",
    ]
    assert "'Steam' of 'fuel'" in found.errors["message"][0]
    for row, _, detail in found.errors.iter_rows():
        assert math.isnan(found.values[row])
        with pytest.raises(InputError) as raised:
            model.frequency(dict(zip(DRIVER, rows[row], strict=True)))
        assert raised.value.detail == detail


def test_a_model_never_changes_and_its_copies_read_no_stale_table():
    model = load_model(ELSEWHERE, DEFINITION)
    assert model.frequency(DRIVER) == pytest.approx(0.07)
    assert model.with_beta(model.beta | {"intercept": 0}).frequency(DRIVER) == 1
    assert pickle.loads(pickle.dumps(model)).frequency(DRIVER) == model.frequency(DRIVER)
    with pytest.raises(ValidationError):
        model.a = 1
