"""Other tools' predictions of a test period, each given the same Poisson tariff as ours.

`rows` has `policy`, `period`, `exposure`, `claims`, the tariff's `expected` claims, and the factors, in order
of policy and period. A peer returns its expected claims for the rows of the last period.
"""

import numpy as np
import polars as pl

_LAGS = (1, 2, 3)


def _history_features() -> dict[str, pl.Expr]:
    def before(name: str) -> pl.Expr:
        return (pl.col(name).cum_sum() - pl.col(name)).over("policy")

    def lag(name: str, years: int) -> pl.Expr:
        return pl.col(name).shift(years).over("policy")

    claimed = pl.when(pl.col("claims") > 0).then("period").forward_fill().shift().over("policy")
    return {
        "past_claims": before("claims"),
        "past_expected": before("expected"),
        "past_exposure": before("exposure"),
        "past_ratio": (1 + before("claims")) / (1 + before("expected")),
        "years_since_claim": pl.col("period") - claimed,
        "frequency": pl.col("expected") / pl.col("exposure"),
        **{f"{name}_{years}": lag(name, years) for name in ("claims", "expected") for years in _LAGS},
    }


def lightgbm(rows: pl.DataFrame, factors: dict[str, str]) -> np.ndarray:
    """Poisson boosting from the tariff, on the factors and twelve features of the history.

    The last training period decides when to stop; the model is then fitted again on all of them.
    """
    import lightgbm as lgb

    levels = [name for name, kind in factors.items() if kind == "categorical"]
    history = _history_features()
    table = rows.with_columns(*(pl.col(name).rank("dense") for name in levels), **history)
    features = table.select(*factors, *history).cast(pl.Float64).to_numpy()
    claims, expected, period = (rows[name].to_numpy() for name in ("claims", "expected", "period"))
    categorical = [list(factors).index(name) for name in levels]

    def data(where: np.ndarray) -> lgb.Dataset:
        offset = np.log(expected[where])
        return lgb.Dataset(features[where], claims[where], init_score=offset, categorical_feature=categorical)

    settings = {"objective": "poisson", "learning_rate": 0.05, "num_leaves": 15, "min_data_in_leaf": 50}
    settings |= {"num_threads": 1, "seed": 0, "verbose": -1}
    last, stopping = period.max(), [lgb.early_stopping(50, verbose=False)]
    trial = lgb.train(settings, data(period < last - 1), 2000, [data(period == last - 1)], callbacks=stopping)
    booster = lgb.train(settings, data(period < last), trial.best_iteration)
    return expected[period == last] * np.exp(booster.predict(features[period == last], raw_score=True))


def insurance_credibility(rows: pl.DataFrame, *, dynamic: bool) -> np.ndarray:
    """With the tariff's expected claims as its exposure, which is its better setting."""
    from insurance_credibility import ClaimsHistory, DynamicPoissonGammaModel, StaticCredibilityModel

    is_last = pl.col("period") == pl.col("period").max()
    past = rows.filter(~is_last).group_by("policy", maintain_order=True).agg("period", "claims", "expected")
    histories = {
        policy: ClaimsHistory(policy, periods, claims, exposures=expected, prior_premium=1.0)
        for policy, periods, claims, expected in past.iter_rows()
    }
    model = (DynamicPoissonGammaModel if dynamic else StaticCredibilityModel)().fit(list(histories.values()))
    tested = rows.filter(is_last)
    factors = [
        model.predict(histories[policy]) if policy in histories else 1.0 for policy in tested["policy"]
    ]
    return tested["expected"].to_numpy() * np.array(factors)
