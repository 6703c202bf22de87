"""The slow diagnostics need fits of their own, and so they run only on request."""

from collections.abc import Iterator

from core.errors import BonusMalusError, FitError, InputError, Notice
from core.evidence.diagnostics.observed import observe
from core.evidence.diagnostics.report import Diagnostics, ZeroInflation
from core.evidence.diagnostics.routine import diagnose
from core.evidence.diagnostics.single_index import SingleIndex, single_index
from core.evidence.diagnostics.zero_inflation import zero_inflation
from core.history.periods import History
from core.model import Model
from core.numerics.shards import Progress, Shards, one_blas_thread
from core.tariff.estimation.fitting import read_training_data

_ALIGNED = 0.99


def check_trained(model: Model) -> None:
    if not (model.fit and model.options):
        raise InputError(
            "model_not_trained",
            "This model's parameters were fitted elsewhere, so there is no fit to diagnose. "
            "Monitoring compares it with the stored claims.",
        )


def on_its_own_rows(model: Model, shards: Shards[History]) -> Model:
    """Set the model to ignore periods added since its training, and refuse any other change of history."""
    check_trained(model)
    assert model.fit and model.options
    options = model.options.model_copy(update={"until": model.fit.last_period})
    try:
        same = read_training_data(shards, model.definition, options).fingerprint == model.fingerprint
    except FitError:
        same = False
    if not same:
        raise InputError(
            "history_changed",
            f"The history up to {model.fit.last_period} is no longer the one that this model was trained on. "
            "Train again, with `until` a period that is closed, and diagnose the new model.",
        )
    return model.model_copy(update={"options": options})


def _index_findings(index: SingleIndex) -> Iterator[Notice]:
    yield from index.warnings
    if index.warnings:
        return
    agreement = (
        f"The best single index has a cosine of {index.cosine:.4f} with the tariff's direction, and a "
        f"correlation of {index.correlation:.4f} with it over all policies"
    )
    # The cosine gives a rare level's noisy coefficient as much say as a common one's.
    if max(index.cosine, index.correlation) >= _ALIGNED:
        yield Notice(code="log_link_adequate", message=f"{agreement}: the log link is adequate.")
    else:
        message = f"{agreement}. In a large portfolio that calls for other forms or for interactions."
        yield Notice(code="log_link_doubtful", message=message)


def _inflation_finding(found: ZeroInflation) -> Notice:
    plain = found.negative_binomial_log_likelihood or found.poisson_log_likelihood
    law = "the Poisson law" if found.negative_binomial_log_likelihood is None else "a gamma hidden risk"
    lead = found.log_likelihood - plain
    compared = f"its log-likelihood is {lead:+z,.1f} against that of {law}"
    if lead > 2:
        message = (
            f"A share of {found.zero_probability:.1%} of periods that cannot claim fits the counts better: "
            f"{compared}. Look for covers that were not in force."
        )
        return Notice(code="zero_inflation", message=message)
    return Notice(code="no_zero_inflation", message=f"Zero inflation is not called for: {compared}.")


def slow_diagnostics(model: Model, shards: Shards[History], progress: Progress) -> Diagnostics:
    """Compute all the diagnostics. A part that cannot be fitted stays null, and a finding says why."""
    progress("diagnostics", 0.0)
    model = on_its_own_rows(model, shards)
    report, model = diagnose(model, shards), model.without_scale
    findings, counts, inflated, index = list(report.findings), report.counts, None, None
    if counts is None:
        message = (
            "Zero inflation and the single index are checks of Poisson counts, so this model has neither."
        )
        return report.model_copy(
            update={"findings": [*findings, Notice(code="not_poisson", message=message)]}
        )
    with one_blas_thread:
        progress("zero inflation", 0.2)
        try:
            inflated = zero_inflation(model, observe(model, shards), counts.claims[-1])
            counts = counts.model_copy(update={"zero_inflated": inflated.shares})
            findings.append(_inflation_finding(inflated))
        except FitError as error:
            findings.append(Notice(code="no_zero_inflated_fit", message=error.detail))
        try:
            index = single_index(model, shards, lambda stage, done: progress(stage, 0.3 + 0.7 * done))
            findings += _index_findings(index)
        except BonusMalusError as error:
            findings.append(Notice(code="no_single_index", message=error.detail))
    return report.model_copy(
        update={"findings": findings, "counts": counts, "zero_inflated": inflated, "single_index": index}
    )
