"""The posterior of the constants, with the effects of runs and any sites that `scatter` describes.

The effects are integrated out. So a position holds only the logarithms of the free constants and of the scales of the
scatter.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from calibrate.fitting.objective import FitProblem, Linearised, Sample
from calibrate.fitting.scatter import VAGUE, nested_products, scale_prior
from jaxplume.reporting.arrays import namespace
from jaxplume.runtime.pytree import AnyArray, ArrayKind, Pytree


class Posterior(Pytree):
    """The posterior, with an emulator of ln P that is far quicker than the model.

    Attributes:
        centre: The logarithms of the free constants, around which the emulator is expanded.
        coefficients: Those of the emulator's `_terms`, with the axes (term, observation).
    """

    sample: Sample
    nesting: tuple[AnyArray, ...]
    centre: AnyArray
    coefficients: AnyArray

    @classmethod
    def linear(cls, problem: FitProblem, sample: Sample, fitted: Linearised) -> Self:
        """The posterior whose emulator is the model as it is linear when `fitted`."""
        centre, _ = problem.split(fitted.parameters)
        coefficients = np.zeros((len(_terms(centre)), len(fitted.values)))
        coefficients[0] = problem.without_effects(fitted)
        coefficients[1 : 1 + len(centre)] = fitted.jacobian.T[: len(centre)]
        return cls(sample, problem.nesting, centre, coefficients)

    def trained(self, log_constants: np.ndarray, log_predicted: np.ndarray) -> Self:
        """A copy whose emulator is fitted to the model's predictions at some constants. Both have a row for each."""
        settled = np.isfinite(log_predicted).all(axis=1)
        terms = np.array([_terms(each - np.asarray(self.centre)) for each in log_constants[settled]])
        return self.replace(coefficients=np.linalg.lstsq(terms, log_predicted[settled])[0])

    def emulated_density(self, position: Array) -> Array:
        """The logarithm of the emulator's density at a `position`, up to a constant."""
        terms = _terms(position[: len(self.centre)] - self.centre)
        return self.density_given(position, jnp.matmul(terms, self.coefficients))

    def density_given(self, position: Array, log_predicted: Array) -> Array:
        """The same, for these predictions at that `position`."""
        sample = self.sample
        count = len(self.centre)
        log_scales = position[count:]
        residuals = (log_predicted - sample.log_observed)[:, None]
        squares, log_determinant = nested_products(residuals, sample.weights, self.nesting, log_scales)
        precision = jnp.where(sample.spread > 0, sample.spread, VAGUE)[:count] ** -2
        prior = precision @ (position[:count] - sample.prior_centre[:count]) ** 2
        return -(squares[0, 0] + log_determinant + prior + scale_prior(log_scales)) / 2


def _terms(change: ArrayKind) -> ArrayKind:
    """The emulator's terms in the `change` of the constants' logarithms. The first are 1 and that change.

    The others hold a whole quadratic in the constants' square roots, since a constant stops mattering as it nears 0.
    """
    xp = namespace(change)
    roots = xp.expm1(change / 2)
    products = xp.outer(roots, roots)[np.triu_indices(len(change))]
    return xp.concatenate([xp.ones(1), change, change**2, roots, products])


def widened(problem: FitProblem, sample: Sample, positions: np.ndarray) -> np.ndarray:
    r"""The constants' logarithms at some `positions`, stretched about their mean until they are as unsure as the runs.

    The likelihood takes the errors of a run's arcs as independent but for one shared effect. Real ones also trend
    with distance, so the posterior's covariance $\Sigma$ is too small. Leaving out each run in turn gives the
    covariance V that the runs show. With $R R^T = \Sigma$, the stretch is $R (R^{-1} V R^{-T})^{1/2} R^{-1}$, and it
    shrinks no direction.
    """
    mean = positions.mean(axis=0)
    count = len(problem.free)
    assumed, shown = _covariances(problem, sample, mean[:count], mean[count:])
    root = np.linalg.cholesky(assumed)
    inverse = np.linalg.inv(root)
    ratios, directions = np.linalg.eigh(inverse @ shown @ inverse.T)
    stretch = root @ (directions * np.sqrt(np.maximum(ratios, 1))) @ directions.T @ inverse
    return mean[:count] + (positions - mean)[:, :count] @ stretch.T


def _covariances(
    problem: FitProblem, sample: Sample, log_constants: np.ndarray, log_scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The constants' covariance in the linearised posterior, and by the jackknife over clusters of runs.

    Site effects are parameters with a prior here. The doubt of all priors adds to the jackknife's, as in `sandwich`.
    """
    free = slice(len(log_constants))
    near = problem.linearised(np.pad(log_constants, (0, problem.effects.shape[1])))
    spread = np.where(sample.spread > 0, sample.spread, VAGUE)
    spread[free.stop :] = np.exp(log_scales[-1])
    prior = np.diag(spread**-2)
    columns = np.column_stack([near.jacobian, near.values - sample.log_observed])

    def step_and_hessian(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        products, _ = nested_products(columns, weights, problem.nesting[:1], log_scales)
        hessian = products[:-1, :-1] + prior
        gradient = products[-1, :-1] + prior @ (near.parameters - sample.prior_centre)
        return np.linalg.solve(hessian, gradient), hessian

    step, hessian = step_and_hessian(sample.weights)
    clusters = np.unique(problem.cluster[sample.weights > 0])
    shifts = np.array([step_and_hessian(sample.weights * (problem.cluster != each))[0] - step for each in clusters])
    assumed = np.linalg.inv(hessian)
    shown = (len(clusters) - 1) / len(clusters) * shifts.T @ shifts + assumed @ prior @ assumed
    return assumed[free, free], shown[free, free]
