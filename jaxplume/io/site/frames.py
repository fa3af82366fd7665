"""Between the user's coordinate system and true metres.

Work is done on a transverse Mercator plane through the middle of the sources. Its scale there is 1 and its north is
true north, so the weather's bearings hold on it, whatever the user's grid calls north.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from jaxplume.io.errors import InputError, from_extra, quoted, spelled, warn
from jaxplume.physics.site import Receptors, Sources

Pair = tuple[np.ndarray, np.ndarray]


@lru_cache
def system(crs: str) -> Any:
    """The horizontal part of a coordinate system, as pyproj has it."""
    pyproj = from_extra("pyproj", "gis", "A coordinate system")
    try:
        found = pyproj.CRS.from_user_input(crs).to_2d()
    except pyproj.exceptions.CRSError:
        found = None
    if found is None or not (found.is_projected or found.is_geographic):
        raise InputError(f"{quoted(crs)} is no system of map coordinates. Give one such as EPSG:4326 or EPSG:25832.")
    return found


@lru_cache
def _transformer(crs: str, target: str) -> Any:
    pyproj = from_extra("pyproj", "gis", "A coordinate system")

    try:
        return pyproj.Transformer.from_crs(system(crs), system(target), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"{quoted(system(crs).name)} cannot be placed on the Earth. Give another system.") from None


@dataclass(frozen=True)
class Frame:
    """A record's place on the Earth.

    Attributes:
        crs: The user's system.
        centre: The longitude and latitude from which the record's metres count [degrees].
    """

    stored_as = "Frame"
    crs: str
    centre: tuple[float, float]

    @classmethod
    def around(cls, crs: str, x: np.ndarray, y: np.ndarray) -> "Frame":
        """For these positions in the user's system. The centre is not finite if they lie off the Earth."""
        middle = np.argmin(np.hypot(x - np.median(x), y - np.median(y)))
        longitude, latitude = _transformer(crs, "EPSG:4326").transform(float(x[middle]), float(y[middle]))
        return cls(crs, (round(longitude, 6), round(latitude, 6) if abs(latitude) <= 90 else np.inf))

    @property
    def system(self) -> Any:
        """The user's, as pyproj has it."""
        return system(self.crs)

    @property
    def unit(self) -> float | None:
        """Of the user's system [m], or None if it has angles."""
        return None if self.system.is_geographic else self.system.axis_info[0].unit_conversion_factor

    def from_map(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """True metres, from the user's coordinates. Longitude is `x`."""
        return self._transform(x, y, "FORWARD")

    def to_map(self, east: np.ndarray, north: np.ndarray) -> Pair:
        """The user's coordinates. A change of datum has no exact inverse, so one step corrects it."""
        first = np.array(self._transform(east, north, "INVERSE"))
        again = np.array(self._transform(*self.from_map(*first), direction="INVERSE"))
        x, y = np.round(2 * first - again, 6 if self.unit else 11)
        return x, y

    def shared(self, sources: Sources, receptors: Receptors) -> tuple[Any, Any]:
        """Both on one plane. This is the frame of the sources or, if they have none, of the receptors."""
        return self._adopted(sources, "sources"), self._adopted(receptors, "receptors")

    def _adopted(self, record: Any, name: str) -> Any:
        own = record.frame
        if own is not None and own.centre == self.centre:
            return record
        if own is None and self.unit != 1:
            option = spelled("--crs" if name == "sources" else "--receptor-crs", f"`crs` of read_{name}()")
            raise InputError(
                f"The {name} state no coordinate system, and that of the other file, {self.system.name}, is not in "
                f"metres. Give theirs with {option}."
            )
        if own is None:
            warn(f"The {name} state no coordinate system, and are taken to be in {self.system.name} too.")
        frame, moved = Frame(self.crs if own is None else own.crs, self.centre), {}
        for end in (end for end in ("", "1", "2") if hasattr(record, f"x{end}")):
            x, y = (
                np.asarray(getattr(record, axis + end), float) + shift
                for axis, shift in zip("xy", record.origin, strict=True)
            )
            x, y = np.broadcast_arrays(x, y)
            moved[f"x{end}"], moved[f"y{end}"] = frame.from_map(*((x, y) if own is None else own.to_map(x, y)))
        return record.replace(**moved, origin=(0.0, 0.0), frame=frame)

    def _transform(self, x: np.ndarray, y: np.ndarray, direction: str) -> Pair:
        plane = "+proj=tmerc +lon_0={} +lat_0={} +datum=WGS84 +type=crs".format(*self.centre)
        # A spare point keeps pyproj from taking an array of one for a number.
        found = _transformer(self.crs, plane).transform(np.append(x, 0), np.append(y, 0), direction=direction)
        return found[0][:-1].reshape(np.shape(x)), found[1][:-1].reshape(np.shape(y))
