"""Predicts each period of one long history from all those before it, at about the cost of predicting one.

With `S = diag(√μ)`, let `L` be the Cholesky factor of `I + S C S`. Its leading blocks are the factors of all
shorter histories, so a claim in `s` adds `−L_tt (L⁻¹)_ts / √(μ_s μ_t)` to the prediction of a later `t`.
"""

import numpy as np

from core.numerics.arrays import Bools, Floats
from core.risk.parameters import Decay
from core.risk.solver import Prediction, process_covariance

LONG_HISTORY = 30  # periods; below that, solving each history costs no more


def predict_running(
    expected: Floats, claims: Floats, variances: Floats, times: Floats, decay: Decay | None
) -> tuple[Bools, Prediction[Floats]]:
    """Gives which predictions hold, and all of them. The others need the care of `predict_process`."""
    covariance, root = process_covariance(variances, times, decay), np.sqrt(np.maximum(expected, 1e-200))
    scales = np.outer(root, root)
    factor = np.linalg.cholesky(covariance * scales + np.eye(len(root)))
    per_claim = np.tril(np.linalg.inv(factor), -1) * -factor.diagonal()[:, None] / scales
    credibility = per_claim @ expected
    holds = (per_claim.min(axis=1) > -1e-13) & (credibility < 1 - 1e-9) & (expected.min() > 1e-12)
    error_variance = variances - (per_claim * covariance) @ expected
    return holds, Prediction(1 - credibility + per_claim @ claims, credibility, error_variance)
