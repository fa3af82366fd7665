"""The integral along a link that has barriers, a cutting or terrain, or along a piece of one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.obstacles.plumes import LinkPlumes, ReceptorGround
from jaxplume.integrate.obstacles.rules import ENDLESS, Rule, between, moved
from jaxplume.integrate.quadrature import (
    InWind,
    Nodes,
    Piece,
    joined_nodes,
)
from jaxplume.physics.aermod.column import Column
from jaxplume.physics.aermod.obstacles import (
    MEANDER_BEFORE,
    MEANDER_IN_WAKE,
    MEANDER_UPWIND,
    PLUME,
    WAKE,
    Shelter,
)
from jaxplume.physics.aermod.section import EDGE
from jaxplume.physics.aermod.stable import vertical_spread
from jaxplume.physics.aermod.streamline import dividing_height, share_above
from jaxplume.physics.coupling import PlumeState, gaussian
from jaxplume.physics.plume import MIN_DISTANCE, PLUME_START, held_distance
from jaxplume.runtime.loops import row_of, summed


def link_integral(plumes: LinkPlumes, piece: Piece, terrain: ReceptorGround | None, kind: type[Rule]) -> Array:
    """C/q [s/m2] by a rule of this `kind`, with the axes (piece, hour)."""
    piece, terrain = jax.tree.map(lambda leaf: leaf[:, None], (piece, terrain))
    rule = kind(plumes, moved(InWind.at_angle(piece, plumes.cos, plumes.sin), right=plumes.shift))
    if plumes.shelter is None:
        return _without_barriers(rule, terrain)
    return _with_barriers(rule, plumes.shelter)


def _without_barriers(rule: Rule, terrain: ReceptorGround | None) -> Array:
    """Over terrain, the receptor has two heights, and the lid passes each of them at a distance of its own."""
    line = rule.line
    z = line.piece.z
    if terrain is None:
        plume = rule.from_source(line, rule.visible_from(z))
    else:
        lower_visible = rule.visible_from(z + jnp.minimum(terrain.ground, 0.0))
        both_visible = rule.visible_from(z + jnp.maximum(terrain.ground, 0.0))
        first = rule.from_source(between(line, -ENDLESS, both_visible), lower_visible)
        plume = joined_nodes(first, rule.beyond(line, both_visible))
    # Over terrain, meander jumps at x = 0, and follows the plume's depth at |x|, which changes fastest there.
    meander = rule.meander(line.crossing(0.0), line.crossing(-3.0))
    return _sum_over_ground(rule, plume, meander, terrain)


def _sum_over_ground(rule: Rule, plume: Nodes, meander: Nodes, terrain: ReceptorGround | None) -> Array:
    r"""$C = (1 + \varphi) K(z + \Delta) / 2 + (1 - \varphi) K(z) / 2$ [s/m2], where K is the value on flat ground.

    The receptor's ground is $\Delta$ above the link's base. For a receptor below the base, plume and lid are raised.
    """
    plumes = rule.plumes
    z = rule.line.piece.z
    nodes = joined_nodes(plume, meander)
    of_plume = slice(len(plume.x))
    of_meander = slice(len(plume.x), None)
    radius = rule.radius(nodes.x, nodes.y)
    coherent = plumes.state(PLUME, plume.height, held_distance(plume.x))
    at_radius = plumes.state(PLUME, nodes.height, radius)
    radius, at_radius = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, nodes.x.shape), (radius, at_radius))
    random = row_of(at_radius, of_meander)
    coherent_integral = coherent.plume_integral(z)
    random_integral = random.crosswind_integral(z)
    if terrain is not None:
        following = _share_above_streamline(plumes, nodes, at_radius, terrain) / 2
        lift = jnp.maximum(-z - terrain.ground, 0.0)
        assert coherent.lid is not None
        raised = coherent.replace(height=coherent.height + lift, lid=coherent.lid + lift)
        coherent_level = raised.plume_integral(z + terrain.ground)
        random_level = random.crosswind_integral(z + terrain.ground)
        coherent_integral = following[of_plume] * coherent_integral + (1 - following[of_plume]) * coherent_level
        random_integral = following[of_meander] * random_integral + (1 - following[of_meander]) * random_level
    coherent_share = 1 - at_radius.meander_weight[of_plume]
    meander_terms = meander.weight * random.meander_weight * random_integral / (2 * np.pi * radius[of_meander])
    return _plume_sum(plume, rule.line, coherent, coherent_share * coherent_integral) + summed(meander_terms)


def _share_above_streamline(plumes: LinkPlumes, nodes: Nodes, at_radius: PlumeState, terrain: ReceptorGround) -> Array:
    """The share of each node's plume above the dividing streamline. Its depth is that at |x|, in the wind at R."""
    assert plumes.profiles is not None
    air = plumes.open_air
    link = plumes.link
    rural, with_road_wind = (Column.of(table, plumes.hours, link.elevation) for table in plumes.profiles)
    height = nodes.height if plumes.tables is None else link.height
    summit = jnp.minimum(terrain.hill, terrain.ground + height)
    dividing = jnp.where(air.stable & (summit > 0), dividing_height(with_road_wind, summit), 0.0)
    distance = jnp.maximum(jnp.abs(nodes.x), 1e-6)
    growth = plumes.model.vertical_spread(distance, at_radius.wind, air)
    sigma_z = jnp.sqrt(growth**2 + link.sigma_z0**2 + link.cutting.spread**2)
    hours = plumes.hours.replace(
        friction_velocity=air.friction_velocity, obukhov_length=air.obukhov_length, mechanical_height=air.lid
    )
    stack_spread = vertical_spread(hours, rural.at(height + 0 * air.lid).floored(), distance, height, height)
    raised_lid = jnp.maximum(air.lid, height + EDGE * jnp.sqrt(sigma_z**2 + stack_spread**2))
    return share_above(dividing, height, sigma_z, jnp.where(nodes.x > 0, raised_lid, air.lid))


def _with_barriers(rule: Rule, shelter: Shelter) -> Array:
    """The sum of the plume before the downwind barrier, the plume in its wake, and meander [s/m2].

    An eddy moves the link onto an upwind barrier. Then x and y count from the moved link, but R from the real one.
    """
    plumes = rule.plumes
    line = rule.line
    z = line.piece.z
    seen = moved(line, right=shelter.shift)
    x_to_real = line.x0 - seen.x0
    y_to_real = line.y0 - seen.y0

    edge = jnp.maximum(shelter.distance, MIN_DISTANCE)
    before = rule.from_source(between(seen, -ENDLESS, edge), rule.visible_from(z))
    distance = held_distance(before.x)
    state = plumes.state(PLUME, before.height, distance)
    state = plumes.model.completed(state.replace(height=shelter.lifted(state.height)), plumes.open_air)
    radius = rule.radius(before.x + x_to_real, before.y + y_to_real)
    share = 1 - plumes.state(MEANDER_BEFORE, before.height, radius).meander_weight
    total = _plume_sum(before, line, state, share * state.plume_integral(z) / shelter.escaping(distance))
    # A barrier within the first metre puts that metre into its wake.
    is_close = shelter.distance < MIN_DISTANCE
    total = jnp.where(is_close, 0.0, total)

    wake_start = jnp.where(shelter.downwind > 0, shelter.distance, 0.0)
    behind = between(seen, jnp.where(is_close, PLUME_START, edge), 2 * ENDLESS)
    least = jnp.maximum(MIN_DISTANCE - wake_start, PLUME_START)
    wake = rule.in_wake(moved(behind, upwind=-wake_start), least)
    distance = jnp.maximum(wake.x, least)
    state = plumes.state(WAKE, wake.height, distance)
    radius = rule.radius(wake.x + wake_start + x_to_real, wake.y + y_to_real)
    share = 1 - plumes.state(MEANDER_IN_WAKE, wake.height, radius).meander_weight
    total += _plume_sum(wake, line, state, share * shelter.in_wake(state, plumes.top_wind, distance, z))

    meander = rule.meander(seen.crossing(PLUME_START), seen.crossing(shelter.distance))
    radius = rule.radius(meander.x, meander.y)

    def random(plume: int) -> Array:
        state = plumes.state(plume, meander.height, radius)
        return state.meander_weight * state.crosswind_integral(z) / (2 * np.pi * radius)

    x = meander.x - x_to_real
    downwind = jnp.where(
        jnp.maximum(x, MIN_DISTANCE) <= shelter.distance, random(MEANDER_BEFORE), random(MEANDER_IN_WAKE)
    )
    return total + summed(meander.weight * jnp.where(x < PLUME_START, random(MEANDER_UPWIND), downwind))


def _plume_sum(nodes: Nodes, line: InWind, state: PlumeState, crosswind_integral: Array) -> Array:
    """The sum over the `nodes` of their `crosswind_integral` [s/m2] times the lateral Gaussian."""
    lateral = gaussian(nodes.y, jnp.sqrt(state.sigma_y**2 + line.sigma_y0**2))
    return summed(nodes.weight * crosswind_integral * lateral)
