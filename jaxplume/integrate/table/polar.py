r"""The table's columns for thin lines, as convolutions in bearing.

The emissions around a receptor are gathered on rings and in fine bins of bearing. A function of the basis looks the
same in every wind, so its integral is a circular convolution, which is a product of Fourier modes. The bins are cubic
B-splines whose blur is divided out again, as in a non-uniform FFT.

The modes are then folded onto whole degrees, where m and m + 360 are the same. Even and odd modes are summed apart
over half a turn, which halves the work. Meander has only even ones.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.table.basis import DIRECTIONS, Basis, Shapes
from jaxplume.integrate.table.stretches import Links, Stretches
from jaxplume.physics.plume import MIN_DISTANCE

HALF_TURN = DIRECTIONS // 2

_MODES_PER_OPENING = 4.8
_BINS_PER_MODE = 3

_FOLDED = np.arange(HALF_TURN + 2).reshape(-1, 2).T
"""The modes that whole degrees tell apart, with the axes (even or odd, mode). The very last is padding."""


def bins_for(resolution: float) -> int:
    """How many hold an angle of this `resolution` [radians]."""
    return DIRECTIONS * math.ceil(_BINS_PER_MODE * _MODES_PER_OPENING / resolution / DIRECTIONS)


def gathered(grid: Array, points: Stretches, strengths: Array, links: Links, basis: Basis) -> Array:
    """A `grid` with the axes (row, prototype, ring, bin), plus some points. Its last three bins wrap around."""
    bins = grid.shape[3] - 3
    radius = jnp.maximum(jnp.sqrt(points.middle**2 + points.across**2), MIN_DISTANCE)
    turns = (links.heading[points.link] - jnp.arctan2(points.across, points.middle)) / (2 * np.pi) - 1 / bins
    position = (turns - jnp.floor(turns)) * bins
    first_bin = jnp.minimum(position.astype(jnp.int32), bins - 1)
    part = position - first_bin
    rest = 1 - part
    splines = jnp.stack([rest**3, 4 - 3 * part**2 * (1 + rest), 4 - 3 * rest**2 * (1 + part), part**3], axis=1) / 6
    place = basis.rings.place(radius)
    rings = basis.rings.weights[place] / radius[:, None] ** 2
    updates = strengths[:, :, None, None] * rings[:, None, :, None] * splines[:, None, None, :]
    corners = jnp.stack([points.slot % len(grid), basis.rings.first[place], first_bin], axis=1)
    axes = jax.lax.ScatterDimensionNumbers((1, 2, 3), (0,), (0, 2, 3))
    return jax.lax.scatter_add(grid, corners, updates, axes, mode="promise_in_bounds")


class Filter(NamedTuple):
    """From a grid to one term's columns.

    Attributes:
        modes: Those that fold onto each other, with the axes (alias, even or odd, mode). Some are negative.
        gains: On each ring's own modes, with the axes (alias, even or odd, mode, cosine or sine, shape, ring).
        mixing: A wide plume's x is well below R, so its lowest modes feed several rings. This replaces their gains.
            Its axes are (even or odd, mode, ring that is gathered, shape and ring). Meander has none.
        turned: The factor for each shape's turn on those lowest modes.
    """

    modes: np.ndarray
    gains: Array
    mixing: Array | None
    turned: Array

    def columns(self, grid: Array) -> Array:
        """With the axes (direction, row, column). Meander's are for half a turn."""
        rows, prototypes, rings = grid.shape[:3]
        wrapped = grid[..., :-3].at[..., :3].add(grid[..., -3:])
        spectrum = jnp.fft.rfft(wrapped.reshape(rows * prototypes, rings, -1))
        spectrum = jnp.stack([spectrum.real, spectrum.imag]).transpose(3, 0, 1, 2)
        own = spectrum.at[np.abs(self.modes)].get(mode="clip")[..., None, :]
        folded = 0.0
        for alias in range(self.mixing is not None, len(self.modes)):
            conjugate = np.sign(self.modes[alias] + 0.5)[..., None, None, None].astype(np.float32)
            folded += _product(own[alias, :, :, 0], conjugate * own[alias, :, :, 1], self.gains[alias])
        if self.mixing is not None:
            mixed = jnp.einsum("pmcri,pmij->pmcrj", own[0, ..., 0, :], self.mixing, precision="highest")
            mixed = mixed.reshape(*mixed.shape[:4], -1, rings)
            folded += _product(mixed[:, :, 0], mixed[:, :, 1], self.turned)
        synthesis = jnp.asarray(_synthesis()[: self.modes.shape[1]], grid.dtype)
        halves = jnp.matmul(synthesis, jnp.reshape(folded, (*synthesis.shape[::2], -1)), precision="highest")
        if self.mixing is not None:
            halves = halves[:1] + np.float32([1, -1])[:, None, None] * halves[1:]
        return halves.reshape(len(halves) * HALF_TURN, rows, -1)


def _product(real: Array, imaginary: Array, gains: Array) -> Array:
    """Of complex numbers, in real ones, which XLA vectorises. Gains with no turn have no sine."""
    cosine = gains[:, :, 0, None]
    if gains.shape[2] == 1:
        return jnp.stack([real * cosine, imaginary * cosine], axis=2)
    sine = gains[:, :, 1, None]
    return jnp.stack([real * cosine - imaginary * sine, imaginary * cosine + real * sine], axis=2)


def _synthesis() -> np.ndarray:
    """From folded modes to half a turn, with the axes (even or odd, direction, mode and its real or imaginary part)."""
    angles = np.radians(np.arange(HALF_TURN))[:, None] * _FOLDED[:, None]
    weights = np.select([_FOLDED > HALF_TURN, _FOLDED % HALF_TURN == 0], [0, 1], 2)[:, None, :, None]
    return (weights * np.stack([np.cos(angles), -np.sin(angles)], axis=-1)).reshape(2, HALF_TURN, -1)


def plume_filter(basis: Basis) -> Filter:
    """The functions are taken times R squared, as the grid's emissions are divided by it."""
    radius = basis.rings.nodes[:, None]

    def functions(angle: np.ndarray) -> Array:
        cos, sin = (jnp.asarray(turn(angle), radius.dtype) for turn in (np.cos, np.sin))
        return basis.plume_functions(radius * cos, radius * sin, 0.0) * (radius**2 * (cos > 0))[:, None]

    found = _filter(basis.plume, functions, _FOLDED, tapered=False)
    # These angles crowd at the plume's axis.
    even = (np.arange(384) + 0.5) / 384
    angle = np.pi / 2 * np.sinh(2 * even**2) / np.sinh(2)
    step = np.pi / 2 * np.cosh(2 * even**2) * 4 * even / np.sinh(2) / len(even)
    transform = np.cos(_FOLDED[..., None] * angle) * step / np.pi / _blur(_FOLDED, basis.plume)[..., None]
    fed = basis.rings.lookup()[basis.rings.place(radius * jnp.asarray(np.cos(angle), radius.dtype))]
    mixing = jnp.einsum("pma,isa,iaj->pmisj", transform.astype(fed.dtype), functions(angle), fed, precision="highest")
    return found._replace(mixing=mixing[..., basis.plume.function, :].reshape(*mixing.shape[:3], -1))


def meander_filter(basis: Basis) -> Filter:
    """Its peak across the wind can be sharper than any grid, so its highest modes fade out."""
    radius = basis.rings.nodes[:, None]

    def functions(angle: np.ndarray) -> Array:
        x = radius * jnp.asarray(np.cos(angle), radius.dtype)
        return basis.meander_functions(radius, x) * radius[:, None] ** 2

    assert basis.meander is not None
    return _filter(basis.meander, functions, _FOLDED[:1], tapered=True)


def _filter(shapes: Shapes, functions: Any, folded: np.ndarray, tapered: bool) -> Filter:
    bins = bins_for(shapes.resolution)
    last = bins // _BINS_PER_MODE
    aliases = sorted(range(-((last + HALF_TURN - 1) // DIRECTIONS), (last - 1) // DIRECTIONS + 1), key=abs)
    modes = folded + DIRECTIONS * np.array(aliases)[:, None, None]
    samples = 2 * bins
    values = functions(2 * np.pi * np.arange(samples) / samples)
    spectrum = jnp.fft.rfft(values).real.T.at[np.abs(modes)].get(mode="clip")
    kept = np.clip(2 - 2 * np.abs(modes) / last, 0, 1) if tapered else np.abs(modes) < last
    factor = np.sin(np.pi / 2 * kept) ** 2 / samples / _blur(np.clip(modes, -last, last), shapes)
    gains = spectrum[..., shapes.function, :] * factor[..., None, None].astype(values.dtype)
    angles = np.radians(modes)[..., None].astype(values.dtype) * shapes.turn / shapes.turns
    turned = jnp.stack([jnp.cos(angles), jnp.sin(angles)][: 1 + (shapes.most_turns > 1)], axis=3)[..., None]
    return Filter(modes, gains[:, :, :, None] * turned, None, turned[0])


def _blur(modes: np.ndarray, shapes: Shapes) -> np.ndarray:
    """What the bins leave of each mode."""
    return np.sinc(modes / bins_for(shapes.resolution)) ** 4
