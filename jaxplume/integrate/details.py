"""The parts of a point model's plume, for users who want more than its concentration."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxplume.integrate.geometry import spots_of
from jaxplume.physics.aermod.model import Aermod
from jaxplume.physics.model import Spot, air_of, require_arguments
from jaxplume.physics.plume import held_distance, wind_frame
from jaxplume.physics.shear import Shear
from jaxplume.physics.site import Points, Receptors
from jaxplume.physics.van_ulden import VanUlden
from jaxplume.physics.weather import Weather
from jaxplume.runtime.pytree import as_floats


def plume_details(
    model: Aermod | Shear | VanUlden, sources: Points, receptors: Receptors, met: Weather
) -> dict[str, jax.Array]:
    """What lies behind each concentration, with the axes (time, receptor, source). A pure function.

    Lengths are in metres, at the receptor's downwind distance, or at 1 m if it is upwind.

    - `Aermod`: the concentrations `direct`, `indirect` and `penetrated` [micrograms/m3], which add up to the whole;
      the share `penetration` of the emission; the direct plume's `height`, `sigma_y`, `sigma_z_updraft` and
      `sigma_z_downdraft`; and `penetrated_height`, `penetrated_sigma_y` and `penetrated_sigma_z`.
    - `Shear`: `wind` [m/s], `shear` [1/s], `sigma_y`, `sigma_z`, `effective_width` and `total_width`.
    - `VanUlden`: `wind` [m/s], `mean_height`, `sigma_y` and `sigma_z`.
    """
    require_arguments(model=model, sources=sources, receptors=receptors, met=met)
    if not isinstance(model, Aermod | Shear | VanUlden):
        raise TypeError(f"plume_details takes Aermod, Shear or VanUlden, not {type(model).__name__}.")
    model, (spots, receptor, source) = as_floats(model), spots_of(sources, receptors)
    emission = jnp.broadcast_to(jnp.asarray(sources.emission, dtype=float), len(sources))[source]
    air, good = jax.jit(air_of)(model, as_floats(met.replace(stamps=None)))
    found = _details(model, air, as_floats(spots), 1e6 * emission[:, None])
    shape = len(good), receptor.max() + 1, len(sources)
    return {name: jnp.where(good, values, jnp.nan).T.reshape(shape) for name, values in found.items()}


@jax.jit
def _details(model: Any, air: Any, spots: Spot, strength: jax.Array) -> dict[str, jax.Array]:
    spots = jax.tree.map(lambda values: values[:, None], spots)
    if isinstance(model, Aermod):
        stack = model.plume(air, spots)
        found = stack.section.leaves() | {
            name: strength * getattr(stack, name) for name in ("direct", "indirect", "penetrated")
        }
        del found["meander_weight"]
    elif isinstance(model, Shear):
        sheared, x, _ = model.plume(air, spots)
        found = {
            name: getattr(sheared, name) for name in ("wind", "sigma_y", "sigma_z", "effective_width", "total_width")
        }
        found["shear"] = sheared.tilt * sheared.wind / held_distance(x)
    else:
        ground = model.plume(air, spots.height, held_distance(wind_frame(air.bearing, spots.east, spots.north)[0]))
        found = {name: getattr(ground, name) for name in ("wind", "mean_height", "sigma_y", "sigma_z")}
    return dict(zip(found, jnp.broadcast_arrays(*found.values()), strict=True))
