"""The error of a map, estimated from the mean plume of a model and its weather, and from the roads' geometry.

A ragged kernel does no harm among many roads, whose errors cancel, but it does far from a lone link. So the roads are
binned by distance and bearing as some sample receptors see them, and the kernel's errors are weighed by those views:

- In bearing, the tables and grids lose a known share of each Fourier mode of the kernel. Each view is tried at every
  turn of the wind rose, so that it stands for all receptors at such a distance.
- In distance, the kernel's fourth differences give the error of the cubics between its rings, in each direction.
- In release and height, the mixes are compared with the mean plumes that they stand for.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.levels import Levels
from jaxplume.integrate.maps.bands import Pieces
from jaxplume.integrate.maps.close import close_loss
from jaxplume.integrate.maps.kernels import STEP, Bins, Bundles, cubics, fading, flattening, sampled_angles
from jaxplume.integrate.maps.tiles import Resolution
from jaxplume.integrate.part import Factors, scaled_release
from jaxplume.integrate.prototypes import FAINT, Prototypes
from jaxplume.physics.coupling import Release, solve_state
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import MIN_DISTANCE
from jaxplume.physics.site import Receptors
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.runtime.loops import row_of
from jaxplume.runtime.pytree import AnyArray, Pytree, as_floats, static
from jaxplume.runtime.tracing import quick_jit

TOLERANCE = 0.005
"""The share by which a mean may be off."""

_BEARINGS = 1440
"""The check takes so many bearings in a turn. That is finer than any map, so narrow plumes from whole degrees show."""

_RING_LOSS = 0.06
"""Cubics between rings miss by about this share of the fourth difference. A lid puts a kink into each hour's plume."""

_RING_ORDER = 1.5
"""That error falls with this power of the step: a kink's own error is in proportion to it, and fewer are near."""

_VIEWS = 24
"""So many receptors are sampled, from the nearest to a road to the farthest."""

_IN_LINE = 3.0
"""For a receptor that is to be in line with a road, a metre to the side counts as so many along it."""

_CANDIDATES = 2**17
"""The sample receptors are chosen among so many."""

_APPARENT_LENGTH = 0.015
"""A part of a link that looks no longer than this [radians] is binned as a point."""

_NEAREST = 10.0
"""Links are cut as if they were at least so far away [m]."""

_HOURS = 256
"""The mixes are tried in a sample of so many hours."""

_HEIGHTS = 6
"""The most heights of receptors at which they are tried."""

_RELEASES = 8
"""Releases are padded to a multiple of this, so that one program serves several choices of prototypes."""


class Views(Pytree):
    """Parts of links as the sample receptors see them.

    Attributes:
        cell: Each part's place in an array with the axes (group, receptor, ring, bearing), which has this `shape`.
        link: Its link.
        weight: Its length over its distance.
    """

    cell: Array
    link: Array
    weight: Array
    shape: tuple[int, int, int, int] = static()

    @classmethod
    def of(cls, pieces: Pieces, group: np.ndarray, groups: int, receptors: Receptors, farthest: float) -> "Views":
        """Each piece is of one `group` among so many `groups`, and no receptor is beyond the `farthest` [m]."""
        generator = np.random.default_rng(0)
        rows = generator.choice(len(receptors), min(len(receptors), _CANDIDATES), replace=False)
        candidates = receptors.x[rows] + 1j * receptors.y[rows]
        shape = groups, _VIEWS, max(math.ceil(math.log(farthest) / STEP) + 3, 5), _BEARINGS
        middle = (pieces.start + pieces.end) / 2
        length = np.abs(pieces.end - pieces.start)
        found = []
        for view, wanted in enumerate(np.geomspace(_NEAREST / 2, farthest, _VIEWS)):
            seen = generator.integers(len(middle))
            away = (candidates - middle[seen]) * length[seen] / (pieces.end - pieces.start)[seen]
            # Every other receptor is in line with a road, which looks narrowest from there.
            misfit = np.abs(np.abs(away) - wanted) + (_IN_LINE * np.abs(away.imag) if view % 2 else 0)
            place = candidates[misfit.argmin()]
            nearest = np.maximum(np.abs(middle - place) - length / 2, _NEAREST)
            parts, piece = pieces.cut(np.ceil(length / (_APPARENT_LENGTH * nearest)))
            offset = (parts.start + parts.end) / 2 - place
            distance = np.maximum(np.abs(offset), MIN_DISTANCE)
            ring = np.rint(np.log(distance) / STEP).astype(int)
            bearing = np.rint(np.arctan2(offset.real, offset.imag) * _BEARINGS / (2 * np.pi)).astype(int) % _BEARINGS
            cell = np.ravel_multi_index((group[piece], view, ring, bearing), shape, mode="clip")
            found.append((cell.astype(np.int32), parts.link, np.abs(parts.end - parts.start) / distance))
        cell, link, weight = map(np.concatenate, zip(*found, strict=True))
        return cls(jnp.asarray(cell), jnp.asarray(link), as_floats(weight), shape=shape)

    @property
    def radii(self) -> np.ndarray:
        """The radii of the rings [m]."""
        return np.exp(STEP * np.arange(self.shape[2]))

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
    heights: AnyArray
    release_mixes: AnyArray
    height_mixes: AnyArray


class Check(Pytree):
    """All that is needed to estimate a map's error.

    Attributes:
        loss: With the axes (ring, mode), the share of the kernel that the map gets wrong.
        ring_loss: The share of the kernel's fourth difference that it gets wrong on each ring.
        close_share: The share of the kernel on each ring that is close.
        extremes: Releases and heights of receptors [m], whose kernels stand for all in how ragged they are.
    """

    views: Views
    loss: Array
    ring_loss: Array
    close_share: Array
    extremes: tuple[Release, Array]
    trials: _Trials

    @classmethod
    def of(
        cls,
        views: Views,
        radius: float,
        width: float,
        resolution: Resolution,
        zones: list[Prototypes],
        floors: list[Levels],
    ) -> "Check":
        """The check of a map with the prototypes of two `zones`, within the close `radius` [m] and beyond it.

        No link exceeds the `width` [m].
        """
        mode = np.arange(_BEARINGS // 2 + 1)
        radii = views.radii[:, None, None] * np.exp(STEP * np.linspace(-0.5, 0.5, 3))[:, None]
        loss = fading(radii, radius) * close_loss(mode) + resolution.loss(mode, radii, radius, width)
        releases, release_mixes = _release_trials(zones)
        heights, height_mixes = _height_trials(floors)
        trials = _Trials(releases, heights, release_mixes, height_mixes)
        close_share = fading(views.radii, radius)
        ring_loss = _RING_LOSS * (close_share + (1 - close_share) * (resolution.step / STEP) ** _RING_ORDER)
        numbers = loss.max(axis=1), ring_loss, close_share, _extremes(releases, heights), trials
        return cls(views, *as_floats(numbers))

    def scaled(self, factors: Factors) -> Self:
        """A copy with other heights."""
        releases, z = self.extremes
        trials = self.trials._replace(
            releases=scaled_release(self.trials.releases, factors),
            heights=self.trials.heights * factors.get("z", 1.0),
        )
        return self.replace(extremes=(scaled_release(releases, factors), z * factors.get("z", 1.0)), trials=trials)

    @quick_jit
    def errors(self, emission: Array, model: PlumeModel, air: SurfaceLayer, weights: Array, wanted: Array) -> Array:
        """The largest errors of the kernel and of the mixes, as shares of a group's mean.

        The `weights` have the axes (sum, hour), and `wanted` says with the axes (sum, group) which means count.
        A mean that is faint beside the largest at its distance is judged by its absolute error.
        """
        modes = self.views.modes(emission)

        def of_sum(row: tuple[Array, Array]) -> Array:
            weights, wanted = row
            bundles = Bundles.of(air, weights, _BEARINGS)
            values, errors = jax.lax.map(lambda pair: self._of_kernel(modes, model, bundles, *pair), self.extremes)
            faint = FAINT * values.sum(axis=1).max(axis=(0, 2))[:, None]
            of_kernels = jnp.max(errors / (jnp.maximum(values, faint) + 1e-30), axis=(0, 2, 3))
            of_mixes = self._of_mixes(modes[..., 0].real, model, air, weights)
            return jnp.max(jnp.stack([of_kernels, of_mixes]) * wanted, axis=1)

        return jax.lax.map(of_sum, (jnp.abs(weights), wanted)).max(axis=0)

    def _of_kernel(
        self, modes: Array, model: PlumeModel, bundles: Bundles, release: Release, z: Array
    ) -> tuple[Array, Array]:
        """Means and their errors, in one arbitrary unit, with the axes (group, receptor, turn of the wind rose).

        It takes each hour's plume as a Gaussian in bearing.
        """
        bins = as_floats(Bins.of(self.views.radii, _BEARINGS))
        plume, meander = (jnp.fft.rfft(sums, axis=0) for sums in bins.sums(model, bundles, release, z))
        mode = jnp.arange(len(plume))[:, None, None]
        kernel = jnp.sum(plume * jnp.exp(-((mode * bins.openings) ** 2) / 2), axis=2)
        kernel += jnp.sum(meander * _meander_modes(self.views.radii), axis=1)
        stored = as_floats(flattening(self.views.radii) / self.views.radii)
        # Two rings at either end have no fourth difference. The outer two lie beyond all receptors.
        fourth = jnp.pad(jnp.diff(kernel * stored, 4), [(0, 0), (2, 2)]) / stored
        kernels = jnp.stack([kernel.T, kernel.T * self.loss, (fourth * self.ring_loss).T])
        values, *errors = jnp.fft.irfft(jnp.sum(jnp.conj(modes) * kernels[:, None, None], axis=3))
        return values, jnp.hypot(*errors)

    def _of_mixes(self, seen: Array, model: PlumeModel, air: SurfaceLayer, weights: Array) -> Array:
        """Each group's error, from what is `seen` with the axes (group, receptor, ring)."""
        trials = self.trials
        at_heights, at_centre = _mean_plumes(model, air, weights, trials, as_floats(self.views.radii))
        mixes = trials.release_mixes, trials.height_mixes
        true, mixed = jnp.einsum("kstr,khz,zrn->ksthn", *mixes, at_heights, precision="highest")
        centre = jnp.einsum("str,rn->stn", trials.release_mixes[0], at_centre, precision="highest")
        profiles = jnp.stack(jnp.broadcast_arrays(jnp.abs(mixed - true), true, centre[:, :, None]))
        shares = jnp.stack([self.close_share, 1 - self.close_share])
        error, value, centre = jnp.einsum("gvn,sn,ksthn->kgvth", seen, shares, profiles, precision="highest")
        return jnp.max(error / (jnp.maximum(value, FAINT * centre.sum(axis=0)) + 1e-30), axis=(1, 2, 3))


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
    quarter = cubics(np.log(np.maximum(along, MIN_DISTANCE)) / STEP, len(radii)).mean(axis=2)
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
