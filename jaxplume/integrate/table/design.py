"""The zones of a table, each with a basis that is just fine enough for the plumes that it is to hold."""

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxplume.integrate.geometry import Network
from jaxplume.integrate.maps.bands import ranges
from jaxplume.integrate.part import Cost
from jaxplume.integrate.prototypes import Prototypes, choose_prototypes
from jaxplume.integrate.scope import Scope
from jaxplume.integrate.table.basis import DIRECTIONS, SIDE_NODES, Axis, Basis
from jaxplume.integrate.table.combinations import combinations_for, knob
from jaxplume.integrate.table.polar import bins_for, shape_spectra
from jaxplume.integrate.table.stretches import Links, direct_radius
from jaxplume.integrate.table.survey import survey_of
from jaxplume.integrate.table.weights import OPENING_STEP, Zone
from jaxplume.physics.coupling import Release
from jaxplume.physics.site import Receptors, Roads
from jaxplume.runtime.loops import row_of
from jaxplume.runtime.pytree import Numbers, on_device

TOLERANCE = 0.028
"""The most by which an interpolation may miss the plume of a single point."""

_STEP_IN_OPENINGS = 0.4
"""Cubics between directions hold a plume if they are at most this many of its openings apart."""

_FIRST_EDGE = 150.0
_ZONE_RATIO = 12.0
_MARGIN = 1.1
_COARSEST = 0.04
_FINEST = 1e-3


class Columns(NamedTuple):
    """Each holds a `combination` at whole degrees plus `turn` / `turns`. A sharp one has several turns."""

    combination: Numbers
    turn: Numbers
    turns: Numbers


class Design(NamedTuple):
    """The zone from an `inner` to an `outer` radius [m], for any of the job's receptors."""

    inner: float
    outer: float
    zone: Zone
    columns: Columns
    combined: np.ndarray
    spectra: np.ndarray
    links: Links
    step: float
    resolution: float
    tolerance: float
    between: bool
    cost: Cost


def designs_for(
    roads: Roads, receptors: Receptors, rows: np.ndarray, scope: Scope, exact_hour: float
) -> tuple[Design, ...]:
    """For the links in some `rows`. An hour that they do not cover would take the work `exact_hour`."""
    network = Network(roads, receptors, rows)
    releases, links = _releases(network)
    heights = np.unique(network.receptors.z)
    reach = _reach(network)
    survey = survey_of(scope, releases, heights, reach)
    width = links.width.max()
    first = max(_FIRST_EDGE, direct_radius(width))
    count = round(math.log(reach / first, _ZONE_RATIO) + 0.1)
    edges = [0.0, *np.geomspace(first, reach, count + 1)] if count > 0 else [0.0, reach]
    turning = scope.any_direction or bool(np.any(scope.variants[0].met.wind_direction % 1))
    tolerance = TOLERANCE * (3 if scope.means_only else 1)
    by_radius = scope.model.weighs_by_radius
    designs = []
    for inner, outer in pairwise(edges):
        top = outer + 2 * width + 3
        highest = survey.openings(max(inner / 1.5, 1), top)[1]
        start = max(inner / math.hypot(1, 3 * highest.max()) - 2 * width, 1.0)
        lowest, highest = survey.openings(start, top)
        importance = lambda x, inner=inner: np.minimum(x / max(inner, 1), 1) ** 3
        narrowest = max(lowest.min() / _MARGIN, _FINEST)
        opening_count = math.ceil(math.log(highest.max() * _MARGIN / narrowest) / OPENING_STEP) + 3
        prototypes = choose_prototypes(scope, releases, heights, max(inner / 1.5, 1), top)
        rings = Axis.through(survey.nodes(start, top, tolerance * knob("ring", 0.7), importance))
        along = None if by_radius else Axis.through(survey.along_nodes(top, tolerance * knob("along", 0.7)))
        openings = narrowest * np.exp(OPENING_STEP * np.arange(-1, opening_count - 1))
        basis = Basis(rings, importance(rings.samples), along, openings, width / 2)
        resolution = min(narrowest, _COARSEST)
        cusp = max(knob("cusp", 60) / top, resolution)
        widths = np.r_[np.tile(np.maximum(openings, narrowest), 1 if along else len(SIDE_NODES)), 1.5 * np.maximum(along.nodes / top, cusp) if along else 1]
        turns = 2 ** np.ceil(np.log2(np.maximum(turning * np.radians(1) / _STEP_IN_OPENINGS / widths, 1))).astype(int)
        between = turning or scope.slopes
        least = [narrowest, max(narrowest, np.radians(1) / _STEP_IN_OPENINGS / turns.max()) if between else np.inf]
        count = prototypes.probes.shape[1]
        tried = row_of(prototypes.releases, slice(count))
        analysis, synthesis, combined, turns = combinations_for(survey.cases, basis, tried, heights, turns, knob("comb", 0.1) * tolerance)
        zone = Zone(basis, prototypes.releases, prototypes.probes, analysis, synthesis, np.array(least))
        combination, turn = ranges(turns)
        columns = Columns(combination, turn, turns[combination])
        numbers = DIRECTIONS * len(turn) * network.group_count
        step = min(0.25, 2.5 * np.diff(np.log(rings.nodes)).min())
        cost = Cost(numbers, 6 * numbers, numbers / DIRECTIONS / 50, 10 * analysis[0].size)
        spectra = shape_spectra(basis, bins_for(resolution))
        designs.append(Design(inner, outer, zone, columns, combined, spectra, links._replace(mixes=prototypes.mixes), step, resolution, tolerance, between, cost))
    return tuple(designs)


def _reach(network: Network) -> float:
    """No receptor is farther from any link [m]."""
    roads, receptors = network.roads, network.receptors
    ends = np.r_[roads.x1, roads.x2] + 1j * np.r_[roads.y1, roads.y2]
    turns = np.exp(1j * np.linspace(0, 2 * np.pi, 16, endpoint=False))
    spans = [(ends * turn).real.max() - ((receptors.x + 1j * receptors.y) * turn).real.min() for turn in turns]
    return 1.02 * max(spans) + 1


def _releases(network: Network) -> tuple[Release, Links]:
    """The distinct ones of level links, and then a run of heights along each sloping link."""
    roads, sloping = network.roads, network.sloping
    kinds, kind = np.unique((roads.height + 1j * roads.sigma_z0)[~sloping], return_inverse=True)
    climb = (network.slope * network.length)[sloping]
    steps = np.ceil(np.abs(climb) / (0.08 * np.clip(roads.sigma_z0[sloping], 0.5, 2))).astype(int)
    link, place = ranges(steps + 1)
    height = np.r_[kinds.real, roads.height[sloping][link] + climb[link] * place / steps[link]]
    release, rise = np.zeros((2, len(roads)))
    release[~sloping] = kind
    release[sloping] = len(kinds) + np.flatnonzero(place == 0)
    rise[sloping] = steps / network.length[sloping]
    heading = np.arctan2(network.east, network.north)
    links = Links(network.source, heading, roads.width, network.stretch, release, rise, None)
    return Release(height, np.r_[kinds.imag, roads.sigma_z0[sloping][link]]), links
