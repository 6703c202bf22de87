"""The checks that follow a training, in a job and in `bonusmalus fit` alike."""

from polars.exceptions import PanicException

from core.errors import Notice
from core.evidence.diagnostics.report import Diagnostics
from core.history.periods import History
from core.model import Model
from core.numerics.shards import Shards
from core.selection import GAINS_NOTHING, NOT_TESTED
from service import logs

DIAGNOSTICS_FAILED = Notice(
    code="diagnostics_failed",
    message="The model's diagnostics failed, so it is unchecked. The log has the fault. Compute them again, "
    "or run a backtest, before you rate with it.",
)


def diagnosed(
    model: Model, shards: Shards[History], job_id: str | None = None
) -> tuple[Model, Diagnostics | None]:
    """A new model's diagnostics, and the model with a warning of whatever in them decides its verdict.

    A fault in them must not cost the user the model, so it too becomes a warning.
    """
    from core.evidence.diagnostics.routine import diagnose

    try:
        found = diagnose(model, shards)
    except (Exception, PanicException) as error:
        logs.log.error("diagnostics_failed", job_id=job_id, **logs.failure(error))
        return model.with_warnings(DIAGNOSTICS_FAILED), None
    decisive = (
        x for x in found.findings if x.code in (GAINS_NOTHING, NOT_TESTED) and x not in model.warnings
    )
    return model.with_warnings(*decisive), found
