"""The integral of the point source along one straight piece of road, with a fixed number of nodes.

Plume and meander are sharp in different places, so each has Gauss-Legendre rules of its own, in variables
that stretch those places. The nodes move smoothly with the geometry. They follow the plume's width only in small
jumps, so that a derivative by weather or constants need not pass through them, and is still exact.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.physics.coupling import PlumeState
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import (
    MIN_DISTANCE,
    PLUME_START,
    has_meander,
    has_plume,
    held_distance,
    held_radius,
    meander_term,
    plume_term,
    wind_frame,
)
from jaxplume.runtime.loops import row_of, summed
from jaxplume.runtime.pytree import AnyArray, Floats, Numbers, Pytree

_FIRST_METRE_NODES = 16
_PLUME_NODES = 40
"""The plume has so many nodes in its first metre, and so many beyond it."""

_PANEL_NODES = 12
"""Meander has so many nodes in each panel."""

StateOf: TypeAlias = Callable[[Array, Array], PlumeState]
"""From release heights and distances [m] to the state."""

WidthOf: TypeAlias = Callable[[Array, Array], Array]
"""From release heights and distances [m] to sigma_y, without the road's width [m]."""


class Piece(Pytree):
    """A link, or a part of one, as a receptor sees it. All lengths are horizontal and in metres.

    Positions s along the piece count from its point nearest to the receptor, which keeps short, far links
    exact in float32.

    Attributes:
        start, end: The positions of its ends.
        along: From the foot of the receptor's perpendicular to s = 0.
        across: From the receptor to the link's axis, positive to the left of the link's direction.
        east, north: The link's direction, a unit vector.
        height: The height of the release at s = 0.
        slope: The rise of that height with s.
        sigma_z0: Initial vertical spread.
        width: The width of the road.
        z: The receptor's height.
    """

    start: AnyArray
    end: AnyArray
    along: AnyArray
    across: AnyArray
    east: AnyArray
    north: AnyArray
    height: AnyArray
    slope: AnyArray
    sigma_z0: AnyArray
    width: AnyArray
    z: AnyArray


class InWind(NamedTuple):
    """A piece in the wind's frame: its element at s is x0 + s cos upwind, and y0 + s sin to the side."""

    piece: Piece
    cos: Array
    sin: Array
    x0: Array
    y0: Array

    @classmethod
    def of(cls, piece: Piece, bearing: Array) -> "InWind":
        """The `piece` in a wind from `bearing` [radians]."""
        return cls.at_angle(piece, *wind_frame(bearing, piece.east, piece.north))

    @classmethod
    def at_angle(cls, piece: Piece, cos: Array, sin: Array) -> "InWind":
        """The `piece` in a wind that comes from ahead of it by `cos`, and from its right by `sin`."""
        return cls(piece, cos, sin, piece.along * cos - piece.across * sin, piece.along * sin + piece.across * cos)

    def x(self, s: Array) -> Array:
        return self.x0 + self.cos * s

    def y(self, s: Array) -> Array:
        return self.y0 + self.sin * s

    def height(self, s: Array) -> Array:
        return jnp.asarray(self.piece.height + self.piece.slope * s)

    def crossing(self, x: Floats) -> Array:
        """The position at which the piece is `x` upwind, or the end that comes closest."""
        return clipped_ratio(x - self.x0, self.cos, self.piece.start, self.piece.end)

    @property
    def sigma_y0(self) -> Array:
        """Half the road's width, times the cosine of its angle to the wind. Only the square is used."""
        return jnp.asarray(self.piece.width / 2 * self.cos)


class Nodes(NamedTuple):
    """A rule for one term, along the first axis: where its elements are, and the length that each stands for."""

    x: Array
    y: Array
    height: Array
    weight: Array


def line_integral(
    model: PlumeModel, state_of: StateOf, guide: StateOf, line: InWind, kink: Array, start: Floats
) -> Array:
    """C/q [s/m2] from a piece, per unit emission on a horizontal metre.

    `guide` is the state with no derivative, and `kink` the distance [m] beyond which the effective wind starts to rise.
    A lid hides the plume between 1 m and the `start` [m].
    """
    plume = meander = None
    if has_plume(model):

        def width_of(height: Array, distance: Array) -> Array:
            return rounded(guide(height, distance).sigma_y, 8)

        plume = joined_nodes(plume_in_first_metre(line, width_of), plume_beyond(line, width_of, start))
    if has_meander(model):
        meander = meander_nodes(line, rounded(kink, 128))
    return node_sum(state_of, line, plume, meander, model.weighs_by_radius)


def node_sum(
    state_of: StateOf, line: InWind, plume: Nodes | None, meander: Nodes | None, by_radius: bool = False
) -> Array:
    """C/q [s/m2] from the nodes of either term. One call gives all states, which is far less to compile."""
    places = {}
    if plume is not None:
        places["plume"] = plume.height, held_distance(plume.x)
        if by_radius:
            places["plume's radius"] = plume.height, held_radius(plume.x, plume.y)
    if meander is not None:
        radius = held_radius(meander.x, meander.y)
        if not by_radius:
            places["meander"] = meander.height, held_distance(meander.x)
        places["meander's radius"] = meander.height, radius
    total = jnp.zeros_like(line.x0)
    if not places:
        return total
    states = _states_at(state_of, places)
    if plume is not None:
        weighed = states["plume's radius" if by_radius else "plume"]
        ahead = states["plume"].replace(meander_weight=weighed.meander_weight)
        total += summed(plume.weight * plume_term(ahead, plume.y, line.piece.z, line.sigma_y0))
    if meander is not None:
        around = states["meander's radius"]
        weighed = around if by_radius else states["meander"]
        total += summed(meander.weight * meander_term(weighed, around, radius, line.piece.z))
    return total


def _states_at(state_of: StateOf, places: dict[str, tuple[Array, Array]]) -> dict[str, PlumeState]:
    """The state at each named set of release heights and distances [m], from one call."""
    heights, distances = zip(*places.values(), strict=True)
    state = state_of(jnp.concatenate(heights), jnp.concatenate(distances))
    edges = np.cumsum([0, *map(len, distances)])
    return {name: row_of(state, slice(*ends)) for name, ends in zip(places, pairwise(edges), strict=True)}


def rounded(values: Array, steps: int) -> Array:
    """The `values`, rounded to so many `steps` in a factor of e."""
    return jnp.exp(jnp.round(steps * jnp.log(jax.lax.stop_gradient(values))) / steps)


def lid_distance(line: InWind, of_height: Callable[[AnyArray], Floats]) -> Floats:
    """The distance [m] within which a lid hides the plume. `of_height` gives it for a height of release.

    On a slope, the height is taken where the link is about that far upwind.
    """
    return of_height(line.height(line.crossing(of_height(line.piece.height))))


def plume_in_first_metre(line: InWind, width_of: WidthOf) -> Nodes:
    """Elements less than 1 m upwind share one state, so this is a plain Gaussian, taken to 5.5 sigma."""
    ends = line.crossing(PLUME_START), line.crossing(MIN_DISTANCE)
    nearest = jnp.clip(0.0, jnp.minimum(*ends), jnp.maximum(*ends))
    held = jnp.full((1,), MIN_DISTANCE)
    reach = 5.5 * jnp.sqrt(width_of(line.height(nearest), held) ** 2 + line.sigma_y0**2)
    return nodes_within(line, reach, ends, _FIRST_METRE_NODES)


def nodes_within(line: InWind, reach: Array, ends: tuple[Array, Array], count: int) -> Nodes:
    """Nodes on the part between two `ends`, in either order, that is at most `reach` [m] to the side."""
    low = jnp.minimum(*ends)
    high = jnp.maximum(*ends)
    first, second = (clipped_ratio(side * reach - line.y0, line.sin, low, high) for side in (-1, 1))
    s, weight = gauss_legendre(count, jnp.minimum(first, second), jnp.maximum(first, second))
    return Nodes(line.x(s), line.y(s), line.height(s), weight)


def plume_beyond(line: InWind, width_of: WidthOf, start: Floats) -> Nodes:
    """Nodes for the elements that are farther upwind than the `start`, which is 1 m or more."""
    edge = line.crossing(start)
    low = jnp.where(line.cos >= 0, edge, line.piece.start)
    high = jnp.where(line.cos >= 0, line.piece.end, edge)
    centre, _, sigma_y = plume_centre(line, width_of, low, high)
    return stretched_rule(line, _PLUME_NODES, (low, high), centre, sigma_y, shift=0.0)


def stretched_rule(line: InWind, count: int, ends: Sequence[Array], centre: Array, width: Array, shift: float) -> Nodes:
    """Nodes that crowd within `width` [m] of the plume's `centre`. Between the `ends`, x + `shift` is 1 m or more.

    The variable u is proportional to ln(x + shift), which suits a wind along the road, and tends to s as the wind
    turns across it. The nodes are even in asinh(u / scale).
    """
    distance = jnp.maximum(line.x(centre) + shift, MIN_DISTANCE)
    rate = line.cos / distance
    scale = 1 / jnp.sqrt((line.sin / width) ** 2 + rate**2)
    offsets = stacked(ends) - centre
    change = jnp.maximum(rate * offsets, MIN_DISTANCE / distance - 1)
    v, weight = gauss_legendre(count, *jnp.arcsinh(offsets * _log1p_ratio(change) / scale))
    rising = jnp.exp(v)
    falling = jnp.exp(-v)
    u = scale * (rising - falling) / 2
    growth = jnp.exp(rate * u)
    offset = u * _expm1_ratio(rate * u, growth)
    weight *= scale * (rising + falling) / 2 * growth
    return Nodes(distance * growth - shift, line.y(centre) + line.sin * offset, line.height(centre + offset), weight)


def plume_centre(line: InWind, width_of: WidthOf, low: Array, high: Array) -> tuple[Array, ...]:
    """Where the plume's integrand is sharpest, with the distance upwind and sigma_y there.

    In a wind across the road that is straight upwind. In a wind along it, that is where the plume has
    widened enough to reach the receptor. The point at |y| = sigma_y |cos| is both.
    """
    across = line.piece.across
    towards = jnp.where(across >= 0, -line.sin, line.sin)

    def improve(_: int, guess: tuple[Array, ...]) -> tuple[Array, ...]:
        opening = guess[2] / (guess[2] + guess[1])
        approach = jnp.maximum(opening * line.cos**2 + towards, 0.3 * opening)
        from_foot = jnp.abs(across) * line.cos * (1 - opening * towards) / approach
        centre = jnp.clip(from_foot - line.piece.along, low, high)
        distance = jnp.maximum(line.x(centre), MIN_DISTANCE)
        sigma_y = jnp.sqrt(width_of(line.height(centre), distance) ** 2 + line.sigma_y0**2)
        return centre, distance, sigma_y

    one = jnp.ones_like(low)
    return jax.lax.fori_loop(0, 2, improve, (one, 4 * one, one))


def meander_nodes(line: InWind, kink: Array, crossings: Sequence[Array] = ()) -> Nodes:
    """Seven panels, which meet where R passes 1 m, and where R and |x| pass the `kink` [m].

    The nodes are even in the logarithm of the distance from the receptor. Two `crossings` replace those of |x|.
    """
    piece = line.piece
    # A kink that the link never passes gives way to a radius that shares out the work.
    closest = jnp.maximum(jnp.abs(piece.across), MIN_DISTANCE)
    radius = jnp.where(kink > 1.1 * closest, kink, 6 * closest)
    squares = stacked([MIN_DISTANCE, radius]) ** 2 - piece.across**2
    near, far = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1.0)), 0.0)
    edges = [
        piece.start,
        *(jnp.clip(s - piece.along, piece.start, piece.end) for s in (-far, -near, near, far)),
        piece.end,
    ]
    for crossing in crossings or (line.crossing(-kink), line.crossing(kink)):  # Insert one more edge, in order.
        edges = [piece.start, *(jnp.clip(crossing, *ends) for ends in pairwise(edges)), piece.end]
    low = stacked(edges[:-1])
    high = stacked(edges[1:])
    ahead = low + high + 2 * piece.along > 0
    inner = jnp.where(ahead, low, high)
    outer = jnp.where(ahead, high, low)
    direction = jnp.where(ahead, 1.0, -1.0)
    scale = jnp.abs(inner + piece.along) + jnp.sqrt(piece.across**2 + 0.01)
    v, weight = gauss_legendre(_PANEL_NODES, 0.0, jnp.log1p(direction * (outer - inner) / scale))
    growth = jnp.exp(v)
    return nodes_at(line, inner + direction * scale * (growth - 1), weight * scale * growth)


def nodes_at(line: InWind, s: Array, weight: Array) -> Nodes:
    """Nodes at the positions `s`, whose first axes are (node, panel)."""
    s, weight = (each.reshape(-1, *line.x0.shape) for each in (s, weight))
    return Nodes(line.x(s), line.y(s), line.height(s), weight)


def joined_nodes(*rules: Nodes) -> Nodes:
    """The nodes of all `rules`."""
    return Nodes(*map(jnp.concatenate, zip(*rules, strict=True)))


def stacked(parts: Sequence[Numbers]) -> Array:
    """The `parts`, broadcast to one shape, along a new first axis."""
    return jnp.stack(jnp.broadcast_arrays(*parts))


@cache
def _unit_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def gauss_legendre(count: int, low: Floats, high: Array) -> tuple[Array, Array]:
    """Nodes and weights from `low` to `high`, along a new first axis."""
    span = high - low
    nodes, weights = (jnp.asarray(part, span.dtype).reshape(-1, *[1] * span.ndim) for part in _unit_rule(count))
    return low + span * nodes, span * weights


def clipped_ratio(numerator: Array, denominator: Array, low: AnyArray, high: AnyArray) -> Array:
    """clip(numerator / denominator, low, high), with finite gradients as the denominator passes 0."""
    sign = jnp.where(denominator >= 0, 1.0, -1.0)
    below = sign * (numerator - low * denominator) <= 0
    above = sign * (numerator - high * denominator) >= 0
    # XLA may round a comparison in two ways at once, so the guard keeps well away from the other two.
    beyond = jnp.abs(numerator) >= (1 + 2 * (jnp.abs(low) + jnp.abs(high))) * jnp.abs(denominator)
    ratio = numerator / jnp.where(beyond, 1.0, denominator)
    return jnp.where(below, low, jnp.where(above, high, ratio))


def _log1p_ratio(x: Array) -> Array:
    """ln(1 + x) / x."""
    small = jnp.abs(x) < 1e-2
    safe = jnp.where(small, 1.0, x)
    series = 1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5 - x * (1 / 6 - x / 7)))))
    return jnp.where(small, series, jnp.log1p(safe) / safe)


def _expm1_ratio(x: Array, exp_x: Array) -> Array:
    """(exp(x) - 1) / x."""
    small = jnp.abs(x) < 1e-1
    series = jnp.ones_like(x)
    for order in range(9, 1, -1):
        series = 1 + series * x * (1 / order)
    return jnp.where(small, series, (exp_x - 1) / jnp.where(small, 1.0, x))
