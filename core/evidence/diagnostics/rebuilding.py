"""The solver's columns of a trained model, for diagnostics."""

import numpy as np

from core.model import Model
from core.tariff.estimation.basis import NO_BASIS, Basis, Numeric, Scaling, make_basis
from core.tariff.terms import mains_of


def basis_of(model: Model, scaling: Scaling | None = None) -> Basis:
    """The columns that its Poisson fit estimated. By default numeric ones are scaled by their range."""
    if model.fit is None or model.tariff is None:
        return NO_BASIS
    if scaling is None:
        mains, scaling = mains_of(model.terms), {}
        for curve in model.fit.curves:
            main = mains[curve.factor]
            assert isinstance(main, Numeric)
            for name, values in zip(main.names, main.columns(np.array(curve.x, float)), strict=True):
                scaling[name] = float(values.mean()), float(np.ptp(values)) or 1.0
    return make_basis(model.terms, scaling, model.fit.poisson.standard_errors.beta.__contains__)
