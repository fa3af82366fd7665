"""Where each source lies as seen from each receptor.

Known positions are handled by NumPy in float64, whatever JAX's precision. Traced ones go through JAX.
"""

from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from types import ModuleType
from typing import NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxplume.integrate.quadrature import Piece
from jaxplume.physics.model import Spot
from jaxplume.physics.site import Points, Receptors, Roads, Sources, in_one_frame
from jaxplume.runtime.pytree import AnyArray
from jaxplume.runtime.tracing import is_traced

_Located = TypeVar("_Located", bound=Sources | Receptors)

_SHORTEST = 1e-3
"""A vertical link is given this horizontal length [m]."""

_FLOAT32_REACH = 2.0**17
"""Beyond this coordinate [m], float32 is coarser than a centimetre."""


def has_traced_geometry(sources: Sources, receptors: Receptors) -> bool:
    """Whether anything but the emissions is traced."""
    return is_traced(sources.replace(emission=0.0), receptors)


def group_index(sources: Sources) -> np.ndarray:
    """For each source, the position of its group in `sources.groups`."""
    if isinstance(sources.group, str):
        return np.zeros(len(sources), np.int32)
    if len(sources.group) != len(sources):
        raise ValueError(f"There are {len(sources)} sources but {len(sources.group)} group names.")
    position = {name: index for index, name in enumerate(sources.groups)}
    return np.array([position[name] for name in sources.group], np.int32)


def classes_of(traits: Iterable[np.ndarray], count: int) -> np.ndarray:
    """A number for each of `count` rows, which those with the same `traits` share."""
    classes = np.zeros(count, np.int64)
    for trait in traits:
        values, own = np.unique(trait, return_inverse=True)
        classes = np.unique(classes * len(values) + own, return_inverse=True)[1]
    return classes


def localise(sources: Sources, receptors: Receptors) -> tuple[ModuleType, Sources, Receptors]:
    """The array module to use, and both records with a value in every row, around one nearby origin."""
    sources, receptors = in_one_frame(sources, receptors)
    xp = jnp if has_traced_geometry(sources, receptors) else np
    first = (sources.x1, sources.y1) if isinstance(sources, Roads) else (sources.x, sources.y)
    east, north = (0.0 if is_traced(values) else float(np.ravel(values)[0]) for values in first)
    centre = (sources.origin[0] + east, sources.origin[1] + north)
    return xp, _moved(xp, sources, centre), _moved(xp, receptors, centre)


def _moved(xp: ModuleType, record: _Located, centre: tuple[float, float]) -> _Located:
    """The `record` with its origin at the `centre` [m], and with a value in every row of all but its emission."""
    columns = {}
    for name, values in record.leaves().items():
        if name == "emission":
            continue
        if name[0] in "xy":
            axis = "xy".index(name[0])
            if not is_traced(values):
                values = np.asarray(values, np.float64)
            elif values.dtype == jnp.float32:
                # The digits are already lost, and NaN is better than a wrong concentration.
                values = values + jnp.where(jnp.abs(values) > _FLOAT32_REACH, jnp.nan, 0.0)
            values = values + (record.origin[axis] - centre[axis])
        columns[name] = xp.broadcast_to(xp.asarray(values, dtype=float), (len(record),))
    return replace(record, **columns, origin=centre)


class Pairs(NamedTuple):
    """Links as receptors see them, one entry for each pair.

    Attributes:
        receptor, link: Their indices.
        foot: From the link's first end to the foot of the receptor's perpendicular [m].
        across: From the receptor to the link's axis, positive to the left of its direction [m].
    """

    receptor: np.ndarray
    link: np.ndarray
    foot: AnyArray
    across: AnyArray

    def take(self, index: np.ndarray | slice) -> "Pairs":
        """The pairs that `index` picks."""
        return Pairs(self.receptor[index], self.link[index], self.foot[index], self.across[index])


class Network:
    """Roads and receptors around one origin, with what follows from each link's ends.

    Attributes:
        xp: The array module, which is NumPy for known positions and `jax.numpy` for traced ones.
        length: Each link's horizontal length [m].
        east, north: The direction, a unit vector.
        slope: The rise over a horizontal metre.
        stretch: The length in space over the horizontal one.
        sloping: Whether the height may change along each link.
        source: Each link's row among all sources.
        plume_start: How far downwind of its source a plume starts [m].
        is_round: Whether a link has its width across any wind.
    """

    plume_start = 0.0
    is_round = False

    def __init__(self, roads: Roads, receptors: Receptors, rows: np.ndarray | None = None) -> None:
        """The network has the links in these `rows`, or else all. Its results have a place for every group."""
        self.source = np.arange(len(roads), dtype=np.int32) if rows is None else rows.astype(np.int32)
        self.group = group_index(roads)[self.source]
        self.group_count = len(roads.groups)
        self.xp, local, self.receptors = localise(roads if rows is None else roads[rows], receptors)
        assert isinstance(local, Roads)
        self.roads = roads = local
        xp = self.xp
        dx = roads.x2 - roads.x1
        dy = roads.y2 - roads.y1
        rise = 0.0 * dx if roads.height2 is None else roads.height2 - roads.height
        squared = dx**2 + dy**2
        upright = squared < _SHORTEST**2
        self.length = xp.sqrt(xp.where(upright, _SHORTEST**2, squared))
        self.east = xp.where(upright, 1.0, dx / self.length)
        self.north = xp.where(upright, 0.0, dy / self.length)
        self.slope = rise / self.length
        in_space = squared + rise**2
        self.stretch = xp.where(in_space > 0, xp.sqrt(xp.where(in_space > 0, in_space, 1.0)), 0.0) / self.length
        self.sloping: np.ndarray = np.full(len(roads), roads.height2 is not None) if xp is jnp else rise != 0

    @property
    def row_count(self) -> int:
        """A result has a row for each receptor and group."""
        return len(self.receptors) * self.group_count

    @property
    def ends(self) -> np.ndarray:
        """The ends of all links, as east + i north [m]."""
        return np.r_[self.roads.x1, self.roads.x2] + 1j * np.r_[self.roads.y1, self.roads.y2]

    def at(self, rows: slice) -> Self:
        """A copy with only these receptors."""
        other = copy(self)
        other.receptors = self.receptors[rows]
        return other

    def sampled(self, most_pairs: int) -> Self:
        """A copy with an even sample of the receptors, if all would make more pairs than this."""
        stride = 1 + len(self.receptors) * len(self.roads) // most_pairs
        return self.at(slice(None, None, stride))

    def pairs(self) -> Pairs:
        """Every receptor with every link, in order of receptors."""
        dx = self.receptors.x[:, None] - self.roads.x1
        dy = self.receptors.y[:, None] - self.roads.y1
        receptor, link = np.indices(dx.shape, np.int32).reshape(2, -1)
        foot = dx * self.east + dy * self.north
        across = dx * self.north - dy * self.east
        return Pairs(receptor, link, foot.ravel(), across.ravel())

    def rows(self, pairs: Pairs) -> np.ndarray:
        """Each pair's place in a result that is flattened from (receptor, group)."""
        return pairs.receptor * self.group_count + self.group[pairs.link]

    def distances(self, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """From the receptor to the nearest and to the farthest point of the link [m]."""
        beyond = pairs.foot - self.length[pairs.link]
        nearest = np.maximum(np.maximum(-pairs.foot, beyond), 0.0)
        farthest = np.maximum(pairs.foot, -beyond)
        return np.sqrt(nearest**2 + pairs.across**2), np.sqrt(farthest**2 + pairs.across**2)

    def pieces(self, pairs: Pairs) -> Piece:
        """Each pair's link, as its receptor sees it."""
        xp = self.xp
        link = pairs.link
        length = self.length[link]
        nearest = xp.minimum(xp.maximum(pairs.foot, 0.0), length)
        return Piece(
            start=-nearest,
            end=length - nearest,
            along=nearest - pairs.foot,
            across=pairs.across,
            east=self.east[link],
            north=self.north[link],
            height=self.roads.height[link] + self.slope[link] * nearest,
            slope=self.slope[link],
            sigma_z0=self.roads.sigma_z0[link],
            width=self.roads.width[link],
            z=self.receptors.z[pairs.receptor],
        )


def spots_of(
    points: Points, receptors: Receptors, among: tuple[np.ndarray, np.ndarray] | None = None
) -> tuple[Spot, np.ndarray, np.ndarray]:
    """Every receptor with every source, in order of receptors, and the indices of both. `among` may give those."""
    xp, local, receptors = localise(points, receptors)
    assert isinstance(local, Points)
    receptor, source = among or np.indices((len(receptors), len(local)), np.int32).reshape(2, -1)
    fields = {name: values[source] for name, values in local.leaves().items() if name not in ("x", "y", "emission")}
    feels_terrain = 1 - fields.pop("flat", 0.0)
    terrain = hill = None
    if receptors.elevation is not None:
        tops = receptors.elevation if receptors.hill_height is None else receptors.hill_height
        ground = fields.get("elevation", 0.0)
        terrain = feels_terrain * (receptors.elevation[receptor] - ground)
        hill = feels_terrain * (tops[receptor] - ground)
    if xp is np and not np.any(terrain):
        terrain = hill = None
    east = local.x[source] - receptors.x[receptor]
    north = local.y[source] - receptors.y[receptor]
    return Spot(east, north, receptors.z[receptor], terrain=terrain, hill=hill, **fields), receptor, source
