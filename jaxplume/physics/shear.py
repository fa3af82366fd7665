"""A Gaussian plume in a wind that turns with height (Walcek, after Konopka 1995 and Duerbeck and Gerz 1996)."""

from dataclasses import KW_ONLY
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxplume.physics.coupling import gaussian
from jaxplume.physics.ekman import coriolis, ekman_wind
from jaxplume.physics.model import PointModel, Spot
from jaxplume.physics.plume import PLUME_START, held_distance, wind_frame
from jaxplume.physics.surface_layer import KARMAN, SurfaceLayer, surface_layer, wind_speed
from jaxplume.physics.weather import Weather
from jaxplume.runtime.pytree import Numbers, Pytree, static

LEAST_LATITUDE = 5.0
_DIFFUSIVITIES = ("horizontal_diffusivity", "vertical_diffusivity")
_GRADIENTS = ("temperature_gradient_east", "temperature_gradient_north")


class ShearedPlume(Pytree):
    """The plume at some distance. y counts to the left of the wind.

    Attributes:
        wind: At the release [m/s].
        sigma_y, sigma_z: The spreads by diffusion alone [m].
        tilt: The shear times the travel time, which is negative if the wind veers with height.
    """

    wind: Array
    sigma_y: Array
    sigma_z: Array
    tilt: Array

    @property
    def effective_width(self) -> Array:
        r"""At any one height [m]: $\sqrt{\sigma_y^2 + (\Lambda t \sigma_z)^2 / 12}$, Walcek's equation 6."""
        return jnp.sqrt(self.sigma_y**2 + (self.tilt * self.sigma_z) ** 2 / 12)

    @property
    def total_width(self) -> Array:
        r"""As seen from above [m]: $\sqrt{\sigma_y^2 + (\Lambda t \sigma_z)^2 / 3}$."""
        return jnp.sqrt(self.sigma_y**2 + (self.tilt * self.sigma_z) ** 2 / 3)

    def unbounded(self, y: Numbers, above: Numbers) -> Array:
        r"""$G(z; \sigma_z) G(y - \Lambda t z / 2; \sigma_{eff}) / u$ [s/m3], with no ground, `above` [m] the release.

        It solves $u c_x + \Lambda z c_y = K_h c_{yy} + K_z c_{zz}$. The cross term of Walcek's equation 3, as
        printed, lacks a factor; this form has it.
        """
        return gaussian(above, self.sigma_z) * gaussian(y - self.tilt * above / 2, self.effective_width) / self.wind

    def reflected(self, y: Numbers, z: Numbers, height: Numbers) -> Array:
        """C/Q [s/m3] at `z` [m] above the ground, with the mirrored image of a release at `height` [m]."""
        return self.unbounded(y, z - height) + self.unbounded(y, -z - height)


def sheared_plume(
    distance: Numbers, *, wind: Numbers, shear: Numbers, horizontal_diffusivity: Numbers, vertical_diffusivity: Numbers
) -> ShearedPlume:
    r"""Walcek's plume in a sheared wind, with $t = x/u$, $\sigma_y^2 = 2 K_h t$ and $\sigma_z^2 = 2 K_z t$.

    Args:
        distance: The distance downwind [m].
        wind: The speed of the wind, u [m/s].
        shear: The rise with height of the wind towards the left [1/s].
        horizontal_diffusivity: The diffusivity across the wind [m2/s].
        vertical_diffusivity: The diffusivity in height [m2/s].
    """
    time = jnp.asarray(distance / wind)
    spreads = (jnp.sqrt(2 * diffusivity * time) for diffusivity in (horizontal_diffusivity, vertical_diffusivity))
    return ShearedPlume(jnp.asarray(wind), next(spreads), next(spreads), shear * time)


class ShearAir(NamedTuple):
    """The surface layer, with the weather's further fields. `shear` is None if it is to be estimated."""

    layer: SurfaceLayer
    wind_height: Array
    diffusivities: tuple[Array, ...]
    gradients: tuple[Array, ...]
    shear: Array | None

    @property
    def bearing(self) -> Array:
        """Of the measured wind."""
        return self.layer.bearing


class Shear(PointModel):
    """Walcek's plume for point sources, with a ground and no lid.

    Attributes:
        lateral, vertical: Factors on the two diffusivities.
        latitude: The latitude [degrees north]. It is needed to estimate the shear, if the weather has none.
        level: The share of the mixing height at which the diffusivity is taken.
        displacement_ratio: The displacement height over the roughness length.
    """

    lateral: Numbers = 1.0
    vertical: Numbers = 1.0
    _: KW_ONLY
    latitude: float | None = static(default=None)
    level: float = static(default=0.15)
    displacement_ratio: float = static(default=5.0)

    uses = ("mixing_height", "shear", *_DIFFUSIVITIES, *_GRADIENTS)

    def __post_init__(self) -> None:
        if self.latitude is not None and not LEAST_LATITUDE <= abs(self.latitude) <= 90:
            raise ValueError(
                f"latitude is {self.latitude}. The Ekman balance fails near the equator; give {LEAST_LATITUDE:g} to 90 "
                "degrees north or south, or give the shear itself."
            )

    def needs(self, met: Weather) -> tuple[str, ...]:
        """The shear, unless there is a latitude, and the mixing height, unless both diffusivities are given."""
        given = all(getattr(met, name) is not None for name in _DIFFUSIVITIES)
        return ("shear",) * (self.latitude is None) + ("mixing_height",) * (not given)

    def requirements(self, met: Weather) -> dict[str, Numbers]:
        """Those of the surface layer, and a number in each further field that is used."""
        estimated = "mixing_height" in self.needs(met)
        valid = super().requirements(self._surface(met))
        valid["mixing height"] = valid["mixing height"] & ((met.mixing_height < jnp.inf) | (not estimated))
        for name in (*_DIFFUSIVITIES, *(_GRADIENTS if met.shear is None else ["shear"])):
            if (values := getattr(met, name)) is not None:
                valid[name.replace("_", " ")] = (values > 0 if name in _DIFFUSIVITIES else abs(values) < 1) & (
                    values < 1e6
                )
        return valid

    def air(self, met: Weather) -> ShearAir:
        """With the diffusivities that are given, or else Walcek's."""
        if met.shear is None and self.latitude is None:
            raise ValueError("The shear model needs the weather's shear, or a latitude to estimate it.")
        good = self.usable(met)
        layer = surface_layer(
            self._surface(met).replace(wind_speed=jnp.where(good, met.wind_speed, 0)), self.displacement_ratio
        )

        def field(name: str, otherwise: Array) -> Array:
            return otherwise if getattr(met, name) is None else jnp.where(good, getattr(met, name), otherwise)

        estimate, zero = walcek_diffusivity(layer, self.level * layer.mixing_height), jnp.zeros_like(layer.bearing)
        return ShearAir(
            layer,
            field("wind_height", zero + 10),
            tuple(field(name, estimate) for name in _DIFFUSIVITIES),
            tuple(field(name, zero) for name in _GRADIENTS),
            None if met.shear is None else field("shear", zero),
        )

    def unit_concentration(self, air: ShearAir, spot: Spot) -> Array:
        """With the mirrored image of the ground."""
        plume, x, y = self.plume(air, spot)
        return jnp.where(x >= PLUME_START, plume.reflected(y, spot.z, spot.height), 0.0)

    def plume(self, air: ShearAir, spot: Spot) -> tuple[ShearedPlume, Array, Array]:
        """The plume, and the receptor's x and y [m] in the wind at the release.

        A given shear goes with the similarity wind. An estimated one goes with the Ekman wind above the anemometer.
        """
        horizontal, vertical = self.lateral * air.diffusivities[0], self.vertical * air.diffusivities[1]
        wind, bearing, shear = wind_speed(air.layer, spot.height), air.bearing, air.shear
        if shear is None:
            assert self.latitude is not None
            speed = wind_speed(air.layer, jnp.minimum(spot.height, air.wind_height))
            # In the frame of the surface wind, which blows along the real axis.
            gradient = (air.gradients[0] + 1j * air.gradients[1]) * (1j * jnp.cos(bearing) - jnp.sin(bearing))
            above = jnp.maximum(spot.height - air.wind_height, 0.0)
            aloft, shear = ekman_wind(
                speed + 0j, air.layer.friction_velocity, vertical, coriolis(self.latitude), gradient, above
            )
            wind, bearing = jnp.abs(aloft), bearing - jnp.angle(aloft)
        x, y = wind_frame(bearing, spot.east, spot.north)
        plume = sheared_plume(
            held_distance(x), wind=wind, shear=shear, horizontal_diffusivity=horizontal, vertical_diffusivity=vertical
        )
        return plume, x, y

    def _surface(self, met: Weather) -> Weather:
        lid = met.mixing_height if "mixing_height" in self.needs(met) else jnp.inf
        return met.replace(sigma_v=1.0, mixing_height=lid)


def walcek_diffusivity(air: SurfaceLayer, z: Array) -> Array:
    r"""[m2/s] at `z` [m]: $\kappa u_* z / (0.74 + 5 z/L)$ if stable, else $\kappa u_* z \sqrt{1 - 9 z/L} / 0.74$."""
    zeta = z / jnp.abs(air.obukhov_length)
    return (
        KARMAN * air.friction_velocity * z * jnp.where(air.stable, 1 / (0.74 + 5 * zeta), jnp.sqrt(1 + 9 * zeta) / 0.74)
    )


MODELS = {"shear": Shear}
