r"""The integral of a plume over a convex patch of an area. Across the wind it has a closed form, which leaves

$$C/q = \int K(x) \left[\Phi\big(y_{high}(x) / \sigma_y(x)\big) - \Phi\big(y_{low}(x) / \sigma_y(x)\big)\right] dx.$$

A *place* runs from 0 at the corner with the least x to 3 at that with the most, and is whole at each corner. Unlike
x, it can tell apart the points of an edge that lies square to the wind, so gradients hold in such a wind too.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc
from numpy.typing import DTypeLike

from jaxplume.integrate.areas.kernel import Kernel
from jaxplume.physics.plume import wind_frame
from jaxplume.runtime.pytree import AnyArray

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

NODES = _PANEL_NODES * (_GRADES + 9)
FEW_NODES = _FEW_PANEL_NODES * 4
"""How many nodes that makes on flat ground."""


class _Slices(NamedTuple):
    """Cuts through a patch across the wind, along the first axis. Each lies at `x`, from `low` to `high` in y.

    All count from the middle of the patch [m], so that float32 keeps the width of a far one.
    """

    x: Array
    low: Array
    high: Array

    @classmethod
    def through_corners(cls, corners: AnyArray, bearing: Array) -> "_Slices":
        """The four cuts of patches whose `corners` have the axes (pair, corner, east or north)."""
        x, y = wind_frame(bearing, *corners.T[..., None])
        is_odd = jnp.broadcast_to(jnp.arange(4)[:, None, None] % 2, x.shape)
        x, y, is_odd = jax.lax.sort((x, y, is_odd), dimension=0)

        def across(corner: int, first: int, last: int) -> Array:
            """y on the edge from the `first` to the `last` corner, abreast of a `corner`. A diagonal gives its own."""
            span = x[last] - x[first]
            counts = (is_odd[first] != is_odd[last]) & (span > 1e-9)
            share = (x[corner] - x[first]) / jnp.where(counts, span, 1.0)
            return jnp.where(counts, y[first] + share * (y[last] - y[first]), y[corner])

        own_edge = jnp.stack([y[0], across(1, 0, 2), across(2, 1, 3), y[3]])
        long_edge = jnp.stack([y[0], across(1, 0, 3), across(2, 0, 3), y[3]])
        low = jnp.minimum(y, jnp.minimum(own_edge, long_edge))
        return cls(x, low, jnp.maximum(y, jnp.maximum(own_edge, long_edge)))

    def at(self, places: Array) -> "_Slices":
        """The cuts at any `places`, from those through the corners."""
        shares = [jnp.clip(places - corner, 0.0, 1.0) for corner in range(3)]
        return _Slices(*(each[0] + sum(map(jnp.multiply, shares, jnp.diff(each, axis=0))) for each in self))

    def entry(self, y: Array) -> Array:
        """The first place at which the patch reaches a line along the wind at `y`."""
        from_below = _reached(jax.lax.cummax(self.high, axis=0), y)
        from_above = _reached(jax.lax.cummax(-self.low, axis=0), -y)
        return jnp.maximum(from_below, from_above)

    def exit(self, y: Array) -> Array:
        """The last such place."""
        return _LAST - _Slices(*(each[::-1] for each in self)).entry(y)


def patch_integral(kernel: Kernel, east: AnyArray, north: AnyArray, corners: AnyArray, small: bool) -> Array:
    """C/q [s/m], with the axes (pair, hour). Few nodes will do if the patches look `small` from their receptors.

    The middle of each lies `east` and `north` of its receptor [m], and its `corners` count from there.
    """
    bearing = kernel.source.bearing
    middle_x, middle_y = wind_frame(bearing, east, north)
    patch = _Slices.through_corners(corners, bearing)
    cuts = _reached(patch.x, kernel.jumps - middle_x)
    if not small:
        cuts = jnp.concatenate([cuts, _finer_cuts(*jax.lax.stop_gradient((kernel, patch, middle_x, middle_y)))])
    ends = patch.at(jnp.maximum(_with_corners(cuts), _reached(patch.x, NEAREST - middle_x)))

    # XLA would place each node again for every use, but it does not look into a matrix product.
    to_nodes, to_weights = _rule(len(ends.x) - 1, _FEW_PANEL_NODES if small else _PANEL_NODES, ends.x.dtype)
    x, low, high = (_times(to_nodes, each) for each in ends)
    plume = kernel.at(jnp.maximum(middle_x + x, NEAREST))
    share = _share_between(middle_y + low, middle_y + high, plume.sigma_y)
    return jnp.sum(_times(to_weights, plume.strength * share) * jnp.diff(ends.x, axis=0), axis=0)


def _rule(panels: int, nodes: int, dtype: DTypeLike) -> tuple[np.ndarray, np.ndarray]:
    """The matrices of Gauss's rule: from the panels' ends to their nodes, and from the nodes to each panel's mean."""
    places, weights = np.polynomial.legendre.leggauss(nodes)
    starts = np.kron(np.eye(panels, panels + 1), (1 - places[:, None]) / 2)
    stops = np.kron(np.eye(panels, panels + 1, 1), (1 + places[:, None]) / 2)
    return (starts + stops).astype(dtype), np.kron(np.eye(panels), weights / 2).astype(dtype)


def _times(matrix: np.ndarray, values: Array) -> Array:
    return jnp.tensordot(matrix, values, 1, precision="highest")


def _finer_cuts(kernel: Kernel, patch: _Slices, middle_x: Array, middle_y: Array) -> Array:
    """The places that resolve the plume's growth along the wind, and its peak across it."""
    nearest, farthest = (jnp.log(jnp.maximum(middle_x + patch.x[corner], NEAREST)) for corner in (0, -1))
    shares = jnp.arange(1, _GRADES, dtype=nearest.dtype)[:, None, None] / _GRADES
    graded = _reached(patch.x, jnp.exp(nearest + shares * (farthest - nearest)) - middle_x)
    # If the receptor's line misses the patch, the peak is at the corner nearest to it.
    line = jnp.clip(-middle_y, patch.low.min(axis=0), patch.high.max(axis=0))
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


def _reached(rising: Array, value: Array) -> Array:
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
