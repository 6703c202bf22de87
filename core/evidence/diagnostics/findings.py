"""Findings say in a few plain sentences what the numbers of the diagnostics show."""

from collections.abc import Iterator

import numpy as np

from core.errors import Notice
from core.evidence.diagnostics.report import Correlogram, Diagnostics, Residuals
from core.model import Model
from core.numerics.significance import Z95, upper_tail
from core.risk.catalogue import ESTIMATORS
from core.tariff.estimation.trend import SIGNIFICANT
from core.tariff.report import BetweenPolicies

_Said = Iterator[tuple[str, str]]
LEVEL_TOLERANCE = 0.03


def _lasting_risk(test: BetweenPolicies, model: Model) -> _Said:
    """Say what an estimator that fits the dispersion has found. No figure here has a unit of money."""
    variance = model.link.at(1.0)
    if not variance:
        yield (
            "no_hidden_risk_shown",
            "Policies differ no more than their own periods do, so experience rating has nothing to work on "
            "here.",
        )
    elif test.p_value >= 0.05:
        yield (
            "hidden_risk_uncertain",
            f"The hidden risk has a variance of {variance:.3g}, but chance could explain that (p = "
            f"{test.p_value:.2f}). A backtest will show whether experience rating gains.",
        )
    else:
        yield (
            "hidden_risk",
            f"Policies with the same tariff do differ: the hidden risk has a variance of {variance:.3g}.",
        )


def _has_one_policy(model: Model) -> bool:
    return model.fit is not None and model.fit.policies == 1


def _hidden_risk(report: Diagnostics, model: Model) -> _Said:
    test, parts, between = report.tests.overdispersion, report.decomposition, report.tests.between_policies
    if _has_one_policy(model):
        yield (
            "hidden_risk_uncertain",
            "The book has one policy, so it cannot show that policies differ. Any variance is that between "
            "its own periods, and intervals clustered by policy mean nothing.",
        )
        return
    if between and model.fits_dispersion:
        yield from _lasting_risk(between, model)
        return
    if between and between.between > 0 and (test.sigma2 <= 0 or between.p_value < 0.05):
        yield "hidden_risk", f"Claims vary no more than Poisson counts would. {between.verdict}"
        return
    if test.p_value >= 0.05:
        yield (
            "no_hidden_risk_shown",
            f"Claims vary no more than chance explains (p = {test.p_value:.2f}), "
            "so experience rating has little to work on here.",
        )
        return
    yield (
        "hidden_risk",
        f"Policies with the same tariff do differ: the hidden risk has a variance of {test.sigma2:.3g} "
        f"({max(test.interval.low, 0):.3g} to {test.interval.high:.3g}).",
    )
    if parts.cid is not None and parts.unexplained > 0:
        yield (
            "tariff_share",
            f"The tariff sees {parts.cid:.0%} of the true differences in risk. The other {1 - parts.cid:.0%} "
            "can be learnt only from claims, or from better factors.",
        )


def _link(report: Diagnostics) -> _Said:
    if (test := report.tests.link) is None:
        if report.variance.power:
            yield (
                "link_not_shown",
                "The variance link is not shown: e cannot be estimated here, "
                "and the model's warnings say why.",
            )
        return
    estimate = f"e is {test.e:.2f} ({test.interval.low:.2f} to {test.interval.high:.2f})"
    if test.p_value >= 0.05:
        yield (
            "link_not_shown",
            f"The variance link is not shown: {estimate}, which is not distinguishable from 0 here. "
            "These data do not call for more than one variance.",
        )
    else:
        side = "low" if test.e < 0 else "high"
        yield (
            "link_is_real",
            f"The variance link is real: {estimate}. Policies with a {side} prior frequency differ more in "
            "their hidden risk, and one constant variance would give them too little credibility.",
        )


def _level(model: Model) -> _Said:
    for warning in model.warnings:
        if warning.code == "off_balance":
            yield "level_differs", warning.message


def _trend(report: Diagnostics, model: Model) -> _Said:
    estimated = model.trend and model.trend.delta and not model.selected_trend
    if estimated and model.outcome.is_amount and not (model.late_claims or model.development):
        yield (
            "trend_may_be_immaturity",
            "The trend is estimated from amounts as they stand. Recent periods have had less time to "
            "develop, which looks like a fall and makes the rates too low. Give `development`, or "
            "`late_claims` if periods are dated, or give `trend` the yearly growth that you select.",
        )
    if (test := report.tests.trend) is None:
        return
    growth, low, high = np.expm1([test.delta, test.interval.low, test.interval.high])
    change = f"{growth:+z.1%} a year ({low:+z.1%} to {high:+z.1%})"
    if test.p_value < SIGNIFICANT:
        advice = "Quotes follow it for up to two years."
        if not model.trend:
            advice = "This model takes the level as flat. A backtest of `trend` will show whether it goes on."
        elif model.selected_trend:
            advice = f"Quotes follow the selected {model.trend.growth:+z.1%}, for up to two years."
        if growth < 0 and model.definition.dated and not model.late_claims:
            advice += " Claims not yet reported look like a fall too: see `late_claims`."
        yield "trend", f"Claims follow a trend of {change}, at the same tariff. {advice}"
    elif model.trend and not model.selected_trend:
        yield "trend_not_shown", f"The model's trend of {change} is not shown at 1%: it may be chance."


def _has_pattern(residuals: Residuals, tested: int) -> bool:
    """Say whether a point lies off the overall mean, at 1% over all the points of all the factors."""
    mean, rows = np.array(residuals.pearson), np.array(residuals.rows)
    z = np.abs(mean - np.average(mean, weights=rows + 1e-9)) * Z95 / (np.array(residuals.high) - mean)
    return 2 * upper_tail(z[rows >= 100].max(initial=0)) * tested < 0.01


def _tariff(report: Diagnostics, model: Model) -> _Said:
    used = model.tariff.factors if model.tariff else []
    # The levels of a factor in the tariff balance by construction, as do the two values of a numeric one.
    open_to_doubt = [x for x in report.residuals if len(x.values or ()) > 2 or x.factor not in used]
    tested = sum(len(each.rows) for each in open_to_doubt)
    for each in open_to_doubt:
        if _has_pattern(each, tested):
            remedy = "The tariff misses its effect."
            if each.factor in used:
                curved = model.options and model.options.term(each.factor).form in ("fractional", "bands")
                remedy = "Try another form." if curved else "Try bands or a fractional polynomial."
            yield "residual_pattern", f"The residuals follow {each.factor!r}. {remedy}"


def _has_fallen(lags: Correlogram, place: int) -> bool:
    """Say whether the correlation at this place is below the first, beyond chance and enough to matter."""
    return lags.high[place] < lags.low[0] and lags.correlation[place] < 0.9 * lags.correlation[0]


def _advice_on_decay(model: Model) -> str:
    """Advise only a training that would be accepted."""
    if model.target == "amount":
        return "Amounts cannot have `decay`, but the rule `lookback_years` leaves old years out."
    how = "" if "decay" in ESTIMATORS[model.estimator].extensions else ", with the default estimator,"
    return f"A backtest of `decay`{how} will show whether they should count less."


def _decay(report: Diagnostics, model: Model) -> _Said:
    lags = None if _has_one_policy(model) else report.correlogram
    if lags and abs(worst := max(lags.correlation, key=abs)) > 1.1:
        yield (
            "correlation_out_of_range",
            f"At a lag of {lags.lag[lags.correlation.index(worst)]}, a policy's residuals move together "
            f"{abs(worst):.1f} times as much as the model's variance allows. That is no correlation: either "
            "a few policies dominate the estimate, or the variance is too low for them.",
        )
    if lags and (lower := [i for i in range(1, len(lags.lag)) if _has_fallen(lags, i)]):
        advice = "" if model.decay else f" {_advice_on_decay(model)}"
        first, last = lags.correlation[0], lags.correlation[lower[-1]]
        beyond = " An estimate beyond ±1 is no correlation, so read only the fall." * (max(first, -last) > 1)
        yield (
            "claims_fade",
            f"Old claims say less: the hidden risk's correlation is estimated at {first:.2f} at a lag of "
            f"{lags.lag[0]} and {last:.2f} at {lags.lag[lower[-1]]} years.{beyond}{advice}",
        )
    if model.decay:
        run = report.long_run_credibility
        ten, forty = run.years.index(10), run.years.index(40)
        yield (
            "long_run_credibility",
            f"At the mean frequency, credibility is {run.credibility[ten]:.0%} after 10 years and "
            f"{run.credibility[forty]:.0%} after 40, against {run.without_decay[ten]:.0%} and "
            f"{run.without_decay[forty]:.0%} without decay.",
        )


def _behaviour(report: Diagnostics) -> _Said:
    if (test := report.tests.bates_neyman) and test.p_value < 0.05:
        yield (
            "claims_not_uniform",
            f"Single claims come {'earlier' if test.mean_position < 0.5 else 'later'} than chance would "
            f"place them (p = {test.p_value:.2g}). A claim may change behaviour; "
            "seasons or a trend look the same.",
        )


def _next_renewal(report: Diagnostics, model: Model) -> _Said:
    if (rated := report.coefficients) is None or rated.spread.minimum == rated.spread.maximum:
        return
    balance, weight, level = rated.off_balance - 1, "prior frequency", ""
    if model.definition.exposure_kind == "volume":
        weight = f"prior {model.outcome.rate_name} times volume"
    if abs(balance) > LEVEL_TOLERANCE and abs(model.calibration - 1) > LEVEL_TOLERANCE:
        level = (
            f" The calibration, {model.calibration:.3f}, is in no coefficient: if base premiums take it "
            f"too, the total moves by {model.calibration * rated.off_balance - 1:+z.1%}."
        )
    yield (
        "off_balance" if abs(balance) > LEVEL_TOLERANCE else "balanced",
        f"The coefficients of the next renewal average {rated.off_balance:.3f}, weighted by {weight}, "
        f"so they move the total premium by {balance:+z.1%}.{level}",
    )
    unlimited = model.bounds is None and model.contract.scale is None
    if unlimited and rated.share_below_half + rated.share_above_three_and_a_half >= 0.01:
        # The shares are of where limits would let a coefficient go in the end, and the highest is of bills.
        held, billed = (" before limits", " billed") if model.contract.remembers else ("", "")
        yield (
            "wide_coefficients",
            f"{rated.share_below_half:.1%} of coefficients are below 0.5{held}, and "
            f"{rated.share_above_three_and_a_half:.1%} above 3.5; the highest{billed} is "
            f"{rated.spread.maximum:.1f}. Set `bounds` if that is more than you can charge.",
        )


def findings(report: Diagnostics, model: Model) -> list[Notice]:
    said = (
        *_hidden_risk(report, model),
        *_link(report),
        *_level(model),
        *_trend(report, model),
        *_tariff(report, model),
        *_decay(report, model),
        *_behaviour(report),
        *_next_renewal(report, model),
    )
    return [Notice(code=code, message=message) for code, message in said]
