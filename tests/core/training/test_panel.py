import numpy as np
import polars as pl
import pytest
from scipy.special import gammaln

import core
from core.history.definition import Definition
from core.history.frames import to_history
from core.history.splitting import split
from core.options import TrainingOptions
from core.training.train import train
from tests.shared import data_file, reference

ESTIMATORS = ["panel_negative_binomial", "panel_lognormal", "gee"]
COLUMNS = {"policy_id": "id", "period": "year", "claims": "n", "exposure": "t"}
FACTORS = {"zone": "categorical", "x": "numeric"}


def book(policies, seed, lognormal=False, variance=0.8):
    rng = np.random.default_rng(seed)
    spread = np.log1p(variance)
    if lognormal:
        risk = rng.lognormal(-spread / 2, np.sqrt(spread), policies)
    else:
        risk = rng.gamma(1 / variance, variance, policies)
    policy = np.repeat(np.arange(policies), 4)
    town = (rng.random(policies) < 0.3)[policy]
    x, t = rng.normal(size=len(policy)).round(1), rng.choice([0.5, 1.0], len(policy))
    frequency = np.exp(-1 + 0.5 * town + 0.3 * x)
    columns = {"id": policy, "year": np.tile(np.arange(4), policies), "t": t, "x": x, "own": frequency}
    return pl.DataFrame(
        columns | {"zone": np.where(town, "town", "country"), "n": rng.poisson(t * frequency * risk[policy])}
    )


def fit(frame, estimator):
    return core.fit(frame, columns=COLUMNS, factors=FACTORS, estimator=estimator)


def arrays(frame):
    """The design, exposure and claims, each by policy and then period."""
    design = np.column_stack([np.ones(len(frame)), frame["zone"] == "town", frame["x"]])
    return (
        design.reshape(-1, 4, 3),
        frame["t"].to_numpy().reshape(-1, 4),
        frame["n"].to_numpy().reshape(-1, 4),
    )


def vector(beta):
    return np.array([beta["intercept"], beta["zone=town"], beta["x"]])


def wisconsin(estimator):
    expected = reference("values.json")["wi_property"]
    model = core.fit(
        pl.read_csv(data_file("wi_property.csv"), infer_schema_length=None),
        columns={"policy_id": "PolicyNum", "period": "Year", "claims": "Freq"},
        factors=dict.fromkeys(expected["terms"], "numeric"),
        estimator=estimator,
    )
    beta = {"(Intercept)" if name == "intercept" else name: value for name, value in model.beta.items()}
    return model, beta, expected.get(estimator)


def test_the_panel_negative_binomial_matches_r():
    model, beta, expected = wisconsin("panel_negative_binomial")
    assert beta == pytest.approx(expected["coefficients"], abs=1e-4)
    assert model.a == pytest.approx(expected["a"], abs=1e-4)
    assert model.fit.log_likelihood[model.estimator] == pytest.approx(expected["log_likelihood"], abs=0.01)


def test_the_panel_log_normal_matches_lme4():
    model, beta, expected = wisconsin("panel_lognormal")
    spread = np.log1p(1 / model.a)
    beta["(Intercept)"] -= spread / 2  # lme4's hidden risk has median 1, ours mean 1
    assert beta == pytest.approx(expected["coefficients_with_median_one_effect"], abs=1e-3)
    assert np.sqrt(spread) == pytest.approx(expected["log_sd"], abs=1e-3)


def test_gee_settles_on_very_large_counts_and_warns_that_they_drive_it():
    model, beta, _ = wisconsin("gee")
    assert "unstable_variance" in [warning.code for warning in model.warnings]
    frame = pl.read_csv(data_file("wi_property.csv"), infer_schema_length=None)
    mu = np.exp(beta.pop("(Intercept)") + frame[list(beta)].to_numpy() @ list(beta.values()))
    claims = frame["Freq"].to_numpy()
    assert 1 / model.a == pytest.approx(((claims - mu) ** 2 - claims).sum() / (mu**2).sum(), rel=1e-5)


def test_gee_solves_generalised_least_squares_written_with_whole_matrices():
    frame = book(800, 1)
    model = fit(frame, "gee")
    assert model.warnings == ()
    design, exposure, claims = arrays(frame)
    mu = exposure * np.exp(design @ vector(model.beta))
    assert 1 / model.a == pytest.approx(((claims - mu) ** 2 - claims).sum() / (mu**2).sum(), rel=1e-5)
    slopes = mu[:, :, None] * design
    weighted = np.linalg.solve(mu[:, :, None] * (np.eye(4) + mu[:, None, :] / model.a), slopes)
    scores = np.einsum("ptk,pt->pk", weighted, claims - mu)
    bread = np.linalg.inv(np.einsum("ptk,ptl->kl", weighted, slopes))
    assert bread @ scores.sum(axis=0) == pytest.approx(0, abs=1e-6)
    assert vector(model.standard_errors.beta) == pytest.approx(np.sqrt(np.diag(bread)), rel=1e-4)
    sandwich = bread @ scores.T @ scores @ bread
    assert vector(model.clustered_standard_errors.beta) == pytest.approx(np.sqrt(np.diag(sandwich)), rel=1e-4)


@pytest.mark.parametrize("estimator", ESTIMATORS[:2])
def test_standard_errors_are_those_of_a_numerical_hessian(estimator):
    from statsmodels.tools.numdiff import approx_fprime, approx_hess

    frame = book(300, 2)
    model = fit(frame, estimator)
    design, exposure, claims = arrays(frame)
    normal = np.linspace(-8, 8, 321)

    def by_policy(point):
        mu, a = exposure * np.exp(design @ point[:3]), np.exp(point[3])
        n, m = claims.sum(axis=1), mu.sum(axis=1)
        if estimator == "panel_lognormal":
            spread = np.log1p(1 / a)
            risk = np.exp(np.sqrt(spread) * normal - spread / 2)
            density = risk ** n[:, None] * np.exp(-m[:, None] * risk - normal**2 / 2) / np.sqrt(2 * np.pi)
            mixed = np.log(np.trapezoid(density, normal))
        else:
            mixed = gammaln(a + n) - gammaln(a) + a * np.log(a) - (a + n) * np.log(a + m)
        return (claims * np.log(mu) - gammaln(claims + 1)).sum(axis=1) + mixed

    point = np.append(vector(model.beta), np.log(model.a))
    assert model.fit.log_likelihood[estimator] == pytest.approx(by_policy(point).sum())
    bread = np.linalg.inv(-approx_hess(point, lambda p: by_policy(p).sum()))
    scores = approx_fprime(point, by_policy, centered=True)
    sandwich = bread @ scores.T @ scores @ bread
    for errors, covariance in [(model.standard_errors, bread), (model.clustered_standard_errors, sandwich)]:
        assert [*vector(errors.beta), errors.log_a] == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_known_parameters_are_recovered_however_the_book_is_sharded(estimator):
    definition = Definition(columns=COLUMNS, factors=FACTORS)
    history = to_history(book(12_000, 3, lognormal=estimator == "panel_lognormal"), definition)
    whole, pieces = (
        train(split(history, n), definition, TrainingOptions(estimator=estimator)) for n in (1, 3)
    )
    assert vector(whole.beta) == pytest.approx([-1, 0.5, 0.3], abs=0.05)
    assert 1 / whole.a == pytest.approx(0.8, rel=0.1)
    assert (*vector(pieces.beta), pieces.a) == pytest.approx((*vector(whole.beta), whole.a), abs=1e-6)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_level_of_an_own_tariff_changes_nothing(estimator):
    frame, columns = book(3000, 4), COLUMNS | {"prior_frequency": "own"}
    first, second = (
        core.fit(frame.with_columns(pl.col("own") * level), columns=columns, factors={}, estimator=estimator)
        for level in (1, 0.8)
    )
    assert first.a == pytest.approx(second.a)
    assert 1 / first.a == pytest.approx(0.8, rel=0.25)


@pytest.mark.parametrize("estimator", ESTIMATORS[:2])
def test_overdispersion_that_does_not_last_gives_coefficients_of_one_and_a_warning(estimator):
    claims = np.tile([3, 0, 0, 0, 0, 0, 0, 3], 100)
    frame = pl.DataFrame({"id": np.arange(800) // 4, "year": np.arange(800) % 4, "n": claims, "t": 1.0})
    model = core.fit(frame, columns=COLUMNS, factors={}, estimator=estimator)
    assert "no_lasting_hidden_risk" in [warning.code for warning in model.warnings]
    assert model.hidden_variance(0.75) < 1e-4


def test_a_log_normal_renewal_is_the_posterior_mean():
    frame = book(500, 5, lognormal=True)
    model = fit(frame, "panel_lognormal")
    design, exposure, claims = arrays(frame)
    expected = (exposure * np.exp(design @ vector(model.beta))).sum(axis=1)
    normal, spread = np.linspace(-9, 9, 901), np.log1p(1 / model.a)
    risk = np.exp(np.sqrt(spread) * normal - spread / 2)
    density = risk ** claims.sum(axis=1)[:, None] * np.exp(-expected[:, None] * risk - normal**2 / 2)
    table = core.renew(model, frame, period=4).sort(pl.col("policy_id").cast(int))
    assert table["coefficient"].to_numpy() == pytest.approx(density @ risk / density.sum(axis=1))
