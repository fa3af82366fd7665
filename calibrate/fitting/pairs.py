"""Each observation with each source of its run. Unlike the receptors of `run`, each sampler has its own weather."""

from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from calibrate.campaigns.sources import samplers_at
from jaxplume.integrate.geometry import Network, spots_of
from jaxplume.integrate.quadrature import Piece
from jaxplume.physics.model import Spot
from jaxplume.physics.site import Points, Receptors, Roads, Sources
from jaxplume.runtime.loops import row_of
from jaxplume.runtime.pytree import AnyArray, Pytree, static

_MEASURES = {"concentration": 0, "peak": 0, "crosswind_integral": 1, "sigma_y": 2}
"""A point gives three values at each sampler, of which a quantity takes this one."""


class SamplerPairs(Pytree):
    """Pairs of one `kind` of source. All fields have the axis (pair).

    Attributes:
        observation: The number of the observation to which the pair adds.
        plume: The number of its run, until `numbered_plumes` tells the releases of one run apart.
        emission: That of a point, or that on a horizontal metre of a link. It is 1 for a run's own point or line.
        measure: The number of its quantity in `_MEASURES`.
        source: The source as the sampler sees it.
    """

    observation: AnyArray
    plume: AnyArray
    emission: AnyArray
    measure: AnyArray
    source: Piece | Spot
    kind: Literal["points", "level links", "sloping links"] = static()


def pairs_of(rows: pd.DataFrame, run: np.ndarray, sources: dict[str, Sources | None]) -> list[SamplerPairs]:
    """The pairs of each kind. Each of the `rows` has the number of its `run`, and `sources` go by campaign."""
    by_kind: dict[str, list[SamplerPairs]] = {}
    for number in np.unique(run):
        observations = np.flatnonzero(run == number)
        of_run = rows.iloc[observations]
        released = _released(of_run.iloc[0], sources)
        measures = of_run["quantity"].map(_MEASURES).to_numpy()
        for kind, sampler, emission, source in _seen(released, _samplers(of_run, released)):
            plume = np.full(len(sampler), number)
            found = SamplerPairs(observations[sampler], plume, emission, measures[sampler], source, kind=kind)
            by_kind.setdefault(kind, []).append(found)
    return [jax.tree.map(lambda *leaves: np.concatenate(leaves), *by_kind[kind]) for kind in sorted(by_kind)]


def numbered_plumes(pairs: list[SamplerPairs]) -> tuple[tuple[SamplerPairs, ...], np.ndarray]:
    """The `pairs` with the numbers of their plumes, and a row for each plume with its run, height and initial spread.

    The pairs of one plume share a table of the wind. Sloping links take none, so their heights do not count.
    """
    traits = [
        np.column_stack([each.plume, each.source.height * (each.kind != "sloping links"), each.source.sigma_z0])
        for each in pairs
    ]
    plumes, numbers = np.unique(np.vstack(traits), axis=0, return_inverse=True)
    by_kind = np.split(numbers.ravel(), np.cumsum([len(each) for each in traits])[:-1])
    return tuple(each.replace(plume=plume) for each, plume in zip(pairs, by_kind, strict=True)), plumes


def _released(run: pd.Series, sources: dict[str, Sources | None]) -> Sources:
    """The sources of a `run`. Its own point or line has a unit emission, and its middle at the origin."""
    if run["release"] == "sources":
        of_campaign = sources[run["campaign"]]
        assert of_campaign is not None
        return of_campaign
    if run["release"] == "point":
        return Points(0.0, 0.0, run["height"], 1.0, run["sigma_z0"])
    heading = np.radians(run["line_heading"])
    east = run["line_length"] / 2 * np.sin(heading)
    north = run["line_length"] / 2 * np.cos(heading)
    return Roads(-east, -north, east, north, run["height"], run["sigma_z0"], 1.0)


def _samplers(rows: pd.DataFrame, sources: Sources) -> Receptors:
    """The places of the `rows`. An arc is placed on the plume's axis."""
    single = rows["quantity"].to_numpy() == "concentration"
    distance = rows["distance"].to_numpy()
    bearing = np.radians(np.nan_to_num(rows["wind_direction"].to_numpy()))
    x = np.where(single, rows["x"], -distance * np.sin(bearing))
    y = np.where(single, rows["y"], -distance * np.cos(bearing))
    return samplers_at(sources, x, y, rows["z"].to_numpy())


def _seen(sources: Sources, samplers: Receptors) -> list[tuple[Any, np.ndarray, np.ndarray, Piece | Spot]]:
    """For each kind among the `sources`: its name, and each pair's sampler, emission and source."""
    emission = np.broadcast_to(np.asarray(sources.emission, float), len(sources))
    if isinstance(sources, Points):
        spots, sampler, point = spots_of(sources, samplers)
        return [("points", sampler, emission[point], spots)]
    network = Network(sources, samplers)
    pairs = network.pairs()
    pieces = network.pieces(pairs)
    on_a_metre = (emission * network.stretch)[pairs.link]
    sloping = network.sloping[pairs.link]
    kinds = {"level links": ~sloping, "sloping links": sloping}
    return [
        (kind, pairs.receptor[chosen], on_a_metre[chosen], row_of(pieces, chosen))
        for kind, chosen in kinds.items()
        if chosen.any()
    ]
