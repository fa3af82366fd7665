"""Which of very many receptors lie near each piece of road."""

from typing import NamedTuple

import numpy as np

from jaxplume.runtime.loops import ranges


class Pieces(NamedTuple):
    """Straight parts of links. Places are complex numbers, east + i north [m]."""

    link: np.ndarray
    start: np.ndarray
    end: np.ndarray

    def cut(self, counts: np.ndarray) -> tuple["Pieces", np.ndarray]:
        """Each into so many equal parts, with the number of the piece from which each comes."""
        owner, place = ranges(counts.astype(int))
        step = (self.end - self.start)[owner] / counts[owner]
        return Pieces(self.link[owner], self.start[owner] + place * step, self.start[owner] + (place + 1) * step), owner


class Bands:
    """Receptors in order of bands that run from west to east, and within those from the west.

    Attributes:
        order: Their rows, in that order.
        corner: South-west of all of them.
        x, y: Of the sorted receptors, from that corner [m].
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, height: float) -> None:
        self.corner = complex(x.min(), y.min())
        self._height = height
        self._span = np.ptp(x) + 2
        keys = np.floor((y - y.min()) / height) * self._span + (x - x.min())
        self.order = np.argsort(keys).astype(np.int32)
        self._keys = keys[self.order]
        self.x = x[self.order] - x.min()
        self.y = y[self.order] - y.min()

    def near(self, pieces: Pieces, radius: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Runs that hold all receptors within a `radius` [m] of the `pieces`: the piece, start and count of each."""
        ends = np.array([pieces.start, pieces.end]) - self.corner
        west, east = np.sort(ends.real, axis=0)
        south, north = np.sort(ends.imag, axis=0)
        lowest = np.floor((south - radius) / self._height)
        highest = np.floor((north + radius) / self._height)
        piece, band = ranges((highest - lowest).astype(int) + 1)
        band = band + lowest[piece]
        gap = np.maximum(np.maximum(band * self._height - north[piece], south[piece] - (band + 1) * self._height), 0)
        reach = np.sqrt(np.maximum(radius**2 - gap**2, 0))
        start, stop = (
            np.searchsorted(self._keys, band * self._span + np.clip(edge, -0.5, self._span - 1))
            for edge in (west[piece] - reach, east[piece] + reach + 1e-6)
        )
        some = stop > start
        return piece[some], start[some].astype(np.int32), (stop - start)[some].astype(np.int32)
