"""How well each constant is known, given that the observations of one run err together."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import stdtrit

from calibrate.fitting.objective import Linearised, Problem, Sample
from calibrate.fitting.solver import for_each, refit
from jaxplume.io.models.fit_uncertainty import Doubt, Scatter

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


def sandwich(problem: Problem, sample: Sample, at: Linearised, scatter: Scatter) -> Uncertainty:
    r"""The clustered sandwich with the leverage correction CR3, and Student's t.

    $$V = \frac{G-1}{G} \sum_g d_g d_g^T + H^{-1} \Lambda S \Lambda H^{-1}, \qquad d_g = (H - H_g)^{-1} s_g$$

    H is the Gauss-Newton Hessian, and $H_g$ and $s_g$ are cluster g's parts of it and of the gradient. So
    $d_g$ is the shift on leaving the cluster out. The last term is the doubt of the priors and site effects,
    with the precision $\Lambda$ and the variance S. A constant that the data leave open, or that hangs on a single
    cluster, gets no bounds.
    """
    used, free = sample.weights > 0, slice(len(problem.free))
    slope, curvature = ((sample.weights * own)[used] for own in problem.loss_slopes(at.values - sample.log_observed))
    cluster, jacobian = np.unique(problem.cluster[used], return_inverse=True)[1], at.jacobian[used]
    count, size, prior = cluster.max() + 1, len(at.parameters), np.diag(sample.precision)
    scores, parts = np.zeros((count, size)), np.zeros((count, size, size))
    np.add.at(scores, cluster, slope[:, None] * jacobian)
    np.add.at(parts, cluster, curvature[:, None, None] * jacobian[:, :, None] * jacobian[:, None])
    hessian = parts.sum(axis=0) + prior
    values, vectors = np.linalg.eigh(np.concatenate([[hessian], hessian - parts]))
    flat = values <= _OPEN * values[0].max()
    inverses = np.einsum("gik,gk,gjk->gij", vectors, np.where(flat, 0, 1 / np.where(flat, 1, values)), vectors)
    shifts = np.einsum("gij,gj->gi", inverses[1:], scores)
    pulls = inverses[0] @ prior * sample.spread
    covariance = (count - 1) / count * shifts.T @ shifts + pulls @ pulls.T
    unbounded = ((vectors**2 * flat[:, None]).sum(axis=2) > 1e-4).any(axis=0) | (count < 2)
    covariance[unbounded], covariance[:, unbounded] = np.nan, np.nan
    freedom = _degrees_of_freedom(parts, inverses, np.diag(covariance), np.sum(pulls**2, axis=1))
    if scatter.site_freedom:
        share = np.sum(pulls[:, free.stop :] ** 2, axis=1) / np.nan_to_num(np.diag(covariance), nan=1)
        freedom = 1 / (1 / freedom + share**2 / scatter.site_freedom)
    half = np.where(unbounded, np.inf, stdtrit(freedom, (1 + LEVEL) / 2) * np.sqrt(np.diag(covariance)))
    with np.errstate(over="ignore"):
        intervals = np.exp(at.parameters[free, None] + half[free, None] * [-1, 1])
    diagnostics = {"clusters": int(count), "degrees_of_freedom": freedom[free]}
    return Uncertainty(intervals, covariance[free, free], diagnostics=diagnostics)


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


def prediction_reach(doubt: Doubt, jacobian: np.ndarray) -> np.ndarray:
    r"""The factor by which the 90 % interval for one observation at a new site reaches either way.

    It is $\exp(t \sqrt{J V J^T + \tau^2 + \rho^2 + \sigma^2})$, with Satterthwaite's degrees of freedom for t.
    J has the derivatives of ln P by the constants' logarithms. A constant without bounds makes the reach infinite.
    """
    scatter, unbounded = doubt.scatter, np.isnan(np.diag(doubt.covariance))
    constants = np.einsum("ni,ij,nj->n", jacobian, np.nan_to_num(doubt.covariance), jacobian)
    parts = [constants, (scatter.site or 0.0) ** 2, scatter.run**2 + scatter.arc**2]
    freedoms = [np.median(doubt.freedom), scatter.site_freedom or 1.0, scatter.run_freedom]
    freedom = sum(parts) ** 2 / sum(part**2 / own for part, own in zip(parts, freedoms, strict=True))
    with np.errstate(over="ignore"):
        reach = np.exp(stdtrit(freedom, (1 + LEVEL) / 2) * np.sqrt(sum(parts)))
    return np.where((np.abs(jacobian[:, unbounded]) > 1e-6).any(axis=1), np.inf, reach)


def bootstrap(
    problem: Problem, sample: Sample, at: Linearised, *, count: int, seed: int, max_steps: int, label: str
) -> Uncertainty:
    """Percentiles of `count` refits to clusters drawn with replacement.

    Each draws the centres of its priors too, and so those of the site effects.
    """
    rng, clusters, spread = np.random.default_rng(seed), problem.cluster.max() + 1, sample.spread
    draws = [
        (rng.multinomial(clusters, np.full(clusters, 1 / clusters)), rng.standard_normal(len(spread)))
        for _ in range(count)
    ]

    def drawn(draw: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, bool]:
        weights, centre = sample.weights * draw[0][problem.cluster], sample.prior_centre + spread * draw[1]
        return refit(problem, sample._replace(weights=weights, prior_centre=centre), at, max_steps)[:2]

    parameters, converged = map(np.array, zip(*for_each(drawn, draws, label), strict=True))
    return from_draws(parameters[:, : len(problem.free)], {"seed": seed, "not_converged": int(np.sum(~converged))})


def from_draws(theta: np.ndarray, diagnostics: dict[str, Any]) -> Uncertainty:
    """From draws of the logarithms, with the axes (draw, constant)."""
    intervals = np.exp(np.quantile(theta, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)).T
    return Uncertainty(intervals, np.atleast_2d(np.cov(theta.T)), np.exp(theta), diagnostics)
