"""Sources and receptors.

Positions are metres east and north of a record's `origin`. Float32 holds a northing of 4,800 km only to
half a metre, so the readers move map coordinates to a nearby origin, and records with different origins
can be used together. A record that was read in a coordinate system has a `frame` instead, and its positions are
true metres from the middle of its file.

Each field is one number for all rows, or an array with one for each. Index a record like an array: `roads[:10]`
are the first ten links, and `receptors[[3, 7]]` are two receptors.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from jaxplume.runtime.pytree import PerRow, Record, require_kind, static
from jaxplume.runtime.tracing import is_traced

EXITS = ("exit_temperature", "exit_velocity", "diameter")
"""The fields of points that make them stacks."""

CITY = ("urban_population", "urban_roughness")
"""The fields of sources that put them in a city."""

OBSTACLES = (
    *("barrier_height", "barrier_offset", "barrier2_height", "barrier2_offset"),
    *("cutting_depth", "cutting_top", "cutting_bottom", "cutting_offset"),
    *(*CITY, "elevation", "flat"),
)
"""The fields of roads that only AERMOD's model uses."""


class _Placed(Record):
    """Rows with positions, which count from an `origin` [m] or lie on the plane of a `frame`."""

    _: KW_ONLY
    origin: tuple[float, float] = static(default=(0.0, 0.0))
    frame: Any = static(default=None)


class Overlay(NamedTuple):
    """A group of an AERMOD deck. It sums some of our `groups`, which others may share, and any `background`."""

    name: str
    groups: tuple[str, ...]
    background: bool


class Outline(tuple[tuple[tuple[float, float], ...], ...]):
    """The rings of corners that bound an area [m]. A ring within another is a hole, and other sources have no ring."""

    def __new__(cls, given: Sequence[Any] = ()) -> Self:
        """From a list of corners, or from a list of such rings. A ring may repeat its first corner at its end."""
        rings = []
        for ring in [given] if len(given) and np.ndim(given[0]) < 2 else given:
            corners = np.asarray(ring, float)
            if corners.shape[1:] != (2,):
                raise ValueError("Give a list with an outline for each area. Each is a list of corners (east, north).")
            is_closed = len(corners) > 1 and (corners[0] == corners[-1]).all()
            rings.append(tuple(map(tuple, corners[: len(corners) - is_closed].tolist())))
        return super().__new__(cls, rings)

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The start and the end of each edge, with the axes (edge, east or north)."""
        starts = [corner for ring in self for corner in ring]
        ends = [corner for ring in self for corner in (*ring[1:], *ring[:1])]
        return np.reshape(starts, (-1, 2)), np.reshape(ends, (-1, 2))


class _Grouped(_Placed):
    """Sources in groups.

    Those of a deck have its `overlays`, and their `timing` has each row's function of a `Calendar`, or None.
    `pollutant` is the one that the sources' file states, if it does. A job for another is refused.
    """

    _: KW_ONLY
    group: tuple[str, ...] | str = static(default="all")
    timing: tuple[Any, ...] | None = static(default=None)
    overlays: tuple[Overlay, ...] | None = static(default=None)
    pollutant: str | None = static(default=None)

    _labels = "group"

    def __getitem__(self, rows: Any) -> Self:
        picked = super().__getitem__(rows)
        for name in ("timing", "outline"):
            if (each := getattr(self, name, None)) is not None:
                picked = picked.replace(**{name: tuple(each[row] for row in np.arange(len(self))[_as_index(rows)])})
        return picked

    @property
    def groups(self) -> tuple[str, ...]:
        """The distinct group names, in order of first appearance. Results have a column for each."""
        return (self.group,) if isinstance(self.group, str) else tuple(dict.fromkeys(self.group))


class Roads(_Grouped):
    """Straight links.

    Attributes:
        x1, y1, x2, y2: The positions of the two ends [m from `origin`].
        height: The height of the release above the ground, at the first end [m].
        sigma_z0: The initial vertical spread [m].
        emission: The emission from each metre of the link's length in space [g/m/s].
        width: The width of the road [m].
        height2: The height at the second end of a sloping link [m]. None means that all links are level.
        barrier_height, barrier_offset: A barrier's height, and its distance to the right of the link's direction [m].
            A height of 0 is none. These and all fields down to `flat` are for the model `Aermod`.
        barrier2_height, barrier2_offset: The same for a second barrier.
        cutting_depth, cutting_top, cutting_bottom: A cutting's depth and its two widths [m]. A depth of 0 is none.
        cutting_offset: How far the link lies to the right of the cutting's middle [m].
        urban_population, urban_roughness: Those of the link's city [m]. A population of 0 is open country.
        elevation: The height of the link's base above sea level [m]. Without it, the link ignores terrain.
        flat: 1 for a link that ignores terrain all the same.
        group: A tuple with each link's group, or one name for all.
        origin: The map position from which x and y count [m].
    """

    x1: PerRow
    y1: PerRow
    x2: PerRow
    y2: PerRow
    height: PerRow
    sigma_z0: PerRow
    emission: PerRow
    width: PerRow = 0.0
    height2: PerRow | None = None
    _: KW_ONLY
    barrier_height: PerRow | None = None
    barrier_offset: PerRow | None = None
    barrier2_height: PerRow | None = None
    barrier2_offset: PerRow | None = None
    cutting_depth: PerRow | None = None
    cutting_top: PerRow | None = None
    cutting_bottom: PerRow | None = None
    cutting_offset: PerRow | None = None
    urban_population: PerRow | None = None
    urban_roughness: PerRow | None = None
    elevation: PerRow | None = None
    flat: PerRow | None = None


class Points(_Grouped):
    """Point releases. In the model `Aermod` they are stacks if they have an exit, or volumes if they have `sigma_y0`.

    Attributes:
        x, y: The position [m from `origin`].
        height: The height of the release above the ground [m].
        emission: The rate of the release [g/s].
        sigma_z0: The initial vertical spread [m].
        exit_temperature: The temperature of a stack's gas [K]. 0 means that of the air, and -20 means 20 K above it.
        exit_velocity, diameter: The speed of a stack's gas [m/s], and the diameter of its opening [m].
        elevation: The height of the source's base above sea level [m].
        flat: 1 for a source that ignores terrain.
        sigma_y0: The initial lateral spread of a volume [m].
        urban_population, urban_roughness: Those of the source's city [m]. A population of 0 is open country.
        decay_rate: How fast the pollutant decays on its way [1/s], for `Aermod`.
        group: A tuple with each source's group, or one name for all.
        origin: The map position from which x and y count [m].
    """

    x: PerRow
    y: PerRow
    height: PerRow
    emission: PerRow
    sigma_z0: PerRow = 0.0
    _: KW_ONLY
    exit_temperature: PerRow | None = None
    exit_velocity: PerRow | None = None
    diameter: PerRow | None = None
    elevation: PerRow | None = None
    flat: PerRow | None = None
    sigma_y0: PerRow | None = None
    urban_population: PerRow | None = None
    urban_roughness: PerRow | None = None
    decay_rate: PerRow | None = None


class Areas(Points):
    """Level polygons that emit evenly, such as car parks, for the model `Aermod`.

    Attributes:
        x, y: The place from which an area's corners count [m from `origin`].
        emission: The emission from each square metre [g/m2/s].
        outline: For each area, the list of its corners as (east, north) [m from `x` and `y`]. An area with holes or
            with several parts has a list of such lists.
        height, sigma_z0, elevation, flat, urban_population, urban_roughness, decay_rate, group: As for `Points`.
    """

    _: KW_ONLY
    outline: Any = static()

    def __post_init__(self) -> None:
        if any(getattr(self, name) is not None for name in (*EXITS, "sigma_y0")):
            raise ValueError("An area has no exit and no sigma_y0. Give those to Points.")
        outlines = tuple(each if isinstance(each, Outline) else Outline(each) for each in self.outline)
        object.__setattr__(self, "outline", outlines)


class MixedSources(Roads):
    """Sources of several kinds in one record, for `Aermod`.

    A row that `is_stack`, that `is_volume` or that has an `outline` has both ends at its place, and emits as `Points`
    or `Areas` do.
    """

    _: KW_ONLY
    is_stack: PerRow | None = None
    exit_temperature: PerRow | None = None
    exit_velocity: PerRow | None = None
    diameter: PerRow | None = None
    is_volume: PerRow | None = None
    sigma_y0: PerRow | None = None
    decay_rate: PerRow | None = None
    outline: tuple[Outline, ...] | None = static(default=None)

    stored_as = "RoadsAndStacks"


class Columns(Mapping[str, np.ndarray]):
    """Arrays by name, which JAX takes as one fixed option. `faults` say why a file's column cannot serve a job."""

    def __init__(self, values: Mapping[str, Any], faults: Mapping[str, str] | None = None) -> None:
        self._values = {str(name): np.atleast_1d(column) for name, column in values.items()}
        self.faults = faults or {}

    def __getitem__(self, name: str) -> np.ndarray:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(tuple(self))

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        if not isinstance(other, Columns) or list(self) != list(other):
            return False
        # As text, two gaps are equal.
        return all(np.array_equal(self[name].astype(str), other[name].astype(str)) for name in self)


class Receptors(_Placed):
    """The places where concentrations are wanted.

    Attributes:
        x, y: The position [m from `origin`].
        z: The height above the ground [m].
        elevation: The height of the ground above sea level [m], for `Aermod`. None means that all is flat.
        hill_height: The same for the hill that steers the flow there, as from AERMAP. By default it is the ground.
        name: A tuple with each receptor's name, if they have names.
        columns: A mapping from further names, such as `start` and `end`, to arrays. Results carry them.
        origin: The map position from which x and y count [m].
    """

    x: PerRow
    y: PerRow
    z: PerRow
    _: KW_ONLY
    elevation: PerRow | None = None
    hill_height: PerRow | None = None
    name: tuple[str, ...] | None = static(default=None)
    columns: Any = static(default=None)

    _labels = "name"

    def __post_init__(self) -> None:
        if not isinstance(self.columns, Columns | None):
            object.__setattr__(self, "columns", Columns(self.columns))

    def __getitem__(self, rows: Any) -> Self:
        picked = super().__getitem__(rows)
        if not self.columns or is_traced(rows):
            return picked.replace(columns=None)
        index = _as_index(rows)
        columns = {name: column[index] for name, column in self.columns.items()}
        return picked.replace(columns=Columns(columns, self.columns.faults))


def _as_index(rows: Any) -> slice | np.ndarray:
    """An index that keeps the axis of rows, from a number, a slice, a list or a mask."""
    if isinstance(rows, slice):
        return rows
    return np.atleast_1d(np.asarray(rows)) if np.size(rows) else np.arange(0)


Sources: TypeAlias = Roads | Points


def labels_of(sources: Sources) -> tuple[str, ...]:
    """The name of each source's group."""
    return (sources.group,) * len(sources) if isinstance(sources.group, str) else sources.group


class RowKinds(NamedTuple):
    """Whether each source is a link, a point or a stack, a volume, and an area."""

    link: np.ndarray
    point: np.ndarray
    volume: np.ndarray
    area: np.ndarray


def row_kinds(sources: Sources) -> RowKinds:
    """What each row of the `sources` is."""
    none = np.zeros(len(sources), bool)
    outlines = getattr(sources, "outline", None)
    if outlines is not None and len(outlines) != len(sources):
        raise ValueError(f"There are {len(sources)} sources but {len(outlines)} outlines. Give x and y for each.")
    if isinstance(sources, Areas):
        return RowKinds(none, none, none, ~none)
    if isinstance(sources, Points):
        is_volume = none | (sources.sigma_y0 is not None and sources.diameter is None)
        return RowKinds(none, ~is_volume, is_volume, none)
    flags = [sources.leaves().get(name, 0) for name in ("is_stack", "is_volume")]
    if is_traced(flags):
        raise ValueError("Sources of several kinds cannot be traced as a whole. Trace only the fields that change.")
    is_stack, is_volume = (none | (np.asarray(flag) > 0) for flag in flags)
    is_area = none if outlines is None else np.array([*map(bool, outlines)], bool)
    return RowKinds(~(is_stack | is_volume | is_area), is_stack, is_volume, is_area)


def points_in(sources: Sources, rows: np.ndarray) -> Points:
    """Some `rows` that are of one kind and no links, in the record of that kind."""
    picked = sources[rows]
    if isinstance(picked, Points):
        return picked
    kinds = row_kinds(picked)
    names = ["elevation", "flat", "group", "timing", "overlays", "pollutant", "origin", "frame"]
    if kinds.point.all():
        names += EXITS
    else:
        names += ["sigma_z0", "outline" if kinds.area.all() else "sigma_y0"]
    for optional in (CITY, ("decay_rate",)):
        values = getattr(picked, optional[0])
        names += optional if is_traced(values) or np.any(values) else ()
    fields = {name: getattr(picked, name) for name in names}
    return (Areas if kinds.area.all() else Points)(picked.x1, picked.y1, picked.height, picked.emission, **fields)


def area_edges(sources: Sources) -> np.ndarray:
    """The edges of all areas [m from `origin`], with the axes (edge, end, east or north)."""
    edges = [np.empty((0, 2, 2))]
    if len(rows := np.flatnonzero(row_kinds(sources).area)):
        areas = points_in(sources, rows)
        places = np.broadcast_to(np.column_stack(np.broadcast_arrays(areas.x, areas.y)), (len(rows), 2))
        edges += [np.stack(each.edges(), 1) + place for each, place in zip(outlines_of(areas), places, strict=True)]
    return np.concatenate(edges)


def outlines_of(sources: "Sources | Receptors") -> tuple[Outline, ...]:
    """Each row's outline, which is empty unless it is an area."""
    return getattr(sources, "outline", None) or (Outline(),) * len(sources)


def kinds_of(sources: Sources) -> tuple[bool, bool]:
    """Whether there may be roads among the sources, and whether there may be points."""
    return isinstance(sources, Roads), isinstance(sources, Points | MixedSources)


def on_one_plane(sources: Sources, receptors: Receptors) -> tuple[Any, Receptors]:
    """The sources and the receptors with one `origin` and on one plane, so that their x and y can be compared."""
    require_kind("sources", sources, Roads, Points)
    require_kind("receptors", receptors, Receptors)
    sources, receptors = in_one_frame(sources, receptors)
    if receptors.origin == sources.origin:
        return sources, receptors
    moved = {}
    for axis, old_origin, new_origin in zip("xy", receptors.origin, sources.origin, strict=True):
        values = getattr(receptors, axis)
        moved[axis] = (values if is_traced(values) else np.asarray(values, float)) + (old_origin - new_origin)
    return sources, receptors.replace(**moved, origin=sources.origin)


def in_one_frame(sources: Sources, receptors: Receptors) -> tuple[Any, Receptors]:
    """Both on one plane, if they were read in different systems. They keep their origins, which fingerprints hold."""
    frame = sources.frame or receptors.frame
    if all(getattr(record.frame, "plane", None) == getattr(frame, "plane", None) for record in (sources, receptors)):
        return sources, receptors
    positions = [leaf for record in (sources, receptors) for name, leaf in record.leaves().items() if name[0] in "xy"]
    if is_traced(positions):
        raise ValueError("Traced positions cannot change their coordinate system. Call on_one_plane() before tracing.")
    return frame.shared(sources, receptors)
