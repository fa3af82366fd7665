r"""The table's columns for thin lines, as convolutions in bearing.

The emissions around a receptor are gathered on rings and in fine bins of bearing. A column's function looks the same
in every wind, so its integral is a circular convolution, which is a product of Fourier modes. The bins are cubic
B-splines whose blur is divided out again, as in a non-uniform FFT.

The modes are then folded onto whole degrees, where m and m + 360 are the same. Even and odd modes are summed apart
over half a turn, which halves the work.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.table.basis import DIRECTIONS, Axis, Basis
from jaxplume.integrate.table.stretches import Links, Stretches
from jaxplume.physics.plume import MIN_DISTANCE
from jaxplume.runtime.pytree import Numbers

_HALF_TURN = DIRECTIONS // 2
_MODES_PER_OPENING = 4.4
_BINS_PER_MODE = 3

_FOLDED = np.arange(_HALF_TURN + 2).reshape(-1, 2).T
"""The modes that whole degrees tell apart, with the axes (even or odd, mode). The very last is padding."""


def bins_for(resolution: float) -> int:
    """How many hold a plume of this opening [radians]. Their modes fill a whole number of aliases."""
    further = math.ceil((_MODES_PER_OPENING / resolution - _HALF_TURN) / DIRECTIONS)
    return _BINS_PER_MODE * (_HALF_TURN + DIRECTIONS * further)


def gathered(grid: Array, points: Stretches, strengths: Array, links: Links, rings: Axis) -> Array:
    """A `grid` with the axes (row, prototype, ring, bin), plus some points. Its last three bins wrap around."""
    bins = grid.shape[3] - 3
    radius = jnp.maximum(jnp.sqrt(points.middle**2 + points.across**2), MIN_DISTANCE)
    turns = (links.heading[points.link] - jnp.arctan2(points.across, points.middle)) / (2 * np.pi) - 1 / bins
    position = (turns - jnp.floor(turns)) * bins
    first_bin = jnp.minimum(position.astype(jnp.int32), bins - 1)
    part = position - first_bin
    rest = 1 - part
    splines = jnp.stack([rest**3, 4 - 3 * part**2 * (1 + rest), 4 - 3 * rest**2 * (1 + part), part**3], axis=1) / 6
    place = rings.place(radius)
    cubics = rings.weights[place] / radius[:, None] ** 2
    updates = strengths[:, :, None, None] * cubics[:, None, :, None] * splines[:, None, None, :]
    corners = jnp.stack([points.slot % len(grid), rings.first[place], first_bin], axis=1)
    axes = jax.lax.ScatterDimensionNumbers((1, 2, 3), (0,), (0, 2, 3))
    return jax.lax.scatter_add(grid, corners, updates, axes, mode="promise_in_bounds")


def _modes(bins: int) -> np.ndarray:
    """Those that fold onto each other, with the axes (even or odd, mode, alias). The first alias has the lowest."""
    further = bins // _BINS_PER_MODE // DIRECTIONS
    return _FOLDED[..., None] + DIRECTIONS * np.r_[: further + 1, -further:0]


def shape_spectra(basis: Basis, bins: int) -> np.ndarray:
    """Of each shape on each ring, times the radius squared, with the axes (even or odd, mode, alias, shape, ring).

    The plume's are those of narrow ones, and serve only beyond the lowest alias. Meander's peak across the wind can be
    sharper than any grid, so its highest modes fade out.
    """
    modes = np.abs(_modes(bins))
    radius = basis.rings.nodes
    plume = np.zeros((*modes.shape, basis.plume_count, len(radius)), np.float32)
    plume[:, :, 1:, : len(basis.openings)] = np.exp(-((modes[:, :, 1:, None] * basis.openings) ** 2) / 2)[..., None]
    weights = np.ones((len(radius), bins, 1), np.float32)
    if basis.along:
        x = radius[:, None] * np.cos(np.pi * np.arange(bins) / bins)
        weights = np.float32(basis.along.lookup())[basis.along.place(np.abs(x) + 1e-9)]
    fading = np.sin(np.pi / 2 * np.clip(2 - 2 * _BINS_PER_MODE * modes / bins, 0, 1)) ** 2 * (modes % 2 == 0)
    meander = np.fft.rfft(weights.T, axis=1).real.swapaxes(0, 1)[modes // 2] * np.float32(fading / bins)[..., None, None]
    return np.concatenate([plume, meander], axis=3) / np.float32(2 * np.pi)


@jax.jit
def lowest_gains(basis: Basis, synthesis: Array) -> Array:
    """The plume's gains on the lowest modes, with the axes (even or odd, mode, prototype, ring, combination).

    A wide plume's x is well below the radius, so a ring on which emissions are gathered feeds several of the basis.
    """
    even = (np.arange(320) + 0.5) / 320
    angle = np.pi / 2 * np.sinh(2 * even**2) / np.sinh(2)  # They crowd at the plume's axis.
    step = np.pi / 2 * np.cosh(2 * even**2) * 4 * even / np.sinh(2) / len(even)
    transform, cos, sin = (jnp.asarray(each, synthesis.dtype) for each in (np.cos(_FOLDED[..., None] * angle) * step / np.pi, np.cos(angle), np.sin(angle)))
    radius = basis.rings.nodes[:, None]
    shapes = basis.plume_shapes(radius * cos, radius * sin, 0.0) * radius[:, None] ** 2
    fed = basis.rings.lookup()[basis.rings.place(radius * cos)]
    profiles = jnp.einsum("isa,iaj->aisj", shapes, fed, precision="highest")
    spectra = jnp.tensordot(transform, profiles, 1, precision="highest")
    return jnp.einsum("emisj,psjc->empic", spectra, synthesis[:, : basis.plume_count], precision="highest")


def gains_of(basis: Basis, synthesis: Array, spectra: Array, turn: Array | None, apart: bool) -> Array:
    """From a grid's modes to those of the columns, which are stored for whole degrees plus their `turn`.

    The axes are (even or odd, mode, alias and term and prototype and ring, cosine or sine, column). The terms have
    grids of their own if they are `apart`.
    """
    bins = _BINS_PER_MODE * _HALF_TURN * spectra.shape[2]
    modes = _modes(bins)
    terms = [slice(basis.plume_count), slice(basis.plume_count, None)] if apart else [slice(None)]
    gains = [jnp.einsum("emasi,psic->emapic", spectra[:, :, :, own], synthesis[:, own], precision="highest") for own in terms]
    gains[0] = gains[0].at[:, :, 0].add(lowest_gains(basis, synthesis))
    factors = jnp.asarray(np.sinc(modes / bins)[..., None, None] ** -4, synthesis.dtype)
    if turn is not None:
        angles = jnp.radians(jnp.asarray(modes[..., None], synthesis.dtype) * turn)
        factors *= jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=3)
    return jax.lax.collapse(jnp.stack(gains, axis=3)[..., None, :] * factors[:, :, :, None, None, None], 2, 6)


def polar_columns(grids: list[Array], gains: Array) -> Array:
    """With the axes (direction, row, column)."""
    grid = jnp.concatenate(grids, axis=1)
    modes = _modes(grid.shape[3] - 3)
    wrapped = grid[..., :-3] + jnp.pad(grid[..., -3:], [(0, 0)] * 3 + [(0, grid.shape[3] - 6)])
    spectrum = jnp.fft.rfft(jax.lax.collapse(wrapped, 1, 3)).transpose(2, 0, 1)[np.abs(modes)]
    parts = jnp.stack([spectrum.real, spectrum.imag * np.float32(np.sign(modes))[..., None, None]], axis=2)
    parts = parts.swapaxes(3, 4).reshape(_FOLDED.size, 2 * len(grid), -1)
    folded = jnp.matmul(parts, gains.reshape(_FOLDED.size, parts.shape[2], -1), precision="highest")
    folded = folded.reshape(*_FOLDED.shape, 2, len(grid), *gains.shape[3:])
    if gains.shape[3] == 2:
        folded = folded[..., 0, :] + np.float32([-1, 1])[:, None, None] * folded[:, :, ::-1, :, 1]
    synthesis = jnp.asarray(_synthesis(), grid.dtype)
    even, odd = jnp.matmul(synthesis, folded.reshape(*synthesis.shape[::2], -1), precision="highest")
    return (even + np.float32([1, -1])[:, None, None] * odd).reshape(DIRECTIONS, len(grid), -1)


def _synthesis() -> np.ndarray:
    """From folded modes to half a turn, with the axes (even or odd, direction, mode and its real or imaginary part)."""
    angles = np.radians(np.arange(_HALF_TURN))[:, None] * _FOLDED[:, None]
    weights = np.select([_FOLDED > _HALF_TURN, _FOLDED % _HALF_TURN == 0], [0, 1], 2)[:, None, :, None]
    return (weights * np.stack([np.cos(angles), -np.sin(angles)], axis=-1)).reshape(2, _HALF_TURN, -1)
