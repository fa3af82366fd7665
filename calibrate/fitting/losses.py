"""What one observation adds to the objective, as a function of ln P and ln O."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.io.errors import InputError
from jaxplume.runtime.pytree import AnyArray, Floats, Pytree, static

LossFunction: TypeAlias = Callable[[Array, Array], Array]
"""From the predicted and the observed values to one loss for each observation."""

SCALE = 0.3
"""The typical size s of a log ratio. It sets the weight of a prior, and where a robust loss turns linear."""

_BENDS = {"squared": np.inf, "huber": 1.345 * SCALE}
"""The log ratio at which each loss turns linear. With normal errors, Huber's then keeps 95 % of the efficiency."""

LOSSES = tuple(_BENDS)

_SMOOTHING = 0.1
"""The curvature of a user's loss is its mean within this of ln P, so that a loss with a kink has one too."""


class Huber(Pytree):
    """Half the square of ln(P/O) / s, which turns linear where ln(P/O) reaches the `bend`."""

    bend: Floats

    def __call__(self, log_predicted: Array, log_observed: AnyArray) -> Array:
        residuals = log_predicted - log_observed
        clipped = jax.lax.stop_gradient(jnp.clip(residuals, -self.bend, self.bend))
        return clipped * (residuals - clipped / 2) / SCALE**2

    def slope(self, log_predicted: np.ndarray, log_observed: np.ndarray) -> np.ndarray:
        """The derivative by ln P."""
        return np.clip(log_predicted - log_observed, -self.bend, self.bend) / SCALE**2

    def curvature(self, log_predicted: np.ndarray, log_observed: np.ndarray) -> np.ndarray:
        """The second derivative by ln P."""
        return (np.abs(log_predicted - log_observed) <= self.bend) / SCALE**2


class OwnLoss(Pytree):
    """A user's `function` times a `factor`, with the methods of `Huber`."""

    factor: Floats
    function: LossFunction = static()

    def __call__(self, log_predicted: AnyArray, log_observed: AnyArray) -> Array:
        return self.factor * self.function(jnp.exp(log_predicted), jnp.exp(log_observed))

    def slope(self, log_predicted: np.ndarray, log_observed: np.ndarray) -> np.ndarray:
        return np.asarray(_slope(self, log_predicted, log_observed))

    def curvature(self, log_predicted: np.ndarray, log_observed: np.ndarray) -> np.ndarray:
        ahead = self.slope(log_predicted + _SMOOTHING, log_observed)
        behind = self.slope(log_predicted - _SMOOTHING, log_observed)
        return (ahead - behind) / (2 * _SMOOTHING)


Loss: TypeAlias = Huber | OwnLoss


@jax.jit
def _slope(loss: OwnLoss, log_predicted: Array, log_observed: Array) -> Array:
    return jax.grad(lambda values: loss(values, log_observed).sum())(log_predicted)


def loss_of(given: str | LossFunction, log_observed: np.ndarray) -> Loss:
    """The loss of this name, or a user's function.

    That is scaled to rise by a mean of 1/2 at a log ratio of s, as the squared loss does. Priors and the solver's
    tolerance then mean the same, whatever its unit.
    """
    if isinstance(given, str):
        return Huber(_BENDS[given])
    # To `jit`, each partial is a new function. So a global that the user has changed is read again.
    loss = OwnLoss(1.0, function=partial(given))
    below, at, above = (np.asarray(loss(log_observed + shift, log_observed)) for shift in (-SCALE, 0.0, SCALE))
    if at.shape != log_observed.shape:
        raise InputError(
            f"The loss gives the shape {at.shape} for {len(log_observed):,} observations. Give one loss for each, with "
            "no sum or mean, since weights and intervals need that. For any other loss, use calibrate.predictor()."
        )
    rise = np.mean((below + above) / 2 - at)
    if not 0 < rise < np.inf:
        raise InputError("The loss must be finite, and rise as predicted leaves observed. Check its sign and its form.")
    return loss.replace(factor=0.5 / rise)
