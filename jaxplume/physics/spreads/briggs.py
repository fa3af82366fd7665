"""The spreads of Briggs (1973) for the stability classes A to F, in a constant wind with no meander and no lid."""

from dataclasses import KW_ONLY
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.physics.model import PlumeModel
from jaxplume.physics.surface_layer import SurfaceLayer, wind_speed
from jaxplume.physics.weather import Weather
from jaxplume.runtime.pytree import Floats, Mask, Numbers, static

_LOWEST = 2.0
"""The wind is taken no lower than this [m]."""

_LEAST_WIND = 0.5
"""The wind is held at this or more [m/s], since the concentration grows without bound in a calm."""

_GOLDER = ((-0.096, -0.037, -0.002, 0.0, 0.004, 0.035), (0.029, 0.029, 0.018, 0.0, -0.018, -0.036))
"""The intercepts and the slopes [1/m] of the lines in Golder's diagram, for the classes A to F."""


class _Briggs(PlumeModel):
    """The rows of `table` are the classes, and its columns a_y, b_y, a_z, b_z and c_z.

    Attributes:
        lateral, vertical: Factors on the two spreads.
    """

    lateral: Floats = 1.0
    vertical: Floats = 1.0
    _: KW_ONLY
    meander: bool = static(default=False)

    table: ClassVar[tuple[tuple[float, ...], ...]]
    uses = ("sigma_z0", "stability_class")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.meander or self.part == "meander":
            raise ValueError("Briggs's spreads have no meander. Ask for the total, or choose another model.")

    def requirements(self, met: Weather) -> dict[str, Mask]:
        """The wind's profile must be valid. A class that is given must be a gap, or round to 0 to 5."""
        given = 0 if met.stability_class is None else met.stability_class
        is_gap = given != given
        return super().requirements(_profile_only(met)) | {"stability class": is_gap | (abs(given - 2.5) < 3)}

    def air(self, met: Weather) -> SurfaceLayer:
        """The surface layer, with the coefficients of each period's class. A given class wins over Golder's."""
        air = super().air(_profile_only(met))
        number = golder_class(air.obukhov_length, air.roughness)
        if met.stability_class is not None:
            number = jnp.where(jnp.isnan(met.stability_class), number, jnp.round(met.stability_class)).astype(int)
        return air.replace(coefficients=tuple(jnp.asarray(self.table)[number].T))

    def effective_wind(self, air: SurfaceLayer, height: Numbers, centre: Array, floor: Floats) -> Array:
        """The wind at the release, or at 2 m if that is higher, and at least 0.5 m/s."""
        return jnp.maximum(wind_speed(air, jnp.maximum(height, _LOWEST)), _LEAST_WIND) + jnp.zeros_like(centre)

    def vertical_spread(self, distance: Array, wind: Array, air: SurfaceLayer) -> Array:
        r"""$\sigma_z = a_z x (1 + b_z x)^{c_z}$ [m]."""
        _, _, a, b, c = air.coefficients
        return self.vertical * a * distance * jnp.exp(c * jnp.log(1 + b * distance))

    def lateral_spread(self, distance: Array, wind: Array, growth: Array, air: SurfaceLayer) -> Array:
        r"""$\sigma_y = a_y x (1 + b_y x)^{-1/2}$ [m]."""
        a, b, *_ = air.coefficients
        return self.lateral * a * distance / jnp.sqrt(1 + b * distance)


class BriggsRural(_Briggs):
    """Briggs's spreads for open country. `lateral` and `vertical` are factors on them."""

    table = (
        (0.22, 1e-4, 0.20, 0.0, 0.0),
        (0.16, 1e-4, 0.12, 0.0, 0.0),
        (0.11, 1e-4, 0.08, 2e-4, -0.5),
        (0.08, 1e-4, 0.06, 1.5e-3, -0.5),
        (0.06, 1e-4, 0.03, 3e-4, -1.0),
        (0.04, 1e-4, 0.016, 3e-4, -1.0),
    )


class BriggsUrban(_Briggs):
    """Briggs's spreads for cities. `lateral` and `vertical` are factors on them."""

    table = (
        (0.32, 4e-4, 0.24, 1e-3, 0.5),
        (0.32, 4e-4, 0.24, 1e-3, 0.5),
        (0.22, 4e-4, 0.20, 0.0, 0.0),
        (0.16, 4e-4, 0.14, 3e-4, -0.5),
        (0.11, 4e-4, 0.08, 1.5e-3, -0.5),
        (0.11, 4e-4, 0.08, 1.5e-3, -0.5),
    )


def golder_class(obukhov_length: Array, roughness: Array) -> Array:
    r"""The class, 0 for A, whose line $1/L = \alpha + \beta \log_{10} z_0$ in Golder's (1972) diagram is nearest.

    The roughness is held within 0.001 to 1 m, since the lines cross beyond that.
    """
    alpha, beta = jnp.asarray(_GOLDER)
    lines = alpha + beta * jnp.log10(jnp.clip(roughness, 1e-3, 1.0))[..., None]
    return jnp.argmin(jnp.abs(lines - 1 / obukhov_length[..., None]), axis=-1)


def golder_length(number: Numbers, roughness: Numbers) -> np.ndarray:
    """The Obukhov length [m] on the line of each class, or NaN where the class is NaN."""
    alpha, beta = np.array(_GOLDER)[:, np.nan_to_num(number).astype(int)]
    inverse = alpha + beta * np.log10(np.clip(roughness, 1e-3, 1.0))
    return np.where(np.isnan(number), np.nan, 1 / np.where(inverse == 0, 1e-6, inverse))


def _profile_only(met: Weather) -> Weather:
    """The weather with valid stand-ins for the fields that these spreads ignore."""
    return met.replace(friction_velocity=1.0, mixing_height=jnp.inf, convective_velocity=0.0, sigma_v=1.0)


MODELS = {"briggs-rural": BriggsRural, "briggs-urban": BriggsUrban}
