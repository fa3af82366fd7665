r"""The table's columns for thin lines, as convolutions in bearing.

The emissions around a receptor are gathered on rings and in fine bins of bearing. A column's function looks the same
in every wind, so its integral is a circular convolution, which is a product of Fourier modes. The bins are cubic
B-splines whose blur is divided out again, as in a non-uniform FFT.

The modes are then folded onto whole degrees, where m and m + 360 are aliases. Even and odd modes are summed apart
over half a turn, which halves the work.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.table.basis import DIRECTIONS, HALF_TURN, Axis, Basis
from jaxplume.integrate.table.columns import Sections
from jaxplume.integrate.table.stretches import Stretches
from jaxplume.physics.plume import MIN_DISTANCE
from jaxplume.runtime.loops import row_of
from jaxplume.runtime.pytree import AnyArray, Pytree, as_floats, as_single, static

_BINS_PER_MODE = 3
"""With so many bins for each mode, the splines' own aliases are slight."""

_MODES_PER_OPENING = 4.2
"""Beyond this over its opening, a plume's modes are below 1e-4 of its first."""

COARSEST = _MODES_PER_OPENING / HALF_TURN
"""Any grid holds this opening."""

FOLDED = np.arange(HALF_TURN + 2)
"""The modes that whole degrees tell apart. The last is padding."""

_FLANK = 4.0
"""A plume reaches so many times its sigma_y to the side."""

_FLANK_ANGLES = 320
"""A plume is transformed from its values at so many angles in a quarter of a turn."""


def bins_for(resolution: float) -> int:
    """So many bins in a whole turn hold an opening of this `resolution` [radians]."""
    aliases = 1 + 2 * math.ceil((_MODES_PER_OPENING / resolution - HALF_TURN) / DIRECTIONS)
    return _BINS_PER_MODE * HALF_TURN * aliases


class Feed(Pytree):
    """Some `aliases` of a grid's modes feed the columns of some `sections`.

    Attributes:
        rings: Those of the grid that feed each section. They are padded with the count of its rings.
    """

    rings: AnyArray
    sections: range = static()
    aliases: range = static()

    @classmethod
    def between(cls, starts: np.ndarray, stops: np.ndarray, rings: range, aliases: range) -> "Feed":
        """Each section of the basis takes the grid's `rings` from its start to its stop."""
        starts = np.maximum(starts, rings.start)
        stops = np.minimum(stops, rings.stop)
        fed = np.flatnonzero(stops > starts)
        found = starts[fed, None] + np.arange(np.max(stops - starts))
        places = np.where(found < stops[fed, None], found, rings.stop) - rings.start
        return cls(places, sections=range(fed[0], fed[-1] + 1), aliases=aliases)

    @property
    def inputs(self) -> int:
        """How many of one prototype's modes go into each folded mode, over all sections."""
        return self.rings.size * len(self.aliases)


class Grid(Pytree):
    """Some `rings` of a basis, with enough `bins` for the plumes at that distance.

    Attributes:
        modes: Those that fold onto each other, with the axes (folded mode, alias). The first alias has the lowest.
        spectra: Those of the `shapes` that it serves, with the axes (folded mode, alias, shape, ring).
        local: The feed from each ring to its own section, through the `spectra`.
        flanks: The feed of the lowest modes to sections farther in, since a wide plume's x is well below the radius.
        flank_spectra: The spectra of that feed. They are too large to keep, so they are None until `with_flanks`.
    """

    modes: AnyArray
    spectra: AnyArray
    local: Feed | None
    flanks: Feed | None
    flank_spectra: Array | None
    bins: int = static()
    rings: range = static()
    shapes: range = static()

    @classmethod
    def of(cls, basis: Basis, rings: range, shapes: range, bins: int, section_rings: int) -> "Grid":
        """The grid for some `rings` and `shapes` of a basis whose sections have so many rings."""
        aliases = range(bins // (_BINS_PER_MODE * HALF_TURN))
        modes = FOLDED[:, None] + DIRECTIONS * np.r_[: len(aliases) // 2 + 1, -(len(aliases) // 2) : 0]
        nodes = basis.rings.nodes
        first = np.arange(0, len(nodes), section_rings)
        local = flanks = None
        has_meander = shapes.stop > basis.plume_count
        local_aliases = aliases if has_meander else aliases[1:]
        if local_aliases:
            local = Feed.between(first, first + section_rings, rings, local_aliases)
        if shapes.start == 0:
            # A cubic reaches two rings to either side.
            reach = np.maximum.accumulate(basis.rings.samples * np.hypot(1, _FLANK * basis.widest))[::2]
            farthest = reach[np.minimum(first + section_rings + 1, len(nodes) - 1)]
            flanks = Feed.between(first - 2, np.searchsorted(nodes, farthest) + 2, rings, aliases[:1])
        spectra = _spectra(basis, np.abs(modes), rings)[:, :, shapes]
        return cls(modes, spectra, local, flanks, None, bins=bins, rings=rings, shapes=shapes)

    @property
    def cells(self) -> int:
        """How many cells it has for one row and one prototype."""
        return len(self.rings) * self.bins

    @property
    def feeds(self) -> list[Feed]:
        """Those of `local` and `flanks` that are not None."""
        return [feed for feed in (self.local, self.flanks) if feed]

    def with_flanks(self, basis: Basis, section_rings: int) -> "Grid":
        """The grid with `flank_spectra`, whose axes are (folded mode, section, ring, shape, ring of the section).

        The plume's functions are transformed along each ring of the grid, at angles that crowd at the plume's axis.
        """
        if not (feed := self.flanks):
            return self
        even = (np.arange(_FLANK_ANGLES) + 0.5) / _FLANK_ANGLES
        scale = np.pi / 2 / np.sinh(2)
        angle = as_single(scale * np.sinh(2 * even**2))
        step = as_single(scale * np.cosh(2 * even**2) * 4 * even / _FLANK_ANGLES)
        transform = jnp.cos(self.modes[:, :1] * angle) * step / np.pi
        radius = basis.rings.nodes[self.rings.start + feed.rings]
        x = radius[..., None] * np.cos(angle)
        y = radius[..., None] * np.sin(angle)
        areas = jnp.where(feed.rings < len(self.rings), radius**2, 0.0)
        shapes = basis.plume_shapes(x, y, 0.0) * areas[..., None, None]
        lookup = basis.rings.lookup()
        by_section = lookup.reshape(len(lookup), -1, section_rings)
        cubics = by_section[basis.rings.place(x), np.array(feed.sections)[:, None, None]]
        profiles = shapes.transpose(3, 0, 1, 2)[..., None] * cubics.transpose(2, 0, 1, 3)[..., None, :]
        return self.replace(flank_spectra=jnp.tensordot(transform, profiles, 1, precision="highest"))

    def in_modes(self, folded: Array) -> "Grid":
        """The grid for these `folded` modes alone."""
        modes, spectra, flank_spectra = row_of((self.modes, self.spectra, self.flank_spectra), folded)
        return self.replace(modes=modes, spectra=spectra, flank_spectra=flank_spectra)

    def gathered(self, cells: Array, points: Stretches, strengths: Array, rings: Axis) -> Array:
        """The `cells` with the axes (row, prototype, ring, bin), plus some points. The last three bins wrap around."""
        radius = jnp.maximum(jnp.sqrt(points.middle**2 + points.across**2), MIN_DISTANCE)
        turns = (points.heading - jnp.arctan2(points.across, points.middle)) / (2 * np.pi) - 1 / self.bins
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

    def convolution(self, sections: Sections, turned: bool) -> Callable[[Array], Array]:
        """A function that takes the grid's cells to the Fourier modes of the columns.

        Those have the axes (folded mode, column, real or imaginary part, row). `turned` says whether any column is for
        other than whole degrees.
        """
        products = []
        for feed in self.feeds:
            fed = sections.some(feed.sections)
            weights = fed.weights[:, :, self.shapes.start : self.shapes.stop]
            gains = self._local_gains(feed, weights) if feed is self.local else self._flank_gains(weights)
            products.append(self._product(feed, fed, gains, turned))

        def convolved(cells: Array) -> Array:
            wrapped = cells[..., :-3] + jnp.pad(cells[..., -3:], [(0, 0)] * 3 + [(0, self.bins - 3)])
            spectrum = jnp.fft.rfft(wrapped).T
            return jnp.asarray(sum(product(spectrum) for product in products))

        return convolved

    def _local_gains(self, feed: Feed, weights: AnyArray) -> Array:
        """The gains, which are the factors by which each mode of each ring enters each column.

        Their axes are (section, folded mode, ring, alias, prototype, place).
        """
        in_section = (self.rings.start + feed.rings) % weights.shape[3]
        of_ring = weights[np.arange(len(weights))[:, None], :, :, in_section]
        spectra = jnp.asarray(self.spectra)[:, feed.aliases.start :].at[..., feed.rings].get(mode="fill", fill_value=0)
        return jnp.einsum("masti,tipsc->tmiapc", spectra, of_ring, precision="highest")

    def _flank_gains(self, weights: AnyArray) -> Array:
        """The gains of the feed `flanks`. They have the axes of `_local_gains`, with only the lowest alias."""
        assert self.flank_spectra is not None
        plume = weights[:, :, : self.flank_spectra.shape[3]]
        return jnp.einsum("mtisj,tpsjc->tmipc", self.flank_spectra, plume, precision="highest")[:, :, :, None]

    def _product(self, feed: Feed, fed: Sections, gains: Array, turned: bool) -> Callable[[Array], Array]:
        """From the spectrum of some cells, with the axes (mode, ring, prototype, row), to a part of `convolution`."""
        modes = self.modes[:, None, feed.aliases.start : feed.aliases.stop]
        if turned:
            angles = jnp.radians(modes[..., None, None] * fed.turn[:, None, None, None, None])
            gains = jnp.concatenate([gains * jnp.cos(angles), gains * jnp.sin(angles)], axis=-1)
        # XLA copies the right factor of a product in every call, so the large one must be on the left.
        gains = jax.lax.collapse(gains, 2, 5).swapaxes(2, 3)
        sharpening = jnp.sinc(modes / self.bins)[..., None, None] ** -4
        conjugating = sharpening * jnp.sign(modes)[..., None, None]

        def product(spectrum: Array) -> Array:
            taken = spectrum[jnp.abs(modes), feed.rings[:, None, :, None]]
            inputs = jnp.stack([sharpening * taken.real, conjugating * taken.imag], axis=5)
            found = jnp.einsum("tmck,tmkzr->tmczr", gains, jax.lax.collapse(inputs, 2, 5), precision="highest")
            if turned:
                by_cosine, by_sine = jnp.split(found, 2, axis=2)
                found = by_cosine + as_single([-1, 1])[:, None] * by_sine[..., ::-1, :]
            return fed.joined(found)

        return product


def _spectra(basis: Basis, modes: np.ndarray, rings: range) -> np.ndarray:
    """The shapes' Fourier coefficients, with the axes of the `modes` and then (shape, ring).

    The plume's are those of narrow shapes, and serve only beyond the lowest alias. Meander's peak across the wind can
    be sharper than any grid, so its highest modes fade out.
    """
    last = HALF_TURN * modes.shape[1]
    plume = np.zeros((*modes.shape, basis.plume_count, len(rings)), np.float32)
    plume[:, 1:, : len(basis.openings)] = np.exp(-((modes[:, 1:, None] * basis.openings) ** 2) / 2)[..., None]
    profiles = np.ones((2 * last, len(rings), 1))
    if basis.along:
        x = np.outer(np.cos(np.pi * np.arange(2 * last) / (2 * last)), basis.rings.nodes[rings])
        profiles = as_single(basis.along.lookup())[basis.along.place(np.abs(x) + 1e-9)]
    fading = np.sin(np.pi / 2 * np.clip(2 - 2 * modes / last, 0, 1)) ** 2 * (modes % 2 == 0) / len(profiles)
    meander = np.fft.rfft(profiles, axis=0).real.swapaxes(1, 2)[modes // 2] * as_single(fading)[..., None, None]
    return np.concatenate([plume, meander], axis=2) / (2 * np.pi)


def synthesis_of(folded: Array) -> Array:
    """From the `folded` modes to half a turn, with the axes (even or odd, direction, mode and real or imaginary part).

    The first half of those modes must be even, and the second half odd or padding.
    """
    angles = np.radians(np.arange(HALF_TURN))[:, None] * FOLDED
    weights = np.select([FOLDED > HALF_TURN, FOLDED % HALF_TURN == 0], [0, 1], 2)[:, None]
    whole = jnp.asarray(as_floats(weights * np.stack([np.cos(angles), -np.sin(angles)], axis=-1)))
    return whole[:, folded].reshape(HALF_TURN, 2, -1).swapaxes(0, 1)


def by_direction(folded: Array, synthesis: Array) -> Array:
    """From the modes of `Grid.convolution` to the axes (direction, row, column)."""
    folded = jnp.moveaxis(folded, 1, -1)
    even, odd = jnp.matmul(synthesis, folded.reshape(2, synthesis.shape[2], -1), precision="highest")
    return (even + as_single([1, -1])[:, None, None] * odd).reshape(DIRECTIONS, *folded.shape[2:])
