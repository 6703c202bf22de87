"""The analysis of a scale says where policies end up, what each level deserves, and who gains."""

from collections import Counter

import numpy as np
import polars as pl

from core.errors import InputError, Notice
from core.evidence.scales.chain import MOST_STATES, Chain, break_even_frequency, build_chain
from core.evidence.scales.comparison import compare
from core.evidence.scales.mixing import Risks, mix
from core.evidence.scales.renewal import RatedShard, Renewal
from core.evidence.scales.results import Analysis, FaultShares, LevelSummary, Means, YearSummary
from core.model import Model
from core.numerics.arrays import Floats
from core.numerics.shards import Progress, one_blas_thread, silent
from core.rules.scales.moves import AT_FAULT, NOT_AT_FAULT, SHARED, rules_of
from core.rules.scales.scale import Scale

_CLASS_WIDTH = 0.01  # in log λ
_NO_ONE = 1e-7  # a long-run share that cannot be told from policies passing through


def analyse(renewal: Renewal, years: int = 30, progress: Progress = silent) -> Analysis:
    """Follow the renewal's policies from the start level for `years` years, and in the long run."""
    scale, model, shards = renewal.scale, renewal.model, renewal.shards
    if model.outcome.is_amount or model.definition.exposure_kind == "volume":
        raise InputError(
            "not_a_frequency",
            "A scale moves with a policy's count of claims in a year, and this model predicts amounts, or "
            "claims per unit of volume. Analyse the scale with a model of yearly counts.",
        )
    period, window = renewal.period, renewal.window
    class_parts, level_parts, unrated, faults = zip(*shards.map(_census), strict=True)
    classes = pl.concat(class_parts).group_by("key").sum().sort("key")
    policies = int(classes["policies"].sum())
    if not policies:
        raise InputError(
            "nothing_to_analyse",
            f"The renewal of {period if window is None else ' to '.join(map(str, window))} has no policy "
            f"that the model can rate ({sum(unrated)} cannot be rated). Choose another period or model.",
        )

    fault_shares = _fault_shares(sum(faults, Counter[str]()))
    chain = build_chain(scale, fault_shares)
    share = (classes["policies"] / policies).to_numpy()
    frequency = (classes["frequency"] / classes["policies"]).to_numpy()
    risks = Risks(share, model.calibration * frequency, model.risk.variance(frequency), model.risk)
    current = sum(level_parts, Counter[str]())
    names = [name for _, name in chain.levels] if chain else sorted(current, key=float)
    levels, yearly, long_run = (
        _follow(scale, chain, risks, years, current, progress) if chain else ((), (), None)
    )
    progress("comparing", 0.9)
    return Analysis(
        period=period,
        window=window,
        policies=policies,
        unrated=sum(unrated),
        fault_shares=fault_shares,
        break_even_frequency=break_even_frequency(scale, fault_shares),
        levels=levels,
        years=yearly,
        long_run=long_run,
        comparison=compare(shards, names, _quintiles(frequency, share)),
        warnings=tuple(_warnings(model, risks, sum(unrated), chain)),
    )


def _follow(
    scale: Scale, chain: Chain, risks: Risks, years: int, current: Counter[str], progress: Progress
) -> tuple[tuple[LevelSummary, ...], tuple[YearSummary, ...], Means]:
    with one_blas_thread:
        mixture = mix(chain, risks, years, lambda done: progress("following the scale", 0.9 * done))
    coefficients = np.array([coefficient for coefficient, _ in chain.levels])
    rules = rules_of(scale)
    start = rules.coefficient(rules.enter())

    def means(row: int) -> dict[str, float]:
        mean = float(np.average(coefficients, weights=mixture.share[row]))
        weighted = float(np.average(coefficients, weights=mixture.frequency[row]))
        return {"mean_coefficient": mean, "weighted_coefficient": weighted, "drift": mean / start - 1}

    def per_policy(sums: Floats, level: int, row: int = -1) -> float | None:
        share = mixture.share[row, level]
        return float(sums[row, level] / share) if share > _NO_ONE else None

    def per_premium(level: int) -> float | None:
        claims, premium = per_policy(mixture.claims, level), per_policy(mixture.frequency, level)
        return claims / premium if claims is not None and premium else None

    levels = tuple(
        LevelSummary(
            level=name,
            coefficient=coefficient,
            current_share=current[name] / current.total(),
            long_run_share=mixture.share[-1, level],
            premium_relativity=per_premium(level),
            fair_relativity=per_policy(mixture.hidden_risk, level),
            horizon_fair_relativity=per_policy(mixture.hidden_risk, level, years),
            prior_frequency=per_policy(mixture.frequency / risks.law.prior.calibration, level),
        )
        for level, (coefficient, name) in enumerate(chain.levels)
    )
    by_year = tuple(
        YearSummary(year=year, shares=tuple(mixture.share[year].tolist()), **means(year))
        for year in range(years + 1)
    )
    return levels, by_year, Means(**means(-1))


def _census(shard: RatedShard) -> tuple[pl.DataFrame, Counter[str], int, Counter[str]]:
    frequency, rated = pl.col("prior_frequency"), shard.rated
    classes = rated.group_by(key=(frequency.log() / _CLASS_WIDTH).round().cast(pl.Int64)).agg(
        policies=pl.len(), frequency=frequency.sum()
    )
    levels = Counter[str](dict(rated["level"].value_counts().iter_rows()))
    return classes, levels, len(shard.rows) - len(rated), shard.faults


def _fault_shares(faults: Counter[str]) -> FaultShares:
    if not (total := faults.total()):
        return FaultShares()
    return FaultShares(
        at_fault=faults[AT_FAULT] / total,
        shared_fault=faults[SHARED] / total,
        not_at_fault=faults[NOT_AT_FAULT] / total,
    )


def _quintiles(frequency: Floats, share: Floats) -> list[float]:
    edges = frequency[np.searchsorted(np.cumsum(share), [0.2, 0.4, 0.6, 0.8])]
    return sorted({float(f"{edge:.3g}") for edge in edges})


def _warnings(model: Model, risks: Risks, unrated: int, chain: Chain | None) -> list[Notice]:
    cases = {
        "policies_left_out": (
            unrated > 0,
            f"{unrated} policies are left out because the model cannot rate them. A renewal says why.",
        ),
        "scale_too_large": (
            chain is None,
            f"This scale has over {MOST_STATES} states, too many to follow over time, so `levels`, `years` "
            'and `long_run` are empty. Narrow its `bounds`, and use a `cut` other than "never".',
        ),
        "no_hidden_risk": (
            not risks.variance.any(),
            "The model has no hidden risk, so every fair relativity is 1 and the scale only moves by luck.",
        ),
        "dispersion_ignored": (
            model.dispersion != 1,
            "The analysis takes claims as Poisson counts, but this model has a dispersion of "
            f"{model.dispersion:.3g}, so the shares and fair relativities are approximate.",
        ),
        "decay_ignored": (
            model.decay is not None,
            "The shares and fair relativities take each policy's hidden risk as constant, but in this model "
            "it decays. The true relativities are closer to 1.",
        ),
    }
    return [Notice(code=code, message=message) for code, (holds, message) in cases.items() if holds]
