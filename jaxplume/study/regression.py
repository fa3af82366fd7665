"""Non-negative least squares for readings whose errors grow with their size and go together in clusters."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

LEVEL = 0.9
_ROUNDS = 6
_RIDGE = 1e-12


class Estimate(NamedTuple):
    """The coefficients, their intervals, the correlation of their errors, and their variance inflation factors."""

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    correlation: np.ndarray
    inflation: np.ndarray


def regress(design: np.ndarray, readings: np.ndarray, cluster: np.ndarray) -> Estimate:
    r"""Fit $y = X \beta$ with $\beta \ge 0$. No column of the `design` $X$ may be all zeros.

    The variance of a reading is taken as $s^2 (\mu^2 + \mu_0^2)$ around its mean $\mu$, and $\mu_0$ is estimated.
    An interval holds the values at which the weighted sum of squares, least over the other coefficients, has risen
    by less than $t^2$. That rise is scaled to the jackknife variance over clusters.
    """
    weights = np.ones(len(readings))
    for _ in range(_ROUNDS):
        scale = np.linalg.norm(design * weights[:, None], axis=0)
        weighted, target = design * weights[:, None] / scale, readings * weights
        value = optimize.nnls(weighted, target, maxiter=100 * len(scale))[0]
        weights = _weights(readings, design @ (value / scale))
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
    typical, squares = np.abs(readings).mean() or 1.0, (readings - fitted) ** 2
    variances = (fitted**2 + (typical * floor) ** 2 for floor in np.geomspace(1e-3, 1e2, 21))
    return min(variances, key=lambda each: np.log(each).mean() + np.log((squares / each).mean() + 1e-300)) ** -0.5


def _jackknife(design: np.ndarray, target: np.ndarray, cluster: np.ndarray) -> tuple[np.ndarray, int]:
    """The variance of the unconstrained coefficients from leaving out each cluster, and its degrees of freedom."""
    owner, size = np.unique(cluster, return_inverse=True)[1], design.shape[1]
    count, normal = owner.max() + 1, design.T @ design + _RIDGE * np.eye(size)
    residuals = target - design @ np.linalg.solve(normal, design.T @ target)
    rows = np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner))[:-1])
    shifts = np.array([np.linalg.solve(normal - design[r].T @ design[r], design[r].T @ residuals[r]) for r in rows])
    return (count - 1) / count * np.sum(shifts**2, axis=0), count - 1


def _profile(design: np.ndarray, target: np.ndarray, best: np.ndarray, index: int, rise: float) -> tuple[float, float]:
    others, least = np.delete(design, index, axis=1), np.sum((target - design @ best) ** 2)

    def excess(value: float) -> float:
        rest = target - value * design[:, index]
        return (
            (optimize.nnls(others, rest, maxiter=100 * len(best))[1] ** 2 if others.size else rest @ rest)
            - least
            - rise
        )

    if excess(best[index]) >= 0:
        return best[index], best[index]
    reach = np.sqrt(rise)
    while excess(best[index] + reach) < 0:
        reach *= 2
    lower = optimize.brentq(excess, 0, best[index]) if excess(0) > 0 else 0.0
    return lower, optimize.brentq(excess, best[index], best[index] + reach)
