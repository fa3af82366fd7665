"""The plume state in which spread and wind define each other (Venkatram et al. 2013, equations 5 and 22)."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erf

from jaxplume.physics.model import PlumeModel
from jaxplume.physics.root import bisected, rising_root
from jaxplume.physics.surface_layer import WIND_FLOOR, SurfaceLayer
from jaxplume.runtime.pytree import AnyArray, Floats, Numbers, Pytree

_FLOOR_REACH = 9.0
_FLOOR_HALVINGS = 12
"""`floor_distance` searches up to this logarithm of the distance, which is 8 km, and halves that so many times."""


class Release(Pytree):
    """The `height` [m] of a source and its initial vertical spread `sigma_z0` [m]."""

    height: AnyArray
    sigma_z0: AnyArray


class PlumeState(Pytree):
    """A plume at some distance from its source. Where the coupled solve has not settled, it is NaN.

    Attributes:
        wind: The effective wind U_e [m/s].
        sigma_z: Vertical spread, with the initial one [m].
        sigma_y: Lateral spread, without a road's width [m].
        meander_weight: The share f of the emission that spreads in all directions.
        height: The height of the release [m].
        lid: The height at which the plume is reflected [m], if the model has one.
    """

    wind: Array
    sigma_z: Array
    sigma_y: Array
    meander_weight: Array
    height: Array
    lid: Array | None = None

    @property
    def mean_height(self) -> Array:
        """The plume's mean height above the ground [m], at which the effective wind is taken."""
        return mean_height(self.height, self.sigma_z)

    def crosswind_integral(self, z: Numbers) -> Array:
        r"""$V = (G(z - z_s; \sigma_z) + G(z + z_s; \sigma_z)) / U_e$ [s/m2] at the height `z` [m]."""
        z = jnp.where(jnp.isnan(self.wind), 0.0, z)  # A missing hour must not reach the gradient by z.
        return (gaussian(z - self.height, self.sigma_z) + gaussian(z + self.height, self.sigma_z)) / self.wind

    def plume_integral(self, z: Numbers) -> Array:
        """The crosswind integral [s/m2] of the coherent plume at the height `z` [m].

        A lid adds two images on either side, and nothing lies above it.
        """
        if self.lid is None:
            return self.crosswind_integral(z)
        below = sum(self.crosswind_integral(z + 2 * image * self.lid) for image in (-1, 0, 1))
        return jnp.where(z > self.lid, 0.0, below)


def gaussian(offset: Numbers, sigma: AnyArray) -> Array:
    r"""$G(a; \sigma) = e^{-a^2 / 2 \sigma^2} / \sqrt{2 \pi} \sigma$ [1/m]."""
    return jnp.exp(-0.5 * (offset / sigma) ** 2) / (math.sqrt(2 * math.pi) * sigma)


def solve_state(model: PlumeModel, air: SurfaceLayer, release: Release, distance: Array) -> PlumeState:
    """The coupled state at `distance` [m], elementwise."""
    wind = solve_wind(model, air, release, distance, max_growth(model, air, release), WIND_FLOOR)
    return state_in_wind(model, air, release, distance, wind)


def state_in_wind(model: PlumeModel, air: SurfaceLayer, release: Release, distance: Array, wind: Array) -> PlumeState:
    """The state that follows from a known effective `wind` [m/s]."""
    growth = _capped(model.vertical_spread(distance, wind, air), max_growth(model, air, release))
    state = PlumeState(
        wind=wind,
        sigma_z=jnp.broadcast_to(_depth(model, release, growth), wind.shape),
        sigma_y=jnp.broadcast_to(model.lateral_spread(distance, wind, growth, air), wind.shape),
        meander_weight=_meander_weight(model, air, wind),
        height=jnp.broadcast_to(release.height, wind.shape),
    )
    return model.completed(state, air)


def _depth(model: PlumeModel, release: Release, growth: Array) -> Array:
    r"""$\sigma_z = \sqrt{g^2 + \sigma_{z0}^2}$ [m], with the `growth` g [m]."""
    return jnp.sqrt(growth**2 + model.initial_spread(release.sigma_z0) ** 2)


def _capped(growth: Array, cap: Array) -> Array:
    """The smaller of the two [m].

    The derivative of `jnp.minimum` tests for equality, and is lost where XLA rounds one value in two ways.
    """
    return jnp.where(growth > cap, cap, growth)


def _meander_weight(model: PlumeModel, air: SurfaceLayer, wind: Array) -> Array:
    r"""Equation 6, $f = 2 \sigma_v^2 / U_e^2$. A `meander_scale` m makes it $m f / (1 - f + m f)$, still below 1."""
    weight = 2 * (air.sigma_v / wind) ** 2 if model.meander else jnp.zeros_like(wind)
    scale = model.meander_scale
    return weight if scale is None else scale * weight / (1 + (scale - 1) * weight)


def max_growth(model: PlumeModel, air: SurfaceLayer, release: Release) -> Array:
    r"""The growth [m] at which $\sigma_z$ meets its cap, $\max(\sqrt{2/\pi} z_i, \sqrt{\sigma_{z0}^2 + 1})$."""
    return jnp.sqrt(jnp.maximum(2 / math.pi * air.mixing_height**2 - model.initial_spread(release.sigma_z0) ** 2, 1.0))


def floor_distance(model: PlumeModel, air: SurfaceLayer, release: Release) -> Array:
    """Where the plume rises above the wind's floor [m], to 0.2 %. It is 1 m for a plume that starts above it."""
    wind = model.effective_wind(air, release.height, jnp.zeros_like(air.roughness * release.height), WIND_FLOOR)
    floor_height = air.floor_height

    def is_below_floor(log_distance: Array) -> Array:
        growth = model.vertical_spread(jnp.exp(log_distance), wind, air)
        return mean_height(release.height, _depth(model, release, growth)) < floor_height

    return jnp.exp(bisected(is_below_floor, _FLOOR_REACH, _FLOOR_HALVINGS, wind + release.sigma_z0))


def mean_height(height: Numbers, sigma_z: Array) -> Array:
    r"""The mean height [m] of a plume released at `height` [m] and reflected by the ground, equation 22.

    $$\bar z = \sqrt{2/\pi} \sigma_z e^{-z_s^2 / 2 \sigma_z^2} + z_s \mathrm{erf}(z_s / \sqrt2 \sigma_z)$$
    """
    scaled = height / (math.sqrt(2) * sigma_z)
    return math.sqrt(2 / math.pi) * sigma_z * jnp.exp(-(scaled**2)) + height * erf(scaled)


def effective_wind(model: PlumeModel, air: SurfaceLayer, release: Release, growth: Array, floor: Floats) -> Array:
    """The effective wind U_e [m/s] of a plume whose vertical spread has grown by `growth` [m]."""
    centre = mean_height(release.height, _depth(model, release, growth))
    return model.effective_wind(air, release.height, centre, floor)


def solve_wind(
    model: PlumeModel, air: SurfaceLayer, release: Release, distance: Array, cap: Array, floor: Floats
) -> Array:
    """The root U_e [m/s] of equation 5, or NaN where it does not settle.

    `cap` [m] limits the growth, and `floor` is that of `wind_speed`.
    """

    def residual(log_wind: Array) -> Array:
        growth = _capped(model.vertical_spread(distance, jnp.exp(log_wind), air), cap)
        return log_wind - jnp.log(effective_wind(model, air, release, growth, floor))

    guess = jnp.log(air.sigma_v + 4 * air.wind_scale)
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((guess, release, distance))))
    return jnp.exp(rising_root(residual, jnp.broadcast_to(guess, shape)))
