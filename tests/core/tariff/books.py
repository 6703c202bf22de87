"""The portfolios that the tests of training share, and short ways to fit and compare them."""

from functools import cache

import numpy as np
import polars as pl
import pytest

import core
from core.history.definition import Definition
from core.history.frames import to_history
from core.history.simulate import DEFINITION, simulate
from tests.shared import data_file

TYPES = ["TypeCity", "TypeCounty", "TypeMisc", "TypeSchool", "TypeTown"]
ROLES = {
    "fr_panel": (
        {"policy_id": "IDpol", "period": "Year", "claims": "NbClaim", "exposure": "Expo"},
        dict.fromkeys(["Usage", "VehType", "VehPower"], "categorical"),
    ),
    "be_mtpl": (
        {"policy_id": "id", "claims": "nclaims", "exposure": "expo"},
        dict.fromkeys(["coverage", "sex", "fuel", "use", "fleet"], "categorical")
        | dict.fromkeys(["ageph", "bm", "power", "agec"], "numeric"),
    ),
    "wi_property": (
        {"policy_id": "PolicyNum", "period": "Year", "claims": "Freq"},
        dict.fromkeys(["LnCoverage", "lnDeduct", *TYPES], "numeric"),
    ),
}
COLUMNS = {name: name for name in ("policy_id", "period", "claims", "exposure")}
FACTORS = dict(DEFINITION.factors)


@cache
def real(name):
    if name == "wi_property":
        return pl.read_csv(data_file("wi_property.csv"), infer_schema_length=None)
    return pl.read_parquet(data_file(f"{name}.parquet"))


def fit_real(name, more_factors=None, **options):
    columns, factors = ROLES[name]
    return core.fit(real(name), columns, factors | (more_factors or {}), **options)


@cache
def simulated(policies=3000, periods=4, seed=1, **law):
    return simulate(policies, periods, seed, truth=True, **law)


def fit(frame=None, factors=FACTORS, **options):
    return core.fit(simulated() if frame is None else frame, COLUMNS, factors, **options)


def fit_own(frame, **options):
    """With `true_frequency` as the user's own tariff."""
    return core.fit(frame, COLUMNS | {"prior_frequency": "true_frequency"}, **options)


def history_of(frame, factors=FACTORS):
    definition = Definition(columns=COLUMNS, factors=factors)
    return to_history(frame, definition), definition


def frequencies(model, frame):
    return model.frequencies(to_history(frame, model.definition).periods).values


def codes(model):
    return [warning.code for warning in model.warnings]


def message(model, code):
    (found,) = (warning.message for warning in model.warnings if warning.code == code)
    return found


def matrix(frame, names):
    """The design written out from the names in `beta`, with none of the product's code."""

    def column(name):
        factor, is_level, level = name.partition("=")
        if name == "intercept":
            return np.ones(len(frame))
        return (
            (frame[factor].cast(pl.String) == level if is_level else frame[factor]).to_numpy().astype(float)
        )

    return np.column_stack([np.prod([column(part) for part in name.split(":")], axis=0) for name in names])


def poisson_glm(frame, design, offset=0.0, **how):
    import statsmodels.api as sm

    offset = np.log(frame["exposure"].to_numpy()) + offset
    return sm.GLM(frame["claims"].to_numpy(), design, sm.families.Poisson(), offset).fit(tol=1e-12, **how)


def assert_same(found, wanted, tolerance=1e-9, where="model"):
    """Two JSON documents agree, their numbers to a tolerance."""
    if isinstance(wanted, dict):
        assert list(found) == list(wanted), where
        for key in wanted:
            assert_same(found[key], wanted[key], tolerance, f"{where}.{key}")
    elif isinstance(wanted, list | tuple):
        assert len(found) == len(wanted), where
        for index, pair in enumerate(zip(found, wanted, strict=True)):
            assert_same(*pair, tolerance, f"{where}[{index}]")
    elif isinstance(wanted, float):
        assert found == pytest.approx(wanted, rel=tolerance, abs=tolerance), where
    else:
        assert found == wanted, where


def slopes(function, point, step=1e-5):
    """Central differences, a line for each coordinate."""
    moves = step * np.eye(len(point))
    return np.array([(function(point + move) - function(point - move)) / (2 * step) for move in moves])
