r"""How much the log ratios scatter between sites, between runs and between arcs.

$$r_i = u_{k(i)} + v_{g(i)} + \epsilon_i, \qquad u \sim N(0, \tau^2), \quad v \sim N(0, \rho^2),
\quad \epsilon_i \sim N(0, \sigma^2 / w_i)$$

Each site has an effect u for each quantity, and so has each run or cluster of runs, v. Since they are nested, the
likelihood with all effects integrated out has a closed form.
"""

import math
from collections.abc import Sequence

import jax
import numpy as np

from calibrate.fitting.losses import SCALE
from calibrate.fitting.objective import FitProblem, Linearised, Sample
from jaxplume.io.models.fit_uncertainty import Scatter
from jaxplume.reporting.arrays import namespace
from jaxplume.runtime.pytree import AnyArray, ArrayKind

VAGUE = math.log(10)
"""The prior's standard deviation in the logarithm, for the noise and for constants that have none given."""

SITE_SCATTER = 0.2
"""The prior of tau is a scaled inverse chi-squared one, with this scale in the logarithm."""

SITE_FREEDOM = 2.0
"""That prior counts as so many site effects."""

_FEW_ROWS = 20
"""In a mean over the sites, one with so many observations counts half."""

_LOG_SCALE_BOUNDS = (-7, 3)
"""The logarithm of each standard deviation is sought within these bounds."""

_CURVATURE_STEP = 0.05
"""The step in the logarithm of tau from which its degrees of freedom are found."""


def nested_products(
    columns: ArrayKind, weights: AnyArray, nesting: Sequence[AnyArray], log_scales: ArrayKind
) -> tuple[ArrayKind, ArrayKind]:
    r"""$X^T \Sigma^{-1} X$ and $\ln \det \Sigma$ for the `columns` X, by Woodbury's identity at each level.

    The `log_scales` are those of sigma, rho and tau, as far as the `nesting` goes.
    """
    xp = namespace(columns, log_scales)
    variances = xp.exp(2 * log_scales)
    # This holds the inverse of the covariance so far, times a column of ones and times X.
    weighted = xp.column_stack([xp.ones(len(columns)), columns]) * (weights / variances[0])[:, None]
    products = columns.T @ weighted[:, 1:]
    log_determinant = 2 * len(columns) * log_scales[0]
    for level, effect in enumerate(nesting, 1):
        sums = _sums_by_effect(weighted, effect)
        shrinkage = 1 / (1 + variances[level] * sums[:, 0])
        products -= variances[level] * (sums[:, 1:].T * shrinkage) @ sums[:, 1:]
        log_determinant -= xp.log(shrinkage).sum()
        weighted = weighted * shrinkage[effect, None]
    return products, log_determinant


def _sums_by_effect(rows: ArrayKind, effect: AnyArray) -> ArrayKind:
    """The sums of the `rows` that share the number of an `effect`."""
    if isinstance(rows, np.ndarray):
        return np.column_stack([np.bincount(effect, column) for column in rows.T])
    return jax.ops.segment_sum(rows, effect, len(effect))


def scale_prior(log_scales: ArrayKind) -> ArrayKind:
    """Twice the negative logarithm of the density of the `log_scales`."""
    site = 2 * (log_scales[2:] - math.log(SITE_SCATTER))
    noise = ((log_scales[:2] - math.log(SCALE)) ** 2).sum() / VAGUE**2
    return noise + SITE_FREEDOM * (site + namespace(site).exp(-site)).sum()


def scatter_of(problem: FitProblem, sample: Sample, fitted: Linearised) -> Scatter:
    """The scatter by restricted maximum likelihood with those priors, for the model as it is linear when `fitted`.

    All observations in use count alike. But a new site is as likely to be like a small campaign as like a large one,
    so with site effects the scatter within sites is scaled to their mean.
    """
    from scipy.optimize import minimize

    used = sample.weights > 0
    constants = slice(len(problem.free))
    residuals = (fitted.values - sample.log_observed)[used]
    at_prior_centre = residuals + fitted.jacobian[used] @ (sample.prior_centre - fitted.parameters)
    columns = np.column_stack([fitted.jacobian[used, constants], at_prior_centre])
    nesting = [effect[used] for effect in problem.nesting]
    prior_precision = np.diag(np.where(sample.spread > 0, sample.spread, VAGUE)[constants] ** -2)

    def energy(log_scales: np.ndarray) -> float:
        """The negative logarithm of the posterior, with the constants integrated out."""
        products, log_determinant = nested_products(columns, np.ones(len(columns)), nesting, log_scales)
        hessian = products[:-1, :-1] + prior_precision
        gradient = products[-1, :-1]
        squares = products[-1, -1] - gradient @ np.linalg.solve(hessian, gradient)
        return (squares + log_determinant + np.linalg.slogdet(hessian).logabsdet + scale_prior(log_scales)) / 2

    start = np.full(len(nesting) + 1, math.log(SITE_SCATTER))
    best = minimize(energy, start, method="L-BFGS-B", bounds=[_LOG_SCALE_BOUNDS] * len(start), options={"eps": 1e-6}).x
    arc, run, *site = np.exp(best).tolist()
    run_freedom = max(len(np.unique(nesting[0])) - 1.0, 1.0)
    if not site:
        return Scatter(None, run, arc, None, run_freedom)
    step = np.array([0, 0, _CURVATURE_STEP])
    curvature = (energy(best + step) + energy(best - step) - 2 * energy(best)) / _CURVATURE_STEP**2
    ratio = _typical_site_ratio(problem.site[used], residuals)
    return Scatter(site[0], ratio * run, ratio * arc, max(curvature / 2, SITE_FREEDOM), run_freedom)


def _typical_site_ratio(site: np.ndarray, residuals: np.ndarray) -> float:
    """The root mean square of the `residuals` if the sites count about alike, over that if all observations do."""
    counts = np.bincount(site)
    squares = np.bincount(site, residuals**2)
    mean_over_sites = np.sum(squares / (counts + _FEW_ROWS)) / np.sum(counts / (counts + _FEW_ROWS))
    return math.sqrt(mean_over_sites / np.mean(residuals**2 + 1e-300))
