r"""What a fit minimises, over the logarithms $\theta$ of the free constants, which keeps them positive.

$$J = \sum_i w_i \rho(r_i / s) + \sum_k (\theta_k - \mu_k)^2 / 2 \tau_k^2, \qquad r_i = \ln(P_i / O_i)$$

Without priors and with $\rho(x) = x^2/2$ this is plain least squares, whatever the scale s.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from calibrate.fitting.design import Design, log_predictions
from jaxplume.physics.model import Model
from jaxplume.runtime.pytree import Numbers, Pytree, as_floats, static

LOSSES = ("squared", "huber")

SCALE = 0.3
"""The typical size s of a log ratio. It sets the weight of a prior, and where a robust loss turns linear."""

HUBER_BEND = 1.345
_STEP = 1e-5


class Problem(Pytree):
    """What all fits to one design share.

    Attributes:
        model: The start, which also holds the constants that are not free.
        precision: 1 / tau^2 of each free constant's prior, or 0.
    """

    model: Model
    design: Design
    precision: Numbers
    free: tuple[str, ...] = static()
    loss: str = static()

    def model_at(self, theta: Numbers) -> Model:
        """The model whose free constants are exp(`theta`)."""
        return self.model.replace(**dict(zip(self.free, jnp.exp(theta), strict=True)))


class Sample(NamedTuple):
    """What differs between the fits of a bootstrap, a cross-validation or a simulation."""

    log_observed: Numbers
    weights: Numbers
    prior_centre: Numbers


class Linearised(NamedTuple):
    """The log ratios r at some theta, and their derivatives with the axes (observation, constant)."""

    residuals: np.ndarray
    jacobian: np.ndarray


def objective(theta: Array, problem: Problem, sample: Sample) -> Array:
    """J."""
    scaled = (log_predictions(problem.model_at(theta), problem.design) - sample.log_observed) / SCALE
    losses = optax.losses.huber_loss(scaled, delta=HUBER_BEND) if problem.loss == "huber" else scaled**2 / 2
    return jnp.sum(sample.weights * losses) + jnp.sum(problem.precision * (theta - sample.prior_centre) ** 2) / 2


def loss_slopes(problem: Problem, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and second derivatives of rho(r / s) by r."""
    bend = HUBER_BEND * SCALE if problem.loss == "huber" else np.inf
    return np.clip(residuals, -bend, bend) / SCALE**2, (np.abs(residuals) <= bend) / SCALE**2


def linearise(problem: Problem, sample: Sample, theta: np.ndarray) -> Linearised:
    """By central differences, which are good to 1e-9 here and spare compiling a second derivative program."""
    changes = [
        log_predictions_at(problem, theta + step) - log_predictions_at(problem, theta - step)
        for step in _STEP * np.eye(len(theta))
    ]
    return Linearised(log_predictions_at(problem, theta) - sample.log_observed, np.stack(changes, 1) / (2 * _STEP))


def log_predictions_at(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """ln P for known values of `theta`."""
    model = problem.model.replace(**dict(zip(problem.free, np.exp(theta), strict=True)))
    return np.asarray(log_predictions(as_floats(model), problem.design))
