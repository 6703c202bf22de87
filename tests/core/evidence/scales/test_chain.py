import numpy as np
import pytest

from core.evidence.scales.chain import break_even_frequency, build_chain
from core.evidence.scales.mixing import Risks, mix
from core.evidence.scales.results import FaultShares
from core.risk.lognormal import LogNormalRisk
from core.risk.process import GammaProcess
from core.rules.scales.scale import FRENCH, FrenchScale, load_scale
from tests.core.rules.french import simulate_french

GAMMA = GammaProcess(prior=None)


def table(start, **moves):
    rows = [
        {"level": name, "coefficient": 1 + i, "moves": list(to)} for i, (name, to) in enumerate(moves.items())
    ]
    return load_scale({"kind": "table", "start": start, "levels": rows})


def one_class(frequency, variance, law=GAMMA):
    return Risks(np.ones(1), np.array([frequency]), np.array([variance]), law)


def test_uncut_and_unbounded_the_french_scale_breaks_even_at_0_1659():
    scale = FrenchScale(cut="never", bounds=(0.1, 1000))
    assert break_even_frequency(scale, FaultShares()) == pytest.approx(0.1659, abs=5e-5)
    half = FaultShares(at_fault=0.5, not_at_fault=0.5)
    assert break_even_frequency(scale, half) == pytest.approx(2 * 0.1659, abs=1e-4)


def test_a_scale_that_only_goes_up_never_breaks_even():
    assert break_even_frequency(table("A", A="AB", B="AB"), FaultShares()) is None


@pytest.mark.parametrize("variance", [0, 0.01, 0.8, 30])
def test_shares_and_fair_relativities_match_the_gamma_closed_form(variance):
    # Level A holds those with no claim last year: P = E exp(−λU).
    mixture = mix(build_chain(table("B", A="AB", B="AB"), FaultShares()), one_class(0.2, variance), 1)
    share = (1 + 0.2 * variance) ** (-1 / variance) if variance else np.exp(-0.2)
    assert mixture.share[:, 0] == pytest.approx([0, share, share], abs=5e-5)
    assert mixture.hidden_risk[-1, 0] / share == pytest.approx(1 / (1 + 0.2 * variance), abs=2e-4)
    assert mixture.hidden_risk.sum(axis=1) == pytest.approx(1)


def test_a_log_normal_risk_is_mixed_as_one():
    risk = np.exp(np.random.default_rng(1).normal(-np.log(3) / 2, np.sqrt(np.log(3)), 1_000_000))
    mixture = mix(
        build_chain(table("B", A="AB", B="AB"), FaultShares()),
        one_class(0.5, 2, LogNormalRisk(prior=None)),
        1,
    )
    assert mixture.share[-1, 0] == pytest.approx(np.exp(-0.5 * risk).mean(), abs=1e-3)
    assert mixture.hidden_risk[-1, 0] == pytest.approx((risk * np.exp(-0.5 * risk)).mean(), abs=1e-3)


def test_the_long_run_exists_for_cycles_dead_ends_and_unreachable_levels():
    chain = build_chain(table("S", S="AD", A="BB", B="AA", D="DD", X="XX"), FaultShares())
    clean = np.exp(-0.3)
    assert chain.shares(0.3, 0)[-1] == pytest.approx([0, clean / 2, clean / 2, 1 - clean, 0], abs=1e-5)


def test_an_uncut_scale_is_too_large_to_follow():
    assert build_chain(FrenchScale(cut="never"), FaultShares()) is None


def test_the_french_scale_over_time_and_in_the_long_run_agrees_with_simulating_it():
    rng = np.random.default_rng(7)
    risks = Risks(np.array([0.7, 0.3]), np.array([0.08, 0.3]), np.array([1.5, 0.5]), GAMMA)
    classes = rng.choice(2, 40_000, p=risks.share)
    hidden = rng.gamma(1 / risks.variance[classes], risks.variance[classes])
    paths = np.array(list(simulate_french(risks.frequency[classes] * hidden, 200, (0.6, 0.3), rng)))

    chain = build_chain(FRENCH, FaultShares(at_fault=0.6, shared_fault=0.3, not_at_fault=0.1))
    mixture = mix(chain, risks, 20)
    hundredths = np.array([round(100 * coefficient) for coefficient, _ in chain.levels])
    for row, levels in [(1, paths[0]), (5, paths[4]), (20, paths[19]), (-1, paths[150:])]:
        simulated = np.bincount(levels.ravel(), minlength=351)[hundredths] / levels.size
        assert simulated.sum() == pytest.approx(1)
        assert np.cumsum(mixture.share[row]) == pytest.approx(np.cumsum(simulated), abs=0.006)
    for low, high in [(50, 50), (51, 99), (100, 350)]:
        band, held = (hundredths >= low) & (hundredths <= high), (paths[150:] >= low) & (paths[150:] <= high)
        fair = mixture.hidden_risk[-1, band].sum() / mixture.share[-1, band].sum()
        assert fair == pytest.approx(np.average(hidden, weights=held.sum(axis=0)), rel=0.03)
