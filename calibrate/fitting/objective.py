r"""What a fit minimises. Its parameters $p$ are the logarithms of the free constants, and then any site effects $u$.

$$J = \sum_i w_i \rho(\ln P_i + u_{k(i)}, \ln O_i) + \sum_k \lambda_k (p_k - \mu_k)^2 / 2$$

Without priors and with the squared loss $\rho$, this is plain least squares on $\ln(P_i / O_i)$.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from calibrate.fitting.losses import Loss
from calibrate.fitting.predictor import Predictor, log_predictions
from jaxplume.physics.model import Model
from jaxplume.runtime.tracing import QUICK_TO_COMPILE

_STEP = 1e-3
"""The step of the central differences, in the logarithm of a constant."""


class Sample(NamedTuple):
    """What differs between the fits of a bootstrap, a cross-validation or a simulation.

    Attributes:
        log_observed, weights: The logarithm and the weight of each observation.
        precision: The precision with which the fit holds each parameter at its `prior_centre`, or 0.
        spread: How far the truth may lie from that centre, as a standard deviation, or 0 if there is no prior.
    """

    log_observed: np.ndarray
    weights: np.ndarray
    prior_centre: np.ndarray
    precision: np.ndarray
    spread: np.ndarray


class Linearised(NamedTuple):
    """ln P at some `parameters`, with any site effects, and its derivatives with the axes (observation, parameter)."""

    parameters: np.ndarray
    values: np.ndarray
    jacobian: np.ndarray


@dataclass(frozen=True)
class FitProblem:
    """What all fits to the same observations share.

    Attributes:
        model: The start, which also holds the constants that are not free.
        effects: With the axes (observation, site effect), 1 where that applies. It may have no columns.
        cluster, site: The numbers of each observation's cluster of runs, and of its site.
        nesting: The number of each observation's run effect, and then that of its site effect, if there are any.
    """

    model: Model
    predictor: Predictor
    free: tuple[str, ...]
    loss: Loss
    effects: np.ndarray
    cluster: np.ndarray
    site: np.ndarray
    nesting: tuple[np.ndarray, ...]

    @property
    def start(self) -> np.ndarray:
        """The parameters of the `model`, with site effects of 0."""
        log_constants = np.log([getattr(self.model, name) for name in self.free])
        return np.concatenate([log_constants, np.zeros(self.effects.shape[1])])

    def split(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The logarithms of the free constants, and the site effects."""
        return parameters[: len(self.free)], parameters[len(self.free) :]

    def without_effects(self, linearised: Linearised) -> np.ndarray:
        """The logarithms of the predictions for a site of which nothing is known."""
        _, site_effects = self.split(linearised.parameters)
        return linearised.values - self.effects @ site_effects

    def objective(self, parameters: np.ndarray, sample: Sample) -> tuple[float, np.ndarray, np.ndarray]:
        """J, its gradient, and ln P without site effects."""
        model = model_at(self.model, self.free, parameters)
        _, site_effects = self.split(parameters)
        shifts = self.effects @ site_effects
        found = _loss(model, self.predictor, self.loss, shifts, sample.log_observed, sample.weights)
        (loss, values), by_constant = jax.device_get(found)
        by_logarithm = [getattr(by_constant, name) * getattr(model, name) for name in self.free]
        by_effect = (sample.weights * self.loss.slope(values + shifts, sample.log_observed)) @ self.effects
        from_prior = parameters - sample.prior_centre
        gradient = np.concatenate([by_logarithm, by_effect]) + sample.precision * from_prior
        return loss + sample.precision @ from_prior**2 / 2, gradient, values

    def linearised(self, parameters: np.ndarray) -> Linearised:
        """The predictions and their derivatives, by the code that the objective has compiled."""
        zeros = np.zeros(len(self.cluster))

        def predict(model: Model) -> Array:
            (_, values), _ = _loss(model, self.predictor, self.loss, zeros, zeros, zeros)
            return values

        values, jacobian = with_jacobian(predict, self.model, self.free, parameters)
        _, site_effects = self.split(parameters)
        return Linearised(parameters, values + self.effects @ site_effects, np.hstack([jacobian, self.effects]))


def model_at(model: Model, free: Sequence[str], parameters: np.ndarray) -> Model:
    """The `model` whose `free` constants have the first `parameters` as their logarithms."""
    changed = model.replace(**dict(zip(free, np.exp(parameters), strict=False)))
    return jax.tree.map(np.float64, changed)


def with_jacobian(
    function: Callable[[Model], Array], model: Model, free: Sequence[str], parameters: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values of a `function` of the model, and their derivatives by the logarithms of the `free` constants.

    Central differences spare compiling a second program.
    """
    steps = _STEP * np.eye(len(free), len(parameters))
    found = [function(model_at(model, free, parameters + step)) for step in (0.0, *steps, *-steps)]
    ahead, behind = np.array(found)[1:].reshape(2, len(free), len(found[0]))
    return np.asarray(found[0]), (ahead - behind).T / (2 * _STEP)


@partial(jax.jit, compiler_options=QUICK_TO_COMPILE)
@partial(jax.value_and_grad, has_aux=True)
def _loss(
    model: Model, predictor: Predictor, loss: Loss, shifts: Array, log_observed: Array, weights: Array
) -> tuple[Array, Array]:
    """The sum of the losses and ln P, with the sum's gradient. The `shifts` are the site effects."""
    values = log_predictions(model, predictor)
    return jnp.sum(weights * loss(values + shifts, log_observed)), values
