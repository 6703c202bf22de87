"""Simulated books for each option, with the true hidden risks beside the claims."""

import numpy as np
import polars as pl

COLUMNS = {"policy_id": "policy", "period": "year", "claims": "claims"}
FACTORS = {"use": "categorical", "age": "numeric"}
TYPES = ["glass", "crash", "theft"]
TYPE_COVARIANCE = np.array([[0.6, 0.4, 0.0], [0.4, 0.8, 0.3], [0.0, 0.3, 0.5]])
CLAIM_COLUMNS = {"policy_id": "policy", "period": "year", "cost": "cost", "severe": "severe"}


def _frame(random, policies, years):
    """And each row's frequency."""
    van, age = (
        np.repeat(random.random(policies) < 0.4, years),
        np.repeat(random.integers(20, 70, policies), years),
    )
    frame = pl.DataFrame(
        {
            "policy": np.repeat(np.arange(policies), years),
            "year": np.tile(np.arange(2001, 2001 + years), policies),
            "use": np.where(van, "van", "car"),
            "age": age,
        }
    )
    return frame, 0.6 * np.exp(0.5 * van - 0.01 * age)


def fading(policies, seed=0, years=10, permanent=0.4, persistence=0.6):
    """A hidden risk of variance 1: a lasting part, and one that is drawn anew now and then."""
    random = np.random.default_rng(seed)
    frame, frequency = _frame(random, policies, years)
    passing = random.gamma(1 - permanent, size=(policies, years))
    for year in range(1, years):
        passing[:, year] = np.where(
            random.random(policies) < persistence, passing[:, year - 1], passing[:, year]
        )
    risk = (passing + random.gamma(permanent, size=(policies, 1))).ravel()
    return frame.with_columns(claims=random.poisson(frequency * risk), risk=risk)


def fleets(policies, seed=0, years=3, shared=0.3, whole=0.8):
    random = np.random.default_rng(seed)
    frame, frequency = _frame(random, policies, years)
    fleet = random.integers(policies // 8, size=policies)
    risk = whole * (
        random.gamma(shared / whole**2, size=policies)[fleet]
        + random.gamma((whole - shared) / whole**2, size=policies)
    )
    risk = risk.repeat(years)
    return frame.with_columns(fleet=fleet.repeat(years), claims=random.poisson(frequency * risk), risk=risk)


def covers(policies, seed=0, years=4):
    random = np.random.default_rng(seed)
    frame, frequency = _frame(random, policies, years)
    logs = np.log1p(TYPE_COVARIANCE)
    risks = np.exp(random.multivariate_normal(-np.diag(logs) / 2, logs, policies, method="cholesky")).repeat(
        years, axis=0
    )
    for name, risk, prior in zip(TYPES, risks.T, (frequency, 0.25, frequency / 2), strict=True):
        frame = frame.with_columns(**{name: random.poisson(prior * risk), f"risk:{name}": risk})
    return frame.with_columns(claims=pl.sum_horizontal(TYPES))


def listed(frame, count="claims"):
    """A row for each claim."""
    return frame[np.repeat(np.arange(len(frame)), frame[count])]


def costs(policies, seed=0, years=5, correlation=0.0, policy_variance=0.3, precision=4.0):
    """Periods and claims. A tenth cost nothing, a fifth are severe, and `ε` has variance 0.8."""
    random = np.random.default_rng(seed)
    frame, frequency = _frame(random, policies, years)
    first, second = random.normal(size=(2, policies)).repeat(years, axis=1)
    frame = frame.with_columns(
        claims=random.poisson(frequency * np.exp(0.6 * first - 0.18)),
        effect=policy_variance**0.5 * (correlation * first + (1 - correlation**2) ** 0.5 * second),
        severe_share=random.beta(0.2 * precision, 0.8 * precision, policies).repeat(years),
    )
    claims = listed(frame)
    size = len(claims)
    logs = 7 + 0.4 * (claims["use"] == "van") + 0.005 * claims["age"] + claims["effect"]
    cost = np.exp(logs.to_numpy() + random.normal(0, 0.8**0.5, size)).round(2) * (random.random(size) > 0.1)
    severe = random.random(size) < claims["severe_share"].to_numpy()
    return frame, claims.select("policy", "year", cost=cost, severe=severe)


def everything(policies, seed=0, years=8, share=0.3, permanent=0.3, persistence=0.6, power=0.0):
    """Two claim types in groups of five, with decay, and with a variance that goes as `frequency^power`.

    Each type's risk is the mean of two of three independent ones, so the types' covariance is 0.6 and 0.3.
    """
    random = np.random.default_rng(seed)
    frame, frequency = _frame(random, policies, years)
    scale = frequency**power / np.average(frequency**power, weights=frequency**2)

    def part(weight, shape):
        """It has mean 0 and variance 1.2 × `weight`, and is skewed so that the whole stays positive."""
        return (1.2 * weight) ** 0.5 * np.where(random.random((3, *shape)) < 0.9, -1 / 3, 3)

    passing = part((1 - share) * (1 - permanent), (policies, years))
    for year in range(1, years):
        passing[..., year] = np.where(
            random.random((3, policies)) < persistence, passing[..., year - 1], passing[..., year]
        )
    lasting = part((1 - share) * permanent, (policies, 1)) + part(share, (policies // 5, 1)).repeat(5, axis=1)
    first, common, second = 1 + np.sqrt(scale) * (passing + lasting).reshape(3, -1)
    counts = {"glass": (first + common) * frequency, "theft": (second + common) * frequency / 2}
    return frame.with_columns(
        fleet=pl.col("policy") // 5, **{name: random.poisson(mean) for name, mean in counts.items()}
    )


def amounts(policies, seed=0, years=6, variance=0.4):
    """Periods with a payroll, and claims. Exponential costs of mean 500 give a dispersion of 1,000."""
    random = np.random.default_rng(seed)
    frame, frequency = _frame(random, policies, years)
    risk, payroll = (
        random.gamma(1 / variance, variance, policies).repeat(years),
        random.uniform(1e5, 2e6, len(frame)),
    )
    frame = frame.with_columns(
        payroll=payroll, claims=random.poisson(frequency * risk * payroll / 1e5), risk=risk
    )
    claims = listed(frame).select("policy", "year", cost=random.exponential(500, frame["claims"].sum()))
    totals = claims.group_by("policy", "year").agg(amount=pl.col("cost").sum())
    return frame.join(totals, on=["policy", "year"], how="left", maintain_order="left").fill_null(0), claims
