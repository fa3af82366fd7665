"""What a model has to supply."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.physics.site import Points, Receptors, Roads
from jaxplume.physics.surface_layer import SurfaceLayer, surface_layer, wind_speed
from jaxplume.physics.weather import Weather, requirements, usable
from jaxplume.runtime.pytree import AnyArray, Floats, Mask, Numbers, Pytree, require_kind, static

PARTS = ("total", "plume", "meander")


class Model(Pytree):
    """Any model. Its leaves are its constants, which are positive, and its static fields are its options."""

    uses: ClassVar[tuple[str, ...]] = ()
    """The optional fields of sources, receptors and weather that the model looks at."""

    columns: ClassVar[tuple[str, ...]] = ()
    """The further values of each period that the model reads: the weather's `columns`, or its optional fields."""

    optional: ClassVar[dict[str, float]] = {}
    """The constants that are None until they are asked for, each with the value that changes nothing."""

    takes_roads: ClassVar[bool] = True
    """Whether the model computes roads. Every model computes points."""

    takes_mixed_sources: ClassVar[bool] = False
    """Whether it computes areas, and several kinds of source in one job."""

    ceiling: ClassVar[float] = float("inf")
    """Sources and receptors must be lower than this [m]."""

    def for_roads(self) -> "Model":
        """The model that computes this one's open roads, which is mostly itself."""
        return self

    def having(self, names: Iterable[str]) -> Self:
        """A copy in which those of the `optional` constants that are among the `names` have a value."""
        lacking = (self.optional.keys() & set(names)) - self.leaves().keys()
        return self.replace(**{name: self.optional[name] for name in lacking})

    def completed_by(self, constants: Mapping[str, Any]) -> Self:
        """A copy in which each constant that is None takes its value from the `constants`, if they have it."""
        unset = [name for name in self.unset() if name in constants]
        return self.replace(**{name: constants[name] for name in unset})

    def unset(self) -> list[str]:
        """The names of the constants that are None until they are given a value."""
        return list(self.optional.keys() - self.leaves().keys())

    def for_sources(self, roads: bool, points: bool) -> Self:
        """A copy without the constants that such sources do not use."""
        return self

    def options(self) -> dict[str, Any]:
        """The static fields, by name."""
        fields = dataclasses.fields(self)
        return {field.name: getattr(self, field.name) for field in fields if field.metadata.get("static")}

    def changed_options(self) -> dict[str, Any]:
        """The options that differ from the class's defaults, by name."""
        defaults = {field.name: field.default for field in dataclasses.fields(self)}
        return {name: value for name, value in self.options().items() if value != defaults[name]}

    def needs(self, met: Weather) -> tuple[str, ...]:
        """The fields among `uses` that must be given."""
        return ()

    def requirements(self, met: Weather) -> dict[str, Mask]:
        """For each field of the weather that the model uses, whether each period's value is valid."""
        given = met.leaves()
        return requirements(met) | {name: abs(given.get(name, math.nan)) < math.inf for name in self.columns}

    def usable(self, met: Weather) -> Mask:
        """Whether each period is neither calm nor missing."""
        return usable(met, self.requirements)

    def air(self, met: Weather) -> Any:
        """The weather as the equations use it: a pytree with a `bearing`, finite in all periods."""
        raise NotImplementedError(f"{type(self).__name__} must define air.")


_KINDS: dict[str, list[type]] = {
    "model": [Model],
    "sources": [Roads, Points],
    "receptors": [Receptors],
    "met": [Weather],
}


def require_arguments(**arguments: Any) -> None:
    """Check a public function's `model`, `sources`, `receptors` or `met` by kind and shape, which works when traced."""
    for name, given in arguments.items():
        require_kind(name, given, *_KINDS[name])
    constants = arguments["model"].leaves() if "model" in arguments else {}
    for name, value in constants.items():
        if np.size(value) != 1:
            raise ValueError(
                f"The constant {name} has the shape {np.shape(value)}. Give one number, or map over several with "
                "jax.vmap."
            )


def air_of(model: Model, met: Weather) -> tuple[Any, Array]:
    """Each period's weather as the model uses it, and whether the period is usable."""
    met = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(met),)), met)
    return model.air(met), jnp.asarray(model.usable(met))


class PlumeModel(Model):
    """A family of spreads in the framework of Venkatram et al. (2013), for points and roads.

    A subclass declares its constants as fields with positive defaults, and writes the two spreads.
    Its vertical spread must grow with distance and not with the wind, so that the coupled state has one root.
    With `columns = ["flow"]` it reads each period's value from the weather as `air.columns["flow"]`. A gap in such a
    column makes its period missing.

    Attributes:
        displacement_ratio: The displacement height over the roughness length.
        meander: False sets the weight of meander to 0, and that of the plume to 1.
        part: "plume" or "meander" gives that term alone, with its weight, so the two add up to "total".
        least_sigma_v: The crosswind turbulence is held at this or more [m/s], also where it is measured.
        meander_scale: An optional constant, which multiplies the odds of meander against the plume.
        sigma_z0: An optional constant, which replaces the initial spread of every source that has one above 0 [m].
    """

    _: KW_ONLY
    displacement_ratio: float = static(default=5.0)
    meander: bool = static(default=True)
    part: Literal["total", "plume", "meander"] = static(default="total")
    least_sigma_v: float | None = static(default=None)
    meander_scale: Floats | None = None
    sigma_z0: Floats | None = None

    optional: ClassVar[dict[str, float]] = {"meander_scale": 1.0}
    weighs_by_radius: ClassVar[bool] = False
    """Whether meander's weight is that at the distance from the source, and not at that along the wind."""

    uses: ClassVar[tuple[str, ...]] = ("sigma_z0", "mixing_height", "convective_velocity", "sigma_v")

    def __post_init__(self) -> None:
        if self.part not in PARTS:
            raise ValueError(f"part is {self.part!r}; choose from {', '.join(PARTS)}.")
        for name in ("displacement_ratio", "least_sigma_v"):
            if not 0 <= (getattr(self, name) or 0) < float("inf"):
                raise ValueError(f"{name} is {getattr(self, name)}; it must be 0 or more.")

    def unset(self) -> list[str]:
        """`sigma_z0` is among them, though it is not `optional`, since no value of it changes nothing."""
        return [*super().unset(), "sigma_z0"] if self.sigma_z0 is None else super().unset()

    def air(self, met: Weather) -> SurfaceLayer:
        """The surface layer with the family's `columns`, and with sigma_v held at `least_sigma_v` or more."""
        air = surface_layer(met, self.displacement_ratio)
        air = air.replace(columns={name: self._column(name, met) for name in self.columns})
        return air.replace(sigma_v=jnp.maximum(air.sigma_v, self.least_sigma_v)) if self.least_sigma_v else air

    def _column(self, name: str, met: Weather) -> Array:
        """One of the `columns`. A calm or missing period takes the largest value of the others, which does no harm."""
        if name not in met.leaves():
            raise ValueError(f"{type(self).__name__} needs the weather's column {name}. Give read_met() it as `keep`.")
        values, is_usable = jnp.broadcast_arrays(jnp.asarray(met.leaves()[name], float), self.usable(met))
        largest = jnp.max(jax.lax.stop_gradient(values), where=is_usable, initial=-jnp.inf)
        return jnp.where(is_usable, values, jnp.where(is_usable.any(), largest, 1.0))

    def initial_spread(self, of_source: AnyArray) -> AnyArray:
        """The initial vertical spread [m] with which this model computes a source that has the one given."""
        return of_source if self.sigma_z0 is None else (of_source > 0) * self.sigma_z0

    def effective_wind(self, air: SurfaceLayer, height: Numbers, centre: Array, floor: Floats) -> Array:
        r"""Equation 5 [m/s], $U_e = \sqrt{2 \sigma_v^2 + U(\bar z)^2}$.

        The plume was released at `height` [m] and has the mean height `centre` [m]. `floor` is that of `wind_speed`.
        """
        return jnp.sqrt(2 * air.sigma_v**2 + wind_speed(air, centre, floor) ** 2)

    def completed(self, state: Any, air: SurfaceLayer) -> Any:
        """The `PlumeState` with whatever else the model gives it, such as a lid."""
        return state

    def lid_distance(self, air: SurfaceLayer, release: Any, z: Numbers) -> Floats:
        """Nearer than this [m], a lid keeps the plume from the height `z` [m]. It is 1 m or more."""
        return 1.0

    def vertical_spread(self, distance: Array, wind: Array, air: SurfaceLayer) -> Array:
        """The spread sigma_zt [m] that turbulence adds over `distance` [m] in the effective `wind` [m/s]."""
        raise NotImplementedError(f"{type(self).__name__} must define vertical_spread.")

    def lateral_spread(self, distance: Array, wind: Array, growth: Array, air: SurfaceLayer) -> Array:
        """The spread sigma_yt [m], where `growth` [m] is sigma_zt after the mixing height has capped it."""
        raise NotImplementedError(f"{type(self).__name__} must define lateral_spread.")


class Spot(Pytree):
    """A point source as a receptor sees it. The other fields are those of `Points`.

    Attributes:
        east, north: From the receptor to the source [m].
        z: The receptor's height above its own ground [m].
        terrain: The receptor's ground above the source's [m], or None if all is flat.
        hill: The same for the top of the receptor's hill.
    """

    east: AnyArray
    north: AnyArray
    z: AnyArray
    height: AnyArray
    sigma_z0: AnyArray
    terrain: AnyArray | None = None
    exit_temperature: AnyArray | None = None
    exit_velocity: AnyArray | None = None
    diameter: AnyArray | None = None
    elevation: AnyArray | None = None
    hill: AnyArray | None = None
    sigma_y0: AnyArray | None = None
    urban_population: AnyArray | None = None
    urban_roughness: AnyArray | None = None
    decay_rate: AnyArray | None = None


class PointModel(Model):
    """A model for point sources alone, with a formula of its own."""

    takes_roads: ClassVar[bool] = False

    def unit_concentration(self, air: Any, spot: Spot) -> Array:
        """C/Q [s/m3]. The fields of `air` have the axis (hour), and those of `spot` the axes (pair, 1)."""
        raise NotImplementedError(f"{type(self).__name__} must define unit_concentration.")

    def details(self, air: Any, spot: Spot, emission: Array) -> dict[str, Array]:
        """What `plume_details` gives for this `emission` [micrograms/s]."""
        raise NotImplementedError(f"{type(self).__name__} must define details.")
