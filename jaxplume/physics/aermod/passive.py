"""The plume of AERMOD's volumes and areas, in the form that the table by wind direction takes."""

from collections.abc import Callable
from dataclasses import KW_ONLY

import jax.numpy as jnp
from jax import Array

from jaxplume.physics.aermod.column import Column
from jaxplume.physics.aermod.hours import ScreenedHours
from jaxplume.physics.aermod.model import Aermod, surroundings
from jaxplume.physics.aermod.profiles import bearing_at
from jaxplume.physics.coupling import PlumeState, Release
from jaxplume.physics.model import PlumeModel, Spot
from jaxplume.physics.weather import Weather
from jaxplume.runtime.pytree import Mask, Numbers


class PassiveState(PlumeState):
    """A plume as it is seen from one height, at which it has the crosswind `integral` [s/m2]."""

    _: KW_ONLY
    integral: Array

    def crosswind_integral(self, z: Numbers) -> Array:
        """The `integral`. `z` must be its own height."""
        return self.integral


class PassivePlumes(PlumeModel):
    """What a `model` is to volumes, or to areas, that lie on flat ground in one city. Only volumes have `meander`.

    The step at which a plume leaves the shallow air is rounded off, and the initial lateral spread is left out.

    Attributes:
        site: What the sources share. The wind's direction is that at its height.
    """

    model: Aermod
    site: Spot

    @property
    def weighs_by_radius(self) -> bool:  # type: ignore[override]
        """It does so if it has meander."""
        return self.meander

    def requirements(self, met: Weather) -> dict[str, Mask]:
        """Those of the `model`."""
        return self.model.requirements(met)

    def air(self, met: Weather) -> ScreenedHours:  # type: ignore[override]
        """The weather within AERMOD's limits, `turned`."""
        return self.turned(self.model.air(met))

    def turned(self, hours: ScreenedHours) -> ScreenedHours:
        """The `hours` with the bearing that carries these plumes."""
        return hours.replace(bearing=bearing_at(hours, self.site.height))

    def states(self, air: ScreenedHours, release: Release, distance: Array) -> Callable[[Numbers], PlumeState]:
        """A function from a receptor's height [m] to the state. The hour is the last axis of the other arguments."""
        spot = self.site.replace(height=release.height, sigma_z0=release.sigma_z0)
        hours, profiles = surroundings(air, spot)
        column = Column.of(profiles, hours, spot.elevation)
        source = self.model.stack_hours(hours, column, spot).with_step_rounded(1.0)
        distance = distance + jnp.zeros_like(source.top.height)

        def seen_from(z: Numbers) -> PlumeState:
            section = self.model.section(source, column, spot.replace(z=z), distance)
            return PassiveState(
                wind=jnp.broadcast_to(source.top.air.wind, distance.shape),
                sigma_z=section.sigma_z_updraft,
                sigma_y=section.sigma_y,
                meander_weight=section.meander_weight * self.meander,
                height=section.height,
                integral=section.direct + section.indirect,
            )

        return seen_from
