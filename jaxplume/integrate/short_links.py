"""Quadrature with few nodes, for a link that looks short from a receptor. The method `fast` takes it in larger jobs.

Along such a link the plume's state changes little. Only two things are still sharp: a narrow plume across the wind,
and meander's peak where the link passes square to the wind.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.geometry import Network, Pairs
from jaxplume.integrate.quadrature import (
    InWind,
    Nodes,
    StateOf,
    gauss_legendre,
    joined_nodes,
    node_sum,
    nodes_at,
    nodes_within,
    rounded,
    stacked,
)
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import MIN_DISTANCE, PLUME_START, has_meander, has_plume, held_distance
from jaxplume.runtime.pytree import Floats

SHORT = 0.3
"""A link looks short if its length is at most this share of its distance."""

_LEAST_DISTANCE = 20.0
_LEAST_WIDTHS = 4.0
"""It must also be so many metres away, and so many of its widths, where the plume's first metre hardly counts."""

_REACH = 5.2
"""The plume is followed to so many sigma_y from its axis."""

_PLUME_NODES = 12
_PEAK_NODES = 2
_FLANK_NODES = 4

_MOST_PAIRS = 2**16
"""Of a larger job, an even sample of the receptors says how many links look short."""


def looks_short(network: Network, pairs: Pairs) -> np.ndarray:
    """Whether each pair's link looks short. A sloping one never does, since it may climb through a shallow plume."""
    least = np.maximum(network.length / SHORT, _LEAST_WIDTHS * network.roads.width).clip(_LEAST_DISTANCE)
    nearest, _ = network.distances(pairs)
    return (nearest >= least[pairs.link]) & ~network.sloping[pairs.link]


def short_share(network: Network) -> float:
    """The share of all pairs whose link looks short."""
    sample = network.sampled(_MOST_PAIRS)
    return float(looks_short(sample, sample.pairs()).mean())


def short_integral(
    model: PlumeModel, state_of: StateOf, guide: StateOf, line: InWind, kink: Array, start: Floats
) -> Array:
    """`line_integral` [s/m2] for a link that looks short, within 2 % in the hardest weather and 0.1 % in most."""
    plume = _plume_nodes(line, guide, start) if has_plume(model) else None
    meander = _meander_nodes(line, rounded(kink, 128)) if has_meander(model) else None
    return node_sum(state_of, line, plume, meander, model.weighs_by_radius)


def _plume_nodes(line: InWind, guide: StateOf, start: Floats) -> Nodes:
    """Nodes on the part that is upwind, and within reach of the plume from the end at which that is widest."""
    edge = line.crossing(jnp.where(start > MIN_DISTANCE, start, PLUME_START))
    farthest = jnp.where(line.cos >= 0, line.piece.end, line.piece.start)
    sigma_y = rounded(guide(line.height(farthest), held_distance(line.x(farthest))).sigma_y, 8)
    reach = _REACH * jnp.sqrt(sigma_y**2 + line.sigma_y0**2)
    return nodes_within(line, reach, (edge, farthest), _PLUME_NODES)


def _meander_nodes(line: InWind, kink: Array) -> Nodes:
    """Meander's weight is flat where |x| is below the `kink` [m]. On each flank the nodes crowd towards that peak."""
    crossings = line.crossing(-kink), line.crossing(kink)
    inner = stacked([jnp.minimum(*crossings), jnp.maximum(*crossings)])
    span = jnp.stack([line.piece.start - inner[0], line.piece.end - inner[1]])
    # With this bend, the square root of |x| is even in the rule's own variable.
    root = jnp.sqrt(1 + jnp.abs(line.cos * span) / jnp.maximum(jnp.abs(line.x(inner)), kink))
    bend = (root - 1) / (root + 1)
    even, weight = gauss_legendre(_FLANK_NODES, 0.0, jnp.ones_like(span))
    position = inner + span * even * (1 - bend + bend * even)
    flanks = nodes_at(line, position, weight * jnp.abs(span) * (1 - bend + 2 * bend * even))
    peak = nodes_at(line, *gauss_legendre(_PEAK_NODES, inner[0], inner[1]))
    return joined_nodes(flanks, peak)
