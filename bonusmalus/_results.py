"""A model's summary, its relativities and its quotes, as a notebook shows them."""

from collections.abc import Iterator

import polars as pl
from pydantic import PrivateAttr

from bonusmalus._showing import Grid, Part, Shown, said
from core.history.calendar import day_observed
from core.history.checks import check_when
from core.interface import refuse_as_of
from core.model import Model
from core.rating.answers import PricedQuote
from core.rating.causes import Explanation, explanation
from core.rating.schedule import Schedule
from service.console.reports import rule_tables
from service.console.reports.report import Dossier, estimates
from service.console.writing import digits, number, percent
from service.ingest.options import Limits
from service.usecases.rating.inputs import priced, rated
from service.usecases.rating.quotes import QuoteRequest, inputs_of

_FIGURES = ("indicated", "selected", "low", "high", "beta", "standard_error", "exposure", "claims")


class Summary(Shown):
    """A model's `verdict`, its `findings`, and the `diagnostics` behind them."""

    def __init__(self, dossier: Dossier) -> None:
        self._model, self._verdict, self.diagnostics = dossier.model, dossier.verdict, dossier.diagnostics
        self.verdict = dossier.verdict.headline
        self.findings = [*dossier.verdict.reasons, *dossier.verdict.notices]

    def _parts(self) -> Iterator[Part]:
        model = self._model
        yield f"{self.verdict}."
        yield self._verdict.explanation
        factors = f"Factors: {', '.join(model.tariff.factors) or 'none'}." if model.tariff else "Own tariff."
        if fit := model.fit:
            seen = f"an amount of {fit.claims:,.2f}" if model.outcome.is_amount else f"{fit.claims:,} claims"
            factors = f"{fit.rows:,} rows, {fit.policies:,} policies, {seen}. {factors}"
        yield f"{factors} Variance: {model.variance}. Estimator: {model.estimator}."
        rows = [
            (x.field, digits(x.value, 4), " to ".join(digits(end, 4) for end in x.interval or ()))
            for x in estimates(model, self.diagnostics)
            if x.value is not None
        ]
        further = {"calibration": model.calibration, "dispersion": model.dispersion}
        further |= {f"decay.{x}": y for x, y in model.decay or () if isinstance(y, float)}
        rows += [(name, digits(value, 4), "") for name, value in further.items() if value != 1]
        yield Grid(("Parameter", "Estimate", "95% interval"), rows)
        yield " ".join(rule_tables.statement(model))
        yield said(self.findings)


def relativities(model: Model) -> pl.DataFrame:
    """The rows of the report's table of relativities. With no constraint, the two relativities are one."""
    rows = [
        (
            " × ".join(factor for factor, _ in row.parts) or row.name,
            " × ".join(level for _, level in row.parts) if row.parts else None,
            row.indicated if row.name in model.relativities else row.relativity,
            row.relativity,
            *row.interval,
            row.beta,
            row.standard_error,
            row.exposure,
            row.claims,
        )
        for row in Dossier("", model, None).rows
    ]
    schema = {"factor": pl.String(), "level": pl.String(), **dict.fromkeys(_FIGURES, pl.Float64())}
    return pl.DataFrame(rows, schema, orient="row")


class Quote(Shown, PricedQuote):
    """The service's quote. It prints with the part that each period and each rule plays in it."""

    _explanation: Explanation = PrivateAttr()

    @property
    def explanation(self) -> Explanation:
        """Why the coefficient moved since the term before: time, claims and factors."""
        return self._explanation

    def _parts(self) -> Iterator[Part]:
        when = "" if self.period is None else f" for {self.period}"
        level = "" if self.level is None else f", at level {self.level}"
        premium = "" if self.premium is None else f", and a premium of {self.premium:,.2f}"
        yield f"Coefficient {self.coefficient:.4f}{when}{level}{premium}."
        name, prior = ("rate", self.prior_rate) if self.prior_rate else ("frequency", self.prior_frequency)
        yield f"The prior {name} is {digits(prior, 4)}, and the credibility {percent(self.credibility)}."
        rows = [
            (
                str(x.period),
                number(x.exposure, 2),
                f"{x.claims:,.10g}",
                digits(x.expected_claims),
                number(x.contribution, 4, "+"),
            )
            for x in self.history
        ]
        yield Grid(("Period", "Exposure", "Claims", "Expected", "Moves it by"), rows) if rows else ""
        if len(self.steps) > 1:
            yield Grid(("After", "Coefficient"), [(x.step, number(x.coefficient, 4)) for x in self.steps])
        yield [part.message for part in self.explanation.parts if part.change]
        if coming := [f"{x.coefficient:.4f} with {x.claims}" for x in self.next_renewal]:
            yield f"At the next renewal, by claims in this term: {', '.join(coming)}."
        yield [f"{x.claims} claim(s) of {x.period} did not count: {x.reason}." for x in self.claims_left_out]
        yield said(self.warnings)


def quote_of(model: Model, asked: QuoteRequest) -> Quote:
    definition = model.definition
    refuse_as_of(definition, asked.as_of)
    inputs = inputs_of(definition, asked, day_observed(definition, asked.as_of), Limits.periods_per_policy)
    if asked.period is not None:
        check_when(asked.period, definition)
    answer, inputs = priced(schedule := Schedule.of(model), None, inputs)
    quote = Quote.model_construct(answer.model_fields_set, **dict(answer))
    quote._explanation = explanation(rated(schedule, None, inputs))
    return quote
