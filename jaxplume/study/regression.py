"""Bounded least squares for readings whose errors grow with their size and go together in clusters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

LEVEL = 0.9
"""That of the intervals."""

MOST_STEPS = 80

_ROUNDS = 6
"""The weights follow the fit for so many steps."""

_HALVINGS = 10
"""A step that does not lower the sum of squares is halved so many times."""

_RIDGE = 1e-12
"""It keeps the normal equations solvable where two columns are alike."""


class Estimate(NamedTuple):
    """The coefficients, their intervals, the correlation of their errors, and their variance inflation factors."""

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    correlation: np.ndarray
    inflation: np.ndarray


def regress(
    forward: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    start: np.ndarray,
    reach: np.ndarray,
    readings: np.ndarray,
    cluster: np.ndarray,
) -> Estimate | None:
    r"""Fit $y = f(\beta)$ with $\beta \ge 0$ by Gauss-Newton steps, or give None if they do not settle.

    `forward` gives $f$ and its Jacobian, of which no column may be all zeros. A coefficient with a finite `reach` stays
    within that factor of its `start`, and within a factor of 2 in one step.

    The variance of a reading is taken as $s^2 (\mu^2 + \mu_0^2)$ around its mean $\mu$, and $\mu_0$ is estimated. The
    weights follow the first steps, and are then fixed. The fit has settled when a full step would lower the sum of
    squares by less than a millionth, or when no part of it lowers that, as at a kink.
    """
    value = start
    weights = np.ones(len(readings))
    fitted, design = forward(start)
    for count in range(MOST_STEPS):
        if 0 < count < _ROUNDS:
            weights = _weights(readings, fitted)
        scale = np.linalg.norm(design * weights[:, None], axis=0) + 1e-300
        weighted = design * weights[:, None] / scale
        residuals = (readings - fitted) * weights
        squares = residuals @ residuals
        target = residuals + weighted @ (value * scale)
        low, high = _bounds(value, start, reach)
        best = optimize.lsq_linear(weighted, target, (low * scale, high * scale), "bvls", tol=1e-14).x
        step = np.clip(best / scale, low, high) - value
        gain = squares - np.sum((target - weighted @ best) ** 2)
        is_worthwhile = gain > 1e-6 * squares + 1e-16 * np.sum((readings * weights) ** 2)
        for share in 0.5 ** np.arange(_HALVINGS if is_worthwhile else 0):
            found = forward(value + share * step)
            if np.sum(((readings - found[0]) * weights) ** 2) < squares:
                value = value + share * step
                fitted, design = found
                break
        else:
            if count >= _ROUNDS - 1:
                return _with_intervals(weighted, target, value * scale, scale, cluster)
    return None


def _bounds(value: np.ndarray, start: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that the next step may give each coefficient."""
    held = np.isfinite(reach)
    high = reach.copy()
    high[held] = np.minimum(2 * value[held], start[held] * reach[held])
    return np.where(held, np.maximum(value / 2, start / reach), 0), high


def _with_intervals(
    weighted: np.ndarray, target: np.ndarray, value: np.ndarray, scale: np.ndarray, cluster: np.ndarray
) -> Estimate:
    """The estimate of the fit as it is linear about the `value`, with columns of length 1.

    An interval holds the values at which the weighted sum of squares, least over the other coefficients, has risen
    by less than $t^2$. That rise is scaled to the jackknife variance over clusters.
    """
    inverse = np.linalg.inv(weighted.T @ weighted + _RIDGE * np.eye(len(scale)))
    variance, freedom = _jackknife(weighted, target, cluster)
    usual = np.sum((target - weighted @ value) ** 2) / (len(target) - len(scale))
    # Along a direction that the data do not see, the jackknife has nothing to measure.
    noise = np.where(np.diag(inverse) < 1e-3 / _RIDGE, variance / np.diag(inverse), usual)
    rises = stats.t.ppf((1 + LEVEL) / 2, freedom) ** 2 * noise + _RIDGE * target @ target
    orthogonal, square = np.linalg.qr(weighted)
    ends = np.array([_profile(square, orthogonal.T @ target, value, *pair) for pair in enumerate(rises)])
    deviations = np.sqrt(np.diag(inverse))
    lower, upper = ends.T / scale
    return Estimate(value / scale, lower, upper, inverse / np.outer(deviations, deviations), deviations**2)


def _weights(readings: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """One over the standard deviation, with the floor that is likeliest for normal errors."""
    typical = np.abs(readings).mean() or 1.0
    squares = (readings - fitted) ** 2
    variances = (fitted**2 + (typical * floor) ** 2 for floor in np.geomspace(1e-3, 1e2, 21))
    return min(variances, key=lambda each: np.log(each).mean() + np.log((squares / each).mean() + 1e-300)) ** -0.5


def _jackknife(design: np.ndarray, target: np.ndarray, cluster: np.ndarray) -> tuple[np.ndarray, int]:
    """The variance of the unconstrained coefficients from leaving out each cluster, and its degrees of freedom."""
    owner = np.unique(cluster, return_inverse=True)[1]
    count = owner.max() + 1
    normal = design.T @ design + _RIDGE * np.eye(design.shape[1])
    residuals = target - design @ np.linalg.solve(normal, design.T @ target)
    rows = np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner))[:-1])
    shifts = np.array([np.linalg.solve(normal - design[r].T @ design[r], design[r].T @ residuals[r]) for r in rows])
    return (count - 1) / count * np.sum(shifts**2, axis=0), count - 1


def _profile(design: np.ndarray, target: np.ndarray, best: np.ndarray, index: int, rise: float) -> tuple[float, float]:
    """The two values of one coefficient at which the least sum of squares has risen by `rise`."""
    others = np.delete(design, index, axis=1)
    least = np.sum((target - design @ best) ** 2)

    def excess(value: float) -> float:
        rest = target - value * design[:, index]
        squares = optimize.nnls(others, rest, maxiter=100 * len(best))[1] ** 2 if others.size else rest @ rest
        return squares - least - rise

    if excess(best[index]) >= 0:
        return best[index], best[index]
    reach = np.sqrt(rise)
    while excess(best[index] + reach) < 0:
        reach *= 2
    lower = optimize.brentq(excess, 0, best[index]) if excess(0) > 0 else 0.0
    return lower, optimize.brentq(excess, best[index], best[index] + reach)
