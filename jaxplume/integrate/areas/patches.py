r"""The integral of a plume over a convex patch of an area. Across the wind it has a closed form, which leaves

$$C/q = \int K(x) \left[\Phi\big(y_{high}(x) / \sigma_y(x)\big) - \Phi\big(y_{low}(x) / \sigma_y(x)\big)\right] dx.$$

A *place* runs from 0 at the corner with the least x to 3 at that with the most, and is whole at each corner. Unlike
x, it can tell apart the points of an edge that lies square to the wind, so gradients hold in such a wind too.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import accumulate
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc

from jaxplume.integrate.areas.kernel import Kernel
from jaxplume.integrate.quadrature import gauss_legendre
from jaxplume.physics.model import Spot
from jaxplume.physics.plume import Frame
from jaxplume.runtime.loops import fold, row_of, when
from jaxplume.runtime.pytree import AnyArray, Floats

NEAREST = 1.01
"""What lies less than this upwind of a receptor gives it nothing [m]."""

_LAST = 3.0
"""The place of the last corner."""

_SPREADS = 4.0
"""Panels end where the patch's edge crosses the receptor's line, and so many spreads to either side."""

_GRADES = 7
"""Further ends cut the patch into so many equal steps of ln x."""

_PANEL_NODES = 6
_FEW_PANEL_NODES = 4
"""The nodes in each panel, for any patch and for one that looks small."""

_BAND_NODES = 4
_BAND_SPREADS = 4.8
"""Within a band, each of four panels has so many nodes. They follow the plume to so many spreads from its axis."""

Across: TypeAlias = Callable[[Array, Array, Array], Array]
"""From x and two ends in y [m] to a plume's integral between those."""

NODES = _PANEL_NODES * (_GRADES + 9)
FEW_NODES = _FEW_PANEL_NODES * 4
"""How many nodes that makes on flat ground."""


class _Slice(NamedTuple):
    """A cut through a patch across the wind. It lies at `x`, from `low` to `high` in y.

    All count from the middle of the patch [m], so that float32 keeps the width of a far one.
    """

    x: Array
    low: Array
    high: Array


class _Patch(NamedTuple):
    """The fields of the four cuts through its corners. They are lists, since XLA is slow to take a stack apart."""

    x: list[Array]
    low: list[Array]
    high: list[Array]

    @classmethod
    def of(cls, corners: AnyArray, frame: Frame) -> "_Patch":
        """Patches whose `corners` have the axes (pair, corner, east or north)."""
        places = [frame.place(corners[:, corner, :1], corners[:, corner, 1:]) for corner in range(4)]
        marked = [(*place, jnp.asarray(corner % 2 == 1)) for corner, place in enumerate(places)]
        x, y, is_odd = zip(*_sorted(marked), strict=True)

        def across(corner: int, first: int, last: int) -> Array:
            """y on the edge from the `first` to the `last` corner, abreast of a `corner`. A diagonal gives its own."""
            span = x[last] - x[first]
            counts = (is_odd[first] != is_odd[last]) & (span > 1e-9)
            share = (x[corner] - x[first]) / jnp.where(counts, span, 1.0)
            return jnp.where(counts, y[first] + share * (y[last] - y[first]), y[corner])

        meetings = [y[0]], [y[1], across(1, 0, 2), across(1, 0, 3)], [y[2], across(2, 1, 3), across(2, 0, 3)], [y[3]]
        low, high = ([reduce(outer, each) for each in meetings] for outer in (jnp.minimum, jnp.maximum))
        return cls(list(x), low, high)

    def at(self, places: Array) -> _Slice:
        """The cuts at any `places`."""

        def between(values: list[Array]) -> Array:
            steps = (jnp.clip(places - corner, 0.0, 1.0) * (values[corner + 1] - values[corner]) for corner in range(3))
            return sum(steps, values[0])

        return _Slice(*map(between, self))

    def entry(self, y: Array, gap: Floats = 0.0) -> Array:
        """The first place at which the patch comes within a `gap` [m] of a line along the wind at `y`."""
        from_below = _reached(list(accumulate(self.high, jnp.maximum)), y - gap)
        from_above = _reached([-low for low in accumulate(self.low, jnp.minimum)], -y - gap)
        return jnp.maximum(from_below, from_above)

    def exit(self, y: Array, gap: Floats = 0.0) -> Array:
        """The last such place."""
        return _LAST - _Patch(*(each[::-1] for each in self)).entry(y, gap)


def patch_integral(kernel: Kernel, east: AnyArray, north: AnyArray, corners: AnyArray, small: bool) -> Array:
    """C/q [s/m], with the axes (pair, hour). Few nodes will do if the patches look `small` from their receptors.

    The middle of each lies `east` and `north` of its receptor [m], and its `corners` count from there.
    """
    frame = Frame.of(kernel.source.bearing)
    middle_x, middle_y = frame.place(east, north)
    patch = _Patch.of(corners, frame)
    cuts = _reached(patch.x, kernel.jumps - middle_x)
    if not small:
        cuts = jnp.concatenate([cuts, _finer_cuts(*jax.lax.stop_gradient((kernel, patch, middle_x, middle_y)))])
    ends = patch.at(jnp.maximum(_with_corners(cuts), _reached(patch.x, NEAREST - middle_x)))

    def plume_between(x: Array, low: Array, high: Array) -> Array:
        plume = kernel.at(x)
        return plume.strength * _share_between(low, high, plume.sigma_y)

    return _integral(plume_between, ends, middle_x, middle_y, _FEW_PANEL_NODES if small else _PANEL_NODES)


def band_integral(
    across: Across, frame: Frame, spot: Spot, corners: AnyArray, band: tuple[Array, Array], opening: Array
) -> Array:
    """The integral of a plume with about this `opening` over the parts of patches that lie in a `band` of x [m].

    Its nodes are few, and it is good to a few percent. The middle of each patch is its `spot`.
    """
    middle_x, middle_y = frame.place(spot.east, spot.north)
    patch = _Patch.of(corners, frame)
    reach = _BAND_SPREADS * jax.lax.stop_gradient(opening * jnp.clip(middle_x + patch.x[-1], *band))
    nearest, farthest = (_reached(patch.x, jnp.maximum(x, NEAREST) - middle_x) for x in band)
    first = jnp.maximum(nearest, patch.entry(-middle_y, reach))
    last = jnp.minimum(farthest, patch.exit(-middle_y, reach))

    def integral(_: Array) -> Array:
        peak = (patch.entry(-middle_y) + patch.exit(-middle_y)) / 2
        places = [first, jnp.minimum(peak, 1.0), jnp.clip(peak, 1.0, 2.0), jnp.maximum(peak, 2.0), last]
        ends = patch.at(jnp.stack([jnp.clip(place, first, last) for place in places]))
        return _integral(across, ends, middle_x, middle_y, _BAND_NODES)

    return when(jnp.any(last > first), integral, jnp.zeros_like(first))


def _integral(across: Across, ends: _Slice, middle_x: Array, middle_y: Array, nodes: int) -> Array:
    """Gauss's rule with so many `nodes` in each panel between the `ends`. One panel after another fits in a cache."""
    shares, weights = gauss_legendre(nodes, 0.0, jnp.ones((1, 1), ends.x.dtype))

    def add_panel(sums: Array, panel: tuple[_Slice, _Slice]) -> Array:
        start, end = panel
        x, low, high = (first + shares * (last - first) for first, last in zip(start, end, strict=True))
        return sums + (end.x - start.x) * across(jnp.maximum(middle_x + x, NEAREST), middle_y + low, middle_y + high)

    panels = row_of(ends, slice(-1)), row_of(ends, slice(1, None))
    return jnp.sum(weights * fold(add_panel, jnp.zeros((nodes, *ends.x.shape[1:]), ends.x.dtype), panels), axis=0)


def _sorted(given: Sequence[tuple[Array, ...]]) -> list[tuple[Array, ...]]:
    """Four corners in the order of their first fields. On a CPU, five swaps are far quicker than a sort."""
    corners = list(given)
    for first, second in ((0, 1), (2, 3), (0, 2), (1, 3), (1, 2)):
        pair = corners[first], corners[second]
        in_order = pair[0][0] <= pair[1][0]
        corners[first], corners[second] = jax.tree.map(partial(jnp.where, in_order), pair, pair[::-1])
    return corners


def _finer_cuts(kernel: Kernel, patch: _Patch, middle_x: Array, middle_y: Array) -> Array:
    """The places that resolve the plume's growth along the wind, and its peak across it."""
    nearest, farthest = (jnp.log(jnp.maximum(middle_x + patch.x[corner], NEAREST)) for corner in (0, -1))
    shares = jnp.arange(1, _GRADES, dtype=nearest.dtype)[:, None, None] / _GRADES
    graded = _reached(patch.x, jnp.exp(nearest + shares * (farthest - nearest)) - middle_x)
    # If the receptor's line misses the patch, the peak is at the corner nearest to it.
    line = jnp.clip(-middle_y, reduce(jnp.minimum, patch.low), reduce(jnp.maximum, patch.high))
    crossings = jnp.stack([patch.entry(line), patch.exit(line)])
    sigma_y = kernel.at(jnp.maximum(middle_x + patch.at(crossings).x, NEAREST)).sigma_y
    sides = jnp.array([-_SPREADS, _SPREADS], line.dtype)[:, None, None]
    beside = patch.entry(line + sides * sigma_y[0]), patch.exit(line + sides * sigma_y[1])
    return jnp.concatenate([graded, crossings, *beside])


def _with_corners(cuts: Array) -> Array:
    """The places of the corners and the `cuts`, in order. On a CPU, inserting each is far quicker than a sort."""

    def insert(places: Array, cut: Array) -> tuple[Array, None]:
        return jnp.clip(cut, jnp.concatenate([places[:1], places[:-1]]), places), None

    corners = jnp.minimum(jnp.arange(4 + len(cuts), dtype=cuts.dtype), _LAST)[:, None, None]
    return jax.lax.scan(insert, jnp.broadcast_to(corners, (len(corners), *cuts.shape[1:])), cuts)[0]


def _reached(rising: list[Array], value: Array) -> Array:
    """The first place at which a quantity reaches a `value`. It is given at the corners, and never falls."""
    place = jnp.zeros_like(value)
    for corner in range(3):
        is_within = (value > rising[corner]) & (value < rising[corner + 1])
        step = jnp.where(is_within, rising[corner + 1] - rising[corner], 1.0)
        place += jnp.where(is_within, (value - rising[corner]) / step, value > rising[corner])
    return place


def _share_between(low: Array, high: Array, sigma: Array) -> Array:
    """The share of a Gaussian from `low` to `high`. It is mirrored to where erfc keeps the digits of a tail."""
    scale = jnp.where(low + high < 0, -1.0, 1.0) / (math.sqrt(2) * sigma)
    return jnp.sign(scale) * (erfc(low * scale) - erfc(high * scale)) / 2
