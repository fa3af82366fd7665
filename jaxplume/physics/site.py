"""Sources and receptors.

Positions are metres east and north of a record's `origin`. Float32 holds a northing of 4,800 km only to
half a metre, so the readers move map coordinates to a nearby origin, and records with different origins
can be used together. A record that was read in a coordinate system has a `frame` instead, and its positions are
true metres from the middle of its file.

Each field is one number for all rows, or an array with one for each. Index a record like an array: `roads[:10]`
are the first ten links, and `receptors[[3, 7]]` are two receptors.
"""

from dataclasses import KW_ONLY
from typing import Any, TypeAlias

from jaxplume.physics.pytree import Numbers, Record, is_traced, static


class _Placed(Record):
    _: KW_ONLY
    origin: tuple[float, float] = static(default=(0.0, 0.0))
    frame: Any = static(default=None)


class _Grouped(_Placed):
    _: KW_ONLY
    group: tuple[str, ...] | str = static(default="all")

    _labels = "group"

    @property
    def groups(self) -> tuple[str, ...]:
        """The distinct group names, in order of first appearance. Results have a column for each."""
        return (self.group,) if isinstance(self.group, str) else tuple(dict.fromkeys(self.group))


class Roads(_Grouped):
    """Straight links.

    Attributes:
        x1, y1, x2, y2: The two ends [m from `origin`].
        height: Of the release above the ground, at the first end [m].
        sigma_z0: Initial vertical spread [m].
        emission: Per metre of the link's length in space [g/m/s].
        width: Of the road [m].
        height2: At the second end of a sloping link [m]. None means that all links are level.
        group: A tuple with each link's group, or one name for all.
        origin: The map position from which x and y count [m].
    """

    x1: Numbers
    y1: Numbers
    x2: Numbers
    y2: Numbers
    height: Numbers
    sigma_z0: Numbers
    emission: Numbers
    width: Numbers = 0.0
    height2: Numbers = None


class Points(_Grouped):
    """Point releases. Only the model `Aermod` gives them a plume rise.

    Attributes:
        x, y: Position [m from `origin`].
        height: Of the release above the ground [m].
        emission: [g/s].
        sigma_z0: Initial vertical spread [m].
        exit_temperature: Of a stack [K]. 0 is the air's, and a negative value is an excess over the air's.
        exit_velocity, diameter: Of a stack [m/s and m].
        elevation: Of a stack's base above sea level [m].
        group: A tuple with each source's group, or one name for all.
        origin: The map position from which x and y count [m].
    """

    x: Numbers
    y: Numbers
    height: Numbers
    emission: Numbers
    sigma_z0: Numbers = 0.0
    _: KW_ONLY
    exit_temperature: Numbers = None
    exit_velocity: Numbers = None
    diameter: Numbers = None
    elevation: Numbers = None


class Receptors(_Placed):
    """The places where concentrations are wanted.

    Attributes:
        x, y: Position [m from `origin`].
        z: Height above the ground [m].
        elevation: Of the ground above sea level [m], for stacks. None means that all is flat.
        name: A tuple with each receptor's name, if they have names.
        origin: The map position from which x and y count [m].
    """

    x: Numbers
    y: Numbers
    z: Numbers
    _: KW_ONLY
    elevation: Numbers = None
    name: tuple[str, ...] | None = static(default=None)

    _labels = "name"


Sources: TypeAlias = Roads | Points


def on_one_plane(sources: Sources, receptors: Receptors) -> tuple[Any, Receptors]:
    """Both, with positions that can be compared. Each may have been read in a coordinate system of its own."""
    frame = sources.frame or receptors.frame
    if all(getattr(record.frame, "centre", None) == getattr(frame, "centre", None) for record in (sources, receptors)):
        return sources, receptors
    if is_traced([[leaf for name, leaf in each.leaves().items() if name[0] in "xy"] for each in (sources, receptors)]):
        raise ValueError("Traced positions cannot change their coordinate system. Call on_one_plane() before tracing.")
    return frame.shared(sources, receptors)
