"""The kernel link and the single index, against plain double sums and simulated truths."""

from dataclasses import replace

import numpy as np
import pytest

from core.errors import InputError
from core.evidence.diagnostics.single_index import criterion, single_index
from core.history.simulate import simulate
from core.history.splitting import split
from core.numerics.shards import in_memory
from core.options import TrainingOptions
from core.tariff.estimation.fitting import fit_terms, read_training_data
from core.variance.kernel import CrossValidation, Points, fit_kernel
from tests.core.tariff.books import fit, fit_own, fit_real, history_of, simulated, slopes


def points(size=2000, discrete=False):
    random = np.random.default_rng(0)
    index, exposure = random.normal(-1, 0.7, size), random.uniform(0.1, 1, size)
    index = index.round(1) if discrete else index
    claims = random.poisson(exposure * np.exp(index) * random.gamma(1.5, 1 / 1.5, size))
    return Points(index, exposure, claims.astype(float), np.ones(size))


def double_sum(rows, bandwidth, moment):
    n, t = rows.claims, rows.exposure
    value, size = (n, t) if moment == 1 else (n * (n - 1), t * t)
    power = ((rows.index[:, None] - rows.index) / bandwidth) ** 2 / 2
    others = rows.weight - np.eye(len(n))
    power[others == 0] = np.inf
    kernel = others * np.exp(np.maximum(power.min(axis=1, keepdims=True) - power, -300))
    return rows.weight @ (value - size * (kernel @ value) / (kernel @ size)) ** 2


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("moment", [1, 2])
@pytest.mark.parametrize("bandwidth", [0.002, 0.01, 0.1, 2.0])
def test_the_binned_criterion_agrees_with_the_double_sum(discrete, moment, bandwidth):
    rows = points(discrete=discrete)
    found = CrossValidation(in_memory([rows])).criterion(bandwidth, moment)
    assert found == pytest.approx(double_sum(rows, bandwidth, moment), rel=1e-3)


@pytest.mark.parametrize("moment", [1, 2])
def test_so_does_it_on_the_wider_bins_of_a_large_book(moment):
    rows = replace(points(), weight=np.full(2000, 15.0))
    found = CrossValidation(in_memory([rows])).criterion(0.03, moment)
    assert found == pytest.approx(double_sum(rows, 0.03, moment), rel=1e-3)


@pytest.mark.parametrize("moment", [1, 2])
def test_no_other_bandwidth_does_better(moment):
    rows = points(700)
    best = double_sum(rows, CrossValidation(in_memory([rows])).bandwidth(moment), moment)
    assert best <= min(double_sum(rows, h, moment) for h in np.geomspace(0.002, 2, 30)) * (1 + 1e-4)


def test_the_stored_curve_leans_on_the_power_link_as_the_formula_says():
    rows = points()
    curve = fit_kernel(in_memory([rows]), a=2.0, e=-0.5)
    assert curve.bandwidth == max(curve.first_moment_bandwidth, curve.second_moment_bandwidth)
    grid, n, t = np.array(curve.prior_frequency), rows.claims, rows.exposure

    def kernel(bandwidth):
        return np.exp(-(((np.log(grid)[:, None] - rows.index) / bandwidth) ** 2) / 2)

    def variance(first, second):
        return (second @ (n * (n - 1))) / (second @ t**2) / ((first @ n) / (first @ t)) ** 2 - 1

    wide = kernel(curve.bandwidth)
    weight = wide @ (t * np.exp(rows.index)) ** 2
    wanted = (weight * np.maximum(variance(wide, wide), 0) + 10 * grid**-0.5 / 2) / (weight + 10)
    assert curve.variance == pytest.approx(wanted, rel=1e-3)
    raw = variance(kernel(curve.first_moment_bandwidth), kernel(curve.second_moment_bandwidth))
    assert curve.raw_variance[50:150] == pytest.approx(raw[50:150], abs=1e-2)


def test_a_simulated_variance_that_no_power_follows_is_recovered():
    def truth(frequency):
        return 0.3 + 1.2 * np.exp(-((np.log(frequency / 0.25) / 0.6) ** 2))

    model = fit(simulate(350_000, 2, variance=truth), variance="kernel")
    grid, link = np.geomspace(0.09, 0.7, 9), model.fit.power_link
    assert model.hidden_variance(grid) == pytest.approx(truth(grid), abs=0.2)
    assert np.abs(grid**link.e / link.a - truth(grid)).max() > 0.5
    assert model.beta == model.fit.poisson.beta


def test_a_categorical_tariff_neither_explodes_nor_switches_rating_off():
    curve = fit_real("fr_panel", variance="kernel").kernel
    assert curve.first_moment_bandwidth < 0.01
    assert min(x for x in curve.raw_variance if x is not None) < 0
    assert 0.1 < min(curve.variance) < max(curve.variance) < 150


def test_the_curve_is_flat_beyond_its_grid_for_one_frequency_as_for_many():
    model = fit(variance="kernel")
    asked = np.geomspace(1e-4, 100, 50)
    found = model.hidden_variance(asked)
    assert [model.hidden_variance(x) for x in asked.tolist()] == pytest.approx(found, rel=1e-12)
    assert (found[0], found[-1]) == (model.kernel.variance[0], model.kernel.variance[-1])


def test_one_frequency_gives_a_curve_of_one_point():
    model = fit(factors={}, variance="kernel")
    assert model.kernel.variance == pytest.approx([model.sigma2], rel=0.05)


def test_the_single_index_criterion_has_the_gradient_of_the_double_sum():
    history, definition = history_of(simulated(150))
    options = TrainingOptions()
    start = fit_terms(
        read_training_data(split(history), definition, options), definition, options, 100
    ).poisson
    (sample,) = start.shards.map(lambda sample: sample)
    cells = sample.cells

    def plain(theta):
        lines = cells.to_rows(sample.index(theta)), cells.exposure, cells.claims, np.ones(len(cells.cell))
        return double_sum(Points(*map(cells.to_periods, lines)), 0.2, 1)

    value, gradient = criterion(start.shards, start.theta, 0.2)
    assert value == pytest.approx(plain(start.theta), rel=1e-4)
    assert gradient == pytest.approx(slopes(plain, start.theta), abs=0.01 * np.abs(gradient).max())


def index_of(frame, factors):
    model = fit(frame, factors, variance="constant")
    return single_index(model, split(history_of(frame, factors)[0]))


def continuous(frequency):
    random, frame = np.random.default_rng(0), simulated()
    x, y = random.exponential(1, len(frame)), random.uniform(-1, 1, len(frame)) * np.sqrt(3)
    claims = random.poisson(frame["exposure"].to_numpy() * frequency(x + y))
    return frame.with_columns(x=x, y=y, claims=claims), {"x": "numeric", "y": "numeric"}


def test_the_cosine_is_near_one_when_the_log_link_is_true():
    found = index_of(*continuous(lambda index: np.exp(0.3 * index - 1)))
    assert found.cosine > 0.999
    assert np.linalg.norm(list(found.direction.values())) == pytest.approx(1)


def test_the_single_index_finds_the_true_direction_when_the_log_link_is_false():
    found = index_of(*continuous(lambda index: 0.05 + 3 / (1 + np.exp(-4 * index))))
    assert found.cosine < 0.98
    assert found.direction == pytest.approx({"x": 0.707, "y": 0.707}, abs=0.03)
    assert found.criterion < found.poisson_criterion


def test_an_own_tariff_has_no_direction():
    with pytest.raises(InputError, match="fitted here"):
        single_index(fit_own(simulated()), in_memory([]))
