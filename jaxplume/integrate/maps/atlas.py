"""Whether a mean goes by convolution, and the part of a scene that does it."""

import math
from functools import partial
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.geometry import Network
from jaxplume.integrate.maps.bands import Bands, Pieces
from jaxplume.integrate.maps.close import Close
from jaxplume.integrate.maps.kernels import Layer, add_hours, cubics
from jaxplume.integrate.maps.tiles import BAND, CELLS_IN_RADIUS, TILE, Tiles
from jaxplume.integrate.part import Factors, Part
from jaxplume.physics.coupling import Release, solve_state
from jaxplume.physics.model import PlumeModel, air_of
from jaxplume.physics.site import Receptors, Roads
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.physics.weather import Weather
from jaxplume.runtime.devices import in_threads
from jaxplume.runtime.loops import fold
from jaxplume.runtime.pytree import Numbers, as_floats

_RADIUS, _WIDTHS = 120.0, 4.0
"""The kernel is close within this radius [m], or within so many of the widest link's widths."""

_RISE, _STOREY = 0.01, 0.15
"""In asinh(height / 2 m): by how much a piece may rise, and the step between the levels of receptors."""

_SLACK = 2.0, 4.0
"""The hours' errors partly cancel in a mean, so close and far prototypes may miss by so many times as much."""

_SMOOTH = ((100.0, 16, 0.04), (1000.0, 32, 0.04), (5000.0, 32, 0.3))
"""At a distance [m], the kernel's modes beyond some order may have this root mean square, as a share of its mean."""

_START, _SUM, _TILE, _RECEPTOR, _PAIR = 8.0, 3.0, 0.1, 3e-3, 6e-7
"""Rough seconds on two CPU cores. The last two are those of matrices."""

_SPARE = 64
"""Runs of receptors may reach so far past the last."""


class _Mix(NamedTuple):
    """Some prototypes, and each piece's weights on them."""

    release: Release
    weights: np.ndarray


class Atlas(NamedTuple):
    """All that maps of some roads need, wherever their receptors stand.

    Attributes:
        heights: Those of the receptors, or levels between which they are interpolated [m].
        mixes: For each of those, the prototypes of the close part and of the tiles.
        followed: For each group, the one sum over the hours that it needs, or -1 for all.
    """

    pieces: Pieces
    radius: float
    heights: np.ndarray
    mixes: list[tuple[_Mix, _Mix]]
    followed: np.ndarray

    def parts(self, network: Network, emission: Array) -> list[Part]:
        """One for each height."""
        (link, *_), roads, receptors, found = self.pieces, network.roads, network.receptors, list[Part]()
        own, cell = (self.pieces, network.group[link], roads.width[link]), self.radius / CELLS_IN_RADIUS
        exact = len(self.heights) == 1 or np.isin(receptors.z, self.heights).all()
        position = (
            np.interp(np.arcsinh(receptors.z / 2), np.arcsinh(self.heights / 2), np.arange(len(self.heights)))
            if not exact
            else None
        )
        between = None if position is None else cubics(position, len(self.heights))
        for index, (z, mixes) in enumerate(zip(self.heights, self.mixes, strict=True)):
            share = receptors.z == z if between is None else between[:, index]
            if not len(rows := np.flatnonzero(share).astype(np.int32)):
                continue
            bands = Bands(receptors.x[rows], receptors.y[rows], BAND * cell)
            ways = (
                partial(Close.of, bands, *own, mixes[0].weights, self.radius),
                partial(Tiles.of, bands, *own, mixes[1].weights, cell),
            )
            both = zip(in_threads(lambda build: build(), ways, 2), mixes, strict=True)
            built, releases = zip(*((way, as_floats(mix.release)) for way, mix in both if way is not None), strict=True)
            places = np.zeros((2, len(rows) + _SPARE), emission.dtype)
            places[:, : len(rows)] = bands.x, bands.y
            rows = rows[bands.order]
            numbers = as_floats((z, network.stretch, None if between is None else share[rows]))
            found.append(Map(built, releases, emission, places, rows, self.followed, *numbers))
        return found


def atlas_for(
    roads: Roads, receptors: Receptors, scope, repeats: int = 1, profiles: tuple[Any, Any] | None = None
) -> Atlas | None:
    """For so many `repeats` of a mean, or None if matrices are quicker, or the weather's kernel is too ragged.

    The `profiles` are factors with the axes (sum, hour), and the sum that each group follows.
    """
    if len(receptors) * _RECEPTOR < _START or True:
        return None
    network = Network(roads, receptors)
    local, heights = network.roads, _levels(network.receptors.z)
    radius = max(_RADIUS, _WIDTHS * local.width.max())
    factors, followed = profiles or (np.ones((1, len(trial.met))), np.full(network.group_count, -1))
    spans = [np.ptp(getattr(network.receptors, axis)) / (TILE * radius / CELLS_IN_RADIUS) + 1 for axis in "xy"]
    mapping = len(heights) * (
        _SUM * len(factors) + _TILE * network.group_count * (min(math.prod(spans), len(receptors)) + 3)
    )
    if _START + repeats * mapping > len(receptors) * (_RECEPTOR + _PAIR * len(roads)) or not network.stretch.any():
        return None
    middle = Release(np.median(local.height), np.median(local.sigma_z0))
    if not _roughness(*as_floats((trial.model, trial.met.replace(stamps=None), factors, middle, heights[0]))) <= 1:
        return None
    link = np.flatnonzero(network.stretch).astype(np.int32)
    start, length = (local.x1 + 1j * local.y1)[link], network.length[link]
    rise = (
        np.abs(network.slope[link])
        * length
        / np.hypot(2, np.minimum(local.height, local.height + network.slope * network.length)[link])
    )
    whole = Pieces(link, start, start + length * (network.east + 1j * network.north)[link])
    pieces, owner = whole.cut(np.ceil(np.maximum(length / (2 * radius), rise / _RISE)))
    along, mixes = np.abs((pieces.start + pieces.end) / 2 - start[owner]), []
    reach = math.hypot(
        *(
            np.ptp([own.min() for own in each] + [own.max() for own in each])
            for each in ((local.x1, local.x2, network.receptors.x), (local.y1, local.y2, network.receptors.y))
        )
    )
    zones = zones_reaching(radius), [zone for zone in zones_reaching(max(reach, radius)) if zone.outer > radius / 2]
    for z in heights:
        releases = Releases(Network(roads, receptors[:1].replace(z=z)), trial)
        close, far = (releases.choose(own, link, None, slack) for own, slack in zip(zones, _SLACK, strict=True))
        if close is None or far is None:
            return None
        both = [
            _Mix(Release(own.height, own.sigma_z0), own.weights(pieces.link, 0 * pieces.link, along))
            for own in (close, far)
        ]
        mixes.append((both[0], both[1]))
    return Atlas(pieces, radius, heights, mixes, followed.astype(np.int32))


def _levels(z: np.ndarray) -> np.ndarray:
    low, high = np.arcsinh(np.array([z.min(), z.max()]) / 2)
    count, found = max(math.ceil((high - low) / _STOREY) + 1, 3), z[:1] if low == high else np.unique(z)
    return found if len(found) <= count else 2 * np.sinh(np.linspace(low, high, count))


def _roughness(model: PlumeModel, met: Weather, factors: Array, release: Release, z: Array) -> Array:
    """Of the most ragged sum, over what the grids resolve. It takes each hour's plume as a Gaussian in bearing."""
    (air, good), (distance, resolved, most) = air_of(model, met), jnp.array(_SMOOTH).T[..., None]
    state, mode = solve_state(model, air, release, distance), jnp.arange(17.0, 145.0)[:, None, None]
    whole = jnp.where(good, state.crosswind_integral(z), 0.0)
    amplitudes = whole * (1 - state.meander_weight) * jnp.exp(-((mode * state.sigma_y / distance) ** 2) / 2)
    amplitudes *= mode > resolved
    parts = jnp.stack([amplitudes * turn(mode * air.bearing) for turn in (jnp.cos, jnp.sin)]) @ factors.T
    return jnp.max(jnp.sqrt(2 * jnp.square(parts).sum(axis=(0, 1))) / (most * whole @ factors.T + 1e-30))


class Map(Part):
    """The receptors at one height `z`, which have `rows` in the result, and perhaps only a `share` of this height."""

    ways: tuple[Close | Tiles, ...]
    releases: tuple[Release, ...]
    emission: Array
    places: Numbers
    rows: Numbers
    followed: Numbers
    z: Numbers
    stretch: Numbers
    share: Numbers

    def with_emissions(self, emission: Array) -> Self:
        return self.replace(emission=emission)

    def scaled(self, factors: Factors) -> Self:
        releases = tuple(scaled_releases(own, factors) for own in self.releases)
        return self.replace(releases=releases, z=self.z * factors.get("z", 1.0))

    def prefers_python(self, model: Any) -> bool:
        return True

    def no_sums(self, rows: int, count: int) -> Any:
        return [
            jnp.zeros(way.polar.sums_shape(len(own.height), count))
            for way, own in zip(self.ways, self.releases, strict=True)
        ]

    def add(self, total: Any, model: PlumeModel, air: SurfaceLayer, mix: Array | None) -> Any:
        if mix is None:
            raise ValueError('This scene gives means alone. For single hours, leave out average="period" in prepare().')

        def add_layer(distances: Array, sums: Array, layer: tuple[Numbers, Release]) -> Array:
            return add_hours(sums, model, air, mix, Layer(*layer, self.z), distances)

        return [
            fold(partial(add_layer, way.polar.distances), sums, (np.arange(len(own.height), dtype=np.int32), own))
            for way, own, sums in zip(self.ways, self.releases, total, strict=True)
        ]

    def add_sums(self, total: Array, sums: Any) -> Array:
        emission, followed = _product(self.emission, self.stretch), (self.followed)

        def add_sum(total: Array, which: Numbers) -> Array:
            found = jnp.zeros((len(followed), self.places.shape[1]))
            for way, own in zip(self.ways, sums, strict=True):
                found = way.add(found, own, which, (followed < 0) | (followed == which), emission, self.places)
            return _unsorted(total, found, self.rows, self.share, which)

        return fold(add_sum, total, np.arange(total.shape[1], dtype=np.int32))


def _product(emission: Array, stretch: Array) -> Array:
    return emission * stretch


def _unsorted(total: Array, found: Array, rows: Array, share: Array | None, which: Array) -> Array:
    values = found[:, : len(rows)] * (1.0 if share is None else share)
    return total.at[rows * len(found) + jnp.arange(len(found))[:, None], which].add(values)
