"""Factors that a plain fit gets wrong, on a simulated book: those of hindsight or with a long tail."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

import core
from core.errors import FitError

RNG, ROWS = np.random.default_rng(3), 4000
SIZE = RNG.lognormal(10, 2, ROWS)
CLAIMS = RNG.poisson(0.002 * SIZE**0.4 * RNG.gamma(2, 0.5, ROWS))
BOOK = pl.DataFrame(
    {
        "n": CLAIMS,
        "size": SIZE,
        "age": RNG.integers(18, 80, ROWS),
        "rare": (RNG.random(ROWS) < 0.01).astype(int),
        "paid": CLAIMS * RNG.lognormal(7, 1, ROWS),
        "injury": np.where(RNG.binomial(CLAIMS, 0.1) > 0, "yes", "no"),
    }
)


@pytest.mark.parametrize(("name", "kind"), [("paid", "numeric"), ("injury", "categorical")])
def test_a_factor_known_only_after_a_claim_is_named_and_refers_the_model(name, kind):
    factors = {"age": "numeric", "rare": "numeric", name: kind}
    try:
        (told,) = (
            x.message
            for x in core.fit(BOOK, {"claims": "n"}, factors).quote_warnings
            if x.code != "unfit_tariff"
        )
    except FitError as error:
        told = error.detail
    assert f"{name!r} leaves its usual value" in told and "'rare'" not in told
    assert not core.fit(BOOK, {"claims": "n"}, factors, exclude=[name]).quote_warnings


def test_only_a_heavily_skewed_factor_with_no_term_enters_by_its_logarithm():
    factors = dict.fromkeys(("size", "age", "rare"), "numeric")
    model = core.fit(BOOK, {"claims": "n"}, factors, logarithms=True)
    assert [term.factor for term in model.options.terms] == ["size"]
    small, large = (model.frequency({"size": size, "age": 40, "rare": 0}) for size in (1e3, 1e6))
    assert np.log(large / small) / np.log(1e3) == approx(0.4, abs=0.04)
    bands = {"factor": "size", "form": "bands", "cuts": [1e4]}
    assert core.fit(BOOK, {"claims": "n"}, factors, logarithms=True, terms=[bands]).options.terms[0].cuts
