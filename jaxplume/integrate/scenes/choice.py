"""The quickest way for each kind of source."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxplume.integrate.areas.networks import network_of
from jaxplume.integrate.closed_form import FORMULAS
from jaxplume.integrate.geometry import Network, has_traced_geometry
from jaxplume.integrate.maps.atlas import atlas_for
from jaxplume.integrate.obstacles.part import features_of, takes_short_rule
from jaxplume.integrate.part import Cost, total_cost
from jaxplume.integrate.scenes.passive_ways import (
    PassiveByDirection,
    WithoutRise,
    family_of,
    further_cost,
    is_aloft,
    site_of,
    site_traits,
)
from jaxplume.integrate.scenes.ways import (
    ByDirection,
    Convolution,
    InCity,
    OneByOne,
    PastObstacles,
    Quadrature,
    Way,
)
from jaxplume.integrate.scope import Scope
from jaxplume.integrate.short_links import short_share
from jaxplume.integrate.table.draft import Draft
from jaxplume.integrate.table.projection import WHOLE
from jaxplume.physics.aermod.model import Aermod
from jaxplume.physics.aermod.profiles import bearing_at
from jaxplume.physics.model import air_of
from jaxplume.physics.site import Receptors, Roads, Sources, points_in, row_kinds
from jaxplume.physics.weather import Weather
from jaxplume.runtime.devices import work_rate
from jaxplume.runtime.pytree import as_floats
from jaxplume.runtime.tracing import computing_now

_TABLE_START = 5.0
"""A table takes about so many seconds longer to draft and to compile than quadrature does, on any device."""

_SLOW_HOUR = 1.0
"""If an hour that a table leaves out would take `exact` more seconds than this, its far links get few nodes."""

_LENGTHENING = 1e-3
"""A link whose length in space grows by more than this share, when a member scales its heights, has no table."""

_PASSIVE_START = 3.0
"""A table of volumes or areas takes so many times as long to start as one of roads."""

_MOST_LEVELS = 32
"""Such a table computes each height of the receptors, and takes so many at most."""

_MOST_VEERING = 0.02
"""It leaves out the hours in which the wind turns between the sources' heights, and is given up above this share."""


def ways_for(
    sources: Sources, among: np.ndarray, receptors: Receptors, model: Any, method: str, scope: Scope | None
) -> Iterator[Way]:
    """The ways that share out the sources `among` some. Without a `scope`, none is a table or a convolution."""
    if isinstance(model, Aermod):
        yield from _point_ways(sources, among, receptors, method, scope)
        if isinstance(sources, Roads):
            yield from _link_ways(sources, among, receptors, method, scope)
    elif isinstance(sources, Roads):
        yield from _road_ways(sources, receptors, np.flatnonzero(among), method, scope)
    else:
        yield OneByOne(np.flatnonzero(among), method)


def _road_ways(roads: Roads, receptors: Receptors, rows: np.ndarray, method: str, scope: Scope | None) -> list[Way]:
    """The quickest of quadrature, convolution and the table, for the links in some `rows`."""
    quadrature = Quadrature(rows, method if method in FORMULAS else "exact")
    if scope is None:
        return [quadrature]
    exact_hour = quadrature.cost(roads).of_hours(1, len(receptors))
    if _is_quicker(scope.hours * exact_hour, Cost(), scope, receptors):
        return [quadrature]
    network = Network(roads, receptors, rows)
    if share := short_share(network):
        quadrature = Quadrature(rows, "fast", share)
    work = quadrature.cost(roads).of_hours(scope.hours, len(receptors))
    growth = abs(scope.largest_factor("height") ** 2 - 1)
    steep = network.slope**2 * growth > 2 * _LENGTHENING
    tabulated = network if steep.all() else Network(roads, receptors, rows[~steep])
    with computing_now():
        if atlas := atlas_for(roads, receptors, scope, work):
            return [Convolution(rows, atlas)]
        if steep.all() or _is_quicker(work, Cost(), scope, receptors):
            return [quadrature]
        draft = Draft(tabulated, scope, exact_hour)
        if _is_quicker(work, draft.expected_cost(), scope, receptors):
            return [quadrature]
        is_slow = exact_hour > _SLOW_HOUR * work_rate()
        table = ByDirection(rows[~steep], draft.design(), share if is_slow else 0.0)
    return [table, Quadrature(rows[steep])] if steep.any() else [table]


def _is_quicker(work: float, table: Cost, scope: Scope, receptors: Receptors) -> bool:
    """Whether so much `work` is done sooner than a `table` is."""
    setup = _TABLE_START * work_rate() + table.setup * len(receptors)
    return work < setup + table.of_hours(scope.hours, len(receptors))


def _point_ways(
    sources: Sources, among: np.ndarray, receptors: Receptors, method: str, scope: Scope | None
) -> Iterator[Way]:
    """AERMOD's stacks, volumes and areas."""
    kinds = row_kinds(sources)
    if len(rows := np.flatnonzero(kinds.point & among)):
        yield OneByOne(rows, method)
    for is_kind in (kinds.volume, kinds.area):
        if len(rows := np.flatnonzero(is_kind & among)):
            yield from _passive_ways(sources, receptors, rows, scope)


def _passive_ways(sources: Sources, receptors: Receptors, rows: np.ndarray, scope: Scope | None) -> Iterator[Way]:
    """A table for the volumes, or the areas, of each site where that is quickest, and one way for all others."""
    whole = WithoutRise.of(sources, receptors, rows, scope.hours if scope else 0)
    if (
        not scope
        or not _has_real_weather(scope)
        or has_traced_geometry(sources, receptors)
        or _is_brief(whole, scope, receptors)
    ):
        yield whole
        return
    points = points_in(sources, rows)
    traits, on_terrain = site_traits(points, receptors)
    obstacles = {"no table holds terrain": on_terrain, "their groups lie high above the ground": is_aloft(points)}
    is_left = np.logical_or(*obstacles.values())
    left = [rows[is_left]]
    reasons = [reason for reason, holds in obstacles.items() if holds.any()]
    for alike in _alike(traits, ~is_left):
        one_by_one = WithoutRise.of(sources, receptors, rows[alike], scope.hours)
        with computing_now():
            found = _passive_table(sources.replace(emission=0.0), receptors, one_by_one, scope)
        if isinstance(found, Way):
            yield found
        else:
            left.append(rows[alike])
            reasons += [found] if found and found not in reasons else []
    if len(others := np.sort(np.concatenate(left))):
        yield replace(WithoutRise.of(sources, receptors, others, scope.hours), reason=" and ".join(reasons))


def _passive_table(sources: Sources, receptors: Receptors, one_by_one: WithoutRise, scope: Scope) -> Way | str:
    """The table for sources of one site, or else what breaks it. That is empty if they are just too few."""
    if _is_brief(one_by_one, scope, receptors):
        return ""
    if len(np.unique(receptors.z)) > _MOST_LEVELS:
        return f"the receptors have over {_MOST_LEVELS} heights"
    rows = one_by_one.rows
    network = network_of(sources, receptors, rows, one_by_one.elements)
    site = site_of(points_in(sources, rows))
    lowest, highest = _directions(scope, network.roads.height)
    if np.mean(lowest != highest) > _MOST_VEERING:
        return "the wind turns between their heights"
    is_turning = scope.any_direction or bool(np.any(np.abs(lowest - np.round(lowest)) > WHOLE))
    scope = replace(scope.with_models(partial(family_of, site=site)), any_direction=is_turning)
    if scope.slopes:  # The constants hardly change these plumes, so their variants do not span a derivative.
        scope = scope.with_nearby_weather()
    cost = one_by_one.expected_cost
    draft = Draft(network, scope, cost.of_hours(1, len(receptors)))
    further = further_cost(network)
    work = cost.of_hours(scope.hours, len(receptors))
    if _is_quicker(work, total_cost([draft.expected_cost(), further]), scope, receptors):
        groups = network.group_count
        return f"groups, courses in time and hourly heights would make {groups:,} tables" if groups > 1 else ""
    return PassiveByDirection(rows, draft.design(), one_by_one=one_by_one, site=site, further_cost=further)


def _has_real_weather(scope: Scope) -> bool:
    """Made-up weather lacks AERMET's fields."""
    return scope.variants[0].met.mechanical_height is not None


def _directions(scope: Scope, heights: np.ndarray) -> np.ndarray:
    """The wind's direction in each hour [degrees], at the lowest and at the highest of some `heights` [m]."""
    model, met, _ = scope.variants[0]
    if not met.levels:
        return np.stack([met.wind_direction] * 2)
    ends = np.array([[heights.min()], [heights.max()]])
    return np.degrees(np.asarray(_bearings(*as_floats((model, met, ends))), float))


@jax.jit
def _bearings(model: Aermod, met: Weather, heights: Array) -> Array:
    return bearing_at(air_of(model, met)[0], heights)


def _is_brief(way: WithoutRise, scope: Scope, receptors: Receptors) -> bool:
    """Whether a `way` is done before any table of volumes or areas could start."""
    work = way.expected_cost.of_hours(scope.hours, len(receptors))
    return _is_quicker(work / _PASSIVE_START, Cost(), scope, receptors)


def _link_ways(
    sources: Roads, among: np.ndarray, receptors: Receptors, method: str, scope: Scope | None
) -> Iterator[Way]:
    """AERMOD's links with obstacles, and then each city's open roads. What is traced may have any obstacle."""
    if method not in ("fast", "exact"):
        raise ValueError(f"The model aermod takes the methods fast and exact, and not {method!r}.")
    features = features_of(sources, receptors)
    for rows in _alike(features.kind, features.obstructed & among):
        short = scope is not None and takes_short_rule(len(rows) * len(receptors), scope.hours)
        yield PastObstacles(rows, features.barriers[rows[0]], features.terrain[rows[0]], short)
    for rows in _alike(features.city, ~features.obstructed & row_kinds(sources).link & among):
        city = tuple(features.city[rows[0]].tolist())
        for_city = scope and scope.with_models(methodcaller("for_roads", *city))
        for way in _road_ways(sources, receptors, rows, method, for_city):
            yield InCity(way.rows, way, city)


def _alike(kinds: np.ndarray, among: np.ndarray) -> list[np.ndarray]:
    """The rows of each kind `among` some sources."""
    return [np.flatnonzero(among & (kinds == kind).all(axis=1)) for kind in np.unique(kinds[among], axis=0)]
