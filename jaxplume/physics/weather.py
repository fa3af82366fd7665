"""Periods of weather, and the rule that says which of them can be used."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY
from functools import reduce
from operator import and_
from typing import Any, Self

from jaxplume.physics.stamps import Clock, Stamp, Stamps
from jaxplume.runtime.pytree import Mask, PerRow, Pytree, Record, static


class Level(Pytree):
    """What one level of a mast has measured in each period. NaN is a gap.

    Its wind is relative to that of the `Weather`, so that whatever scales or turns that wind does so at all heights.

    Attributes:
        height: The level's height above the ground [m].
        speed_ratio: Its wind speed over the `wind_speed`.
        veer: How far its wind's direction is clockwise of the `wind_direction` [degrees].
        temperature: The air's temperature [K].
        sigma_theta, sigma_w: The standard deviations of the direction [degrees] and of the vertical wind [m/s].
    """

    height: PerRow
    speed_ratio: PerRow
    veer: PerRow
    temperature: PerRow
    sigma_theta: PerRow
    sigma_w: PerRow


class Weather(Record):
    """Surface weather. Each field is one number for all periods, or an array with one for each.

    Index it like an array: `met[:24]` is the first day. A calm or missing period stays in place,
    and its concentrations are NaN.

    Attributes:
        wind_speed: The speed of the wind at `wind_height` [m/s]. Zero is a calm.
        wind_direction: The compass bearing that the wind blows from [degrees, 0 to 360].
        wind_height: The height at which the wind is measured [m].
        friction_velocity: The friction velocity u* [m/s].
        obukhov_length: The Obukhov length L [m], which is positive in stable air. Neutral air has either infinity.
        roughness: The roughness length z0 [m].
        mixing_height: The depth of the mixed layer [m]. Infinity means that the plume has no lid.
        convective_velocity: The convective velocity w* [m/s]. A negative or NaN value is read as 0.
        sigma_v: The measured crosswind turbulence [m/s]. Where it is NaN, it follows from u* and w*.
        stability_class: The class for Briggs's spreads, from 0 for A to 5 for F. NaN means that of L and z0.
        temperature, temperature_height: The air's temperature [K], and the height at which it is measured [m].
        lapse_rate: The gradient of potential temperature above the mixed layer [K/m], for stacks.
        convective_height, mechanical_height: AERMET's two mixing heights [m], for stacks.
        adjusted_friction_velocity: 1 if AERMET ran with ADJ_U*, and 2 if it also took the bulk Richardson number.
        levels: A tuple with each `Level` of a deck's profile file, from the lowest up, for `Aermod`.
        shear: The rise with height of the wind towards its left [1/s], for the sheared plume.
        horizontal_diffusivity, vertical_diffusivity: The diffusivities of the sheared plume [m2/s].
        temperature_gradient_east, temperature_gradient_north: The gradient that sets the thermal wind [K/m].
        solar_radiation, cloud_cover: The sunlight [W/m2] and the clouds' share of the sky, for NO2's balance.
        pressure, bowen_ratio, albedo: The air's pressure [Pa], and the site's Bowen ratio and albedo at noon.
        latitude, longitude: The site's place [degrees north and east]. These five fields serve `estimate_fluxes`.
        heat_flux, estimated: What `estimate_fluxes` leaves, so that a study can estimate again: the measured flux
            [W/m2], and the sum of 1 for u*, 2 for L, 4 for the mixing height and 8 for w*, if those were estimated.
        station_elevation: The ground of the weather station above sea level [m], for `Aermod`.
        columns: A mapping from names of your own, such as `flow`, to values. A family reads those in its `columns`.
        notes: What the reader assumed or estimated, for the summary of a run.
        stamps: The time of each period, if it is known.
        clock: The zone on whose standard time the `stamps` are, if that is known.
    """

    wind_speed: PerRow
    wind_direction: PerRow
    wind_height: PerRow
    friction_velocity: PerRow
    obukhov_length: PerRow
    roughness: PerRow
    mixing_height: PerRow = float("inf")
    convective_velocity: PerRow = 0.0
    sigma_v: PerRow = float("nan")
    _: KW_ONLY
    stability_class: PerRow | None = None
    temperature: PerRow | None = None
    temperature_height: PerRow | None = None
    lapse_rate: PerRow | None = None
    convective_height: PerRow | None = None
    mechanical_height: PerRow | None = None
    adjusted_friction_velocity: PerRow | None = None
    levels: Any = None
    shear: PerRow | None = None
    horizontal_diffusivity: PerRow | None = None
    vertical_diffusivity: PerRow | None = None
    temperature_gradient_east: PerRow | None = None
    temperature_gradient_north: PerRow | None = None
    solar_radiation: PerRow | None = None
    cloud_cover: PerRow | None = None
    pressure: PerRow | None = None
    bowen_ratio: PerRow | None = None
    albedo: PerRow | None = None
    latitude: PerRow | None = None
    longitude: PerRow | None = None
    heat_flux: PerRow | None = None
    estimated: PerRow | None = None
    station_elevation: PerRow | None = None
    columns: Any = None
    stamps: Sequence[Stamp] | None = None
    clock: Clock | None = static(default=None)
    notes: tuple[str, ...] = static(default=())

    _nested = ("levels",)
    _labels = "stamps"

    def __post_init__(self) -> None:
        if isinstance(self.stamps, tuple | list):
            object.__setattr__(self, "stamps", Stamps.of(self.stamps))
        if self.columns is not None:
            if taken := [name for name in self.columns if is_field(name)]:
                raise ValueError(f"{taken[0]} is a field of Weather. Give it as that, and not among the columns.")
            object.__setattr__(self, "columns", dict(sorted(self.columns.items())) or None)

    def leaves(self) -> dict[str, PerRow]:
        """The fields that hold numbers, and the `columns` as if they were such fields."""
        found = super().leaves()
        columns = found.pop("columns", {})
        return found | columns

    def replace(self, **changes: Any) -> Self:
        """A copy with other values in the named fields, or in those of the `columns` that it has."""
        columns = self.columns or {}
        changed = {name: changes.pop(name, values) for name, values in columns.items()}
        return super().replace(**{"columns": changed} | changes)


def is_field(name: str) -> bool:
    """Whether `Weather` has a field of this name, which a column of the user's own therefore cannot have."""
    return name in Weather.__annotations__


def requirements(met: Weather) -> dict[str, Mask]:
    """For each field that the model uses, whether each period's value is in its valid range.

    NaN is a gap, and so is an impossible value, such as AERMET's -9 or 999. A code that could be a true value is
    turned to NaN by its reader. Only comparisons are used, so NumPy arrays stay NumPy arrays.
    """
    return {
        "wind speed": (met.wind_speed > 0) & (met.wind_speed < 90),
        "wind direction": (met.wind_direction >= 0) & (met.wind_direction <= 360),
        "wind height": met.wind_height > 0,
        "friction velocity": (met.friction_velocity > 0) & (met.friction_velocity < 9),
        "Obukhov length": abs(met.obukhov_length) > 0,
        "roughness": met.roughness > 0,
        "mixing height": met.mixing_height > 0,
        "sigma_v": (met.sigma_v > 0) | (met.sigma_v != met.sigma_v),
    }


def usable(met: Weather, rule: Callable[[Weather], dict[str, Mask]] = requirements) -> Mask:
    """Whether each period is neither calm nor missing."""
    return reduce(and_, rule(met).values())
