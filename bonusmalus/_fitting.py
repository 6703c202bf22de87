"""The two ways to a model: fit it on a table, or load its document."""

import datetime as dt
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from bonusmalus._keywords import given
from bonusmalus._model import FittedModel, Source
from bonusmalus._showing import working
from bonusmalus._tables import collected, kind_of
from core.auto.fit import fit_model
from core.errors import InputError
from core.history.amounts import Target
from core.history.definition import Definition, ExposureKind, OnMissing
from core.history.frames import Table
from core.interface import checked, definition_of, training_options, training_shards
from core.model import load_model
from core.options import TrainingOptions
from core.risk.catalogue import Estimator
from core.variance.catalogue import Variance


def roles_of(
    frame: Table,
    columns: Mapping[str, Any] | None,
    factors: Mapping[str, str] | None,
    claims: Table | None,
    claim_columns: Mapping[str, Any] | None,
    exposure_kind: ExposureKind,
    on_missing: OnMissing,
) -> tuple[Definition, OnMissing]:
    """The roles as given or, with no `columns` or no `claim_columns`, as proposed."""
    if columns is None:
        from bonusmalus._reading import proposed

        found, gaps = proposed(frame, factors, claims is not None)
        columns, factors = found.columns.model_dump(exclude_none=True), found.factors
        exposure_kind = found.exposure_kind if exposure_kind == "time" else exposure_kind
        on_missing = gaps if on_missing == "error" else on_missing
    if claims is not None and claim_columns is None:
        from bonusmalus._reading import proposed_for_claims

        claim_columns = proposed_for_claims(collected(claims))
    return definition_of(columns, factors, claim_columns, exposure_kind), on_missing


def fit(
    frame: Table,
    columns: Mapping[str, Any] | None = None,
    factors: Mapping[str, str] | None = None,
    *,
    claims: Table | None = None,
    claim_columns: Mapping[str, Any] | None = None,
    exposure_kind: ExposureKind = "time",
    on_missing: OnMissing = "error",
    until: int | dt.date | str | None = None,
    as_of: dt.date | str | None = None,
    terms: Sequence[Mapping[str, Any]] | None = None,
    logarithms: bool | None = None,
    exclude: Sequence[str] | None = None,
    base_levels: Mapping[str, Any] | None = None,
    trend: bool | float | None = None,
    late_claims: bool | Mapping[str, Any] | None = None,
    development: Sequence[float] | None = None,
    target: Target | None = None,
    cap: float | None = None,
    variance: Variance | None = None,
    estimator: Estimator | None = None,
    rebalance: bool | None = None,
    decay: bool | None = None,
    auto: bool | None = None,
    claim_types: bool | None = None,
    groups: bool | None = None,
    costs: bool | None = None,
    losses: bool | None = None,
    counted: Mapping[str, Any] | None = None,
    rules: Mapping[str, Any] | None = None,
    bounds: tuple[float, float] | None = None,
    given_scale: bool | None = None,
    **options: Any,
) -> FittedModel:
    """Train on a Polars or pandas table with one row for each policy and period.

    `columns`, `factors`, `claim_columns` and `exposure_kind` are a portfolio's. `claims` is a table with one
    row a claim. With no `columns` or no `claim_columns`, those roles are proposed, and printed. For a dated
    book give `as_of`, the date of the claims extract. With `on_missing="keep"`, the gaps in a numeric factor
    or an age get a relativity of their own. The other keywords are a training job's options.
    """
    options |= given(TrainingOptions, locals())
    chosen = training_options(({"logarithms": True} if columns is None else {}) | options)
    frame = collected(frame)
    definition, on_missing = roles_of(
        frame, columns, factors, claims, claim_columns, exposure_kind, on_missing
    )
    with working("reading the table") as progress:
        shards = training_shards(frame, definition, claims, on_missing, chosen.as_of)
        model = fit_model(shards, definition, chosen, progress)
    return FittedModel._of(model, Source(kind_of(frame), shards))


def _document(source: str | os.PathLike[str] | Mapping[str, Any]) -> Mapping[str, Any]:
    try:
        found = source if isinstance(source, Mapping) else json.loads(Path(source).expanduser().read_bytes())
    except OSError as error:
        raise InputError("no_file", f"Cannot read {str(source)!r:.100}: {error.strerror}.") from None
    except ValueError as error:
        raise InputError("invalid_model", f"{source} is not a model's JSON document: {error}.") from None
    if not (isinstance(found, Mapping) and isinstance(found.get("definition"), Mapping)):
        raise InputError(
            "invalid_model",
            "The document has no `definition`. Give a whole model, as `save` writes it and as "
            "GET /models/{version} answers, or add the portfolio's definition to the parameters.",
        )
    return found


def load(
    source: str | os.PathLike[str] | Mapping[str, Any],
    frame: Table | None = None,
    *,
    claims: Table | None = None,
    kind: Literal["polars", "pandas"] | None = None,
) -> FittedModel:
    """Load a model's document, from a file or a dictionary: one that `save` wrote, or the service's.

    With the `frame` and `claims` that it was trained on, it also has its findings and its plots. Periods
    that have been added since do no harm. `kind` is that of the tables that it makes from no table.
    """
    from core.evidence.diagnostics.slow import on_its_own_rows
    from service.usecases.modelling.models import without_envelope

    document = _document(source)
    definition = checked(Definition, "invalid_model", document["definition"])
    model = load_model(without_envelope(document), definition)
    if frame is None:
        return FittedModel._of(model, Source(kind or "polars"))
    shards = training_shards(
        frame, definition, claims, "keep", model.options.as_of if model.options else None
    )
    trained = on_its_own_rows(model, shards).options
    return FittedModel._of(model, Source(kind or kind_of(frame), shards, trained))
