"""What is settled about one zone of a table before any receptor's part of it is built."""

from typing import NamedTuple

import numpy as np

from jaxplume.integrate.levels import Levels
from jaxplume.integrate.part import Cost
from jaxplume.integrate.table.polar import Grid
from jaxplume.integrate.table.stretches import Links
from jaxplume.integrate.table.zone import Zone
from jaxplume.runtime.pytree import Numbers

TOLERANCE = 0.028
"""The most by which an interpolation may miss the plume of a single point."""


class Columns(NamedTuple):
    """Each holds a `combination` at whole degrees plus `turn` / `turns`. A sharp one has several turns."""

    combination: Numbers
    turn: Numbers
    turns: Numbers


class Band(NamedTuple):
    """A polar grid for the roads between two radii [m], which holds openings down to a `resolution`."""

    inner: float
    outer: float
    resolution: float
    grid: Grid


class Design(NamedTuple):
    """One zone, for any of a job's receptors.

    Attributes:
        combined: The weights of each combination, with the axes (prototype, shape, ring, combination).
        step: A stretch may be this long, times its distance.
        resolution: The opening for which the nearest stretches are cut. In a mean, the errors of narrower ones cancel.
        between: Whether the table interpolates between directions.
        nearest: A link that comes nearer than this to a receptor is left to quadrature [m].
    """

    zone: Zone
    levels: Levels
    columns: Columns
    combined: np.ndarray
    bands: list[Band]
    links: Links
    step: float
    resolution: float
    between: bool
    nearest: float
    cost: Cost
