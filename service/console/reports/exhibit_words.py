"""The sentences of a review's exhibit: its notes, its method, and the sources of that method."""

from collections.abc import Iterator, Mapping, Sequence

from core.evidence.reviews.results import Review
from core.model import Model
from core.risk.catalogue import DEFAULT_ESTIMATOR
from core.tariff.terms import Fractional, Interaction
from service.console.reports.rule_tables import REPLAY

RELATIVITIES = (
    "The proposed model rates with the selected relativities. The indicated ones are from the same fit with "
    "nothing held or ordered. Current ones are put on the proposed base levels. A cell is empty where a "
    "tariff has no single relativity for the level. The base is at the base levels, with each numeric factor "
    "that has no bands at 0, and before any calibration, trend and excess load, so two bases seldom "
    "compare. Exposure is that on which the proposed model was trained."
)
HELD = (
    "Credibility slowly undoes a hold: a level that is held too low has more claims than its tariff expects, "
    "so its coefficients rise. Billed is the selected relativity times the level's mean coefficient over the "
    "base level's, in the proposed renewal. It supposes base premiums that follow the proposed tariff."
)
NO_RULES = "None: it counts every claim, and bills the credibility coefficient as it is."
OUT_OF_TIME = (
    "Each model's options were fitted without the held-out period, and then predicted it. The balanced gain "
    "is the share of its own tariff's deviance that claims history removes, with the level of claims set "
    "aside and before any rule on the bill. The two gains are over different tariffs: to rank the models, "
    "backtest both on one period."
)

_REVIEW = (
    "One renewal is rated twice, from the same stored history and by the code that runs renewals. Current is "
    "as the schedule of models stands. Proposed is as if that model were scheduled from the renewal's first "
    "day, so that earlier terms keep their models and bills. Every policy is taken to renew."
)
_PREMIUM = (
    "A premium is the stored base premium times the coefficient, rounded to the cent. That of the term "
    "before is its coefficient, as billed or else replayed, times the base premium with which it ended."
)
_STAND_IN = (
    "No base premium is stored, so the current tariff times any volume stands in for it. A premium is that "
    "times the coefficient; for the term before, as billed or else replayed."
)
_REPRICE = (
    "The proposed base premium is the current one times the proposed tariff over the current tariff, each "
    "with its calibration, trend and excess load."
)
_TARIFF = "The prior {} λ is the base times the relativities of a policy's factors."
_OWN_TARIFF = "The prior {} λ is the portfolio's own tariff, as it is stored now."


def _expected(model: Model) -> Iterator[str]:
    """What a past period is expected to show, and what is set against that."""
    parts = {
        "calibration × exposure × λ": True,
        "trend": model.trend,
        "the share of its claims that is reported by now": model.late_claims,
        "its share of development": model.development,
    }
    yield f"A past period expects μ = {' × '.join(name for name, used in parts.items() if used)}."
    if trend := model.trend:
        yield f"The trend is {trend.growth:+.2%} a year, and is held two years after its origin."
    if model.outcome.is_amount:
        yield "Its claims are its amount."
    if model.cap:
        yield (
            "The cap limits each listed claim's cost, or else the period's amount, and the excess load "
            "charges what was cut to all policies alike."
        )


def judgements(model: Model) -> Iterator[tuple[str, str]]:
    """Where a model's training overruled the data: the factor or option, and what was selected."""
    if not (options := model.options):
        return
    for term in options.terms:
        factor = term.factors[0]
        for name, levels in term.merge.items():
            yield factor, f"The levels {', '.join(levels)} are fitted as one, named {name}."
        for level, relativity in term.hold.items():
            base = model.base_levels.get(factor, "the base level")
            yield factor, f"The level {level} is held at {relativity:g} times {base}."
        if term.monotone:
            way = "fall" if term.monotone == "increasing" else "rise"
            yield factor, f"Relativities may not {way} along {', '.join(term.listed)}."
    if not isinstance(options.trend, bool):
        yield "trend", f"{options.trend:+.2%} a year is selected, and not estimated."
    if model.development:
        yield "development", "The shares are selected, and not estimated."
    if model.late_claims and options.late_claims is not True:
        yield "late claims", "The shares reported are selected, and not estimated."


def method(review: Review, models: Mapping[str, Model]) -> Iterator[tuple[str, str]]:
    """How the review and each of its models, by name, come to their figures."""
    yield "Review", _REVIEW
    yield "Premiums", _PREMIUM if review.basis == "base_premium" else _STAND_IN
    if review.reprice:
        yield "Repricing", _REPRICE
    if any(model.contract.remembers for model in models.values()):
        yield "Limits and scales", REPLAY
    for name, model in models.items():
        tariff = (_TARIFF if model.tariff else _OWN_TARIFF).format(model.outcome.rate_name)
        yield name, " ".join((tariff, *_expected(model), model.risk.description, *model.risk.method))


def sources(models: Sequence[Model]) -> list[tuple[str, str]]:
    """The publications behind what these models use."""
    terms = [term for model in models for term in model.terms]
    classical = [model for model in models if model.fits_dispersion]
    further = any(
        x.decay
        or x.groups
        or x.claim_types
        or x.costs
        or x.contract.scale
        or (x.estimator != DEFAULT_ESTIMATOR and not x.fits_dispersion)
        for x in models
    )
    known = (
        (
            True,
            "The variance link and credibility",
            "J. Pinquet, M. Guillén and C. Bolancé (2007), On the link between credibility and frequency "
            "premium, hal-00243063.",
        ),
        (
            further,
            "Decay, types, groups, estimators and scales",
            "J. Pinquet (2012), Experience rating in non-life insurance, École Polytechnique, "
            "Cahier 2012-10.",
        ),
        (
            any(isinstance(term, Fractional | Interaction) for term in terms),
            "Fractional polynomials and interactions",
            "J. Valecký (2016), Modelling claim frequency in vehicle insurance, Acta Universitatis "
            "Agriculturae et Silviculturae Mendelianae Brunensis 64(2), 683–689.",
        ),
        (bool(classical), "The dispersion and the variances", "Bühlmann and Straub (1970); Ohlsson (2005)."),
    )
    return [(subject, source) for used, subject, source in known if used]
