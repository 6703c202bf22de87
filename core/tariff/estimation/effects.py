"""This module draws each numeric factor's effect with its 95% band, and tests the interactions."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from core.history.factors import Coded, Table
from core.numerics.arrays import Floats
from core.numerics.significance import Z95, chi_squared, wald
from core.tariff.estimation.basis import Basis
from core.tariff.estimation.fit_shard import Estimate, with_basis
from core.tariff.estimation.fitting import Fitted
from core.tariff.estimation.poisson import fit_poisson, pearson_dispersion
from core.tariff.estimation.survey import pair_name
from core.tariff.report import Curve, InteractionTest
from core.tariff.terms import Bands, Categorical, Discrete, Gap, Interaction

_POINTS = 41

Values = Mapping[str, Floats | list[str] | float | str]


def _rows(basis: Basis, points: Sequence[tuple[Values, int]]) -> Floats:
    """Write out the solver's columns for sets of points, each with its size. A band goes by its name."""
    coded, numbers = {}, dict[str, Floats]()
    for factor, main in basis.mains.items():
        if isinstance(main, Gap):  # no point is a gap, and the factor may have no other term
            numbers.setdefault(main.of, np.zeros(sum(size for _, size in points)))
            continue
        column = np.concatenate([np.full(size, values[factor]) for values, size in points])
        if isinstance(main, Discrete):
            place = {level: index for index, level in enumerate(main.levels)}
            codes = np.array([place[level] for level in column.tolist()])
            if isinstance(main, Categorical):
                coded[factor] = Coded(list(main.levels), codes)
            elif isinstance(main, Bands):
                numbers[factor] = np.array([-np.inf, *main.cuts])[codes]
        else:
            numbers[factor] = column.astype(float)
    return basis.design(Table(sum(size for _, size in points), coded, numbers)).written_out()


class Effects:
    """An effect is a difference in log frequency, with every other factor at its base level or mean."""

    def __init__(self, fitted: Fitted, estimate: Estimate, ages: tuple[str, ...]) -> None:
        self.ages = ages
        self.layout, self.poisson, self.basis = fitted.layout, fitted.poisson, fitted.poisson.basis
        size, self.dispersed = len(estimate.theta), fitted.dispersion is not None
        self.theta, self.covariance = estimate.theta, estimate.clustered[:size, :size]
        self.usual: Values = self.layout.base_levels | self.layout.means

    def _curve(self, label: str, factor: str, x: Floats | list[str], here: Values, there: Values) -> Curve:
        points = [({**self.usual, factor: x, **values}, len(x)) for values in (here, there)]
        contrast = np.subtract(*np.split(_rows(self.basis, points), 2))
        effect = contrast @ self.theta
        half = Z95 * np.sqrt(np.maximum(((contrast @ self.covariance) * contrast).sum(axis=1), 0))
        at, lower, upper = np.asarray(x).tolist(), (effect - half).tolist(), (effect + half).tolist()
        return Curve(label=label, factor=factor, x=at, effect=effect.tolist(), lower=lower, upper=upper)

    def _grid(self, factor: str) -> Floats:
        low, high = self.layout.ranges[factor]
        if factor in self.ages:  # other points would gather the exposure of one year and of two in turn
            return np.arange(low, high + 1, dtype=np.float64)
        return np.unique(np.linspace(low, high, _POINTS))

    def curves(self) -> tuple[Curve, ...]:
        return tuple(
            self._curve(factor, factor, self._grid(factor), {}, {factor: self.usual[factor]})
            for factor, main in self.basis.mains.items()
            if not isinstance(main, Discrete)
        )

    def _differences(self, term: Interaction) -> Iterable[Curve]:
        """Compare, along one factor, each level of the other with its base, or a high value with a low."""
        mains, layout = self.basis.mains, self.layout
        by, along = sorted(term.factors, key=lambda factor: not isinstance(mains[factor], Discrete))
        main, other = mains[by], mains[along]
        if not isinstance(main, Discrete):
            low, high = ((self.layout.means[by] + edge) / 2 for edge in layout.ranges[by])
            label = f"{by}={high:.4g} against {low:.4g}"
            yield self._curve(label, along, self._grid(along), {by: high}, {by: low})
            return
        unfitted = {*layout.claimless, *layout.held, *(pair_name(term.factors, pair) for pair in term.unseen)}
        base = layout.base_levels[by]
        for level in main.levels:
            if level == base or f"{by}={level}" in unfitted:
                continue
            x: Floats | list[str]
            if isinstance(other, Discrete):
                x = [
                    each
                    for each in other.levels
                    if unfitted.isdisjoint(
                        [f"{along}={each}", *(pair_name(term.factors, (y, each)) for y in (level, base))]
                    )
                ]
            else:
                x = self._grid(along)
            if len(x):
                yield self._curve(f"{by}={level} against {base}", along, x, {by: level}, {by: base})

    def interactions(self, panel: bool) -> tuple[InteractionTest, ...]:
        return tuple(self._test(term, panel) for term in self.layout.terms if isinstance(term, Interaction))

    def _test(self, term: Interaction, panel: bool) -> InteractionTest:
        columns = self.basis.columns
        own = [i for i, column in enumerate(columns) if tuple(x for x, _ in column.parts) == term.factors]
        basis = self.basis.without(columns[index].name for index in own)
        without = fit_poisson(self.poisson.shards.derive(with_basis, basis), basis, self.poisson.start)
        unit = pearson_dispersion(self.poisson) if self.dispersed else 1.0
        return InteractionTest(
            factors=term.factors,
            likelihood_ratio=chi_squared(
                (without.deviance - self.poisson.deviance) / unit, len(own), approximate=panel
            ),
            wald=wald(self.theta[own], self.covariance[np.ix_(own, own)]),
            curves=tuple(self._differences(term)),
        )
