"""The parts of a point model's plume, for users who want more than its concentration."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxplume.integrate.geometry import spots_of
from jaxplume.physics.model import PointModel, Spot, air_of, require_arguments
from jaxplume.physics.site import Areas, Points, Receptors
from jaxplume.physics.weather import Weather
from jaxplume.runtime.pytree import as_floats


def plume_details(model: PointModel, sources: Points, receptors: Receptors, met: Weather) -> dict[str, jax.Array]:
    """What lies behind each concentration, with the axes (time, receptor, source). A pure function.

    Lengths are in metres, at the receptor's downwind distance, or at 1 m if it is upwind.

    - `Aermod`: the concentrations `direct`, `indirect` and `penetrated` [micrograms/m3], which add up to the whole;
      the share `penetration` of the emission; the direct plume's `height`, `sigma_y`, `sigma_z_updraft` and
      `sigma_z_downdraft`; and `penetrated_height`, `penetrated_sigma_y` and `penetrated_sigma_z`.
    - `Shear`: `wind` [m/s], `shear` [1/s], `sigma_y`, `sigma_z`, `effective_width` and `total_width`.
    - `VanUlden`: `wind` [m/s], `mean_height`, `sigma_y` and `sigma_z`.
    """
    require_arguments(model=model, sources=sources, receptors=receptors, met=met)
    if not isinstance(model, PointModel):
        raise TypeError(f"plume_details takes Aermod, Shear or VanUlden, not {type(model).__name__}.")
    if isinstance(sources, Areas):
        raise TypeError("plume_details takes points, stacks or volumes. An area has no single plume.")
    model = as_floats(model)
    spots, _, source = spots_of(sources, receptors)
    emission = jnp.broadcast_to(jnp.asarray(sources.emission, dtype=float), len(sources))[source]
    air, good = jax.jit(air_of)(model, as_floats(met.replace(stamps=None)))
    by_source = jax.tree.map(lambda leaf: leaf.reshape(-1, len(sources)).T[..., None], (spots, 1e6 * emission))
    found = _details(model, air, *as_floats(by_source))
    return {name: jnp.where(good, values, jnp.nan).T for name, values in found.items()}


@jax.jit
def _details(model: PointModel, air: Any, spots: Spot, emission: jax.Array) -> dict[str, jax.Array]:
    """The details with the axes (source, receptor, hour). Each source may have a city of its own."""

    def of_source(spot: Spot, emission: jax.Array) -> dict[str, jax.Array]:
        found = model.details(air, spot, emission)
        return dict(zip(found, jnp.broadcast_arrays(*found.values()), strict=True))

    return jax.vmap(of_source)(spots, emission)
