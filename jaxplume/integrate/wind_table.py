"""The coupled state from a table in ln x, solved once for a release and not at every node."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxplume.physics.coupling import PlumeState, Release, smooth_log_wind, state_in_wind, wind_limits
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import StateAt
from jaxplume.physics.surface_layer import SurfaceLayer

MAX_DISTANCE = 3e5
"""The table's end [m]. Beyond it the wind stays as it is there."""


def tabulated_state(model: PlumeModel, air: SurfaceLayer, release: Release, size: int) -> StateAt:
    """The state as a function of distances of 1 m or more, whose last axis is the hours, or has length 1.

    Only the wind is interpolated, by cubics. The spreads follow from it by their own formulas, so the
    kink at their cap stays sharp.

    Args:
        model: The spreads.
        air: With one axis, the hours.
        release: One height and initial spread.
        size: The number of intervals. With 128 the wind is good to about 1e-6.
    """
    step = math.log(MAX_DISTANCE) / size
    distances = jnp.exp(step * jnp.arange(-1, size + 2, dtype=float))[:, None]
    wind = jnp.exp(smooth_log_wind(model, air, release, distances))
    before, left, right, after = wind[:-3], wind[1:-2], wind[2:-1], wind[3:]
    curvature = (before + right) / 2 - left
    cubic = (after - before) / 6 + (left - right) / 2
    # The barrier keeps the compiler from computing these again in every look-up.
    powers, limits = jax.lax.optimization_barrier(
        ((cubic, curvature, right - left - curvature - cubic, left), wind_limits(air, release))
    )
    hours = wind.shape[1]

    def state_at(distance: Array) -> PlumeState:
        position = jnp.clip(jnp.log(distance) / step, -1.0, size)
        interval = jnp.clip(position.astype(jnp.int32), 0, size - 1)
        fraction = position - interval.astype(position.dtype)
        wind = jnp.zeros_like(fraction)
        for power in powers:
            if distance.shape[-1] == 1:  # The same interval in all hours: copy a row.
                coefficient = power.at[interval[..., 0]].get(mode="promise_in_bounds")
            else:
                flat = interval * hours + jnp.arange(hours, dtype=jnp.int32)
                coefficient = power.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)
            wind = wind * fraction + coefficient
        return state_in_wind(model, air, release, distance, jnp.clip(wind, *limits))

    return state_at
