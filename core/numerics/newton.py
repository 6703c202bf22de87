"""Every fit uses this Newton solver. A likelihood is a function from parameters to an `Evaluation`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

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


class Inequalities(NamedTuple):
    """These say that `rows @ point ≥ floor`. The rows may leave out the last parameters."""

    rows: Floats
    floor: Floats

    def around(self, point: Floats) -> "Inequalities":
        """Return the same limits for a step from `point`."""
        rows = np.pad(self.rows, ((0, 0), (0, len(point) - self.rows.shape[1])))
        return Inequalities(rows, self.floor - rows @ point)


@dataclass(frozen=True)
class Optimum:
    point: Floats
    value: float
    information: Floats  # empty if the likelihood gave a function
    free: Bools  # false for a parameter that ended on a limit
    binding: Floats  # the rows of the inequalities that hold it back

    @property
    def covariance(self) -> Floats:
        """Return the inverse information. What a limit or an inequality holds back counts as fixed."""
        block = np.ix_(self.free, self.free)
        covariance = np.zeros_like(self.information)
        if len(self.binding):
            from scipy.linalg import null_space

            moves = null_space(self.binding[:, self.free])
            moves[np.abs(moves) < 1e-12] = 0
            covariance[block] = moves @ np.linalg.solve(moves.T @ self.information[block] @ moves, moves.T)
        else:
            covariance[block] = np.linalg.inv(self.information[block])
        return covariance


def maximise(
    objective: Callable[[Floats], Evaluation],
    start: Floats,
    names: Sequence[str],
    *,
    lower: Floats | None = None,
    upper: Floats | None = None,
    within: Inequalities | None = None,
    what: str = "The fit",
    tolerance: float = _TOLERANCE,
) -> Optimum:
    """Maximise `objective` within the limits, by Newton steps that are halved until they do not lose.

    It has converged when `g' I⁻¹ g`, the gradient measured in standard errors, is nil and all is finite.
    The `start` must be `within` the inequalities.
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
        limits = within and within.around(point)
        step, gradient, binding = _direction(here, free, limits)
        # A parameter on its limit can also be pushed outwards by its correlation with the others.
        if (blocked := ((point <= lower) & (step < 0)) | ((point >= upper) & (step > 0))).any():
            free &= ~blocked
            step, gradient, binding = _direction(here, free, limits)
        decrement, longest = float(gradient @ step), float(np.abs(step).max(initial=0))
        if decrement < tolerance:
            # Towards a maximum at infinity the gradient fades too, but slowly, and the steps stay long.
            if longest > 1e-3 and decrement > 0.05 * before and not np.isfinite(upper - lower).all():
                break
            information = np.empty((0, 0)) if callable(here.information) else here.information
            point = np.clip(point + step, lower, upper)
            return Optimum(point, here.value + decrement / 2, information, free, binding)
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


def _direction(here: Evaluation, free: Bools, limits: Inequalities | None) -> tuple[Floats, Floats, Floats]:
    """Return the best step within the limits, the gradient less what they resist, and the rows that bind."""
    step = plain = _solve(here.information, free, here.gradient)
    gradient, binding = here.gradient, np.zeros((0, len(free)))
    used = np.zeros(len(limits.floor) if limits else 0, bool)
    while limits and (broken := ~used & (limits.rows @ step < limits.floor)).any():
        used |= broken | (limits.floor > -1e-9)  # each row costs a solve, so those with room are left out
        rows = limits.rows[used]
        moves = _solve(here.information, free, rows.T)
        forces = _multipliers(rows @ moves, limits.floor[used] - rows @ plain)
        step, gradient, binding = plain + moves @ forces, here.gradient + forces @ rows, rows[forces > 0]
    return step, gradient, binding


def _multipliers(products: Floats, shortfall: Floats) -> Floats:
    """Return the least forces `f ≥ 0` with `products @ f ≥ shortfall`, as a problem of least distance."""
    from scipy.optimize import nnls

    scale = np.sqrt(np.diag(products))
    values, vectors = np.linalg.eigh(products / np.outer(scale, scale))
    largest = np.abs(shortfall / scale).max() or 1.0
    system = np.vstack([(vectors * np.sqrt(values.clip(0))).T, shortfall / scale / largest])
    weights = nnls(system, np.append(np.zeros(len(scale)), 1.0), maxiter=30 * len(scale))[0]
    return np.asarray(weights / (1 - system[-1] @ weights) * largest / scale)


def _solve(information: Floats | Callable[[Floats], Floats], free: Bools, slopes: Floats) -> Floats:
    """Return the Newton step for a gradient, or for each column of `slopes`."""
    if callable(information):
        return information(slopes)
    step, information = np.zeros(slopes.shape), information[np.ix_(free, free)]
    scale = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-300))
    scaled, slopes = information / np.outer(scale, scale), (slopes[free].T / scale).T
    try:
        np.linalg.cholesky(scaled)
        solved = np.linalg.solve(scaled, slopes)
    except np.linalg.LinAlgError:
        # Not concave here: climb along the directions that curve upwards too.
        curvatures, axes = np.linalg.eigh(scaled)
        solved = axes @ ((axes.T @ slopes).T / np.maximum(np.abs(curvatures), 1e-10)).T
    step[free] = (solved.T / scale).T
    return step
