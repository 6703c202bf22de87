"""The studies of a rate review: a backtest, and the review itself."""

import datetime as dt
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl
from pydantic import PrivateAttr

from bonusmalus._fitting import roles_of
from bonusmalus._keywords import refuse_unknown, request
from bonusmalus._model import FittedModel, fitted
from bonusmalus._showing import Grid, Part, Shown, said, working
from bonusmalus._tables import Kind, as_kind, collected, kind_of, like
from core.auto.fit import fit_model
from core.errors import InputError
from core.evidence import outcomes
from core.evidence.backtests import backtest as backtests
from core.evidence.reviews import results
from core.evidence.reviews import review as reviews
from core.history.amounts import Target
from core.history.definition import ExposureKind, OnMissing
from core.history.frames import Table
from core.history.viewpoint import viewpoint
from core.interface import (
    for_rows,
    refuse_as_of,
    renewal_asked,
    renewing,
    require_claims,
    rows_for,
    shards_of,
    training_shards,
)
from core.model import Model
from core.rating.schedule import Schedule
from service.console.writing import number, percent
from service.jobs.kinds.backtest import BacktestRequest

_CURRENT, _PROPOSED = 1, 2  # the versions of a review's two models
_MOST_SHOWN = 20


class Backtest(Shown, outcomes.Backtest):
    """The service's result of a backtest."""

    _kind: Kind = PrivateAttr("polars")

    @property
    def table(self) -> Any:
        """A row for each candidate, over all test periods."""
        rows = [each.model_dump(exclude={"deciles"}) for each in self.candidates]
        table = pl.DataFrame(rows).unnest(pl.selectors.struct(), separator="_")
        return as_kind(table, self._kind)

    def _parts(self) -> Iterator[Part]:
        periods = ", ".join(str(each.period) for each in self.periods)
        yield f"Backtest on {periods}: {self.rows:,} rows of {self.policies:,} policies."
        rows = [
            (
                x.name,
                percent(x.gain, 2),
                percent(x.balanced_gain, 2),
                f"{percent(x.balanced_gain_interval.low, 2)} to {percent(x.balanced_gain_interval.high, 2)}",
                number(x.actual_over_expected, 3),
            )
            for x in self.candidates
        ]
        yield Grid(("Candidate", "Gain", "Balanced gain", "95% interval", "Actual / expected"), rows)
        yield said((*self.findings, *self.warnings))


def backtest(
    frame: Table,
    columns: Mapping[str, Any] | None = None,
    factors: Mapping[str, str] | None = None,
    *,
    candidates: Sequence[Mapping[str, Any]] | None = None,
    period: int | dt.date | str | None = None,
    periods: Sequence[int | dt.date | str] | None = None,
    exclude: Sequence[str] | None = None,
    target: Target | None = None,
    as_of: dt.date | str | None = None,
    claims: Table | None = None,
    claim_columns: Mapping[str, Any] | None = None,
    exposure_kind: ExposureKind = "time",
    on_missing: OnMissing = "error",
    **unknown: Any,
) -> Backtest:
    """Fit each candidate before a test period, by default the last, and score what it predicts of that.

    The table and its roles are as in `fit`. A candidate is such as `{"name": "decay", "options": {"decay":
    True}}`, or `{"name": "French", "scale": "french"}`.
    """
    asked = request(BacktestRequest, locals())
    frame = collected(frame)
    definition, on_missing = roles_of(
        frame, columns, factors, claims, claim_columns, exposure_kind, on_missing
    )
    refuse_as_of(definition, asked.as_of)
    with working("reading the table") as progress:
        shards = training_shards(frame, definition, claims, on_missing, asked.as_of)
        found = backtests.backtest(shards, definition, asked, fit_model, progress)
    result = Backtest.model_construct(found.model_fields_set, **dict(found))
    result._kind = kind_of(frame)
    return result


@dataclass(frozen=True, eq=False)
class _Reviewed:
    models: Mapping[int, FittedModel]
    table: Any


class Review(Shown, results.Review):
    """The service's result of a review, in which the current model is 1 and the proposed one 2."""

    _of: _Reviewed = PrivateAttr()

    @property
    def table(self) -> Any:
        """A row for each policy, with its coefficient and premium before, as now, and as proposed."""
        return self._of.table

    def to_excel(self, path: str | os.PathLike[str], title: str = "Rate review") -> None:
        """Write the exhibit to file, as a workbook. It names no policy."""
        self._write(Path(path), ".xlsx", title)

    def to_html(self, path: str | os.PathLike[str], title: str = "Rate review") -> None:
        """Write the same exhibit as one page, which prints."""
        self._write(Path(path), ".html", title)

    def _write(self, path: Path, suffix: str, title: str) -> None:
        from service.console.reports import exhibit

        if path.suffix != suffix:
            raise InputError("invalid_options", f"The name {path.name!r} must end in {suffix}.")
        if not (path := path.expanduser()).parent.is_dir():
            raise InputError("cannot_write", f"There is no folder {str(path.parent)!r}. Make it first.")
        dossiers = {version: model._dossier for version, model in self._of.models.items()}
        exhibit.write(exhibit.Exhibit(title, self, dossiers), path)

    def _parts(self) -> Iterator[Part]:
        when = self.first if self.first == self.last else f"{self.first} to {self.last}"
        yield f"Review of {when}: {self.compared:,} of {self.policies:,} policies compared."
        totals = {"All": self.premium} | {f"{x.factor}: {x.level}": x for x in self.segments[:_MOST_SHOWN]}
        rows = [
            (
                name,
                *(number(y) for y in (x.before, x.current, x.proposed)),
                percent(x.proposed / x.current - 1 if x.current else None, 1, "+"),
            )
            for name, x in totals.items()
        ]
        yield Grid(("Premium", "Term before", "Current", "Proposed", "Change"), rows)
        yield f"`segments` has {more:,} more." if (more := len(self.segments) - _MOST_SHOWN) > 0 else ""
        yield said((*self.findings, *self.warnings))


def review(
    current: Model,
    proposed: Model,
    frame: Table,
    period: int | None = None,
    *,
    window: tuple[dt.date | str, dt.date | str] | None = None,
    as_of: dt.date | str | None = None,
    claims: Table | None = None,
    by: str | Sequence[str] = (),
    reprice: bool = False,
    **unknown: Any,
) -> Review:
    """Rate a renewal under the current and the proposed model, and say what customers would pay.

    The renewal is named as in `renew`. `by` are factors to total by. With `reprice`, each base premium moves
    by the proposed tariff over the current one.
    """
    refuse_unknown(locals())
    models, asked = (
        {_CURRENT: fitted(current), _PROPOSED: fitted(proposed)},
        renewal_asked(period, window, as_of),
    )
    with working("rating"):
        frame = collected(frame)
        old, new = _on_one_book(*(model._plain for model in models.values()))
        require_claims(old, claims)
        rows = rows_for(new, frame, claims, asked.as_of)
        found, tables = reviews.review(
            shards_of(rows),
            Schedule.of(for_rows(old, rows), _CURRENT),
            for_rows(new, rows),
            _PROPOSED,
            renewing(rows, new.definition, asked),
            viewpoint(new.definition, as_of=asked.as_of),
            by=[by] if isinstance(by, str) else by,
            reprice=reprice,
        )
        table = like(frame, pl.concat(tables.map(lambda part: part)), new.definition)
    result = Review.model_construct(found.model_fields_set, **dict(found))
    result._of = _Reviewed(models, table)
    return result


def _on_one_book(current: Model, proposed: Model) -> list[Model]:
    """Both models on a definition with the factors of each, as they would be in one portfolio."""
    old, new = current.definition, proposed.definition
    factors = old.factors | new.factors
    differing = [f"`{name}`" for name, value in old if name != "factors" and value != getattr(new, name)]
    differing += [f"kind of {name!r}" for name, kind in old.factors.items() if factors[name] != kind]
    if differing:
        raise InputError(
            "different_books",
            f"The two models differ in their {' and '.join(differing)}, so they do not read the table alike. "
            "Fit both with the same.",
        )
    both = new.model_copy(update={"factors": factors})
    return [model.model_copy(update={"definition": both}) for model in (current, proposed)]
