"""Bounded least squares for readings whose errors grow with their size and go together in clusters."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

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

_UNSEEN = 1e-9
"""Readings do not see a coefficient whose effect on them is below this share of its largest."""

Forward: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From the coefficients to the model's value for each reading, and its Jacobian."""


class _Linear(NamedTuple):
    """A fit as it is linear about its `value`. The `weighted` columns were divided by `scale` to a length of 1."""

    weighted: np.ndarray
    target: np.ndarray
    value: np.ndarray
    scale: np.ndarray


class Estimate(NamedTuple):
    """The coefficients and their intervals.

    Attributes:
        correlation: That of their errors, which allows for readings that err together.
        likeness, inflation: The correlation that independent readings would give, and the variance inflation factors.
            They say whether the coefficients can be told apart.
    """

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    correlation: np.ndarray
    likeness: np.ndarray
    inflation: np.ndarray


def regress(
    forward: Forward, start: np.ndarray, reach: np.ndarray, readings: np.ndarray, cluster: np.ndarray
) -> Estimate | None:
    """The fit that `_settled` finds, with its intervals. Readings of one `cluster` may err together."""
    linear = _settled(forward, start, reach, readings)
    return linear and _with_intervals(linear, cluster)


def left_out(
    forward: Forward, start: np.ndarray, reach: np.ndarray, readings: np.ndarray, owner: np.ndarray
) -> np.ndarray:
    """Each reading's value in a fit to the readings of all other owners, or NaN if there is no such fit."""
    sizes = np.abs(forward(start)[1])
    values = np.full(len(readings), np.nan)
    for each in np.unique(owner):
        kept = owner != each
        # A coefficient that only this owner sees stays at its start.
        seen = sizes[kept].max(axis=0, initial=0) > _UNSEEN * sizes.max(axis=0)
        if 0 < seen.sum() <= kept.sum():
            linear = _settled(restricted(forward, start, seen, kept), start[seen], reach[seen], readings[kept])
            if linear is not None:
                values[~kept] = restricted(forward, start, seen, ~kept)(linear.value)[0]
    return values


def restricted(
    forward: Forward, start: np.ndarray, free: np.ndarray, rows: np.ndarray | slice = slice(None)
) -> Forward:
    """The model of only some `rows`, as a function of the `free` coefficients. The others stay at their `start`."""

    def of_free(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        every = start.copy()
        every[free] = values
        fitted, design = forward(every)
        return fitted[rows], design[rows][:, free]

    return of_free


def _settled(forward: Forward, start: np.ndarray, reach: np.ndarray, readings: np.ndarray) -> _Linear | None:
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
                return _Linear(weighted, target, value, scale)
    return None


def _bounds(value: np.ndarray, start: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that the next step may give each coefficient."""
    held = np.isfinite(reach)
    high = reach.copy()
    high[held] = np.minimum(2 * value[held], start[held] * reach[held])
    return np.where(held, np.maximum(value / 2, start / reach), 0), high


def _with_intervals(linear: _Linear, cluster: np.ndarray) -> Estimate:
    """The estimate of a fit that has settled.

    An interval holds the values at which the weighted sum of squares, least over the other coefficients, has risen
    by less than $t^2$. That rise is scaled to the jackknife variance over clusters.
    """
    weighted, target, _, scale = linear
    value = linear.value * scale
    inverse = np.linalg.inv(weighted.T @ weighted + _RIDGE * np.eye(len(scale)))
    covariance, freedom = _jackknife(weighted, target, cluster)
    usual = np.sum((target - weighted @ value) ** 2) / (len(target) - len(scale))
    # Along a direction that the data do not see, the jackknife has nothing to measure.
    is_measured = np.diag(inverse) < 1e-3 / _RIDGE
    noise = np.where(is_measured, np.diag(covariance) / np.diag(inverse), usual)
    covariance = covariance * np.outer(is_measured, is_measured) + inverse * np.outer(~is_measured, ~is_measured)
    rises = stats.t.ppf((1 + LEVEL) / 2, freedom) ** 2 * noise + _RIDGE * target @ target
    orthogonal, square = np.linalg.qr(weighted)
    ends = np.array([_profile(square, orthogonal.T @ target, value, *pair) for pair in enumerate(rises)])
    lower, upper = ends.T / scale
    return Estimate(value / scale, lower, upper, _correlation(covariance), _correlation(inverse), np.diag(inverse))


def _correlation(covariance: np.ndarray) -> np.ndarray:
    """A coefficient with no error at all goes with no other."""
    deviations = np.sqrt(np.diag(covariance)) + 1e-150
    return np.where(np.eye(len(covariance)), 1.0, covariance / np.outer(deviations, deviations))


def _weights(readings: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """One over the standard deviation, with the floor that is likeliest for normal errors."""
    typical = np.abs(readings).mean() or 1.0
    squares = (readings - fitted) ** 2
    variances = (fitted**2 + (typical * floor) ** 2 for floor in np.geomspace(1e-3, 1e2, 21))
    return min(variances, key=lambda each: np.log(each).mean() + np.log((squares / each).mean() + 1e-300)) ** -0.5


def _jackknife(design: np.ndarray, target: np.ndarray, cluster: np.ndarray) -> tuple[np.ndarray, int]:
    """The covariance of the unconstrained coefficients from leaving out each cluster, and its degrees of freedom."""
    owner = np.unique(cluster, return_inverse=True)[1]
    count = owner.max() + 1
    normal = design.T @ design + _RIDGE * np.eye(design.shape[1])
    residuals = target - design @ np.linalg.solve(normal, design.T @ target)
    rows = np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner))[:-1])
    shifts = np.array([np.linalg.solve(normal - design[r].T @ design[r], design[r].T @ residuals[r]) for r in rows])
    return (count - 1) / count * shifts.T @ shifts, count - 1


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
