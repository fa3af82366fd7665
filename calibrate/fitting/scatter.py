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

from calibrate.fitting.objective import SCALE, Linearised, Problem, Sample
from jaxplume.io.models.fit_uncertainty import Scatter
from jaxplume.reporting.arrays import namespace
from jaxplume.runtime.pytree import Numbers

VAGUE = math.log(10)
"""The prior's standard deviation in the logarithm, for the noise and for constants that have none given."""

SITE_SCATTER, SITE_FREEDOM = 0.2, 2.0
"""The prior of tau is a scaled inverse chi-squared one. It counts as two effects of about this size."""

_FEW_ROWS = 20


def nested_products(
    columns: Numbers, weights: Numbers, nesting: Sequence[Numbers], log_scales: Numbers
) -> tuple[Numbers, Numbers]:
    r"""$X^T \Sigma^{-1} X$ and $\ln \det \Sigma$ for the `columns` X, by Woodbury's identity at each level.

    The `log_scales` are those of sigma, rho and tau, as far as the `nesting` goes.
    """
    xp = namespace(columns, log_scales)
    variances = xp.exp(2 * log_scales)
    sums = xp.column_stack([xp.ones(len(columns)), columns]) * (weights / variances[0])[:, None]
    products, volume = columns.T @ sums[:, 1:], 2 * len(columns) * log_scales[0]
    for level, owner in enumerate(nesting, 1):
        groups = _sums(sums, owner)
        kept = 1 / (1 + variances[level] * groups[:, 0])
        products -= variances[level] * (groups[:, 1:].T * kept) @ groups[:, 1:]
        volume, sums = volume - xp.log(kept).sum(), sums * kept[owner, None]
    return products, volume


def _sums(rows: Numbers, owner: Numbers) -> Numbers:
    if namespace(rows) is np:
        return np.column_stack([np.bincount(owner, column) for column in rows.T])
    return jax.ops.segment_sum(rows, owner, len(owner))


def scale_prior(log_scales: Numbers) -> Numbers:
    """Twice the negative logarithm of the density of the `log_scales`."""
    site = 2 * (log_scales[2:] - math.log(SITE_SCATTER))
    noise = ((log_scales[:2] - math.log(SCALE)) ** 2).sum() / VAGUE**2
    return noise + SITE_FREEDOM * (site + namespace(site).exp(-site)).sum()


def scatter_of(problem: Problem, sample: Sample, at: Linearised) -> Scatter:
    """By restricted maximum likelihood with those priors, for the model as it is linear `at` some parameters.

    All observations in use count alike. But a new site is as likely to be like a small campaign as like a large one,
    so with site effects the scatter within sites is scaled to their mean.
    """
    from scipy.optimize import minimize

    used, count = sample.weights > 0, len(problem.free)
    misses, jacobian = (at.values - sample.log_observed)[used], at.jacobian[used, :count]
    at_centre = misses + at.jacobian[used] @ (sample.prior_centre - at.parameters)
    columns, nesting = np.column_stack([jacobian, at_centre]), [owner[used] for owner in problem.nesting]
    prior = np.diag(np.where(sample.spread > 0, sample.spread, VAGUE)[:count] ** -2)

    def energy(log_scales: np.ndarray) -> float:
        products, volume = nested_products(columns, np.ones(len(columns)), nesting, log_scales)
        normal, pull = products[:-1, :-1] + prior, products[-1, :-1]
        squares = products[-1, -1] - pull @ np.linalg.solve(normal, pull)
        return (squares + volume + np.linalg.slogdet(normal)[1] + scale_prior(log_scales)) / 2

    start = np.full(len(nesting) + 1, math.log(SITE_SCATTER))
    best = minimize(energy, start, method="L-BFGS-B", bounds=[(-7, 3)] * len(start), options={"eps": 1e-6}).x
    arc, run, *site = np.exp(best).tolist()
    runs = max(len(np.unique(nesting[0])) - 1.0, 1.0)
    if not site:
        return Scatter(None, run, arc, None, runs)
    aside = np.array([0, 0, 0.05])
    curvature = (energy(best + aside) + energy(best - aside) - 2 * energy(best)) / 0.05**2
    rows, squares = np.bincount(problem.site[used]), np.bincount(problem.site[used], misses**2)
    ratio = math.sqrt(
        np.sum(squares / (rows + _FEW_ROWS)) / np.sum(rows / (rows + _FEW_ROWS)) / np.mean(misses**2 + 1e-300)
    )
    return Scatter(site[0], ratio * run, ratio * arc, max(curvature / 2, SITE_FREEDOM), runs)
