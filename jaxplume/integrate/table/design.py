"""What is settled about a table before any receptor's part of it is built."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxplume.integrate.geometry import Network
from jaxplume.integrate.levels import Levels
from jaxplume.integrate.part import Cost
from jaxplume.integrate.table.columns import Sections, TableColumns
from jaxplume.integrate.table.polar import Grid
from jaxplume.integrate.table.projection import Projection
from jaxplume.integrate.table.stretches import Annulus, Links


class Band(NamedTuple):
    """A polar grid, and the `annuli` whose roads are gathered on it."""

    grid: Grid
    annuli: list[Annulus[float]]


class Zone(NamedTuple):
    """The roads of an `annulus` that are integrated directly, in so many `directions` of half a turn."""

    annulus: Annulus[np.ndarray]
    directions: int


class Peaks(NamedTuple):
    """Each annulus' `resolution` of meander's peak [radians], and the sectors of wind that are `blind` even so."""

    resolution: np.ndarray
    blind: np.ndarray


class Design(NamedTuple):
    """A table for any of a job's receptors.

    Attributes:
        projection: It finds each hour's weights on the columns.
        levels: The heights from which those of the receptors are mixed.
        bands: The polar grids, which integrate all that the zones do not.
        near: The zones that are integrated direction by direction, from the receptor outwards.
        between: Whether the table interpolates between directions.
        nearest: A link that comes nearer than this to a receptor is left to quadrature [m].
        peak_resolution, peaks_of: How finely it holds meander's peak, and what a network's emissions would need.
    """

    projection: Projection
    levels: Levels
    columns: TableColumns
    sections: Sections
    bands: list[Band]
    near: list[Zone]
    links: Links
    between: bool
    nearest: float
    cost: Cost
    peak_resolution: np.ndarray
    peaks_of: Callable[[Network], Peaks]

    def for_emissions(self, network: Network) -> "Design | None":
        """The design for the same `network` with other emissions, or None if that would need another search."""
        peaks = self.peaks_of(network)
        if np.any(peaks.resolution != self.peak_resolution):
            return None
        return self._replace(projection=self.projection._replace(blind=peaks.blind))
