import pytest

from core.errors import InputError
from core.options import TrainingOptions
from tests.core.tariff.books import fit, fit_own, simulated

AGE = {"factor": "driver_age"}


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"varience": "power"}, "varience"),
        ({"bounds": [3.5, 0.5]}, "either side of 1"),
        ({"until": "2021-01-01"}, "a whole number"),
        ({"exclude": ["regoin"]}, "did you mean 'region'"),
        ({"exclude": ["driver_age"], "terms": [AGE]}, "in `exclude` and also"),
        ({"base_levels": {"driver_age": 30}}, "no base level"),
        ({"terms": [{}]}, "either `factor` or `interaction`"),
        ({"terms": [AGE, AGE]}, "twice"),
        ({"terms": [AGE | {"shrink": True}]}, "only levels can be shrunk"),
        ({"terms": [AGE | {"form": "bands"}]}, "go together"),
        ({"terms": [AGE | {"form": "bands", "cuts": [40, 30]}]}, "must rise"),
        ({"terms": [AGE | {"form": "fractional", "powers": [7]}]}, "values among"),
        ({"terms": [{"factor": "region", "form": "fractional"}]}, "'region' is categorical"),
        ({"terms": [{"interaction": ["region", "region"]}]}, "names a factor twice"),
        ({"terms": [{"interaction": ["region", "vehicle", "driver_age"]}]}, "add `shrink`"),
        (
            {"terms": [{"factor": "region", "shrink": True}, {"interaction": ["region", "vehicle"]}]},
            "must be too",
        ),
        ({"decay": True, "estimator": "gee"}, "cannot be combined"),
        ({"estimator": "gee", "variance": "kernel"}, "leave `variance` out"),
        ({"groups": True}, "a `group` column"),
        ({"claim_types": True}, "several `claims` columns"),
        ({"costs": True}, "`cost` or `severe`"),
    ],
)
def test_options_that_make_no_sense_are_refused_with_the_remedy(options, said):
    with pytest.raises(InputError, match=said):
        fit(simulated(20), **options)


def test_an_own_tariff_takes_no_terms():
    with pytest.raises(InputError, match="its own tariff"):
        fit_own(simulated(20), factors={"driver_age": "numeric"}, terms=[AGE])


@pytest.mark.parametrize(
    ("options", "variance"),
    [
        ({}, "power"),
        ({"estimator": "gee"}, "negative_binomial"),
        ({"groups": True}, "constant"),
        ({"auto": True, "estimator": "gee"}, "negative_binomial"),
    ],
)
def test_the_default_variance_follows_the_other_options_and_survives_storage(options, variance):
    found = TrainingOptions(**options)
    assert found.variance == variance
    assert TrainingOptions.model_validate_json(found.model_dump_json()) == found
