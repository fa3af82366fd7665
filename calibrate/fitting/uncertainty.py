"""How well each constant is known, given that the observations of one run err together."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import stdtrit

from calibrate.fitting.objective import Linearised, Problem, Sample, loss_slopes
from calibrate.fitting.solver import solve

LEVEL = 0.9
_OPEN = 1e-9
"""A direction in which the objective curves this much less than in the steepest is left open by the data."""


@dataclass(frozen=True)
class Uncertainty:
    """The result of one method, for the free constants in their order.

    Attributes:
        intervals: With the axes (constant, low or high). They hold the truth nine times in ten.
            0 to infinity means that the data set no bound.
        covariance: Of the constants' logarithms.
        draws: Constants with the axes (draw, constant), if the method makes any.
        diagnostics: What says whether the method worked.
    """

    intervals: np.ndarray
    covariance: np.ndarray
    draws: np.ndarray | None = None
    diagnostics: dict[str, Any] = field(default_factory=dict)


def sandwich(problem: Problem, sample: Sample, theta: np.ndarray, at: Linearised, cluster: np.ndarray) -> Uncertainty:
    r"""The clustered sandwich with the leverage correction CR3, and Student's t.

    $$V = \frac{G-1}{G} \sum_g d_g d_g^T + H^{-1} \Lambda H^{-1}, \qquad d_g = (H - H_g)^{-1} s_g$$

    H is the Gauss-Newton Hessian, and $H_g$ and $s_g$ are cluster g's parts of it and of the gradient. So
    $d_g$ is the shift on leaving the cluster out. The last term is the doubt of the priors, whose precision
    is $\Lambda$. A constant that the data leave open, or that hangs on a single cluster, gets no bounds.
    """
    slope, curvature = (sample.weights * part for part in loss_slopes(problem, at.residuals))
    count, size, prior = cluster.max() + 1, len(theta), np.diag(problem.precision)
    scores, parts = np.zeros((count, size)), np.zeros((count, size, size))
    np.add.at(scores, cluster, slope[:, None] * at.jacobian)
    np.add.at(parts, cluster, curvature[:, None, None] * at.jacobian[:, :, None] * at.jacobian[:, None])
    hessian = parts.sum(axis=0) + prior
    values, vectors = np.linalg.eigh(np.concatenate([[hessian], hessian - parts]))
    flat = values <= _OPEN * values[0].max()
    inverses = np.einsum("gik,gk,gjk->gij", vectors, np.where(flat, 0, 1 / np.where(flat, 1, values)), vectors)
    shifts = np.einsum("gij,gj->gi", inverses[1:], scores)
    covariance = (count - 1) / count * shifts.T @ shifts + inverses[0] @ prior @ inverses[0]
    unbounded = ((vectors**2 * flat[:, None]).sum(axis=2) > 1e-4).any(axis=0) | (count < 2)
    covariance[unbounded], covariance[:, unbounded] = np.nan, np.nan
    freedom = _degrees_of_freedom(parts, inverses, np.diag(covariance), np.diag(inverses[0] @ prior @ inverses[0]))
    half = np.where(unbounded, np.inf, stdtrit(freedom, (1 + LEVEL) / 2) * np.sqrt(np.diag(covariance)))
    with np.errstate(over="ignore"):
        intervals = np.exp(theta[:, None] + half[:, None] * [-1, 1])
    return Uncertainty(intervals, covariance, diagnostics={"clusters": int(count), "degrees_of_freedom": freedom})


def _degrees_of_freedom(parts: np.ndarray, inverses: np.ndarray, variance: np.ndarray, known: np.ndarray) -> np.ndarray:
    r"""Satterthwaite's, $(\mathrm{tr} B)^2 / \mathrm{tr} B^2$, for each constant. The `known` variance adds no doubt.

    B is the covariance of the clusters' shifts under independent errors. A few large clusters make the variance
    itself uncertain, and with G - 1 degrees of freedom the intervals would then be too narrow.
    """
    pulls = parts @ inverses[1:]
    own = np.einsum("gik,gik->gk", inverses[1:], pulls)
    fitted = np.einsum("gik,ij,gjk->gk", pulls, inverses[0], pulls)
    shared = np.einsum("ij,gjk,glk->kil", inverses[0], pulls, pulls)
    squares = np.sum(own**2 - 2 * own * fitted, axis=0) + np.einsum("kij,kji->k", shared, shared)
    with np.errstate(divide="ignore", invalid="ignore"):
        freedom = np.sum(own - fitted, axis=0) ** 2 / squares * (variance / (variance - known)) ** 2
    return np.clip(np.nan_to_num(freedom, nan=1e6), 1.0, 1e6)


def bootstrap(
    problem: Problem,
    sample: Sample,
    theta: np.ndarray,
    basis: np.ndarray,
    cluster: np.ndarray,
    *,
    count: int,
    seed: int,
    max_steps: int,
    label: str,
) -> Uncertainty:
    """Percentiles of `count` refits to clusters drawn with replacement. Each draws its priors' centres too."""
    rng, clusters = np.random.default_rng(seed), cluster.max() + 1
    spread = np.where(problem.precision > 0, 1 / np.sqrt(np.maximum(problem.precision, 1e-300)), 0.0)
    samples = [
        sample._replace(
            weights=sample.weights * rng.multinomial(clusters, np.full(clusters, 1 / clusters))[cluster],
            prior_centre=sample.prior_centre + spread * rng.standard_normal(len(theta)),
        )
        for _ in range(count)
    ]
    refits = solve(problem, samples, theta, basis, max_steps, label)
    return from_draws(refits.theta, {"seed": seed, "not_converged": int(np.sum(~refits.converged))})


def from_draws(theta: np.ndarray, diagnostics: dict[str, Any]) -> Uncertainty:
    """From draws of the logarithms, with the axes (draw, constant)."""
    intervals = np.exp(np.quantile(theta, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)).T
    return Uncertainty(intervals, np.atleast_2d(np.cov(theta.T)), np.exp(theta), diagnostics)
