"""This module reads the training data from a history, and fits its Poisson tariff with all its terms."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from core.errors import FitError, Notice
from core.history.definition import Definition
from core.history.periods import History, When
from core.numerics.arrays import Floats, sums
from core.numerics.shards import Shards, total
from core.tariff.estimation.aliasing import aliased_warning
from core.tariff.estimation.basis import NO_BASIS, Scaling, scaling_of
from core.tariff.estimation.cells import Cells, OfPeriods, collapse
from core.tariff.estimation.constraints import in_order
from core.tariff.estimation.fit_shard import FitShard, fit_shard_of, held, with_basis
from core.tariff.estimation.fractional import choose_powers
from core.tariff.estimation.poisson import PoissonFit, evaluated, fit_poisson
from core.tariff.estimation.shrinking import fit_shrunk
from core.tariff.estimation.survey import Layout, claimless_cells, lay_out, level_positions
from core.tariff.options import TariffOptions
from core.tariff.report import ClosedTest
from core.tariff.tariff import Tariff
from core.tariff.terms import INTERCEPT, Fractional, Interaction, Main, Shrunk, Term, mains_of, places_of

MAX_COEFFICIENTS = 2000


@dataclass(frozen=True)
class TrainingData:
    """This holds the cells that a model is trained on, with their totals."""

    cells: Shards[Cells]
    rows: int
    policies: int
    claims: int | float
    exposure: float
    last_period: When
    fingerprint: str
    dispersion: float | None = None  # of `claims`, if they are no Poisson counts
    rough: bool = False  # for a model that is only tried: fits that take turns with the tariff stop early

    @property
    def is_panel(self) -> bool:
        return self.rows > self.policies

    def level(self, tariff: Tariff | None) -> tuple[float, tuple[float, float]]:
        """Return the claims that the tariff expects, and its lowest and highest frequency."""
        expected, low, high = np.array(self.cells.map(_level, tariff)).T
        if not np.isfinite(expected).all():
            raise FitError(
                "no_convergence",
                "The fitted tariff gives some periods a frequency beyond all reason. "
                "Look for extreme values in the numeric factors.",
            )
        return float(expected.sum()), (float(low.min()), float(high.max()))


def _level(cells: Cells, tariff: Tariff | None) -> tuple[float, float, float]:
    frequency = np.exp(tariff.evaluator.linears(cells.table)) if tariff else cells.prior
    assert frequency is not None
    return float(cells.cell_exposure @ frequency), frequency.min(initial=np.inf), frequency.max(initial=0)


def _totals(cells: Cells) -> tuple[int, int, float, float, int, list[When]]:
    claims, exposure = cells.cell_claims.sum(), cells.cell_lived.sum()
    last = [] if cells.last_period is None else [cells.last_period]
    return len(cells.row), cells.policies, claims, exposure, cells.fingerprint, last


def read_training_data(
    shards: Shards[History],
    definition: Definition,
    options: TariffOptions,
    weigh: OfPeriods | None = None,
    place: OfPeriods | None = None,
) -> TrainingData:
    cells = shards.derive(collapse, definition, options, weigh, place)
    rows, policies, claims, exposure, fingerprint, last = total(cells.map(_totals) or [(0,) * 6])
    where = "" if options.until is None else f" up to {options.until}"
    where += f" as of {options.as_of}" if options.as_of and definition.dated else ""
    if not rows:
        raise FitError(
            "no_data",
            f"There is no period with exposure{where}: import a history, or train on later periods.",
        )
    if not claims and options.target == "amount":
        raise FitError(
            "no_claims",
            f"The {rows:,} periods{where} cost nothing at all, so no rate can be estimated. "
            "Import their `amount`, or their claims with a `cost`.",
        )
    if not claims:
        raise FitError(
            "no_claims",
            f"The {rows:,} periods{where} have no claim at all, so no frequency can be estimated. "
            "Check the `claims` column, or train on more periods.",
        )
    claims = float(claims) if options.target == "amount" else round(claims)
    return TrainingData(
        cells, rows, policies, claims, float(exposure), max(last), f"{fingerprint % 2**64:016x}"
    )


@dataclass(frozen=True)
class Fitted:
    """This is a fitted tariff. `poisson` leaves out the `claimless` cells, whose levels have no claim."""

    layout: Layout
    poisson: PoissonFit
    claimless: Shards[Cells] | None = None
    closed_tests: tuple[ClosedTest, ...] = ()
    warnings: tuple[Notice, ...] = ()
    dispersion: float | None = None

    def tariff(self, theta: Floats) -> Tariff:
        layout, beta = self.layout, self.poisson.basis.beta(theta)
        tariff = Tariff(beta=beta, base_levels=layout.base_levels, terms=layout.terms)
        if self.claimless is not None:
            expected = total(self.claimless.map(_claimless_expected, layout, tariff)) / (self.dispersion or 1)
            beta |= {name: -math.log1p(expected[index]) for index, name in enumerate(layout.claimless)}
            beta = in_order(beta, layout.chains, layout.claimless)
        elif not layout.held:
            return tariff
        order = [INTERCEPT, *(name for main in mains_of(layout.terms).values() for name in main.names)]
        return tariff.model_copy(update={"beta": {name: beta[name] for name in order if name in beta} | beta})


def _claimless_expected(cells: Cells, layout: Layout, tariff: Tariff) -> Floats:
    expected = cells.cell_exposure * np.exp(tariff.evaluator.linears(cells.table))
    entries, mains = list(layout.claimless.values()), mains_of(layout.terms)
    found = np.zeros(len(entries))
    for factors in {factors for factors, _ in entries}:
        own = [index for index, entry in enumerate(entries) if entry[0] == factors]
        place = level_positions(cells, mains, factors, places_of(entries[index][1] for index in own))
        found[own] = sums(place + 1, expected, len(own) + 1)[1:]
    return found


def _where_claimless(cells: Cells, layout: Layout, wanted: bool) -> Cells:
    return cells.where(claimless_cells(cells, layout) == wanted)


def fixed_tariff(shards: Shards[FitShard], theta: Floats, calibration: float) -> PoissonFit:
    """Hold the tariff at θ, so that only the variance is left to fit."""
    return evaluated(shards.derive(held, theta, calibration), NO_BASIS, np.zeros(0), np.zeros((0, 0)))


def own_tariff(data: TrainingData, calibration: float) -> Fitted:
    shards = data.cells.derive(fit_shard_of, NO_BASIS)
    return Fitted(Layout((), {}, {}, {}, {}), fixed_tariff(shards, np.zeros(0), calibration))


def fit_terms(data: TrainingData, definition: Definition, options: TariffOptions, limit: int) -> Fitted:
    layout = lay_out(data.cells, definition, options, limit)
    cells, claimless = data.cells, None
    if layout.claimless:
        cells, claimless = (data.cells.derive(_where_claimless, layout, wanted) for wanted in (False, True))
    tests = _closed_tests(cells, layout, options, data)
    terms = tuple(_with_powers(layout.terms, tests))
    poisson, terms = _fit(cells, layout, terms, data)
    layout = replace(layout, terms=terms)
    warnings = tuple(_warnings(layout, poisson, tests, data))
    return Fitted(layout, poisson, claimless, tuple(tests.values()), warnings, data.dispersion)


def _fit(
    cells: Shards[Cells], layout: Layout, terms: tuple[Term, ...], data: TrainingData
) -> tuple[PoissonFit, tuple[Term, ...]]:
    basis = layout.basis(terms, scaling_of(cells, terms))
    poisson = fit_poisson(cells.derive(fit_shard_of, basis), basis)
    if shrunk := [term for term in terms if isinstance(term, Shrunk)]:
        poisson, shrunk = fit_shrunk(poisson, shrunk, data.dispersion or 1.0)
    return poisson, (*(term for term in terms if not isinstance(term, Shrunk)), *shrunk)


def _closed_tests(
    cells: Shards[Cells], layout: Layout, options: TariffOptions, data: TrainingData
) -> dict[str, ClosedTest]:
    """Choose the fractional powers on the main effects, with shrunk relativities from a first fit."""
    factors = [x.factors[0] for x in options.terms if x.form == "fractional" and not x.powers]
    if not factors:
        return {}
    plain = tuple(term for term in layout.terms if not isinstance(term, Interaction))
    first, _ = _fit(cells, layout, plain, data)
    scaling: Scaling = first.basis.scaling

    def fit(mains: list[Main], start: Mapping[str, float] | None) -> PoissonFit:
        nonlocal scaling
        # Levels are never scaled, so the term that fills a factor's gaps is always among these.
        scaling = {**scaling, **scaling_of(cells, [x for x in mains if not set(x.names) <= set(scaling)])}
        basis = layout.basis(mains, scaling)
        return fit_poisson(first.shards.derive(with_basis, basis), basis, start)

    needed = {name for term in options.terms if term.interaction for name in term.factors}
    return choose_powers(
        fit, mains_of(layout.terms), factors, needed, data.is_panel, data.dispersion is not None
    )


def _with_powers(terms: tuple[Term, ...], tests: dict[str, ClosedTest]) -> Iterable[Term]:
    for term in terms:
        if not (isinstance(term, Fractional) and term.factor in tests):
            yield term
        elif powers := tests[term.factor].powers:
            yield term.model_copy(update={"powers": powers})


def _warnings(
    layout: Layout, poisson: PoissonFit, tests: dict[str, ClosedTest], data: TrainingData
) -> Iterable[Notice]:
    shrunk = "1/(1+M)" if data.dispersion is None else "dispersion/(dispersion+M)"
    yield from layout.warnings
    for factors, levels in layout.claimless.values():
        cell = " with ".join(f"{level!r} of {name!r}" for name, level in zip(factors, levels, strict=True))
        yield Notice(
            code="level_without_claims",
            message=f"The level {cell} has no claim. The tariff is fitted without its periods, and its "
            f"relativity is {shrunk}, M being its expected claims at relativity 1.",
        )
    yield from (aliased_warning(name, repeats) for name, repeats in poisson.aliased.items())
    for factor, test in tests.items():
        if test.chosen == "none":
            message = f"The closed test finds no effect of {factor!r}, so it is left out of the tariff."
            yield Notice(code="factor_without_effect", message=message)
    for term in layout.terms:
        if isinstance(term, Shrunk) and term.k is None:
            yield Notice(
                code="levels_do_not_differ",
                message=f"The levels of {' × '.join(map(repr, term.factors))} differ no more than by chance, "
                "so each has relativity 1.",
            )
