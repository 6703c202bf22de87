"""Every fit uses this Newton solver. A likelihood is a function from parameters to an `Evaluation`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from core.errors import FitError
from core.numerics.arrays import Bools, Floats

# The step's squared length in standard errors. The last step is still taken, which squares it again.
_TOLERANCE = 1e-10
_ITERATIONS = 200
# Parameters are logarithms, or multiply scaled columns: a longer step has left the quadratic's reach.
_LONGEST_STEP = 4.0


@dataclass(frozen=True)
class Evaluation:
    """This is a likelihood at one point. `information` is minus the Hessian, or solves with it."""

    value: float
    gradient: Floats
    information: Floats | Callable[[Floats], Floats]

    @property
    def is_finite(self) -> bool:
        dense = () if callable(self.information) else (self.information,)
        parts: tuple[Any, ...] = (self.value, self.gradient, *dense)
        return all(np.isfinite(part).all() for part in parts)


@dataclass(frozen=True)
class Optimum:
    point: Floats
    value: float
    information: Floats  # empty if the likelihood gave a function
    free: Bools  # false for a parameter that ended on a limit

    @property
    def covariance(self) -> Floats:
        """Return the inverse information. A parameter on a limit counts as fixed, with variance 0."""
        block = np.ix_(self.free, self.free)
        covariance = np.zeros_like(self.information)
        covariance[block] = np.linalg.inv(self.information[block])
        return covariance


def maximise(
    objective: Callable[[Floats], Evaluation],
    start: Floats,
    names: Sequence[str],
    *,
    lower: Floats | None = None,
    upper: Floats | None = None,
    what: str = "The fit",
    tolerance: float = _TOLERANCE,
) -> Optimum:
    """Maximise `objective` within the limits, by Newton steps that are halved until they do not lose.

    It has converged when `g' I⁻¹ g`, the gradient measured in standard errors, is nil and all is finite.
    """
    lower = np.full(len(start), -np.inf) if lower is None else lower
    upper = np.full(len(start), np.inf) if upper is None else upper
    point, here, before = start, objective(start), np.inf
    if not here.is_finite:
        raise FitError(
            "no_convergence", f"{what} cannot start: its likelihood is not finite. Check for extreme values."
        )
    for _ in range(_ITERATIONS):
        free = ~(((point <= lower) & (here.gradient <= 0)) | ((point >= upper) & (here.gradient >= 0)))
        step = _direction(here, free)
        # A parameter on its limit can also be pushed outwards by its correlation with the others.
        if (blocked := ((point <= lower) & (step < 0)) | ((point >= upper) & (step > 0))).any():
            free &= ~blocked
            step = _direction(here, free)
        decrement, longest = float(here.gradient @ step), float(np.abs(step).max(initial=0))
        if decrement < tolerance:
            # Towards a maximum at infinity the gradient fades too, but slowly, and the steps stay long.
            if longest > 1e-3 and decrement > 0.05 * before and not np.isfinite(upper - lower).all():
                break
            information = np.empty((0, 0)) if callable(here.information) else here.information
            return Optimum(np.clip(point + step, lower, upper), here.value + decrement / 2, information, free)
        size = min(1.0, _LONGEST_STEP / longest)
        for _ in range(40):
            trial = np.clip(point + size * step, lower, upper)
            there = objective(trial)
            if there.is_finite and there.value >= here.value - 1e-11 * (1 + abs(here.value)):
                break
            size /= 2
        else:
            break
        point, here, before = trial, there, decrement
    moving = [names[i] for i in np.flatnonzero(np.abs(step) > 0.1 * np.abs(step).max()).tolist()]
    listed = ", ".join(map(repr, [name for name in moving if name != "intercept"][:6] or moving))
    raise FitError(
        "no_convergence",
        f"{what} does not converge: the estimates of {listed} do not settle. Usually some values of a "
        "factor, or some combination of levels, have no claim. Exclude that factor, shrink it, or make it "
        "categorical.",
    )


def _direction(here: Evaluation, free: Bools) -> Floats:
    if callable(here.information):
        return here.information(here.gradient)
    step = np.zeros(len(free))
    information = here.information[np.ix_(free, free)]
    scale = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-300))
    scaled, gradient = information / np.outer(scale, scale), here.gradient[free] / scale
    try:
        np.linalg.cholesky(scaled)
        step[free] = np.linalg.solve(scaled, gradient) / scale
    except np.linalg.LinAlgError:
        # Not concave here: climb along the directions that curve upwards too.
        curvatures, axes = np.linalg.eigh(scaled)
        step[free] = axes @ (axes.T @ gradient / np.maximum(np.abs(curvatures), 1e-10)) / scale
    return step
