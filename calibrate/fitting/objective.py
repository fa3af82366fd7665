r"""What a fit minimises. Its parameters $p$ are the logarithms of the free constants, and then any site effects $u$.

$$J = \sum_i w_i \rho((r_i + u_{k(i)}) / s) + \sum_k \lambda_k (p_k - \mu_k)^2 / 2, \qquad r_i = \ln(P_i / O_i)$$

Without priors and with $\rho(x) = x^2/2$ this is plain least squares, whatever the scale s.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from calibrate.fitting.design import Design, log_predictions
from jaxplume.physics.model import Model
from jaxplume.runtime.pytree import Numbers
from jaxplume.runtime.tracing import QUICK_TO_COMPILE

LOSSES = ("squared", "huber")

SCALE = 0.3
"""The typical size s of a log ratio. It sets the weight of a prior, and where a robust loss turns linear."""

HUBER_BEND = 1.345
_STEP = 1e-3


class Sample(NamedTuple):
    """What differs between the fits of a bootstrap, a cross-validation or a simulation.

    Attributes:
        precision: With which the fit holds each parameter at its `prior_centre`, or 0.
        spread: How far the truth may lie from that centre, as a standard deviation, or 0 if there is no prior.
    """

    log_observed: Numbers
    weights: Numbers
    prior_centre: Numbers
    precision: Numbers
    spread: Numbers


class Linearised(NamedTuple):
    """ln P at some `parameters`, with any site effects, and its derivatives with the axes (observation, parameter)."""

    parameters: np.ndarray
    values: np.ndarray
    jacobian: np.ndarray


@dataclass(frozen=True)
class Problem:
    """What all fits to one design share.

    Attributes:
        model: The start, which also holds the constants that are not free.
        effects: With the axes (observation, site effect), 1 where that applies. It may have no columns.
        cluster, site: Their numbers for each observation.
        nesting: The same for the effects of runs, and then for any of sites.
    """

    model: Model
    design: Design
    free: tuple[str, ...]
    loss: str
    effects: np.ndarray
    cluster: np.ndarray
    site: np.ndarray
    nesting: tuple[np.ndarray, ...]

    @property
    def start(self) -> np.ndarray:
        """The parameters of the `model`."""
        return np.r_[np.log([getattr(self.model, name) for name in self.free]), np.zeros(self.effects.shape[1])]

    @property
    def bend(self) -> float:
        """The log ratio at which the loss turns linear."""
        return HUBER_BEND * SCALE if self.loss == "huber" else np.inf

    def objective(self, parameters: np.ndarray, sample: Sample) -> tuple[float, np.ndarray, np.ndarray]:
        """J, its gradient, and ln P without site effects."""
        model, count = model_at(self.model, self.free, parameters), len(self.free)
        target, offset = sample.log_observed - self.effects @ parameters[count:], parameters - sample.prior_centre
        (loss, values), slopes = jax.device_get(_loss(model, self.design, target, sample.weights, self.bend))
        gradient = np.r_[
            [getattr(slopes, name) * getattr(model, name) for name in self.free],
            (sample.weights * self.loss_slopes(values - target)[0]) @ self.effects,
        ]
        return loss + sample.precision @ offset**2 / 2, gradient + sample.precision * offset, values

    def loss_slopes(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and second derivatives of rho(r / s) by r."""
        return np.clip(residuals, -self.bend, self.bend) / SCALE**2, (np.abs(residuals) <= self.bend) / SCALE**2

    def linearised(self, parameters: np.ndarray) -> Linearised:
        """By the code that the objective has compiled."""
        zeros, count = np.zeros(len(self.cluster)), len(self.free)
        values, jacobian = with_jacobian(
            lambda model: _loss(model, self.design, zeros, zeros, self.bend)[0][1], self.model, self.free, parameters
        )
        return Linearised(parameters, values + self.effects @ parameters[count:], np.hstack([jacobian, self.effects]))


def model_at(model: Model, free: Sequence[str], parameters: np.ndarray) -> Model:
    """The `model` whose `free` constants have the first `parameters` as their logarithms."""
    changed = model.replace(**dict(zip(free, np.exp(parameters), strict=False)))
    return jax.tree.map(np.float64, changed)


def with_jacobian(
    function: Callable[[Model], Array], model: Model, free: Sequence[str], parameters: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Its values, and their derivatives by the logarithms. Central differences spare compiling a second program."""
    steps = _STEP * np.eye(len(free), len(parameters))
    found = [function(model_at(model, free, parameters + step)) for step in (0.0, *steps, *-steps)]
    ahead, behind = np.array(found)[1:].reshape(2, len(free), len(found[0]))
    return np.asarray(found[0]), (ahead - behind).T / (2 * _STEP)


@partial(jax.jit, compiler_options=QUICK_TO_COMPILE)
@partial(jax.value_and_grad, has_aux=True)
def _loss(model: Model, design: Design, target: Array, weights: Array, bend: Array) -> tuple[Array, Array]:
    values = log_predictions(model, design)
    within = jax.lax.stop_gradient(jnp.clip(values - target, -bend, bend))
    return jnp.sum(weights * within * (values - target - within / 2)) / SCALE**2, values
