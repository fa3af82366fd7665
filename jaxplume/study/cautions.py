"""Warnings about the hours in which the sheared plume does not hold."""

import jax
import numpy as np

from jaxplume.io.errors import counted, warn
from jaxplume.physics.model import air_of
from jaxplume.physics.pytree import as_floats
from jaxplume.physics.shear import Shear
from jaxplume.physics.site import Points, Receptors
from jaxplume.physics.weather import Weather
from jaxplume.study.details import plume_details


def caution_shear(model: Shear, sources: Points, receptors: Receptors, met: Weather) -> None:
    """Judged by the lowest source at its farthest receptor, as if the wind blew straight there."""
    lowest, good = np.argmin(sources.height), model.usable(met)
    east, north = (sources.origin[axis] - receptors.origin[axis] for axis in (0, 1))
    reach, height = (
        np.hypot(receptors.x - sources.x[lowest] - east, receptors.y - sources.y[lowest] - north).max(),
        sources.height[lowest],
    )
    wind = np.asarray(
        plume_details(model, Points(0.0, 0.0, height, 1.0), Receptors(0.0, 0.0, 0.0), met)["wind"]
    ).ravel()
    vertical = jax.device_get(jax.jit(air_of)(as_floats(model), as_floats(met))[0].diffusivities[1])
    sigma_z = np.sqrt(2 * float(model.vertical) * vertical * reach / wind)
    faults = {
        "the plume is deeper than half the mixing height, and this solution has no lid": sigma_z
        > met.mixing_height / 2,
        "sigma_z passes the release's height, so the ground image overstates the shear's effect": sigma_z > height,
        "the release is no higher than the anemometer, so its estimated shear is 0": (met.shear is None)
        & (height <= met.wind_height),
    }
    for fault, hours in faults.items():
        if count := int(np.sum(hours & good)):
            warn(f"In {counted(count, 'hour')}, within {reach:,.0f} m of the lowest source, {fault}.")
    if met.shear is None and met.temperature_gradient_east is None and met.temperature_gradient_north is None:
        warn("The estimated shear is that of the Ekman layer alone. For the thermal wind, give stations.")
    if met.shear is not None and (model.latitude is not None or met.temperature_gradient_east is not None):
        warn("The shear is given, so the latitude and any temperature gradient are not used.")
