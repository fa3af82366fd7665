"""Two approximations to the integral along a link, in which error functions do most of the work.

Both replace only the plume term. Meander, which is smooth, takes a few quadrature nodes.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc

from jaxplume.integrate.quadrature import (
    InWind,
    Nodes,
    StateOf,
    clipped_ratio,
    gauss_legendre,
    node_sum,
    nodes_at,
    plume_centre,
    stacked,
    stretched_rule,
)
from jaxplume.physics.coupling import gaussian
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import (
    MIN_DISTANCE,
    PLUME_START,
    has_meander,
    has_plume,
    plume_term,
)

_LEAST_COSINE = math.cos(math.radians(89))
"""Horst and Venkatram's formula holds the wind's angle to the link's normal at 89 degrees, since it fails at 90."""

_FAR_TAIL = 30.0
"""An end that lies downwind of the receptor counts as so many sigma_y from the plume's axis."""

_BRIANT_NODES = 8
"""So many nodes find the error of Briant's closed form."""

_MEANDER_NODES = 6
"""Meander takes so many nodes on either side of the receptor."""

_REACH = 3.5
"""The plume is followed to this many sigma_y from its axis."""

PlumeFormula: TypeAlias = Callable[[InWind, StateOf], Array]


def closed_form(formula: PlumeFormula, model: PlumeModel, state_of: StateOf, line: InWind) -> Array:
    """C/q [s/m2], with the plume term from `formula`."""
    total = formula(line, state_of) if has_plume(model) else jnp.zeros_like(line.x0)
    if has_meander(model):
        total += node_sum(state_of, line, None, _meander_nodes(line))
    return total


def horst_venkatram(line: InWind, state_of: StateOf) -> Array:
    r"""The formula of Venkatram and Horst (2006), as Briant et al. (2011) give it.

    $$\frac Cq = (1 - f) \frac{V(d)}{2 \cos\theta} (E_1 - E_2), \qquad
    E_i = \mathrm{erf}\frac{y_i}{\sqrt2 \sigma_y(x_i)}$$

    The state is frozen at the distance d of the element straight upwind, and each end has its own $\sigma_y$.
    $\theta$ is the wind's angle to the link's normal, held at 89 degrees. There is nothing on the upwind side.
    """
    piece = line.piece
    side = jnp.where(line.sin >= 0, 1.0, -1.0)
    cosine = jnp.maximum(jnp.abs(line.sin), _LEAST_COSINE)
    upwind = -side * piece.across / cosine
    height = line.height(clipped_ratio(-line.y0, line.sin, piece.start, piece.end))
    state = state_of(height, jnp.maximum(upwind, MIN_DISTANCE))
    ends = stacked([piece.start + 0 * side, piece.end])
    at_ends = state_of(line.height(ends), jnp.maximum(line.x(ends), MIN_DISTANCE))
    aside = side * line.y(ends)
    sigma_y = jnp.sqrt(at_ends.sigma_y**2 + line.sigma_y0**2)
    scaled = jnp.where(line.x(ends) > 0, aside / sigma_y, jnp.where(aside > 0, _FAR_TAIL, -_FAR_TAIL))
    value = (1 - state.meander_weight) * state.crosswind_integral(piece.z) * _normal_share(*scaled) / cosine
    return jnp.where(upwind > 0, jnp.maximum(value, 0.0), 0.0)


def briant(line: InWind, state_of: StateOf) -> Array:
    r"""After Briant et al. (2011), with none of their coefficients: a closed form, its error, and a blend.

    The closed form is the error-function integral of the plume with its state frozen where it is strongest.
    Its error is the integral of the true plume less the frozen one, from eight nodes. As the wind turns along
    the road, freezing stops helping, and a weight w fades from 1 to 0 to leave the nodes alone:

    $$C = w\,C_{frozen} + \sum_k l_k (P_k - w\,P_{frozen,k})$$
    """
    edge = line.crossing(PLUME_START)
    low = jnp.where(line.cos >= 0, edge, line.piece.start)
    high = jnp.where(line.cos >= 0, line.piece.end, edge)
    centre, distance, sigma_y = plume_centre(line, lambda *place: state_of(*place).sigma_y, low, high)
    # Keep to where |y| is within reach of a plume that widens in proportion to x + 1 m.
    widening = _REACH * sigma_y * line.cos / (distance + MIN_DISTANCE)
    aside = line.y(centre)
    for side in (-1, 1):
        slope = side * line.sin - widening
        room = _REACH * sigma_y + jnp.abs(aside) - side * aside
        limit = centre + clipped_ratio(room, slope, low - centre, high - centre)
        low = jnp.where(slope < 0, limit, low)
        high = jnp.where(slope < 0, high, limit)
    nodes = stretched_rule(line, _BRIANT_NODES, (low, high), centre, 2 * sigma_y, shift=MIN_DISTANCE)
    state = state_of(nodes.height, jnp.maximum(nodes.x, MIN_DISTANCE))
    true_sum = jnp.sum(nodes.weight * plume_term(state, nodes.y, line.piece.z, line.sigma_y0), axis=0)
    frozen_sum = jnp.sum(nodes.weight * gaussian(nodes.y, sigma_y), axis=0)
    share = jnp.abs(_normal_share(line.y(low) / sigma_y, line.y(high) / sigma_y))
    fade = jnp.exp(-((widening / (jnp.abs(line.sin) + 1e-3)) ** 2)) * line.sin**2 / (line.sin**2 + 1e-6)
    ratio = (share + 1e-6) / (jnp.abs(line.sin) * frozen_sum + 1e-6)
    return true_sum * (1 + fade * (ratio - 1))


def _normal_share(low: Array, high: Array) -> Array:
    """The normal distribution's mass from `low` to `high`, from the nearer tail so that it keeps its digits."""
    side = jnp.where(low + high >= 0, 1.0, -1.0)
    return side * (erfc(side * low / math.sqrt(2)) - erfc(side * high / math.sqrt(2))) / 2


def _meander_nodes(line: InWind) -> Nodes:
    """A panel on either side of the nearest point, with nodes that are even in the logarithm of distance."""
    piece = line.piece
    scale = jnp.sqrt(piece.along**2 + piece.across**2 + MIN_DISTANCE**2)
    ends = stacked([piece.start + 0 * line.x0, piece.end])
    stretched, weight = gauss_legendre(_MEANDER_NODES, 0.0, jnp.log1p(jnp.abs(ends) / scale))
    position = jnp.sign(ends) * scale * jnp.expm1(stretched)
    return nodes_at(line, position, weight * (scale + jnp.abs(position)))


FORMULAS: dict[str, PlumeFormula] = {"horst-venkatram": horst_venkatram, "briant": briant}
