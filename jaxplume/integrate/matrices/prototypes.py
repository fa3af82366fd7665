"""A few releases whose plumes, mixed, stand for those of all links at all receptor heights.

A kernel depends on the link's height and initial spread and on the receptor's height, but mostly through one number,
the plume's depth. So far fewer prototypes do than a grid in all three has. They are found by trial: plumes of many
candidates are computed in a sample of hours, and the one that the others mimic worst is added until all fit.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.geometry import Network
from jaxplume.integrate.matrices.grid import Zone, judged
from jaxplume.integrate.matrices.trial_hours import SAMPLE, any_weather, samples_of, usable_hours
from jaxplume.physics.coupling import PlumeState, Release, solve_state
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import MIN_DISTANCE, meander_term, plume_term
from jaxplume.physics.surface_layer import WIND_FLOOR
from jaxplume.physics.weather import Weather
from jaxplume.runtime.pytree import as_floats
from jaxplume.runtime.steps import step

_WORST, _TYPICAL = 0.02, 0.003
"""A mix may miss a candidate by this much in the worst case of the sample, and by this much as a root mean square."""

_FAINT = 0.03
"""A plume below this share of the strongest candidate's is judged by its absolute error."""

_ASIDE = ((150,), (20,))
"""Meander is tried where the distance along the wind is this many times less than each of an hour's two radii.

So close to a right angle, its weight is that of a young plume, which depends most on the release.
"""

_MOST_PROTOTYPES = 64
_MOST_LEVELS = 8
_CANDIDATES = 4096
_AT_ONCE = 128


class Trial(NamedTuple):
    """What the prototypes must serve.

    Attributes:
        met: The weather, if it is known.
        any_other: Whether others may come too.
        stretch: By how much heights and initial spreads may be scaled.
        final: Whether the constants and the weather are the only ones that will come.
    """

    model: PlumeModel
    met: Weather | None
    any_other: bool = False
    stretch: float = 1.0
    final: bool = False


class _Axis(NamedTuple):
    """The values that occur or, if it is `interpolated`, a fine grid that spans them."""

    nodes: np.ndarray
    interpolated: bool

    @classmethod
    def of(cls, values: np.ndarray, most: int, continuous: bool = False) -> "_Axis":
        nodes = np.unique(values)
        if len(nodes) <= (1 if continuous else most):
            return cls(nodes, False)
        return cls(2 * np.sinh(np.linspace(math.asinh(nodes[0] / 2), math.asinh(nodes[-1] / 2), most)), True)

    def corners(self, values: np.ndarray) -> list[tuple[np.ndarray, np.ndarray | float]]:
        """The nodes around each value, with their shares."""
        if not self.interpolated:
            return [(np.minimum(np.searchsorted(self.nodes, values), len(self.nodes) - 1), 1.0)]
        position = np.interp(values, self.nodes, np.arange(len(self.nodes)))
        low = np.minimum(position.astype(int), len(self.nodes) - 2)
        return [(low, low + 1 - position), (low + 1, position - low)]


class Prototypes(NamedTuple):
    """The releases and receptors' heights [m] that need a kernel in one zone.

    Attributes:
        weights: From links, receptors and distances along the links [m] to the weights that mix those points from the
            prototypes, along a new last axis.
    """

    height: np.ndarray
    sigma_z0: np.ndarray
    z: np.ndarray
    weights: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

    def beside(self, other: "Prototypes") -> "Prototypes":
        """These, and then the `other` ones."""
        height, sigma_z0, z = map(np.append, self[:3], other[:3])
        return Prototypes(height, sigma_z0, z, lambda *at: np.concatenate([self.weights(*at), other.weights(*at)], -1))


class Releases:
    """All candidates of a network: its releases, or a grid of them, times its receptors' heights.

    Attributes:
        count: Of the candidates.
        levels: The receptors' heights [m], if there are several and each could have prototypes of its own.
    """

    def __init__(self, network: Network, trial: Trial) -> None:
        roads, self._trial, self._earlier = network.roads, trial, dict[bool, list[int]]()
        self._network = network
        z, self._tried = _Axis.of(network.receptors.z, 24), dict[Zone, np.ndarray]()
        self.levels = z.nodes if 1 < len(z.nodes) <= _MOST_LEVELS else z.nodes[:0]
        most, sloping = _CANDIDATES // max(len(z.nodes), 2), bool(network.sloping.any())
        kinds, kind = np.unique(roads.height + 1j * roads.sigma_z0, return_inverse=True)
        self._kind = None if sloping or len(kinds) > 2 * most else kind
        if self._kind is not None:
            self._axes = [_Axis(np.arange(len(kinds)), False), _Axis(np.zeros(1), False), z]
            height, sigma_z0 = kinds.real[:, None], kinds.imag[:, None]
        else:
            heights = np.append(roads.height, roads.height2) if sloping else roads.height
            spreads = _Axis.of(roads.sigma_z0, math.isqrt(most))
            self._axes = [_Axis.of(heights, min(most // len(spreads.nodes), 256), sloping), spreads, z]
            height, sigma_z0 = np.meshgrid(self._axes[0].nodes, spreads.nodes, indexing="ij")
        self._release, self._shape = Release(height.ravel(), sigma_z0.ravel()), (*height.shape, len(z.nodes))
        self.count = math.prod(self._shape)

    def choose(
        self, zones: Sequence[Zone], links: np.ndarray, level: int | None, slack: float = 1, remember: bool = True
    ) -> Prototypes | None:
        """The prototypes for these `links`, or None if no few will do. They may miss by `slack` times the usual.

        They serve the receptors on one of the `levels`, or with None all.
        Ask for the zones from the outside in. Each starts with the last prototypes that it was to `remember`, whose
        tables it shares.
        """
        occurs, heights = np.zeros(self._shape, bool), self._shape[2]
        occurs[..., slice(None) if level is None else level] = True
        if self._kind is not None:
            occurs &= (np.bincount(self._kind[links], minlength=len(occurs)) > 0)[:, None, None]
        rows = np.flatnonzero(occurs)
        chosen, found = rows, np.eye(len(rows)) if len(rows) <= 2 else None
        if found is None:
            self._tried |= {zone: self._plumes(zone) for zone in zones if zone not in self._tried}
            plumes = np.hstack([self._tried[zone] for zone in zones])
            if self._grid_error(plumes) > _WORST:
                return None
            earlier = self._earlier.get(level is None, [])
            if level is not None:
                earlier = [row - row % heights + level for row in earlier]
            if len(pivots := _pivots(plumes, rows, earlier, slack)) > _MOST_PROTOTYPES:
                return None
            self._earlier |= {level is None: pivots} if remember else {}
            chosen = np.array(pivots) if len(pivots) < len(rows) else rows
            basis = plumes[chosen].astype(float)
            found = np.eye(len(rows)) if chosen is rows else plumes[rows] @ np.linalg.pinv(basis)
        weights = np.zeros((occurs.size, len(chosen)), jax.dtypes.canonicalize_dtype(float))
        weights[rows], (release, z) = found, np.divmod(chosen, heights)
        mixed = partial(self._mixed, weights.reshape(*self._shape, -1))
        return Prototypes(self._release.height[release], self._release.sigma_z0[release], self._axes[2].nodes[z], mixed)

    def _mixed(self, weights: np.ndarray, link: np.ndarray, receptor: np.ndarray, along: np.ndarray) -> np.ndarray:
        """From each candidate's `weights` to those of points."""
        roads, slope = self._network.roads, self._network.slope
        if self._kind is None:
            places = [self._axes[0].corners(roads.height[link] + slope[link] * along)]
            places.append([(node[link], _at(share, link)) for node, share in self._axes[1].corners(roads.sigma_z0)])
        else:
            places = [[(self._kind[link], 1.0)], [(0, 1.0)]]
        z = self._axes[2].corners(self._network.receptors.z)
        corners = itertools.product(*places, [(node[receptor], _at(share, receptor)) for node, share in z])
        parts = (
            weights[i, j, k] * np.asarray(a * b * c, weights.dtype)[..., None] for (i, a), (j, b), (k, c) in corners
        )
        return reduce(np.add, parts)

    def _plumes(self, zone: Zone) -> np.ndarray:
        """With the axes (candidate, case), as shares of each case's largest."""
        (model, _, _, stretch, _), count, parts = self._trial, len(self._release.height), []
        radii = np.geomspace(zone.inner, zone.outer, 2 * SAMPLE).reshape(2, -1)
        radii[1] = radii[1, ::-1]  # The most extreme hours come first, and get the zone's edges.
        factors = stretch ** np.random.default_rng(0).uniform(-1, 1, (3, SAMPLE))
        for met in self._samples:
            shared, blocks = as_floats((model, met, radii, factors, self._axes[2].nodes)), []
            for first in range(0, count, _AT_ONCE):
                rows = np.minimum(np.arange(first, first + _AT_ONCE), count - 1)
                release = Release(self._release.height[rows], self._release.sigma_z0[rows])
                blocks.append(_trial_plumes(*shared, as_floats(release), as_floats(self.middle())))
            parts.append(np.concatenate(blocks)[:count].reshape(self.count, -1))
        plumes = np.nan_to_num(np.hstack(parts)).astype(np.float32)
        return plumes / np.maximum(plumes.max(axis=0), 1e-30)

    @cached_property
    def _samples(self) -> list[Weather]:
        (model, met, any_other, stretch, _), release = self._trial, self._release
        lowest = np.maximum(release.height, 0.8 * release.sigma_z0).min() / stretch
        weathers = [] if met is None else usable_hours(model, met)
        weathers += [any_weather()] if any_other or not weathers else []
        return [
            sample for each in weathers for sample in samples_of(each, lowest / (model.displacement_ratio + WIND_FLOOR))
        ]

    def middle(self) -> Release:
        """A typical release."""
        return Release(np.median(self._release.height), np.median(self._release.sigma_z0))

    def _grid_error(self, plumes: np.ndarray) -> float:
        """A straight line errs by an eighth of the second difference."""
        plumes, errors = plumes.reshape(*self._shape, -1), [0.0]
        for index in (index for index, axis in enumerate(self._axes) if axis.interpolated):
            along = np.moveaxis(plumes, index, 0)
            errors.append(float((np.abs(np.diff(along, 2, axis=0)) / (along[1:-1] + _FAINT)).max()) / 8)
        return max(errors)


def _at(shares: np.ndarray | float, index: np.ndarray) -> np.ndarray | float:
    return shares[index] if isinstance(shares, np.ndarray) else shares


@step
def _trial_plumes(
    model: PlumeModel, met: Weather, radii: Array, factors: Array, z: Array, release: Release, middle: Release
) -> Array:
    """The plume on and off its axis, and the meander ahead and to the side. The axes start with (release, z)."""
    air, releases = model.air(met), jax.tree.map(jnp.append, release, middle)
    height, sigma_z0 = (
        leaf[:, None, None, None] * by for leaf, by in zip(releases.leaves().values(), factors, strict=False)
    )
    distance = jnp.stack([radii, jnp.maximum(radii / jnp.asarray(_ASIDE, radii.dtype), MIN_DISTANCE)])[:, None, None]
    both = solve_state(model, air, Release(height, sigma_z0), distance)
    ahead, aside = (PlumeState(*(leaf[index] for leaf in both.leaves().values())) for index in (0, 1))
    z = z[:, None, None] * factors[2]
    plumes = [plume_term(judged(model, ahead), widths * ahead.sigma_y[-1], z) for widths in (0.0, 2.0)]
    meanders = [meander_term(along, ahead, radii, z) for along in (ahead, aside)[: 2 - model.weighs_by_radius]]
    return jnp.stack(plumes + meanders, axis=2)[:-1]


def _pivots(plumes: np.ndarray, rows: np.ndarray, earlier: list[int], slack: float) -> list[int]:
    """Gram-Schmidt on the `earlier` candidates, and then on whichever of the `rows` is fitted worst."""
    rows = np.union1d(rows, earlier).astype(int)
    rest, chosen = plumes[rows], list[int]()
    scale = 1 / (rest + np.float32(_FAINT))
    while len(chosen) <= _MOST_PROTOTYPES:
        misses = np.abs(rest * scale)
        typical = np.sqrt(np.einsum("rc,rc->r", misses, misses) / misses.shape[1])
        errors = np.maximum(misses.max(axis=1) / _WORST, typical / _TYPICAL)
        if chosen and errors.max() <= slack:
            break
        useful = [row for row in np.searchsorted(rows, earlier) if errors[row] > errors.max() / 3]
        row = useful[0] if useful else errors.argmax()
        unit = rest[row] / (np.linalg.norm(rest[row]) or 1)
        rest -= np.outer(rest @ unit, unit)
        chosen.append(int(rows[row]))
    return chosen
