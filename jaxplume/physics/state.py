"""The coupled state of a plume against distance, as users ask for it."""

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxplume.physics.coupling import PlumeState, Release, solve_state
from jaxplume.physics.model import PlumeModel, air_of, require_arguments
from jaxplume.physics.plume import MIN_DISTANCE
from jaxplume.physics.weather import Weather
from jaxplume.runtime.pytree import as_floats


def plume_state(
    model: PlumeModel, met: Weather, distance: ArrayLike, height: ArrayLike = 1.0, sigma_z0: ArrayLike = 0.0
) -> PlumeState:
    """Spreads, wind and mean height of a plume in each period and at each distance. A pure function.

    Args:
        model: Any family of spreads, with its constants.
        met: The weather.
        distance: One or several distances downwind [m]. Within 1 m, the state is the one at 1 m.
        height: The height of the release [m], as one number or one for each distance.
        sigma_z0: The initial vertical spread [m], as one number or one for each distance.

    Returns:
        `sigma_z`, `sigma_y`, `mean_height` [m], `wind` [m/s] and `meander_weight`, each with the axes (time, distance),
        and `crosswind_integral(z)` [s/m2]. They are NaN in calm and missing periods, and where no root was found.
    """
    require_arguments(model=model, met=met)
    if not isinstance(model, PlumeModel):
        raise TypeError(f"{type(model).__name__} is no family of spreads. For its plume, call plume_details().")
    distance, height, sigma_z0 = (jnp.atleast_1d(jnp.asarray(each, float)) for each in (distance, height, sigma_z0))
    if max(distance.ndim, height.ndim, sigma_z0.ndim) > 1:
        raise ValueError("distance, height and sigma_z0 must be numbers or flat arrays. For more axes, use jax.vmap.")
    return _state(as_floats(model), as_floats(met.replace(stamps=None)), distance, Release(height, sigma_z0))


@jax.jit
def _state(model: PlumeModel, met: Weather, distance: Array, release: Release) -> PlumeState:
    air, usable = jax.tree.map(lambda leaf: leaf[:, None], air_of(model, met))
    state = solve_state(model, air, release, jnp.maximum(distance, MIN_DISTANCE))
    return jax.tree.map(lambda leaf: jnp.where(usable, leaf, jnp.nan), state)
