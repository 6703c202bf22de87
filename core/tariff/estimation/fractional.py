"""The closed test chooses the powers of a fractional polynomial: the simplest that fits no worse."""

import math
from collections.abc import Callable, Mapping
from itertools import combinations_with_replacement

from core.errors import FitError
from core.numerics.significance import chi_squared
from core.tariff.estimation.poisson import PoissonFit, pearson_dispersion
from core.tariff.options import POWERS
from core.tariff.report import ClosedTest, PowersFit
from core.tariff.terms import Fractional, Main

Fit = Callable[[list[Main], Mapping[str, float] | None], PoissonFit]

_LEVEL = 0.05
_CYCLES = 8


def choose_powers(
    fit: Fit, mains: Mapping[str, Main], factors: list[str], needed: set[str], panel: bool, dispersed: bool
) -> dict[str, ClosedTest]:
    """Test each factor with the others as last chosen, until none changes.

    A factor in `needed` is part of an interaction, so it stays at least linear. `dispersed` says that the
    claims are no Poisson counts.
    """
    current: dict[str, Main | None] = dict(mains)
    tests: dict[str, ClosedTest] = {}
    settled = 0
    for factor in factors * _CYCLES:
        term = mains[factor]
        assert isinstance(term, Fractional)
        others = [main for name, main in current.items() if main and name != factor]
        tests[factor] = test = _closed_test(fit, others, term, factor in needed, panel, dispersed)
        chosen = term.model_copy(update={"powers": test.powers}) if test.powers else None
        settled = settled + 1 if chosen == current[factor] else 1
        current[factor] = chosen
        if settled == len(factors):
            break
    return tests


def _closed_test(
    fit: Fit, others: list[Main], term: Fractional, needed: bool, panel: bool, dispersed: bool
) -> ClosedTest:
    without = fit(others, None)

    def deviance(powers: tuple[float, ...]) -> float:
        try:
            return fit([*others, term.model_copy(update={"powers": powers})], without.start).deviance
        except FitError:
            if powers == (1.0,):
                raise
            return math.inf  # an extreme power can isolate a few rows that have no claim

    def best(deviances: dict[tuple[float, ...], float]) -> PowersFit:
        # With few distinct values many powers fit equally: rounding must not choose among them.
        least = min(deviances.values())
        powers = next(x for x, value in deviances.items() if value <= least + 1e-10 * (1 + least))
        return PowersFit(powers=powers, deviance=deviances[powers])

    single: dict[tuple[float, ...], float] = {(power,): deviance((power,)) for power in POWERS}
    linear, fp1 = single[1.0,], best(single)
    fp2 = best({pair: deviance(pair) for pair in combinations_with_replacement(POWERS, 2)} | single)
    unit = 1.0
    if dispersed:
        unit = pearson_dispersion(
            fit([*others, term.model_copy(update={"powers": fp2.powers})], without.start)
        )
    tests = tuple(
        chi_squared((simpler - fp2.deviance) / unit, freedom, approximate=panel)
        for simpler, freedom in ((without.deviance, 4), (linear, 3), (fp1.deviance, 2))
    )
    passed = next((index for index, test in enumerate(tests) if test.p_value >= _LEVEL), 3)
    passed = max(passed, int(needed))
    return ClosedTest(
        factor=term.factor,
        chosen=("none", "linear", "fp1", "fp2")[passed],
        powers=((), (1.0,), fp1.powers, fp2.powers)[passed],
        deviance_without=without.deviance,
        deviance_linear=linear,
        fp1=fp1,
        fp2=fp2,
        tests=tests,
    )
