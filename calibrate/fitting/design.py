"""What was observed, and where, as arrays from which a model predicts it in one pure function.

The predictions are those of `run` with the method `exact`. Only the pairing differs: each sampler has its own run.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from calibrate.campaigns.campaign import weather_of
from jaxplume.integrate.batches import elementwise
from jaxplume.integrate.quadrature import InWind, Piece, joined_nodes, plume_beyond, plume_in_first_metre
from jaxplume.integrate.wind_table import WindTable, intervals_within, wind_table
from jaxplume.io.errors import InputError
from jaxplume.io.models.catalogue import family_name
from jaxplume.physics.aermod.model import Aermod
from jaxplume.physics.coupling import Release
from jaxplume.physics.model import Model, PlumeModel, Spot, air_of
from jaxplume.physics.plume import held_distance, point_states, wind_frame
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.physics.van_ulden import VanUlden
from jaxplume.physics.weather import Weather
from jaxplume.runtime.loops import row_of
from jaxplume.runtime.pytree import Numbers, Pytree, as_floats, static

_TINY = 1e-200
_BLOCKS = {"concentration": 0, "peak": 0, "crosswind_integral": 1, "sigma_y": 2}


class _Samplers(NamedTuple):
    """Some rows with their runs, and the release as each sees it."""

    run: Numbers
    elements: Any


class Design(Pytree):
    """`met` and `release` have an entry for each run.

    Attributes:
        place: Of each observation, among the values of all `parts`.
        intervals: How many of the wind's table the farthest sampler needs.
    """

    met: Weather
    release: Release
    parts: tuple[_Samplers, ...]
    place: Numbers
    intervals: int = static()


def design_of(rows: pd.DataFrame, model: Model) -> Design:
    """The design of `rows`, which come from `joined`."""
    if not isinstance(model, PlumeModel | VanUlden | Aermod):
        raise InputError(f"The model {family_name(model)} cannot be compared with tracer campaigns. Choose another.")
    rows = rows.assign(run=rows.groupby(["campaign", "run"], sort=False).ngroup().astype(np.int32))
    line, parts, place, taken = (rows["release"] == "line").to_numpy(), [], np.zeros(len(rows), np.int32), 0
    for chosen, placed in ((line, _pieces), (~line, _spots)):
        if len(some := rows[chosen]):
            parts.append(_Samplers(some["run"].to_numpy(), as_floats(placed(some))))
            place[chosen] = taken + np.arange(len(some)) + len(some) * some["quantity"].map(_BLOCKS)
            taken += len(some)
    runs, reach = rows.drop_duplicates("run"), (rows["distance"] + rows["line_length"].fillna(0) / 2).max()
    met, release = as_floats((weather_of(runs), Release(runs["height"].to_numpy(), runs["sigma_z0"].to_numpy())))
    return Design(met, release, tuple(parts), place, intervals=intervals_within(reach))


def log_predictions(model: Model, design: Design) -> Array:
    """The logarithm of each observation's prediction, per unit emission."""
    model = model.for_roads() if isinstance(model, Aermod) else model
    air = air_of(model, design.met)[0]
    table = wind_table(model, air, design.release, design.intervals) if isinstance(model, PlumeModel) else None
    values = [_values(model, row_of(air, part.run), table and table.picked(part.run), part) for part in design.parts]
    return jnp.log(jnp.concatenate(values)[design.place] + _TINY)


def _values(model: Any, air: SurfaceLayer, table: WindTable | None, part: _Samplers) -> Array:
    """For a point release, these are all three `_BLOCKS`."""
    if not isinstance(seen := part.elements, Spot):
        return elementwise(model, air, seen, table, "exact") if table else _as_points(model, air, seen)
    x, y = wind_frame(air.bearing, seen.east, seen.north)
    # Each state is one that the concentration needs too, so it is compiled once.
    if table:
        whole, state = (
            elementwise(model, air, seen, table, "exact"),
            point_states(partial(table.state_at, model, air), x, y)[0],
        )
    else:
        whole, state = model.unit_concentration(air, seen), model.plume(air, seen.height, held_distance(x))
    return jnp.concatenate(
        [whole, (state.plume_integral if table else state.crosswind_integral)(seen.z), state.sigma_y]
    )


def _as_points(model: VanUlden, air: SurfaceLayer, piece: Piece) -> Array:
    """`run` has no roads in this model, so a line is a sum of its points, at the nodes that a plume has in `exact`."""

    def width(height: Array, distance: Array) -> Array:
        return jax.lax.stop_gradient(model).plume(air, height, distance).sigma_y

    line = InWind.of(piece, air.bearing)
    x, y, height, weight = joined_nodes(plume_in_first_metre(line, width), plume_beyond(line, width, 1.0))
    spots = Spot(-y, x, piece.z, height, piece.sigma_z0)
    return jnp.sum(weight * model.unit_concentration(air.replace(bearing=0 * air.bearing), spots), axis=0)


def _spots(rows: pd.DataFrame) -> Spot:
    """An arc is placed on the plume's axis."""
    single, bearing = rows["quantity"] == "concentration", np.radians(rows["wind_direction"].fillna(0.0))
    east = np.where(single, -rows["x"], rows["distance"] * np.sin(bearing))
    north = np.where(single, -rows["y"], rows["distance"] * np.cos(bearing))
    return Spot(east, north, *(rows[name].to_numpy() for name in ("z", "height", "sigma_z0")))


def _pieces(rows: pd.DataFrame) -> Piece:
    x, y, z, height, sigma_z0, length = (
        rows[name].to_numpy() for name in ("x", "y", "z", "height", "sigma_z0", "line_length")
    )
    heading = np.radians(rows["line_heading"].to_numpy())
    east, north = np.sin(heading), np.cos(heading)
    foot = x * east + y * north
    nearest = np.clip(foot, -length / 2, length / 2)
    ends = -length / 2 - nearest, length / 2 - nearest
    return Piece(*ends, nearest - foot, x * north - y * east, east, north, height, 0 * z, sigma_z0, 0 * z, z)
