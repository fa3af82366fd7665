"""The posterior of the constants, with the effects of runs and any sites that `scatter` describes.

The effects are integrated out. So a position holds only the logarithms of the free constants and of the scales of the
scatter.
"""

from functools import partial
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from calibrate.fitting.objective import FitProblem, Linearised, Sample
from calibrate.fitting.predictor import Predictor, log_predictions
from calibrate.fitting.scatter import VAGUE, nested_products, scale_prior
from jaxplume.physics.model import Model
from jaxplume.reporting.arrays import namespace
from jaxplume.runtime.pytree import AnyArray, ArrayKind, Pytree, as_floats


class Posterior(Pytree):
    """The posterior, with an emulator of ln P that is far quicker than the model.

    Attributes:
        centre: The logarithms of the free constants, around which the emulator is expanded.
        coefficients: Those of the emulator's `_terms`, with the axes (term, observation).
        exact: If it is set, this function from the constants' logarithms to ln P stands in for the emulator.
    """

    sample: Sample
    nesting: tuple[AnyArray, ...]
    centre: AnyArray
    coefficients: AnyArray
    exact: Partial | None = None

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
        centre = log_constants.mean(axis=0)
        terms = np.array([_terms(each - centre) for each in log_constants])
        return self.replace(centre=centre, coefficients=np.linalg.lstsq(terms[settled], log_predicted[settled])[0])

    def without_emulator(self, problem: FitProblem) -> Self:
        """A copy that takes the model itself."""
        predict = Partial(partial(_predicted, problem.free), as_floats(problem.model), problem.predictor)
        return self.replace(exact=predict)

    def emulated_density(self, position: Array) -> Array:
        """The logarithm of the emulator's density at a `position`, up to a constant."""
        log_constants = position[: len(self.centre)]
        if self.exact is not None:
            return self.density_given(position, self.exact(log_constants))
        return self.density_given(position, jnp.matmul(_terms(log_constants - self.centre), self.coefficients))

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


def _predicted(free: tuple[str, ...], model: Model, predictor: Predictor, log_constants: Array) -> Array:
    return log_predictions(model.replace(**dict(zip(free, jnp.exp(log_constants), strict=True))), predictor)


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
