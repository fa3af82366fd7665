"""What was observed, and where, as arrays from which a model predicts it in one pure function.

Every observation is a weighted sum of the terms of a point source at some nodes. A point release has one
node, and a line has those of the `exact` method.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from calibrate.campaigns.campaign import weather_of
from jaxplume.integrate.quadrature import InWind, Piece, meander_nodes, plume_nodes
from jaxplume.integrate.wind_table import wind_table
from jaxplume.io.errors import InputError
from jaxplume.io.models.catalogue import family_name
from jaxplume.physics.coupling import Release, floor_distance, gaussian, solve_state, state_in_wind
from jaxplume.physics.model import Model, PlumeModel, air_of
from jaxplume.physics.plume import (
    MIN_DISTANCE,
    PLUME_START,
    has_meander,
    has_plume,
    held_distance,
    held_radius,
    meander_term,
    plume_term,
    point_states,
)
from jaxplume.physics.spreads.near_surface import NearSurface
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.physics.van_ulden import VanUlden
from jaxplume.runtime.pytree import Numbers, Pytree, as_floats, static

_TERMS = ["plume", "meander", "crosswind_integral", "sigma_y"]
_TINY = 1e-200


class Design(Pytree):
    """`air` and `release` have an entry for each run, and the other arrays one for each node.

    Attributes:
        run, observation: To which each node belongs.
        x, y, z: Downwind of the node, across the wind, and above the ground [m].
        weights: With the axes (term, node).
    """

    air: SurfaceLayer
    release: Release
    run: Array
    observation: Array
    x: Array
    y: Array
    z: Array
    weights: Array
    count: int = static()


def design_of(rows: pd.DataFrame, model: Model) -> Design:
    """The design of `rows`, which come from `joined`. The `model`'s plume places the nodes of lines."""
    if not isinstance(model, PlumeModel | VanUlden):
        raise InputError(f"The model {family_name(model)} cannot be compared with tracer campaigns. Choose another.")
    guide = model if isinstance(model, PlumeModel) else NearSurface(meander=False)
    rows = rows.assign(run=rows.groupby(["campaign", "run"], sort=False).ngroup(), observation=np.arange(len(rows)))
    line = rows["release"] == "line"
    nodes = pd.concat([_point_nodes(rows[~line]), *(_line_nodes(rows[line], guide) if line.any() else [])])
    nodes = nodes.reindex(columns=["run", "observation", "x", "y", "z", *_TERMS]).fillna(0.0)
    nodes["plume"] *= (nodes["x"] >= PLUME_START) * has_plume(guide)
    nodes["meander"] *= has_meander(guide)
    nodes = nodes[nodes[_TERMS].any(axis=1)]
    air, release = _air_and_release(rows.drop_duplicates("run"), model)
    run, observation = jax.device_put([nodes[name].to_numpy(np.int32) for name in ("run", "observation")])
    x, y, z, weights = as_floats([nodes[names].to_numpy().T for names in ("x", "y", "z", _TERMS)])
    return Design(air, release, run, observation, x, y, z, weights, count=len(rows))


@jax.jit
def log_predictions(model: Model, design: Design) -> Array:
    """The logarithm of each observation's prediction, per unit emission."""
    air, release = jax.tree.map(lambda values: values[design.run], (design.air, design.release))
    if isinstance(model, VanUlden):
        plume = model.plume(air, release.height, held_distance(design.x))
        integral = plume.crosswind_integral(design.z)
        terms: tuple[Numbers, ...] = (integral * gaussian(design.y, plume.sigma_y), 0.0, integral, plume.sigma_y)
    else:
        assert isinstance(model, PlumeModel)
        terms = _coupled_terms(model, design, air, release)
    values = sum(weight * term for weight, term in zip(design.weights, terms, strict=True))
    return jnp.log(jax.ops.segment_sum(values, design.observation, design.count) + _TINY)


def _coupled_terms(model: PlumeModel, design: Design, air: SurfaceLayer, release: Release) -> tuple[Array, ...]:
    table, x, y, z = wind_table(model, design.air, design.release), design.x, design.y, design.z
    along, around = point_states(lambda at: state_in_wind(model, air, release, at, table.wind_at(at, design.run)), x, y)
    return (
        plume_term(along, y, z),
        meander_term(along, around, held_radius(x, y), z),
        along.crosswind_integral(z),
        along.sigma_y,
    )


def _air_and_release(rows: pd.DataFrame, model: Model) -> tuple[SurfaceLayer, Release]:
    release = Release(rows["height"].to_numpy(), rows["sigma_z0"].to_numpy())
    return jax.jit(air_of)(as_floats(model), as_floats(weather_of(rows)))[0], as_floats(release)


def _point_nodes(rows: pd.DataFrame) -> pd.DataFrame:
    quantity, single = rows["quantity"], rows["quantity"] == "concentration"
    downwind, across = _turned(rows, rows["wind_direction"] + 180)
    whole = 1.0 * (single | (quantity == "peak"))
    return rows[["run", "observation", "z"]].assign(
        x=np.where(single, downwind, rows["distance"]),
        y=np.where(single, across, 0.0),
        plume=whole,
        meander=whole,
        **{name: 1.0 * (quantity == name) for name in _TERMS[2:]},
    )


def _line_nodes(rows: pd.DataFrame, model: Model) -> list[pd.DataFrame]:
    foot, across = _turned(rows, rows["line_heading"])
    half, heading = rows["line_length"].to_numpy() / 2, np.radians(rows["line_heading"].to_numpy())
    nearest = np.clip(foot, -half, half)
    air, release = _air_and_release(rows, model)
    pieces = Piece(
        start=-half - nearest,
        end=half - nearest,
        along=nearest - foot,
        across=across,
        east=np.sin(heading),
        north=np.cos(heading),
        height=release.height,
        slope=0.0,
        sigma_z0=release.sigma_z0,
        width=0.0,
        z=rows["z"].to_numpy(),
    )
    found, parts = _placed(as_floats(model), air, as_floats(pieces)), []
    for term, (x, y, weight) in zip(("plume", "plume", "meander"), jax.device_get(found), strict=True):
        repeated = rows[["run", "observation", "z"]].iloc[np.tile(np.arange(len(rows)), x.size // len(rows))]
        parts.append(repeated.assign(x=x.ravel(), y=y.ravel(), **{term: weight.ravel()}))
    return parts


@jax.jit
def _placed(model: PlumeModel, air: SurfaceLayer, pieces: Piece) -> list[tuple[Array, Array, Array]]:
    """The wind at the first metre is enough to say where the plume is sharp."""
    line, release = InWind.of(pieces, air.bearing), Release(pieces.height, pieces.sigma_z0)
    near = solve_state(model, air, release, jnp.asarray(MIN_DISTANCE)).wind
    plume = plume_nodes(line, lambda _, distance: state_in_wind(model, air, release, distance, near).sigma_y)
    rules = [*plume, meander_nodes(line, floor_distance(model, air, release))]
    return [(nodes.x, nodes.y, nodes.weight) for nodes in rules]


def _turned(rows: pd.DataFrame, heading: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Each sampler's distance along the `heading` [degrees], and to the right of it."""
    x, y, angle = rows["x"].to_numpy(), rows["y"].to_numpy(), np.radians(heading.to_numpy())
    return x * np.sin(angle) + y * np.cos(angle), x * np.cos(angle) - y * np.sin(angle)
