r"""The table's columns for thin lines, as convolutions in bearing.

The emissions around a receptor are gathered on rings and in fine bins of bearing. A column's function looks the same
in every wind, so its integral is a circular convolution, which is a product of Fourier modes. The bins are cubic
B-splines whose blur is divided out again, as in a non-uniform FFT.

The modes are then folded onto whole degrees, where m and m + 360 are aliases. Even and odd modes are summed apart
over half a turn, which halves the work.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.table.basis import DIRECTIONS, Axis, Basis
from jaxplume.integrate.table.stretches import Links, Stretches
from jaxplume.physics.plume import MIN_DISTANCE
from jaxplume.runtime.pytree import Numbers, Pytree, as_floats, as_single, static

MODES_PER_OPENING = 4.2
"""Beyond this over its opening, a plume's modes are below 1e-4 of its first."""

_HALF_TURN = DIRECTIONS // 2
_BINS_PER_MODE = 3

_FOLDED = np.arange(_HALF_TURN + 2).reshape(-1, 2).T
"""The modes that whole degrees tell apart, with the axes (even or odd, mode). The very last is padding."""


class Grid(Pytree):
    """Some `rings` of a zone, with enough bins for the plumes at that distance.

    Attributes:
        spectra: Those of the shapes that it serves, with the axes (even or odd, mode, alias, shape, ring).
        shapes: Their numbers.
    """

    spectra: Numbers
    rings: range = static()
    shapes: range = static()

    @classmethod
    def of(cls, basis: Basis, rings: range, shapes: range, resolution: float) -> "Grid":
        """It holds an opening of this `resolution` [radians].

        The plume's spectra are those of narrow shapes, and serve only beyond the lowest alias. Meander's peak across
        the wind can be sharper than any grid, so its highest modes fade out.
        """
        aliases = 1 + 2 * math.ceil((MODES_PER_OPENING / resolution - _HALF_TURN) / DIRECTIONS)
        modes = np.abs(_modes(aliases))
        last = _HALF_TURN * aliases
        plume = np.zeros((*modes.shape, basis.plume_count, len(rings)), np.float32)
        plume[:, :, 1:, : len(basis.openings)] = np.exp(-((modes[:, :, 1:, None] * basis.openings) ** 2) / 2)[..., None]
        profiles = np.ones((2 * last, len(rings), 1))
        if basis.along:
            x = np.outer(np.cos(np.pi * np.arange(2 * last) / (2 * last)), basis.rings.nodes[rings])
            profiles = as_single(basis.along.lookup())[basis.along.place(np.abs(x) + 1e-9)]
        fading = np.sin(np.pi / 2 * np.clip(2 - 2 * modes / last, 0, 1)) ** 2 * (modes % 2 == 0) / len(profiles)
        meander = np.fft.rfft(profiles, axis=0).real.swapaxes(1, 2)[modes // 2] * as_single(fading)[..., None, None]
        return cls(np.concatenate([plume, meander], axis=3)[:, :, :, shapes] / (2 * np.pi), rings=rings, shapes=shapes)

    @property
    def bins(self) -> int:
        """In a whole turn."""
        return _BINS_PER_MODE * _HALF_TURN * self.spectra.shape[2]

    @property
    def cells(self) -> int:
        """For one row and prototype."""
        return len(self.rings) * self.bins

    def gathered(self, cells: Array, points: Stretches, strengths: Array, links: Links, rings: Axis) -> Array:
        """The `cells` with the axes (row, prototype, ring, bin), plus some points. The last three bins wrap around."""
        radius = jnp.maximum(jnp.sqrt(points.middle**2 + points.across**2), MIN_DISTANCE)
        turns = (links.heading[points.link] - jnp.arctan2(points.across, points.middle)) / (2 * np.pi) - 1 / self.bins
        position = (turns - jnp.floor(turns)) * self.bins
        first_bin = jnp.minimum(position.astype(jnp.int32), self.bins - 1)
        part = position - first_bin
        rest = 1 - part
        splines = jnp.stack([rest**3, 4 - 3 * part**2 * (1 + rest), 4 - 3 * rest**2 * (1 + part), part**3], axis=1)
        place = rings.place(radius)
        cubics = rings.weights[place] / (6 * radius[:, None] ** 2)
        updates = strengths[:, :, None, None] * cubics[:, None, :, None] * splines[:, None, None, :]
        corners = jnp.stack([points.slot % len(cells), rings.first[place] - self.rings.start, first_bin], axis=1)
        axes = jax.lax.ScatterDimensionNumbers((1, 2, 3), (0,), (0, 2, 3))
        return jax.lax.scatter_add(cells, corners, updates, axes, mode="clip")

    def gains(self, combined: Array, lowest: Array, turn: Array | None) -> Array:
        """From its modes to those of the columns, which are `combined` from the basis and stored with their `turn`.

        The axes are (folded mode, column, alias and prototype and ring). With turns, sines follow the cosines.
        """
        rings = slice(self.rings.start, self.rings.stop)
        own = combined[:, self.shapes.start : self.shapes.stop, rings]
        gains = jnp.einsum("emasi,psic->emapic", self.spectra, own, precision="highest")
        if self.shapes.start == 0:
            gains = gains.at[:, :, 0].add(lowest[:, :, :, rings])
        if turn is not None:
            angles = jnp.radians(as_floats(_modes(gains.shape[2])[..., None, None, None]) * turn)
            gains = jnp.concatenate([gains * jnp.cos(angles), gains * jnp.sin(angles)], axis=-1)
        return gains.reshape(_FOLDED.size, -1, gains.shape[-1]).swapaxes(1, 2)

    def folded(self, cells: Array, gains: Array) -> Array:
        """The columns' modes, with the axes (folded mode, column, real or imaginary part and row)."""
        modes = _modes(self.spectra.shape[2])
        wrapped = cells[..., :-3] + jnp.pad(cells[..., -3:], [(0, 0)] * 3 + [(0, self.bins - 3)])
        spectrum = jnp.fft.rfft(jax.lax.collapse(wrapped, 1, 3)).T[np.abs(modes)]
        sharpening = as_floats(np.sinc(modes / self.bins)[..., None, None] ** -4)
        conjugate = as_floats(np.sign(modes)[..., None, None])
        parts = jnp.stack([sharpening * spectrum.real, sharpening * conjugate * spectrum.imag], axis=4)
        return jnp.matmul(gains, parts.reshape(len(gains), -1, 2 * len(cells)), precision="highest")


def _modes(aliases: int) -> np.ndarray:
    """Those that fold onto each other, with the axes (even or odd, mode, alias). The first alias has the lowest."""
    return _FOLDED[..., None] + DIRECTIONS * np.r_[: aliases // 2 + 1, -(aliases // 2) : 0]


def lowest_gains(basis: Basis, combined: Array) -> Array:
    """The plume's gains on the lowest modes, with the axes (even or odd, mode, prototype, ring, column).

    A wide plume's x is well below the radius, so a ring on which emissions are gathered feeds several of the basis.
    """
    even = (np.arange(320) + 0.5) / 320
    scale = np.pi / 2 / np.sinh(2)
    angle = scale * np.sinh(2 * even**2)  # They crowd at the plume's axis.
    step = scale * np.cosh(2 * even**2) * 4 * even / len(even)
    transform = as_floats(np.cos(_FOLDED[..., None] * angle) * step / np.pi)
    radius = basis.rings.nodes[:, None]
    x, y = radius * as_floats(np.array([np.cos(angle), np.sin(angle)]))[:, None]
    shapes = basis.plume_shapes(x, y, 0.0) * radius[:, None] ** 2
    profiles = shapes.transpose(2, 0, 1)[..., None] * basis.rings.lookup()[basis.rings.place(x.T)][:, :, None]
    spectra = jnp.tensordot(transform, profiles, 1, precision="highest")
    return jnp.einsum("emisj,psjc->empic", spectra, combined[:, : basis.plume_count], precision="highest")


def by_direction(folded: Array, turned: bool) -> Array:
    """From `Grid.folded` to the axes (direction, row, column)."""
    folded = folded.swapaxes(1, 2).reshape(*_FOLDED.shape, 2, -1, folded.shape[1])
    if turned:
        by_cosine, by_sine = jnp.split(folded, 2, axis=-1)
        folded = by_cosine + as_single([-1, 1])[:, None, None] * by_sine[:, :, ::-1]
    angles = np.radians(np.arange(_HALF_TURN))[:, None] * _FOLDED[:, None]
    weights = np.select([_FOLDED > _HALF_TURN, _FOLDED % _HALF_TURN == 0], [0, 1], 2)[:, None, :, None]
    synthesis = as_floats((weights * np.stack([np.cos(angles), -np.sin(angles)], axis=-1)).reshape(2, _HALF_TURN, -1))
    even, odd = jnp.matmul(synthesis, folded.reshape(2, synthesis.shape[2], -1), precision="highest")
    return (even + as_single([1, -1])[:, None, None] * odd).reshape(DIRECTIONS, *folded.shape[3:])
