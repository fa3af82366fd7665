"""Sources and receptors.

Positions are metres east and north of a record's `origin`. Float32 holds a northing of 4,800 km only to
half a metre, so the readers move map coordinates to a nearby origin, and records with different origins
can be used together. A record that was read in a coordinate system has a `frame` instead, and its positions are
true metres from the middle of its file.

Each field is one number for all rows, or an array with one for each. Index a record like an array: `roads[:10]`
are the first ten links, and `receptors[[3, 7]]` are two receptors.
"""

from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from jaxplume.runtime.pytree import PerRow, Record, require_kind, static
from jaxplume.runtime.tracing import is_traced

EXITS = ("exit_temperature", "exit_velocity", "diameter")
"""The fields of points that make them stacks."""

OBSTACLES = (
    *("barrier_height", "barrier_offset", "barrier2_height", "barrier2_offset"),
    *("cutting_depth", "cutting_top", "cutting_bottom", "cutting_offset"),
    *("urban_population", "urban_roughness", "elevation", "flat"),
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
        if self.timing is None:
            return picked
        numbers = np.arange(len(self))[_as_index(rows)]
        return picked.replace(timing=tuple(self.timing[row] for row in numbers))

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
    """Point releases. Only the model `Aermod` gives them a plume rise.

    Attributes:
        x, y: The position [m from `origin`].
        height: The height of the release above the ground [m].
        emission: The rate of the release [g/s].
        sigma_z0: The initial vertical spread [m].
        exit_temperature: The temperature of a stack's gas [K]. 0 means that of the air, and -20 means 20 K above it.
        exit_velocity, diameter: The speed of a stack's gas [m/s], and the diameter of its opening [m].
        elevation: The height of a stack's base above sea level [m].
        flat: 1 for a stack that ignores terrain.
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


class RoadsAndStacks(Roads):
    """Roads and stacks in one record, for `Aermod`. A row that `is_stack` has both ends at its place, and emits g/s."""

    _: KW_ONLY
    is_stack: PerRow | None = None
    exit_temperature: PerRow | None = None
    exit_velocity: PerRow | None = None
    diameter: PerRow | None = None

    def as_points(self) -> Points:
        """All rows, taken as stacks."""
        names = (*EXITS, "elevation", "flat", "group", "timing", "overlays", "pollutant", "origin", "frame")
        shared = {name: getattr(self, name) for name in names}
        return Points(self.x1, self.y1, self.height, self.emission, **shared)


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


def kinds_of(sources: Sources) -> tuple[bool, bool]:
    """Whether there may be roads among the sources, and whether there may be points."""
    return isinstance(sources, Roads), isinstance(sources, Points | RoadsAndStacks)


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
