"""The air above a source: a table of the profiles, which are linear between the heights of the grid."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxplume.physics.aermod.hours import ScreenedHours
from jaxplume.physics.aermod.mast import DRY_LAPSE_RATE
from jaxplume.physics.aermod.profiles import (
    GRAVITY,
    HEIGHTS,
    LEAST_WIND,
    TOP,
    integral_from_ground,
    place_in_grid,
    profiles,
)
from jaxplume.runtime.pytree import Floats, Numbers

WIND, SIGMA_V, SIGMA_W, LAPSE_RATE, THETA = range(5)
"""The order of the profiles, which is also that of the fields of `Air`."""

LOWEST = 0.5
"""The air below this height [m] is left out of a plume's mean."""


class Air(NamedTuple):
    """The air at a height, or averaged over a layer.

    Attributes:
        wind, sigma_v, sigma_w: The wind, and the lateral and vertical turbulence [m/s].
        lapse_rate: The gradient of the potential temperature [K/m].
        theta: The potential temperature [K].
    """

    wind: Array
    sigma_v: Array
    sigma_w: Array
    lapse_rate: Array
    theta: Array

    def floored(self) -> "Air":
        """A copy with AERMOD's least values, which apply after any interpolation or averaging."""
        return self._replace(
            wind=jnp.maximum(self.wind, LEAST_WIND),
            sigma_v=jnp.maximum(self.sigma_v, jnp.maximum(0.2, 0.05 * self.wind)),
            sigma_w=jnp.maximum(self.sigma_w, 0.02),
        )

    @property
    def frequency_squared(self) -> Array:
        r"""The square of the buoyancy frequency, $N^2 = g \gamma / \theta$ [1/s2]."""
        return jnp.maximum(GRAVITY * self.lapse_rate / self.theta, 1e-20)


class GridInterval(NamedTuple):
    """The air between two heights of the grid. It is one `row` of `profile_table`, so that one look-up fetches it."""

    row: Array

    def at_bottom(self, profile: int) -> Array:
        """The value of a `profile` at the interval's bottom."""
        return self.row[..., profile]

    def rise(self, profile: int) -> Array:
        """How much a `profile` rises across the interval."""
        return self.row[..., 5 + profile]

    def at(self, profile: int, share: Floats) -> Array:
        """The value of a `profile` at a `share` of the way up."""
        return self.at_bottom(profile) + share * self.rise(profile)

    def integral_below(self, profile: int) -> Array:
        """The integral of any `profile` but `THETA` from the ground to the interval's bottom."""
        return self.row[..., 10 + profile]

    @property
    def depth(self) -> Array:
        """The interval's depth [m]."""
        return self.row[..., 14]

    @property
    def bottom(self) -> Array:
        """The height of the interval's bottom [m]."""
        return self.row[..., 15]

    @property
    def stratification_below(self) -> Array:
        """The integral of N^2 from the ground to the bottom [m/s2]. Only a table for terrain has it."""
        return self.row[..., 16]

    @property
    def moment_below(self) -> Array:
        """The integral of N^2 z from the ground to the bottom [m2/s2]. Only a table for terrain has it."""
        return self.row[..., 17]


def profile_table(hours: ScreenedHours, for_terrain: bool = False, wind: Array | None = None) -> Array:
    """A row for each hour and interval, with the columns that `GridInterval` reads.

    A `wind` [m/s] with the axes (height, hour) replaces AERMOD's own.
    """
    return table_of(profiles(hours, wind), for_terrain)


def table_of(values: Array, for_terrain: bool = False) -> Array:
    """The `profile_table` of any profiles, whose `values` have the axes (profile, height, hour)."""
    z = jnp.asarray(HEIGHTS, values.dtype)[:, None]
    one_column = values[:1, 1:].shape
    depth = jnp.broadcast_to(jnp.diff(z, axis=0), one_column)
    bottom = jnp.broadcast_to(z[:-1], one_column)
    integrals = integral_from_ground(z, values[:THETA])[:, :-1]
    columns = [values[:, :-1], jnp.diff(values, axis=1), integrals, depth, bottom]
    if for_terrain:
        lapse_rates = values[LAPSE_RATE, :-1] + values[LAPSE_RATE, 1:]
        thetas = values[THETA, :-1] + values[THETA, 1:]
        stratification = GRAVITY * lapse_rates / thetas * depth
        with_moment = jnp.concatenate([stratification, stratification * (bottom + depth / 2)])
        is_below = jnp.tri(len(z) - 1, k=-1, dtype=z.dtype)
        columns.append(jnp.einsum("zk,ckh->czh", is_below, with_moment, precision="highest"))
    table = jnp.concatenate(columns)
    return table.T.reshape(-1, len(table))


class Column(NamedTuple):
    """The profiles in which each element of an array looks up its values.

    Attributes:
        table: The result of `profile_table`.
        hour: The number of each element's hour.
        warming: What the site's elevation adds to theta [K].
    """

    table: Array
    hour: Array
    warming: Numbers

    @classmethod
    def of(cls, table: Array, hours: ScreenedHours, elevation: Numbers | None, hour: Array | None = None) -> "Column":
        """The column above a source, in all `hours` or in the given `hour` of each element.

        The source's `elevation` [m] stands for the weather station's, if that is not known.
        """
        if hour is None:
            hour = jnp.arange(len(hours.bearing), dtype=jnp.int32)
        if hours.station_elevation is not None:
            elevation = hours.station_elevation
        return cls(table, hour, 0.0 if elevation is None else DRY_LAPSE_RATE * elevation)

    def at(self, z: Numbers) -> Air:
        """The air at the height `z` [m]."""
        level, share = place_in_grid(z)
        interval = self.interval(level)
        air = Air(*(interval.at(profile, share) for profile in range(len(Air._fields))))
        return air._replace(theta=air.theta + self.warming)

    def mean(self, low: Floats, high: Floats, from_ground: bool = False) -> Air:
        """The mean air from `low` to `high` [m]. Unless it is `from_ground`, a layer starts at `LOWEST` or above.

        The two partial intervals are summed apart from the whole ones, so a thin layer is exact in float32.
        Theta is not averaged, but taken at the bottom of the first interval.
        """
        if not from_ground:
            low = jnp.clip(low, LOWEST, TOP)
            high = jnp.clip(high, LOWEST + 0.01, TOP)
        first_level, start = place_in_grid(low)
        last_level, end = place_in_grid(high)
        first = self.interval(first_level)
        last = self.interval(last_level)
        in_first = (1 - start) * first.depth
        in_last = end * last.depth
        within_one = first_level >= last_level
        depth = jnp.where(within_one, 1.0, in_first + in_last + (last.bottom - first.bottom - first.depth))

        def mean_of(profile: int) -> Array:
            all_of_first = first.depth * (first.at_bottom(profile) + first.rise(profile) / 2)
            between = last.integral_below(profile) - first.integral_below(profile) - all_of_first
            between = jnp.where(last_level > first_level + 1, between, 0.0)
            at_ends = in_first * first.at(profile, (1 + start) / 2) + in_last * last.at(profile, end / 2)
            return jnp.where(within_one, first.at(profile, (start + end) / 2), (between + at_ends) / depth)

        theta = first.at_bottom(THETA) + self.warming
        return Air(mean_of(WIND), mean_of(SIGMA_V), mean_of(SIGMA_W), mean_of(LAPSE_RATE), theta)

    def up_to_lid(self, hours: ScreenedHours) -> tuple[Array, Array]:
        r"""The slowness of mixing below the lid, $\bar u / \bar\sigma_w$, and theta at the lid [K].

        In a city both are those of the open country, with its own lid.
        """
        if hours.city is not None:
            return hours.city.rural_slowness, hours.city.rural_theta + self.warming
        lid = hours.mixing_height
        mean = self.mean(jnp.zeros_like(lid), lid, from_ground=True)
        return mean.wind / mean.sigma_w, self.at(lid).theta

    def interval(self, level: Array) -> GridInterval:
        """The interval with the number `level`, in each element's hour."""
        index = self.hour * (len(HEIGHTS) - 1) + level
        return GridInterval(self.table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False))
