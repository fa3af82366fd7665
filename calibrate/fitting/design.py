"""What was observed, and where, as arrays from which a model predicts it in one pure function.

The predictions are those of `run` with the method `exact`. Only the pairing differs: each sampler has its own run.
"""

from functools import partial
from typing import NamedTuple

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
from jaxplume.physics.coupling import Release
from jaxplume.physics.model import Model, PlumeModel, Spot, air_of
from jaxplume.physics.plume import MIN_DISTANCE, held_distance, point_states, wind_frame
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.physics.van_ulden import VanUlden
from jaxplume.physics.weather import Weather
from jaxplume.runtime.loops import row_of
from jaxplume.runtime.pytree import AnyArray, Pytree, as_floats, static

_TINY = 1e-200
"""Each prediction gains this, so that its logarithm is finite."""

_BLOCKS = {"concentration": 0, "peak": 0, "crosswind_integral": 1, "sigma_y": 2}
"""A point release gives three blocks of values, each with one for every sampler. A quantity lies in this block."""


class _Samplers(NamedTuple):
    """The samplers of one kind of release: the number of each one's `run`, and the `source` as it sees it."""

    run: Array
    source: Piece | Spot


class TracerDesign(Pytree):
    """The runs and the samplers of some campaigns.

    Attributes:
        met, release: The weather and the release of each run.
        samplers: Those of line releases and then those of point releases, as far as there are any.
        place: Each observation's place among the values of all `samplers`.
        intervals: How many intervals of the wind's table the farthest sampler needs.
    """

    met: Weather
    release: Release
    samplers: tuple[_Samplers, ...]
    place: AnyArray
    intervals: int = static()


def design_of(rows: pd.DataFrame, model: Model) -> TracerDesign:
    """The design of `rows`, which come from `joined`."""
    if not isinstance(model.for_roads(), PlumeModel | VanUlden):
        raise InputError(f"The model {family_name(model)} cannot be compared with tracer campaigns. Choose another.")
    rows = rows.assign(run=rows.groupby(["campaign", "run"], sort=False).ngroup().astype(np.int32))
    is_line = (rows["release"] == "line").to_numpy()
    samplers = []
    place = np.zeros(len(rows), np.int32)
    first_place = 0
    for chosen, source_of in ((is_line, _pieces), (~is_line, _spots)):
        alike = rows[chosen]
        if len(alike):
            samplers.append(_Samplers(jax.device_put(alike["run"].to_numpy()), as_floats(source_of(alike))))
            place[chosen] = first_place + np.arange(len(alike)) + len(alike) * alike["quantity"].map(_BLOCKS)
            first_place += len(alike)
    runs = rows.drop_duplicates("run")
    met = as_floats(weather_of(runs))
    release = as_floats(Release(runs["height"].to_numpy(), runs["sigma_z0"].to_numpy()))
    farthest = (rows["distance"] + rows["line_length"].fillna(0) / 2).max()
    return TracerDesign(met, release, tuple(samplers), place, intervals=intervals_within(farthest))


def log_predictions(model: Model, design: TracerDesign) -> Array:
    """The logarithm of each observation's prediction, per unit emission."""
    model = model.for_roads()
    air, _ = air_of(model, design.met)
    if isinstance(model, PlumeModel):
        table = wind_table(model, air, design.release, design.intervals)
        values = [_by_spreads(model, row_of(air, run), table.picked(run), source) for run, source in design.samplers]
    else:
        assert isinstance(model, VanUlden)
        values = [_by_van_ulden(model, row_of(air, run), source) for run, source in design.samplers]
    return jnp.log(jnp.concatenate(values)[design.place] + _TINY)


def _by_spreads(model: PlumeModel, air: SurfaceLayer, table: WindTable, source: Piece | Spot) -> Array:
    """The concentrations from a line, or all three `_BLOCKS` from a point."""
    concentration = elementwise(model, air, source, table, "exact")
    if isinstance(source, Piece):
        return concentration
    x, y = wind_frame(air.bearing, source.east, source.north)
    # The concentration needs this same state, so it is compiled once.
    state, _ = point_states(partial(table.state_at, model, air), x, y)
    return jnp.concatenate([concentration, state.plume_integral(source.z), state.sigma_y])


def _by_van_ulden(model: VanUlden, air: SurfaceLayer, source: Piece | Spot) -> Array:
    """The same for van Ulden's plume."""
    if isinstance(source, Piece):
        return _line_as_points(model, air, source)
    x, _ = wind_frame(air.bearing, source.east, source.north)
    plume = model.plume(air, source.height, held_distance(x))
    return jnp.concatenate([model.unit_concentration(air, source), plume.crosswind_integral(source.z), plume.sigma_y])


def _line_as_points(model: VanUlden, air: SurfaceLayer, piece: Piece) -> Array:
    """`run` has no roads in this model, so a line is a sum of its points, at the nodes that a plume has in `exact`."""

    def width(height: Array, distance: Array) -> Array:
        return jax.lax.stop_gradient(model).plume(air, height, distance).sigma_y

    line = InWind.of(piece, air.bearing)
    nodes = joined_nodes(plume_in_first_metre(line, width), plume_beyond(line, width, MIN_DISTANCE))
    from_north = air.replace(bearing=0 * air.bearing)
    spots = Spot(east=-nodes.y, north=nodes.x, z=piece.z, height=nodes.height, sigma_z0=piece.sigma_z0)
    return jnp.sum(nodes.weight * model.unit_concentration(from_north, spots), axis=0)


def _spots(rows: pd.DataFrame) -> Spot:
    """The point release as each sampler sees it. An arc is placed on the plume's axis."""
    single = rows["quantity"] == "concentration"
    bearing = np.radians(rows["wind_direction"].fillna(0.0))
    return Spot(
        east=np.where(single, -rows["x"], rows["distance"] * np.sin(bearing)),
        north=np.where(single, -rows["y"], rows["distance"] * np.cos(bearing)),
        z=rows["z"].to_numpy(),
        height=rows["height"].to_numpy(),
        sigma_z0=rows["sigma_z0"].to_numpy(),
    )


def _pieces(rows: pd.DataFrame) -> Piece:
    """The line release as each sampler sees it. The samplers' x and y count from its middle."""
    x = rows["x"].to_numpy()
    y = rows["y"].to_numpy()
    half_length = rows["line_length"].to_numpy() / 2
    heading = np.radians(rows["line_heading"].to_numpy())
    east = np.sin(heading)
    north = np.cos(heading)
    foot = x * east + y * north
    nearest = np.clip(foot, -half_length, half_length)
    return Piece(
        start=-half_length - nearest,
        end=half_length - nearest,
        along=nearest - foot,
        across=x * north - y * east,
        east=east,
        north=north,
        height=rows["height"].to_numpy(),
        slope=np.zeros(len(rows)),
        sigma_z0=rows["sigma_z0"].to_numpy(),
        width=np.zeros(len(rows)),
        z=rows["z"].to_numpy(),
    )
