"""The zones of a table, each with a basis that is just fine enough for the plumes that it is to hold."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxplume.integrate.geometry import Network
from jaxplume.integrate.maps.bands import ranges
from jaxplume.integrate.part import Cost
from jaxplume.integrate.prototypes import Prototypes, choose_prototypes
from jaxplume.integrate.scope import Scope
from jaxplume.integrate.table.basis import DIRECTIONS, SIDE_NODES, Axis, Basis, Shapes
from jaxplume.integrate.table.polar import bins_for
from jaxplume.integrate.table.stretches import Links, direct_radius
from jaxplume.integrate.table.survey import Survey, survey_of
from jaxplume.integrate.table.weights import STEP_IN_OPENINGS, TOLERANCE, opening_splines
from jaxplume.physics.coupling import Release
from jaxplume.physics.plume import has_meander
from jaxplume.physics.site import Receptors, Roads

SHEET_ROWS = 150
"""The weights for one height of receptors take as much work as so many rows of the table."""

import os

KNOB = dict(kv.split("=") for kv in os.environ.get("KNOB", "").split())


def knob(name, default):
    return float(KNOB.get(name, default))


_FIRST_EDGE = 150.0
_ZONE_RATIO = 12.0
_OPENING_STEP = knob("open", 0.32)
_MARGIN = 1.1
_SAMPLE = 64
_COARSEST = 0.04
_FINEST = 1e-3


class Design(NamedTuple):
    """The zone from an `inner` to an `outer` radius [m], for any of the job's receptors."""

    inner: float
    outer: float
    basis: Basis
    prototypes: Prototypes
    links: Links
    step: float
    tolerance: float
    between: bool
    row_numbers: int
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
    sample = Network(roads, receptors[:: -(-len(receptors) // _SAMPLE)], rows)
    pairs = sample.pairs()
    nearest, farthest = sample.distances(pairs)
    first = max(_FIRST_EDGE, direct_radius(links.width.max()))
    count = round(math.log(reach / first, _ZONE_RATIO) + 0.1)
    edges = [0.0, *np.geomspace(first, reach, count + 1)] if count > 0 else [0.0, max(reach, first)]
    between = scope.slopes or scope.any_direction or bool(np.any(scope.variants[0].met.wind_direction % 1))
    turning = scope.any_direction or bool(np.any(scope.variants[0].met.wind_direction % 1))
    designs = []
    for inner, outer in pairwise(edges):
        inside = (nearest < outer) & (farthest > inner)
        row_share = max(len(np.unique(sample.rows(pairs)[inside])), 1) / len(sample.receptors)
        top = min(outer, reach) + 2 * links.width.max() + 3
        prototypes = choose_prototypes(scope, releases, heights, max(inner / 1.5, 1), top)
        tolerance = TOLERANCE * (3 if scope.means_only else 1)
        lowest, highest = survey.openings(max(inner / 1.5, 1), top)
        start = max(inner / math.hypot(1, 3 * highest.max()) - 2 * links.width.max(), 1.0)
        importance = lambda x: np.minimum(x / max(inner, 1), 1) ** 3
        rings = Axis.through(survey.nodes(start, top, tolerance * knob("ring", 0.75), importance))
        lowest, highest = survey.openings(start, top)
        narrowest = max(lowest.min() / _MARGIN, _FINEST)
        openings = narrowest * np.exp(
            _OPENING_STEP * np.arange(-1, math.log(highest.max() * _MARGIN / narrowest) / _OPENING_STEP + 2)
        )
        resolution = min(narrowest, _COARSEST)
        by_radius = scope.model.weighs_by_radius
        along = None if by_radius else Axis.through(survey.along_nodes(top, tolerance * knob("along", 0.75)))

        def turns(widths: np.ndarray) -> np.ndarray:
            return 2 ** np.ceil(np.log2(np.maximum(turning * np.radians(1) / STEP_IN_OPENINGS / widths, 1))).astype(int)

        plume = Shapes.of(
            np.tile(turns(np.maximum(openings, narrowest)), len(SIDE_NODES) if by_radius else 1), resolution
        )
        cusp = _COARSEST if by_radius else float(np.clip(knob("cusp", 20) / top, _FINEST, _COARSEST))
        meander = Shapes.of(np.ones(1, int) if by_radius else turns(1.5 * np.maximum(along.nodes / top, cusp)), cusp)
        basis = Basis(
            rings,
            importance(rings.samples),
            along,
            openings,
            _blends(len(openings)),
            links.width.max() / 2,
            plume,
            meander if has_meander(scope.model) else None,
        )
        layers = prototypes.probes.shape[1] * len(rings.nodes)
        numbers = layers * DIRECTIONS * (len(plume.function) + len(meander.function) / 2)
        step = min(0.25, 2.5 * np.diff(np.log(rings.nodes)).min())
        cost = Cost(numbers * row_share, 4 * numbers * row_share, numbers / DIRECTIONS / 50 * row_share, 400 * layers)
        designs.append(
            Design(
                inner,
                outer + (outer >= reach),
                basis,
                prototypes,
                links._replace(mixes=prototypes.mixes),
                step,
                tolerance,
                between,
                numbers + layers * bins_for(resolution),
                cost,
            )
        )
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


def _blends(count: int) -> np.ndarray:
    """From `opening_splines` to the mix of Gaussians that is closest to each other one, also far out on its flanks."""
    position = np.linspace(0, count - 1, 4 * count)
    angle = np.exp(_OPENING_STEP * np.arange(-6, count + 6, 0.125))[:, None]
    gaussians, wanted = (
        np.exp(-((angle / s) ** 2) / 2) / s
        for s in (np.exp(_OPENING_STEP * np.arange(count)), np.exp(_OPENING_STEP * position))
    )
    weights = 1 / np.maximum(wanted, knob("floor", 0.005) * wanted[0])
    mixes = [
        np.linalg.lstsq(gaussians * own[:, None], own * target)[0]
        for own, target in zip(weights.T, wanted.T, strict=True)
    ]
    return np.linalg.lstsq(opening_splines(position, count, np).T, np.array(mixes))[0].T
