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
from jaxplume.runtime.pytree import AnyArray, Floats, Mask, Numbers, Pytree, static

LEAST_LATITUDE = 5.0
"""Nearer to the equator than this [degrees], the Ekman balance fails."""

_DIFFUSIVITIES = ("horizontal_diffusivity", "vertical_diffusivity")
_GRADIENTS = ("temperature_gradient_east", "temperature_gradient_north")


class ShearedPlume(Pytree):
    """The plume at some distance. y counts to the left of the wind.

    Attributes:
        wind: The wind at the release [m/s].
        sigma_y, sigma_z: The spreads by diffusion alone [m].
        tilt: The shear times the travel time, which is negative if the wind veers with height.
    """

    wind: Array
    sigma_y: Array
    sigma_z: Array
    tilt: Array

    @property
    def effective_width(self) -> Array:
        r"""The width at any one height [m], $\sqrt{\sigma_y^2 + (\Lambda t \sigma_z)^2 / 12}$. It is Walcek's eq. 6."""
        return jnp.sqrt(self.sigma_y**2 + (self.tilt * self.sigma_z) ** 2 / 12)

    @property
    def total_width(self) -> Array:
        r"""The width as seen from above [m], $\sqrt{\sigma_y^2 + (\Lambda t \sigma_z)^2 / 3}$."""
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
    return ShearedPlume(
        wind=jnp.asarray(wind),
        sigma_y=jnp.sqrt(2 * horizontal_diffusivity * time),
        sigma_z=jnp.sqrt(2 * vertical_diffusivity * time),
        tilt=jnp.asarray(shear * time),
    )


class ShearAir(NamedTuple):
    """The surface layer, with the further fields of `Weather`.

    The `diffusivities` are the horizontal and the vertical one. `shear` is None if it is to be estimated.
    """

    layer: SurfaceLayer
    wind_height: Array
    diffusivities: tuple[Array, Array]
    temperature_gradient_east: Array
    temperature_gradient_north: Array
    shear: Array | None

    @property
    def bearing(self) -> Array:
        """The bearing from which the measured wind blows [radians]."""
        return self.layer.bearing


class Shear(PointModel):
    """Walcek's plume for point sources, with a ground and no lid.

    Attributes:
        lateral, vertical: Factors on the two diffusivities.
        latitude: The latitude [degrees north]. It is needed to estimate the shear, if the weather has none.
        level: The share of the mixing height at which the diffusivity is taken.
        displacement_ratio: The displacement height over the roughness length.
    """

    lateral: Floats = 1.0
    vertical: Floats = 1.0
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
        needed = []
        if self.latitude is None:
            needed.append("shear")
        if any(getattr(met, name) is None for name in _DIFFUSIVITIES):
            needed.append("mixing_height")
        return tuple(needed)

    def requirements(self, met: Weather) -> dict[str, Mask]:
        """The requirements of the surface layer, and a possible value in each further field that is used."""
        estimated = "mixing_height" in self.needs(met)
        valid = super().requirements(self._surface(met))
        valid["mixing height"] = valid["mixing height"] & ((met.mixing_height < jnp.inf) | (not estimated))
        shear_fields = _GRADIENTS if met.shear is None else ("shear",)
        for name in (*_DIFFUSIVITIES, *shear_fields):
            values = getattr(met, name)
            if values is not None:
                possible = values > 0 if name in _DIFFUSIVITIES else abs(values) < 1
                valid[name.replace("_", " ")] = possible & (values < 1e6)
        return valid

    def air(self, met: Weather) -> ShearAir:
        """The weather with the diffusivities that are given, or else with Walcek's."""
        if met.shear is None and self.latitude is None:
            raise ValueError("The shear model needs the weather's shear, or a latitude to estimate it.")
        usable = self.usable(met)
        surface = self._surface(met).replace(wind_speed=jnp.where(usable, met.wind_speed, 0))
        layer = surface_layer(surface, self.displacement_ratio)

        def given_or(values: Floats | None, otherwise: Array) -> Array:
            return otherwise if values is None else jnp.where(usable, values, otherwise)

        estimate = walcek_diffusivity(layer, self.level * layer.mixing_height)
        zero = jnp.zeros_like(layer.bearing)
        return ShearAir(
            layer=layer,
            wind_height=given_or(met.wind_height, zero + 10),
            diffusivities=(
                given_or(met.horizontal_diffusivity, estimate),
                given_or(met.vertical_diffusivity, estimate),
            ),
            temperature_gradient_east=given_or(met.temperature_gradient_east, zero),
            temperature_gradient_north=given_or(met.temperature_gradient_north, zero),
            shear=None if met.shear is None else given_or(met.shear, zero),
        )

    def unit_concentration(self, air: ShearAir, spot: Spot) -> Array:
        """C/Q [s/m3] of the plume and its mirrored image in the ground."""
        plume, x, y = self.plume(air, spot)
        return jnp.where(x >= PLUME_START, plume.reflected(y, spot.z, spot.height), 0.0)

    def details(self, air: ShearAir, spot: Spot, emission: Array) -> dict[str, Array]:
        """The plume's wind, shear and widths."""
        plume, x, _ = self.plume(air, spot)
        names = "wind", "sigma_y", "sigma_z", "effective_width", "total_width"
        return {name: getattr(plume, name) for name in names} | {"shear": plume.tilt * plume.wind / held_distance(x)}

    def plume(self, air: ShearAir, spot: Spot) -> tuple[ShearedPlume, Array, Array]:
        """The plume, and the receptor's x and y [m] in the wind at the release.

        A given shear goes with the similarity wind. An estimated one goes with the Ekman wind above the anemometer.
        """
        horizontal, vertical = air.diffusivities
        horizontal = self.lateral * horizontal
        vertical = self.vertical * vertical
        if air.shear is None:
            aloft, shear = self._ekman_wind(air, spot.height, vertical)
            wind = jnp.abs(aloft)
            bearing = air.bearing - jnp.angle(aloft)
        else:
            shear = air.shear
            wind = wind_speed(air.layer, spot.height)
            bearing = air.bearing
        x, y = wind_frame(bearing, spot.east, spot.north)
        plume = sheared_plume(
            held_distance(x), wind=wind, shear=shear, horizontal_diffusivity=horizontal, vertical_diffusivity=vertical
        )
        return plume, x, y

    def _ekman_wind(self, air: ShearAir, height: AnyArray, diffusivity: Array) -> tuple[Array, Array]:
        """The complex wind [m/s] and its shear [1/s] at a `height` [m]. The surface wind blows along the real axis."""
        assert self.latitude is not None
        speed = wind_speed(air.layer, jnp.minimum(height, air.wind_height))
        on_map = air.temperature_gradient_east + 1j * air.temperature_gradient_north
        gradient = on_map * (1j * jnp.cos(air.bearing) - jnp.sin(air.bearing))
        above = jnp.maximum(height - air.wind_height, 0.0)
        f = coriolis(self.latitude)
        return ekman_wind(speed + 0j, air.layer.friction_velocity, diffusivity, f, gradient, above)

    def _surface(self, met: Weather) -> Weather:
        """The weather with valid stand-ins for the fields that this model ignores."""
        lid = met.mixing_height if "mixing_height" in self.needs(met) else jnp.inf
        return met.replace(sigma_v=1.0, mixing_height=lid)


def walcek_diffusivity(air: SurfaceLayer, z: Array) -> Array:
    r"""Walcek's diffusivity [m2/s] at the height `z` [m].

    It is $\kappa u_* z / (0.74 + 5 z/L)$ in stable air, and otherwise $\kappa u_* z \sqrt{1 - 9 z/L} / 0.74$.
    """
    zeta = z / jnp.abs(air.obukhov_length)
    stability = jnp.where(air.stable, 1 / (0.74 + 5 * zeta), jnp.sqrt(1 + 9 * zeta) / 0.74)
    return KARMAN * air.friction_velocity * z * stability


MODELS = {"shear": Shear}
