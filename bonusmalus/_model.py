"""The model that a notebook holds: the service's document, with methods that show it and apply it.

`service` is imported inside each method, so that `fit` is quick to start and works where that is shadowed.
"""

import datetime as dt
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from bonusmalus._keywords import refuse_unknown, request
from bonusmalus._showing import working
from bonusmalus._tables import Kind, as_kind, as_stored, collected, kind_of, like
from core.history.frames import Table, to_risks
from core.history.periods import History
from core.interface import renewal_asked, renewal_table, require_model
from core.model import Model
from core.numerics.shards import Shards
from core.options import TrainingOptions
from core.tariff.report import Relativity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bonusmalus._results import Quote, Summary
    from service.console.reports.report import Dossier


@dataclass(frozen=True)
class Source:
    """The kind of table that a model came from and, if they are at hand, its rows."""

    kind: Kind = "polars"
    shards: Shards[History] | None = None
    options: TrainingOptions | None = None  # those that pick the training's rows, if later ones were added


class Relativities(dict[str, Relativity]):
    """The document's `relativities` as a dictionary. Call it for the table of all relativities."""

    def __init__(self, model: "FittedModel") -> None:
        super().__init__(vars(model)["relativities"])
        self._model = model

    def __call__(self, kind: Kind | None = None) -> Any:
        """Each relativity as indicated and as selected, with the 95% interval of the selected one.

        The table is of the `kind` that the model was fitted on, unless "pandas" or "polars" is chosen.
        """
        from bonusmalus._results import relativities

        return as_kind(relativities(self._model._plain), kind or self._model._source.kind)


class FittedModel(Model):
    """A `Model`, with the methods that a notebook needs. It is equal to the plain one with its fields."""

    if TYPE_CHECKING:
        relativities: Relativities

    @classmethod
    def _of(cls, model: Model, source: Source) -> "FittedModel":
        made = cls.model_construct(model.model_fields_set, **model._fields())
        vars(made).update(_source=source, _plain=model)
        return made

    # A copy or a pickle drops these, so it has the document alone.
    @cached_property
    def _source(self) -> Source:
        return Source()

    @cached_property
    def _plain(self) -> Model:
        return Model.model_construct(self.model_fields_set, **self._fields())

    @cached_property
    def _dossier(self) -> "Dossier":
        """The model as a training job would store it, after the checks that `fit` leaves until now."""
        from service.console.reports.report import Dossier
        from service.usecases.modelling.diagnosing import diagnosed

        model, source = self._plain, self._source
        if source.shards is None:
            return Dossier("Model", model, None)
        with working("checking the model"):
            trained = model.model_copy(update={"options": source.options or model.options})
            checked, found = diagnosed(trained, as_stored(source.shards))
        return Dossier("Model", model.model_copy(update={"warnings": checked.warnings}), found)

    def __eq__(self, other: object) -> bool:
        return self._plain == getattr(other, "_plain", other)

    def summary(self) -> "Summary":
        """The verdict, the parameters and the findings. The first call tests the model out of time."""
        from bonusmalus._results import Summary

        return Summary(self._dossier)

    def predict(self, frame: Table) -> Any:
        """The prior frequency of each row, as a quote gives it, in a series of the table's kind.

        The table needs only the tariff's factors. An age is counted at its term's first day, so it needs the
        periods too, and if dated their ids. A row that cannot be rated gets no value, and a warning says why.
        """
        frame, factors = collected(frame), [*(self.tariff.factors if self.tariff else ()), *self.prior.ages]
        found = self.frequencies(to_risks(frame, self.definition, factors))
        for notes, what in ((found.errors, "have no prediction"), (found.warnings, "have a warning")):
            for row, _, message in notes.head(1).rows():
                told = f"{notes['row'].n_unique():,} row(s) {what}. The first is row {row + 1}: {message}"
                warnings.warn(told, stacklevel=2)
        name = "prior_rate" if self.outcome.is_amount else "prior_frequency"
        values = pl.Series(name, found.values, nan_to_null=True)
        if kind_of(frame) == "polars":
            return values
        return as_kind(values.to_frame(), "pandas")[name].set_axis(frame.index)

    def quote(
        self,
        factors: Mapping[str, Any] | None = None,
        history: Sequence[Mapping[str, Any]] | None = None,
        *,
        claims: Sequence[Mapping[str, Any]] | None = None,
        period: int | dt.date | str | None = None,
        as_of: dt.date | str | None = None,
        prior_frequency: float | None = None,
        exposure: float | None = None,
        base_premium: float | None = None,
        **unknown: Any,
    ) -> "Quote":
        """Quote one risk, as POST /quotes does a newcomer, and explain the coefficient.

        `history` has an entry for each period, such as `{"period": 2024, "claims": 1, "exposure": 1}`, or if
        dated `{"period": "2024-03-01", "end": "2025-02-28", "claims": 1}`. A table with such columns will do
        too, and for `factors` a row of a pandas one.
        """
        keywords = dict(locals())
        from bonusmalus._results import quote_of
        from service.usecases.rating.quotes import QuoteRequest

        return quote_of(self._plain, request(QuoteRequest, keywords))

    def renew(
        self,
        frame: Table,
        period: int | None = None,
        *,
        window: tuple[dt.date | str, dt.date | str] | None = None,
        as_of: dt.date | str | None = None,
        claims: Table | None = None,
        **unknown: Any,
    ) -> Any:
        """Rate every policy that renews, as `bonusmalus.renew` does, in a table of the kind of `frame`.

        `policy_id` has the values and the type of the frame's own ids, so the table merges back.
        """
        refuse_unknown(locals())
        with working("rating"):
            frame = collected(frame)
            table = renewal_table(self._plain, frame, claims, renewal_asked(period, window, as_of))
            return like(frame, table, self.definition)

    def plot(self, what: str = "variance") -> "Figure":
        """Draw a factor's observed and fitted frequency, the "variance" link, or the "bonus_malus" table."""
        from bonusmalus._plots import plot

        return plot(self._dossier, what)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model's document, which `bonusmalus.load` and the service's POST /models both take.

        Like the service's, it warns if the model gains nothing out of time, so this too runs that test.
        """
        text = self._dossier.model.model_dump_json(by_alias=True, indent=1)
        Path(path).expanduser().write_text(text, encoding="utf-8")


# The field of this name is released, and the method is what an actuary looks for, so the value is both.
FittedModel.relativities = property(Relativities)  # type: ignore[assignment]


def fitted(model: object) -> FittedModel:
    """Any `Model` as one with methods."""
    model = require_model(model)
    return model if isinstance(model, FittedModel) else FittedModel._of(model, Source())
