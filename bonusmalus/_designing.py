"""The design of a scale of steps from a table's histories."""

import datetime as dt
from collections.abc import Iterator
from typing import Any

import polars as pl
from pydantic import PrivateAttr

from bonusmalus._keywords import request
from bonusmalus._model import FittedModel, Source, fitted
from bonusmalus._showing import Grid, Part, Shown, said, working
from bonusmalus._tables import as_kind, as_stored, kind_of
from core.history.frames import Table
from core.interface import for_rows, rows_for, shards_of
from core.model import Model
from core.scale_design import design, results
from core.scale_design.options import DesignOptions
from service.console.writing import percent


class ScaleDesign(Shown, results.ScaleDesign):
    """The service's result of a design."""

    _model: FittedModel = PrivateAttr()

    @property
    def model(self) -> FittedModel:
        """The model that bills the scale, with its tariff fitted around it."""
        return self._model

    @property
    def table(self) -> Any:
        """A row for each of the `candidates`."""
        rows = [each.model_dump(mode="json", exclude={"scale"}) for each in self.candidates]
        return as_kind(pl.DataFrame(rows).unnest("income", separator="_"), self._model._source.kind)

    def _parts(self) -> Iterator[Part]:
        scale = self.scale
        yield (
            f"{len(scale.coefficients)} levels, entered at level {scale.start}: one down for a claim-free "
            f"year, and {scale.first_claim} up for a claim."
        )
        levels = map(str, range(len(scale.coefficients)))
        yield Grid(("Level", *levels), [("Coefficient", *(f"{each:.2f}" for each in scale.coefficients))])
        yield f"With {self.held_out} held out, full credibility gains {percent(self.credibility_gain, 2)}."
        rows = [
            (x.name + " (chosen)" * x.chosen, percent(x.balanced_gain, 2), percent(x.mean_change))
            for x in self.candidates
        ]
        yield Grid(("Candidate", "Balanced gain", "Mean yearly change"), rows)
        yield said(self.warnings)


def design_scale(
    model: Model,
    frame: Table,
    *,
    levels: tuple[int, int] | None = None,
    first_claim: tuple[int, int] | None = None,
    bounds: tuple[float, float] | None = None,
    until: int | dt.date | str | None = None,
    as_of: dt.date | str | None = None,
    claims: Table | None = None,
    **unknown: Any,
) -> ScaleDesign:
    """Find the scale of steps that best predicts the table's claims, and fit a model that bills it.

    `levels` and `first_claim` are the fewest and the most levels, and steps for a claim: by default (6, 15)
    and (1, 5). `bounds` hold the coefficients, by default within (0.3, 3.5). `model` lends its options.
    """
    asked = request(DesignOptions, locals())
    with working("reading the table") as progress:
        rows = rows_for(source := fitted(model)._plain, frame, claims, asked.as_of)
        shards = as_stored(shards_of(rows))
        found, billing = design.design_scale(for_rows(source, rows), shards, asked, progress)
    fields: dict[str, Any] = dict(found, warnings=(*found.warnings, *billing.warnings))
    result = ScaleDesign.model_construct(found.model_fields_set, **fields)
    result._model = FittedModel._of(billing, Source(kind_of(frame), shards))
    return result
