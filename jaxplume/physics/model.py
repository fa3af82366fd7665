"""What a family of plume spreads has to supply."""

from dataclasses import KW_ONLY
from typing import Literal

from jax import Array

from jaxplume.physics.pytree import Pytree, static
from jaxplume.physics.surface_layer import SurfaceLayer

PARTS = ("total", "plume", "meander")


class PlumeModel(Pytree):
    """A family of spreads in the framework of Venkatram et al. (2013).

    A subclass declares its constants as fields with positive defaults, and writes the two methods.
    Its vertical spread must not grow with the wind, which gives the coupled state a single root.

    Attributes:
        displacement_ratio: The displacement height over the roughness length.
        meander: False sets the weight of meander to 0, and that of the plume to 1.
        part: "plume" or "meander" gives that term alone, with its weight, so the two add up to "total".
    """

    _: KW_ONLY
    displacement_ratio: float = static(default=5.0)
    meander: bool = static(default=True)
    part: Literal["total", "plume", "meander"] = static(default="total")

    def __post_init__(self) -> None:
        if self.part not in PARTS:
            raise ValueError(f"part is {self.part!r}; choose from {', '.join(PARTS)}.")
        if not 0 <= self.displacement_ratio < float("inf"):
            raise ValueError(f"displacement_ratio is {self.displacement_ratio}; it must be 0 or more.")

    def vertical_spread(self, distance: Array, wind: Array, air: SurfaceLayer) -> Array:
        """The spread sigma_zt [m] that turbulence adds over `distance` [m] in the effective `wind` [m/s]."""
        raise NotImplementedError(f"{type(self).__name__} must define vertical_spread.")

    def lateral_spread(self, distance: Array, wind: Array, growth: Array, air: SurfaceLayer) -> Array:
        """The spread sigma_yt [m], where `growth` [m] is sigma_zt after the mixing height has capped it."""
        raise NotImplementedError(f"{type(self).__name__} must define lateral_spread.")
