"""What was observed, and where, as arrays from which a model predicts it in one pure function."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from calibrate.campaign import QUANTITIES
from jaxplume.integrate.plan import prepare
from jaxplume.integrate.quadrature import Piece, line_integral
from jaxplume.integrate.wind_table import wind_table
from jaxplume.physics.coupling import Release, solve_state
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import crosswind_integral, point_concentration, point_states
from jaxplume.physics.pytree import Pytree, as_floats
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.physics.weather import Weather

_TINY = 1e-200


class _Points(Pytree):
    """One entry for each observation of a point release. x is downwind, and `quantity` indexes `QUANTITIES`."""

    air: SurfaceLayer
    release: Release
    x: Array
    y: Array
    z: Array
    quantity: Array


class _Lines(Pytree):
    """One entry for each run of a line release. The `pieces` have the axes (sampler, run), with padding."""

    air: SurfaceLayer
    release: Release
    pieces: Piece


class Design(Pytree):
    """`order` picks each observation from the points' values, followed by the lines'."""

    points: _Points | None
    lines: _Lines | None
    order: Array


def design_of(rows: pd.DataFrame, displacement_ratio: float) -> Design:
    """The design of `rows`, which come from `joined`."""
    line = (rows["release"] == "line").to_numpy()
    order = np.cumsum(~line) - 1
    points = None if line.all() else _points(rows[~line], displacement_ratio)
    lines = None
    if line.any():
        lines, places = _lines(rows[line], displacement_ratio)
        order[line] = np.count_nonzero(~line) + places
    return Design(points, lines, jax.device_put(order))


@jax.jit
def log_predictions(model: PlumeModel, design: Design) -> Array:
    """The logarithm of each observation's prediction, per unit emission."""
    parts = []
    if (points := design.points) is not None:
        height = points.release.height
        states = point_states(partial(solve_state, model, points.air, points.release), points.x, points.y)
        value = point_concentration(model, states, height, points.x, points.y, points.z)
        others = {"crosswind_integral": crosswind_integral(states[0], height, points.z), "sigma_y": states[0].sigma_y}
        for name, other in others.items():
            value = jnp.where(points.quantity == QUANTITIES.index(name), other, value)
        parts.append(value)
    if (lines := design.lines) is not None:
        parts.append(_line_values(model, lines).ravel())
    return jnp.log(jnp.concatenate(parts)[design.order] + _TINY)


def _line_values(model: PlumeModel, lines: _Lines) -> Array:
    table = wind_table(model, lines.air, lines.release)
    state_at = partial(table.state_at, model, lines.air)
    guide = partial(jax.lax.stop_gradient(table).state_at, jax.lax.stop_gradient(model), lines.air)
    return line_integral(model, lambda _: state_at, lines.air.bearing, lines.pieces, lambda _: guide)


def _air_and_release(rows: pd.DataFrame, displacement_ratio: float) -> tuple[SurfaceLayer, Release]:
    rows = rows.fillna({"wind_direction": 0.0})
    met = Weather(**{name: rows[name].to_numpy() for name in Weather(*[0] * 6).leaves()})
    release = Release(rows["height"].to_numpy(), rows["sigma_z0"].to_numpy())
    return prepare(as_floats(met), displacement_ratio)[0], as_floats(release)


def _points(rows: pd.DataFrame, displacement_ratio: float) -> _Points:
    single = rows["quantity"] == "concentration"
    downwind, across = _turned(rows, rows["wind_direction"] + 180)
    x, y, z = as_floats((np.where(single, downwind, rows["distance"]), np.where(single, across, 0.0), rows["z"].to_numpy()))
    quantity = jax.device_put(rows["quantity"].map(QUANTITIES.index).to_numpy(int))
    return _Points(*_air_and_release(rows, displacement_ratio), x, y, z, quantity)


def _lines(rows: pd.DataFrame, displacement_ratio: float) -> tuple[_Lines, np.ndarray]:
    """Also each row's place among the flattened pieces."""
    by_run = rows.groupby(["campaign", "run"], sort=False)
    run, sampler = by_run.ngroup().to_numpy(), by_run.cumcount().to_numpy()
    first = np.flatnonzero(sampler == 0)
    grid = np.tile(first, (sampler.max() + 1, 1))
    grid[sampler, run] = np.arange(len(rows))
    foot, across = _turned(rows, rows["line_heading"])
    half, heading = rows["line_length"].to_numpy() / 2, np.radians(rows["line_heading"].to_numpy())
    nearest, zero = np.clip(foot, -half, half), np.zeros(len(rows))
    pieces = Piece(
        start=-half - nearest,
        end=half - nearest,
        along=nearest - foot,
        across=across,
        east=np.sin(heading),
        north=np.cos(heading),
        height=rows["height"].to_numpy(),
        slope=zero,
        sigma_z0=rows["sigma_z0"].to_numpy(),
        width=zero,
        z=rows["z"].to_numpy(),
    )
    pieces = as_floats(jax.tree.map(lambda values: values[grid], pieces))
    return _Lines(*_air_and_release(rows.iloc[first], displacement_ratio), pieces), sampler * len(first) + run


def _turned(rows: pd.DataFrame, heading: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Each sampler's distance along the `heading` [degrees], and to the right of it."""
    x, y, angle = rows["x"].to_numpy(), rows["y"].to_numpy(), np.radians(heading.to_numpy())
    return x * np.sin(angle) + y * np.cos(angle), x * np.cos(angle) - y * np.sin(angle)
