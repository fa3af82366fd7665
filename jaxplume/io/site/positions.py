"""From the coordinates in a file to metres near an origin, refusing what may be degrees."""

import math
from typing import Any

import numpy as np

from jaxplume.io.errors import InputError, place, quoted, spelled, stop_if_faulty
from jaxplume.io.site.frames import Frame, SiteRecord, relocated
from jaxplume.io.text.table import Table
from jaxplume.io.text.units import Unit, unit_called
from jaxplume.physics.site import Receptors, Sources

_NEAR_ORIGIN = 2.0**14
"""Within this distance [m], float32 resolves a millimetre."""

_FAR = 2e4
"""Sources and receptors that lie farther apart [m] are unlikely to be in the same system."""

_WIDEST = 1e6
"""No job reaches farther from its middle [m]. There the plane is already 1 % out of scale."""


def position(table: Table, column: str, crs: str | None) -> np.ndarray:
    """A coordinate in metres, or in the unit of its system, which the header may then not contradict."""
    if crs is None:
        return table.numbers(column)
    size = Frame(crs, (0, 0)).unit

    def find(unit: Unit | None, text: str) -> tuple[float, float]:
        ours = unit_called("deg" if size is None else "m")
        if unit and (unit.powers != ours.powers or not math.isclose(unit.scale, size or 1, rel_tol=1e-5)):
            raise ValueError(f"the column is in {quoted(text)}, and its system is not. Mend the header or the system.")
        return 1, 0

    table.by_unit(column, find)
    return table.as_written(column)


def placed(
    table: Table, x: np.ndarray, y: np.ndarray, crs: str | None, metres: bool
) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """`x` and `y`, whose last axis is the table's rows, in metres, with the fields that say where those count from."""
    stop_if_faulty()
    if not metres and _in_range(x, y) and 0 < _span(x, y) < 2 and (crs is None or Frame(crs, (0, 0)).unit):
        raise _degrees(place(table.path), crs)
    if crs is None:
        origin = _origin(x, y)
        return x - origin[0], y - origin[1], {"origin": origin}
    frame = Frame.around(crs, x.ravel(), y.ravel())
    east, north = frame.from_map(x, y) if np.isfinite(frame.centre).all() else (np.full(x.shape, np.inf),) * 2
    wrong = ~(np.hypot(east, north) < _WIDEST)
    if frame.unit is None:
        wrong |= np.abs(x) > 360
    if len(rows := np.flatnonzero(wrong.reshape(-1, len(table)).any(axis=0))):
        fault = f"in {frame.system.name}, this lies off the Earth or over 1,000 km from the rest"
        raise table.fault(rows[0], None, f"{fault}. Check the system, and that x is the easting or the longitude.")
    return east, north, {"frame": frame}


def moved(record: SiteRecord, crs: str | None, where: str) -> SiteRecord:
    """A `record` in the metres of a map, with its positions counted from a nearby origin or in a frame."""
    x, y = coordinates(record)
    frame = Frame.around(crs, x, y) if crs else None
    if not _span(x, y) < 2 * _WIDEST or (frame and (frame.unit != 1 or not np.isfinite(frame.centre).all())):
        fault = "its places lie over 2,000 km apart, or are not in metres on that map"
        raise InputError(f"{where}: {fault}. Check the coordinates, and any {spelled('--crs')}.")
    if frame:
        return relocated(record, frame.from_map, (0.0, 0.0), frame)
    origin = _origin(x, y)
    return relocated(record, lambda x, y: (x - origin[0], y - origin[1]), origin, None)


def _origin(x: np.ndarray, y: np.ndarray) -> tuple[float, ...]:
    """A round place near the middle, unless all lie near zero already."""
    near = max(np.abs(x).max(), np.abs(y).max()) < _NEAR_ORIGIN
    return tuple(0.0 if near else float(np.round(np.median(values), -3)) for values in (x, y))


def refuse_degrees(record: Sources | Receptors, where: str, other: Sources | Receptors | None) -> None:
    """Refuse a `record` with no system whose coordinates could be degrees and lie far from the `other` file's.

    A single position has no span to judge by. With nothing to compare it to, only whole numbers are taken as metres.
    """
    x, y = coordinates(record)
    if record.frame is not None or not _in_range(x, y) or not (x.any() or y.any()):
        return
    if other is None:
        doubtful = _span(x, y) == 0 and bool(x[0] % 1 or y[0] % 1)
    else:
        east, north = coordinates(other)
        gaps = [
            max(theirs.min() - ours.max(), ours.min() - theirs.max(), 0) for ours, theirs in ((x, east), (y, north))
        ]
        doubtful = other.frame is not None or math.hypot(*gaps) > _FAR or _span(np.r_[x, east], np.r_[y, north]) < 2
    if doubtful:
        raise _degrees(where, None)


def coordinates(record: Sources | Receptors) -> tuple[np.ndarray, np.ndarray]:
    """The x and y of all receptors, points or ends of links [m]."""
    x, y = (
        np.hstack([np.ravel(values) for name, values in record.leaves().items() if name[0] == letter]) + shift
        for letter, shift in zip("xy", record.origin, strict=True)
    )
    return x, y


def _in_range(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether these could be degrees. Latitude may come first."""
    smaller, larger = sorted([np.abs(x).max(), np.abs(y).max()])
    return bool(smaller <= 90 and larger <= 180)


def _span(x: np.ndarray, y: np.ndarray) -> float:
    return max(np.ptp(x), np.ptp(y))


def _degrees(where: str, crs: str | None) -> InputError:
    stated = "the file states no system" if crs is None else "their system is not in degrees"
    return InputError(
        f"{where}: the coordinates look like degrees, and {stated}. If they are longitude and latitude, give "
        f"{for_degrees()}. If they really are metres, give {spelled('--metres', '`metres=True`')}."
    )


def for_degrees() -> str:
    """What states that coordinates are longitude and latitude."""
    return spelled("--crs EPSG:4326, or --receptor-crs for the receptors alone", '`crs="EPSG:4326"`')
