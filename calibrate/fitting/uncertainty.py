"""How well each constant is known, given that the observations of one run err together."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import stdtrit

from calibrate.fitting.objective import FitProblem, Linearised, Sample
from calibrate.fitting.solver import for_each, refit
from jaxplume.io.models.fit_uncertainty import Doubt, Scatter

LEVEL = 0.9
"""Every interval holds the truth with this probability."""

_OPEN = 1e-9
"""A direction in which the objective curves this much less than in the steepest is left open by the data."""


@dataclass(frozen=True)
class Uncertainty:
    """The result of one method, for the free constants in their order.

    Attributes:
        intervals: The intervals, with the axes (constant, low or high). They hold the truth nine times in ten.
            0 to infinity means that the data set no bound.
        covariance: The covariance of the constants' logarithms.
        draws: Constants with the axes (draw, constant), if the method makes any.
        diagnostics: What says whether the method worked.
    """

    intervals: np.ndarray
    covariance: np.ndarray
    draws: np.ndarray | None = None
    diagnostics: dict[str, Any] = field(default_factory=dict)


def sandwich(problem: FitProblem, sample: Sample, fitted: Linearised, scatter: Scatter) -> Uncertainty:
    r"""The clustered sandwich with the leverage correction CR3, and Student's t.

    $$V = \frac{G-1}{G} \sum_g d_g d_g^T + H^{-1} \Lambda S \Lambda H^{-1}, \qquad d_g = (H - H_g)^{-1} s_g$$

    H is the Gauss-Newton Hessian, and $H_g$ and $s_g$ are cluster g's parts of it and of the gradient. So
    $d_g$ is the shift on leaving the cluster out. The last term is the doubt of the priors and site effects,
    with the precision $\Lambda$ and the variance S. A constant that the data leave open, or that hangs on a single
    cluster, gets no bounds.
    """
    gradients, hessians = _by_cluster(problem, sample, fitted)
    clusters = len(gradients)
    prior = np.diag(sample.precision)
    hessian = hessians.sum(axis=0) + prior
    # The first inverse is that of H, and the others are those without each cluster.
    inverses, left_open = _pseudo_inverses(np.concatenate([[hessian], hessian - hessians]))
    shifts = np.einsum("gij,gj->gi", inverses[1:], gradients)
    prior_shifts = inverses[0] @ prior * sample.spread
    covariance = (clusters - 1) / clusters * shifts.T @ shifts + prior_shifts @ prior_shifts.T
    unbounded = left_open | (clusters < 2)
    covariance[unbounded] = np.nan
    covariance[:, unbounded] = np.nan

    variance = np.diag(covariance)
    free = slice(len(problem.free))
    freedom = _degrees_of_freedom(hessians, inverses, variance, np.sum(prior_shifts**2, axis=1))
    if scatter.site_freedom:
        share_of_sites = np.sum(prior_shifts[:, free.stop :] ** 2, axis=1) / np.nan_to_num(variance, nan=1)
        freedom = 1 / (1 / freedom + share_of_sites**2 / scatter.site_freedom)
    half_width = np.where(unbounded, np.inf, _half_width(variance, freedom))
    with np.errstate(over="ignore"):
        intervals = np.exp(fitted.parameters[free, None] + half_width[free, None] * [-1, 1])
    diagnostics = {"clusters": clusters, "degrees_of_freedom": freedom[free]}
    return Uncertainty(intervals, covariance[free, free], diagnostics=diagnostics)


def _by_cluster(problem: FitProblem, sample: Sample, fitted: Linearised) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's part of the gradient and of the Gauss-Newton Hessian, for the clusters that are in use."""
    used = sample.weights > 0
    slope = (sample.weights * problem.loss.slope(fitted.values, sample.log_observed))[used]
    curvature = (sample.weights * problem.loss.curvature(fitted.values, sample.log_observed))[used]
    jacobian = fitted.jacobian[used]
    clusters, cluster = np.unique(problem.cluster[used], return_inverse=True)
    size = len(fitted.parameters)
    gradients = np.zeros((len(clusters), size))
    hessians = np.zeros((len(clusters), size, size))
    np.add.at(gradients, cluster, slope[:, None] * jacobian)
    np.add.at(hessians, cluster, curvature[:, None, None] * jacobian[:, :, None] * jacobian[:, None])
    return gradients, hessians


def _pseudo_inverses(hessians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverses without their flat directions, and whether each parameter has a part in any such direction."""
    curvatures, directions = np.linalg.eigh(hessians)
    flat = curvatures <= _OPEN * curvatures[0].max()
    reciprocals = np.where(flat, 0, 1 / np.where(flat, 1, curvatures))
    inverses = np.einsum("gik,gk,gjk->gij", directions, reciprocals, directions)
    share_in_flat = (directions**2 * flat[:, None]).sum(axis=2)
    return inverses, (share_in_flat > 1e-4).any(axis=0)


def _half_width(variance: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Half the width of Student's interval with so many degrees of `freedom`."""
    return stdtrit(freedom, (1 + LEVEL) / 2) * np.sqrt(variance)


def _degrees_of_freedom(
    hessians: np.ndarray, inverses: np.ndarray, variance: np.ndarray, known: np.ndarray
) -> np.ndarray:
    r"""Satterthwaite's degrees of freedom, $(\mathrm{tr} B)^2 / \mathrm{tr} B^2$, for each constant.

    B is the covariance of the clusters' shifts under independent errors. A few large clusters make the variance
    itself uncertain, and with G - 1 degrees of freedom the intervals would then be too narrow. The `known` part of the
    `variance` adds no doubt.
    """
    leverages = hessians @ inverses[1:]
    # B is a diagonal matrix, less what the fit itself absorbs.
    diagonal = np.einsum("gik,gik->gk", inverses[1:], leverages)
    absorbed = np.einsum("gik,ij,gjk->gk", leverages, inverses[0], leverages)
    shared = np.einsum("ij,gjk,glk->kil", inverses[0], leverages, leverages)
    trace = np.sum(diagonal - absorbed, axis=0)
    trace_of_square = np.sum(diagonal**2 - 2 * diagonal * absorbed, axis=0) + np.einsum("kij,kji->k", shared, shared)
    with np.errstate(divide="ignore", invalid="ignore"):
        freedom = trace**2 / trace_of_square * (variance / (variance - known)) ** 2
    return np.clip(np.nan_to_num(freedom, nan=1e6), 1.0, 1e6)


def prediction_reach(doubt: Doubt, jacobian: np.ndarray) -> np.ndarray:
    r"""The factor by which the 90 % interval for one observation at a new site reaches either way.

    It is $\exp(t \sqrt{J V J^T + \tau^2 + \rho^2 + \sigma^2})$, with Satterthwaite's degrees of freedom for t.
    J has the derivatives of ln P by the constants' logarithms. A constant without bounds makes the reach infinite.
    """
    scatter = doubt.scatter
    from_constants = np.einsum("ni,ij,nj->n", jacobian, np.nan_to_num(doubt.covariance), jacobian)
    between_sites = (scatter.site or 0.0) ** 2
    within_sites = scatter.run**2 + scatter.arc**2
    variance = from_constants + between_sites + within_sites
    freedom = variance**2 / (
        from_constants**2 / np.median(doubt.freedom)
        + between_sites**2 / (scatter.site_freedom or 1.0)
        + within_sites**2 / scatter.run_freedom
    )
    with np.errstate(over="ignore"):
        reach = np.exp(_half_width(variance, freedom))
    unbounded = np.isnan(np.diag(doubt.covariance))
    return np.where((np.abs(jacobian[:, unbounded]) > 1e-6).any(axis=1), np.inf, reach)


def bootstrap(
    problem: FitProblem, sample: Sample, fitted: Linearised, *, count: int, seed: int, max_steps: int, label: str
) -> Uncertainty:
    """Percentiles of `count` refits to clusters drawn with replacement.

    Each draws the centres of its priors too, and so those of the site effects.
    """
    generator = np.random.default_rng(seed)
    clusters = problem.cluster.max() + 1
    chances = np.full(clusters, 1 / clusters)
    draws = [
        (generator.multinomial(clusters, chances), generator.standard_normal(len(sample.spread))) for _ in range(count)
    ]

    def refit_to(draw: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, bool]:
        times_drawn, prior_errors = draw
        weights = sample.weights * times_drawn[problem.cluster]
        centre = sample.prior_centre + sample.spread * prior_errors
        solution = refit(problem, sample._replace(weights=weights, prior_centre=centre), fitted, max_steps)
        log_constants, _ = problem.split(solution.parameters)
        return log_constants, solution.converged

    log_constants, converged = zip(*for_each(refit_to, draws, label), strict=True)
    return from_draws(np.array(log_constants), {"seed": seed, "not_converged": converged.count(False)})


def from_draws(log_constants: np.ndarray, diagnostics: dict[str, Any]) -> Uncertainty:
    """The uncertainty that draws of the constants' logarithms show. They have the axes (draw, constant)."""
    intervals = np.exp(np.quantile(log_constants, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)).T
    return Uncertainty(intervals, np.atleast_2d(np.cov(log_constants.T)), np.exp(log_constants), diagnostics)
