"""The error of a map, estimated from the mean plume of a model and its weather, and from the roads' geometry.

A ragged kernel does no harm among many roads, whose errors cancel, but it does far from a lone link. So the roads are
binned by distance and bearing as some sample receptors see them, and the kernel's errors are weighed by those views:

- In bearing, the tables and grids lose a known share of each Fourier mode of the kernel. Each view is tried at every
  turn of the wind rose, so that it stands for all receptors at such a distance.
- In distance, release and height, the interpolations are compared with the mean plume between their nodes.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.maps.bands import Pieces
from jaxplume.integrate.maps.close import close_loss
from jaxplume.integrate.maps.kernels import STEP, Bins, cubics, fading, flattening, sampled_angles
from jaxplume.integrate.maps.levels import Levels
from jaxplume.integrate.maps.tiles import Resolution
from jaxplume.integrate.part import Factors, scaled_release
from jaxplume.integrate.prototypes import FAINT, Prototypes
from jaxplume.physics.coupling import Release, solve_state
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import MIN_DISTANCE
from jaxplume.physics.site import Receptors
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.runtime.loops import row_of
from jaxplume.runtime.pytree import Numbers, Pytree, as_floats, static

TOLERANCE = 0.005
"""The share by which a mean may be off."""

_BEARINGS = 1440
"""In a whole turn. That is finer than any map, so the comb of narrow plumes from whole degrees shows."""

_RING_STEP = 2 * STEP
"""Between the rings of a view, in the logarithm."""

_VIEWS = 16
"""So many receptors are sampled, from the nearest to a road to the farthest."""

_CANDIDATES = 2**17
"""They are chosen among so many."""

_APPARENT_LENGTH = 0.015
"""A part of a link that looks no longer than this [radians] is binned as a point."""

_NEAREST = 10.0
"""Links are cut as if they were at least so far away [m]."""

_HOURS = 256
"""The mean plume between the nodes is taken from a sample of so many hours."""

_HEIGHTS = 6
"""The most heights of receptors at which it is compared."""

_RELEASES = 8
"""Releases are padded to a multiple of this, so that one program serves several choices of prototypes."""


class Views(Pytree):
    """Parts of links as the sample receptors see them.

    Attributes:
        cell: Each part's place in an array with the axes (group, receptor, ring, bearing), which has this `shape`.
        link: Its link.
        weight: Its length over its distance.
    """

    cell: Numbers
    link: Numbers
    weight: Numbers
    shape: tuple[int, int, int, int] = static()

    @classmethod
    def of(cls, pieces: Pieces, group: np.ndarray, groups: int, receptors: Receptors, farthest: float) -> "Views":
        """Each piece is of one `group` among so many `groups`, and no receptor is beyond the `farthest` [m]."""
        generator = np.random.default_rng(0)
        rows = generator.choice(len(receptors), min(len(receptors), _CANDIDATES), replace=False)
        candidates = receptors.x[rows] + 1j * receptors.y[rows]
        shape = groups, _VIEWS, max(math.ceil(math.log(farthest) / _RING_STEP) + 1, 4), _BEARINGS
        middle = (pieces.start + pieces.end) / 2
        length = np.abs(pieces.end - pieces.start)
        found = []
        for view, wanted in enumerate(np.geomspace(_NEAREST / 2, farthest, _VIEWS)):
            place = candidates[np.abs(np.abs(candidates - generator.choice(middle)) - wanted).argmin()]
            nearest = np.maximum(np.abs(middle - place) - length / 2, _NEAREST)
            parts, piece = pieces.cut(np.ceil(length / (_APPARENT_LENGTH * nearest)))
            offset = (parts.start + parts.end) / 2 - place
            distance = np.maximum(np.abs(offset), MIN_DISTANCE)
            ring = np.rint(np.log(distance) / _RING_STEP).astype(int)
            bearing = np.rint(np.arctan2(offset.real, offset.imag) * _BEARINGS / (2 * np.pi)).astype(int) % _BEARINGS
            cell = np.ravel_multi_index((group[piece], view, ring, bearing), shape, mode="clip")
            found.append((cell.astype(np.int32), parts.link, np.abs(parts.end - parts.start) / distance))
        cell, link, weight = map(np.concatenate, zip(*found, strict=True))
        return cls(jnp.asarray(cell), jnp.asarray(link), as_floats(weight), shape=shape)

    @property
    def radii(self) -> np.ndarray:
        """Of the rings [m]."""
        return np.exp(_RING_STEP * np.arange(self.shape[2]))

    def modes(self, emission: Array) -> Array:
        """Fourier modes in bearing of emission over distance [g/m/s], with the axes (group, receptor, ring, mode)."""
        binned = jnp.zeros(math.prod(self.shape)).at[self.cell].add(jnp.abs(emission)[self.link] * self.weight)
        return jnp.fft.rfft(binned.reshape(self.shape))


class _Trials(NamedTuple):
    """Plumes, and the mixes of them that are compared.

    Attributes:
        releases, heights: The nodes, and the places between them [m].
        release_mixes: With the axes (true or mixed, close or far, trial, release).
        height_mixes: With the axes (true or mixed, trial, height).
    """

    releases: Release
    heights: Numbers
    release_mixes: Numbers
    height_mixes: Numbers


class Check(Pytree):
    """All that is needed to estimate a map's error.

    Attributes:
        loss: With the axes (ring, mode), the share of the kernel that the map gets wrong.
        close_share: The share of the kernel on each ring that is close.
        extremes: Releases and heights of receptors [m], whose kernels stand for all in how ragged they are.
    """

    views: Views
    loss: Numbers
    close_share: Numbers
    extremes: tuple[Release, Numbers]
    trials: _Trials

    @classmethod
    def of(
        cls, views: Views, radius: float, resolution: Resolution, zones: list[Prototypes], floors: list[Levels]
    ) -> "Check":
        """For the prototypes of two `zones`, within the close `radius` [m] and beyond it."""
        mode = np.arange(_BEARINGS // 2 + 1)
        radii = views.radii[:, None, None] * np.exp(_RING_STEP * np.linspace(-0.5, 0.5, 5))[:, None]
        loss = fading(radii, radius) * close_loss(mode) + resolution.loss(mode, radii, radius)
        releases, release_mixes = _release_trials(zones)
        heights, height_mixes = _height_trials(floors)
        trials = _Trials(releases, heights, release_mixes, height_mixes)
        numbers = loss.max(axis=1), fading(views.radii, radius), _extremes(releases, heights), trials
        return cls(views, *as_floats(numbers))

    def scaled(self, factors: Factors) -> Self:
        """With other heights."""
        releases, z = self.extremes
        trials = self.trials._replace(
            releases=scaled_release(self.trials.releases, factors),
            heights=self.trials.heights * factors.get("z", 1.0),
        )
        return self.replace(extremes=(scaled_release(releases, factors), z * factors.get("z", 1.0)), trials=trials)

    @jax.jit
    def errors(self, emission: Array, model: PlumeModel, air: SurfaceLayer, weights: Array, wanted: Array) -> Array:
        """The largest errors in bearing and between nodes, as shares of a group's mean.

        The `weights` have the axes (sum, hour), and `wanted` says with the axes (sum, group) which means count.
        """
        modes = self.views.modes(emission)

        def of_sum(row: tuple[Array, Array]) -> Array:
            weights, wanted = row
            in_bearing = jax.lax.map(lambda pair: self._in_bearing(modes, model, air, weights, *pair), self.extremes)
            between = self._between_nodes(modes[..., 0].real, model, air, weights)
            return jnp.max(jnp.stack([in_bearing.max(axis=0), between]) * wanted, axis=1)

        return jax.lax.map(of_sum, (jnp.abs(weights), wanted)).max(axis=0)

    def _in_bearing(
        self, modes: Array, model: PlumeModel, air: SurfaceLayer, weights: Array, release: Release, z: Array
    ) -> Array:
        """Each group's error. It takes each hour's plume as a Gaussian in bearing."""
        bins = as_floats(Bins.of(self.views.radii, _BEARINGS))
        plume, meander = (jnp.fft.rfft(sums, axis=0) for sums in bins.sums(model, air, weights, release, z))
        mode = jnp.arange(len(plume))[:, None, None]
        kernel = jnp.sum(plume * jnp.exp(-((mode * bins.openings) ** 2) / 2), axis=2)
        kernel += jnp.sum(meander * _meander_modes(self.views.radii), axis=1)
        products = jnp.conj(modes) * kernel.T
        values = jnp.fft.irfft(products.sum(axis=2))
        errors = jnp.fft.irfft(jnp.sum(products * self.loss, axis=2))
        faint = FAINT * values.sum(axis=0).max(axis=1, keepdims=True)
        return jnp.max(jnp.abs(errors) / (jnp.maximum(values, faint) + 1e-30), axis=(1, 2))

    def _between_nodes(self, seen: Array, model: PlumeModel, air: SurfaceLayer, weights: Array) -> Array:
        """Each group's error, from what is `seen` with the axes (group, receptor, ring)."""
        trials = self.trials
        nodes = 2 * len(self.close_share) + 1
        distances = np.exp(STEP / 2 * np.arange(2 * nodes - 1))
        at_heights, at_centre = _mean_plumes(model, air, weights, trials, as_floats(distances))
        plumes = jnp.einsum("kstr,khz,zrd->ksthd", *trials[2:], at_heights, precision="highest")
        centre = jnp.einsum("str,rd->std", trials.release_mixes[0], at_centre, precision="highest")[:, :, None]
        # The kernel is V / R, and cubics take it times `flattening` to the middles between its rings.
        stored = flattening(distances) / distances
        halfway = cubics(np.arange(nodes - 1) + 0.5, nodes) * stored[::2] / stored[1::2, None]
        mixed = jnp.matmul(plumes[1, ..., ::2], as_floats(halfway.T), precision="highest")
        true = plumes[0, ..., 1::2]
        shares = jnp.stack([self.close_share, 1 - self.close_share])

        def as_seen(profile: Array) -> Array:
            """With the axes (group, receptor, release, height). A ring of a view lies between two of the middles."""
            on_rings = jnp.concatenate([profile[..., :1], profile[..., :-1]], axis=-1)
            on_rings = on_rings.reshape(*profile.shape[:-1], -1, 2).mean(axis=-1)
            return jnp.einsum("gvn,sn,sthn->gvth", seen, shares, on_rings, precision="highest")

        faint = FAINT * as_seen(centre[..., 1::2]).sum(axis=0)
        return jnp.max(as_seen(jnp.abs(mixed - true)) / (jnp.maximum(as_seen(true), faint) + 1e-30), axis=(1, 2, 3))


def _mean_plumes(
    model: PlumeModel, air: SurfaceLayer, weights: Array, trials: _Trials, distances: Array
) -> tuple[Array, Array]:
    """V [s/m2] with the axes (height, release, distance), and that at each release's own height.

    It is the mean of a sample of the hours, in which each is as likely as its weight says.
    """
    reached = jnp.cumsum(weights)
    # An even stride could fall in step with the hours of the day.
    quantiles = (np.arange(_HOURS) + np.random.default_rng(0).random(_HOURS)) / _HOURS
    hours = jnp.searchsorted(reached, as_floats(quantiles) * reached[-1], method="compare_all")
    air = row_of(air, hours)

    def of_release(release: Release) -> Array:
        state = solve_state(model, air, release, distances[:, None])
        return state.crosswind_integral(jnp.append(trials.heights, release.height)[:, None, None]).mean(axis=2)

    found = jax.lax.map(of_release, trials.releases).swapaxes(0, 1)
    return found[:-1], found[-1]


def _meander_modes(radii: np.ndarray) -> Array:
    """The Fourier modes in bearing of each node of f(|R cos(bearing)|), with the axes (mode, node, ring)."""
    along = np.abs(radii[:, None, None] * np.cos(sampled_angles(_BEARINGS // 4 + 1, _BEARINGS)))
    quarter = cubics(np.log(np.maximum(along, MIN_DISTANCE)) / _RING_STEP, len(radii)).mean(axis=2)
    half = np.concatenate([quarter, quarter[:, -2:0:-1]], axis=1)
    return as_floats(np.fft.rfft(np.tile(half, (1, 2, 1)), axis=1).real.transpose(1, 2, 0) / _BEARINGS)


def _release_trials(zones: list[Prototypes]) -> tuple[Release, np.ndarray]:
    """The releases of both zones, and their mixes. The trials are the last three of each zone, which are its probes."""
    sizes = [len(zone.releases.height) for zone in zones]
    count = -(-sum(sizes) // _RELEASES) * _RELEASES
    mixes = np.zeros((2, len(zones), 3, count))
    for index, zone in enumerate(zones):
        prototypes = zone.probes.shape[1]
        first = sum(sizes[:index])
        tried = np.arange(-3, 0) % sizes[index]
        mixes[0, index, range(3), first + tried] = 1
        mixes[1, index, :, first : first + prototypes] = np.vstack([np.eye(prototypes), zone.probes])[tried]
    releases = jax.tree.map(lambda *columns: np.resize(np.concatenate(columns), count), *(z.releases for z in zones))
    return releases, mixes


def _height_trials(floors: list[Levels]) -> tuple[np.ndarray, np.ndarray]:
    """The levels and some heights from the lowest to the highest, and the mixes of those."""
    heights = list[float]()
    trials = []
    for floor in floors:
        first = len(heights)
        heights.extend(floor.levels)
        for index in np.unique(np.linspace(0, len(floor.heights) - 1, _HEIGHTS).round().astype(int)):
            trials.append((len(heights), first, floor.mixes[index]))
            heights.append(floor.heights[index])
    mixes = np.zeros((2, len(trials), len(heights)))
    for trial, (true, first, mix) in enumerate(trials):
        mixes[0, trial, true] = 1
        mixes[1, trial, first : first + len(mix)] = mix
    return np.array(heights), mixes


def _extremes(releases: Release, heights: np.ndarray) -> tuple[Release, np.ndarray]:
    """The lowest release at the lowest and the highest receptors, and the highest at those that it passes."""
    lowest = releases.height.argmin()
    highest = releases.height.argmax()
    passed = heights[np.abs(heights - releases.height[highest]).argmin()]
    pairs = [(lowest, heights.min()), (lowest, heights.max()), (highest, passed)]
    release, z = np.unique(pairs, axis=0).T
    return row_of(releases, release.astype(int)), z
