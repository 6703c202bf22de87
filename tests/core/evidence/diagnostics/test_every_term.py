"""Every kind of term gets its diagnostics, also where levels look like numbers."""

import polars as pl
import pytest

import core
from core.evidence.diagnostics.routine import diagnose
from core.history.frames import to_history
from core.history.splitting import split
from core.model import Model
from service.console.reports import report
from tests.core.tariff.books import COLUMNS, ROLES, real, simulated

BOOK = simulated(1200, 2).with_columns(
    zone=pl.col("region")
    .cast(pl.String)
    .replace({"town": "1", "country": "007", "city": "2.5", "capital": "1e3"}),
    flag=(pl.col("vehicle") == "van").cast(pl.Int8),
    power=pl.when(pl.int_range(pl.len()) % 9 > 0).then(pl.int_range(pl.len()) % 7 + 1.0),
)
FACTORS = {"zone": "categorical", "flag": "categorical", "driver_age": "numeric", "power": "numeric"}
BANDS = {"factor": "driver_age", "form": "bands", "cuts": [30, 50]}
TERMS = {
    "levels by levels": [{"interaction": ["flag", "zone"]}, {"interaction": ["driver_age", "power"]}],
    "bands": [BANDS, {"interaction": ["driver_age", "zone"]}, {"interaction": ["flag", "driver_age"]}],
    "curves": [
        {"factor": "power", "form": "fractional", "powers": [0, 0]},
        {"interaction": ["power", "zone"]},
    ],
    "shrunk": [
        BANDS,
        {"factor": "zone", "shrink": True},
        {"interaction": ["flag", "driver_age"], "shrink": True},
    ],
    "constrained": [
        BANDS | {"monotone": "increasing"},
        {"factor": "zone", "merge": {"3": [2.5, "1e3"]}, "hold": {"007": 0.7, "9": 2}},
        {"interaction": ["flag", "zone"]},
    ],
    "ordered": [{"factor": "flag", "order": [1, 0], "monotone": "increasing"}],
}


def diagnosed(model, frame):
    """Of the model as it is read back from the database."""
    model = Model.model_validate(model.model_dump(mode="json"))
    return model, diagnose(model, split(to_history(frame, model.definition, on_missing="keep")))


@pytest.mark.parametrize("name", TERMS)
def test_each_term_has_its_relativities_under_its_own_levels(name):
    model, found = diagnosed(core.fit(BOOK, COLUMNS, FACTORS, on_missing="keep", terms=TERMS[name]), BOOK)
    shown = {part.term: part for part in found.relativities}
    assert shown.keys() >= FACTORS.keys() and len(found.one_way) == len(found.residuals) == len(FACTORS)
    for curve in (curve for test in model.fit.interactions for curve in test.curves):
        if levels := model.fit.levels.get(curve.factor):
            assert shown[curve.label].exposure == [levels[x].exposure for x in shown[curve.label].levels]
    values = report.contents(report.Dossier("A model", model, found))
    assert all(chart.x for chart in values["charts"].relativities(found, model))


@pytest.mark.parametrize("as_stored_before", [False, True])
def test_two_flags_of_the_wisconsin_book_interact(as_stored_before):
    frame, flags = real("wi_property"), ["TypeCity", "NoClaimCredit"]
    factors = {"LnCoverage": "numeric"} | dict.fromkeys(flags, "categorical")
    model = core.fit(frame, ROLES["wi_property"][0], factors, terms=[{"interaction": flags}])
    if as_stored_before:
        document = model.model_dump(mode="json")
        document["fit"]["interactions"][0]["curves"][0]["x"] = [0.0, 1.0]
        model = Model.model_validate(document)
    part = diagnosed(model, frame)[1].relativities[-1]
    assert (part.term, part.levels, sum(part.exposure)) == ("TypeCity=1 against 0", ["0", "1"], len(frame))
