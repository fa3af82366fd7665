"""Between the user's coordinate system and true metres.

Work is done on a transverse Mercator plane through the middle of the sources. Its scale there is 1 and its north is
true north, so the weather's bearings hold on it, whatever the user's grid calls north. It lies on the sources' datum,
since a shift between datums can jump from one point to the next.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, TypeVar, cast

import numpy as np

from jaxplume.io.errors import InputError, from_extra, quoted, spelled, warn
from jaxplume.physics.site import Outline, Receptors, Sources, outlines_of

Pair = tuple[np.ndarray, np.ndarray]
SiteRecord = TypeVar("SiteRecord", bound=Sources | Receptors)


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


@contextmanager
def _offline() -> Iterator[Any]:
    """Gives pyproj, which is kept from fetching grids. Some installations allow that by default."""
    pyproj = from_extra("pyproj", "gis", "A coordinate system")
    if allowed := pyproj.network.is_network_enabled():
        pyproj.network.set_network_enabled(False)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            yield pyproj
    finally:
        if allowed:
            pyproj.network.set_network_enabled(True)


def _moved(transformer: Any, x: Any, y: Any, direction: str = "FORWARD") -> Any:
    with _offline():
        return transformer.transform(x, y, direction=direction)


def _is_shifted(crs: str, place: tuple[float, float]) -> bool:
    """Whether its datum differs from WGS 84 at this longitude and latitude, or is not known to agree with it."""
    theirs = system(crs)
    if theirs.is_bound or theirs.ellipsoid.inverse_flattening == 0:
        return False
    shifted = _moved(_transformer("EPSG:4326", theirs.geodetic_crs.to_wkt()), *place)
    return abs(theirs.ellipsoid.semi_major_metre - 6378137) > 0.5 or not np.allclose(shifted, place, 0, 1e-7)


@lru_cache
def _onto_plane(crs: str, centre: tuple[float, float], datum: str | None) -> Any:
    """A transformer with one shift of datum for all points: the best that is known at the `centre`."""
    if datum is None and not _is_shifted(crs, centre):
        return _transformer(crs, "+proj=tmerc +lon_0={} +lat_0={} +datum=WGS84 +type=crs".format(*centre))
    with _offline() as pyproj:
        theirs = system(crs)
        base = system(datum or "EPSG:4326").geodetic_crs
        meridian = np.degrees(base.prime_meridian.longitude * base.prime_meridian.unit_conversion_factor)
        projection = pyproj.crs.coordinate_operation.TransverseMercatorConversion(centre[1], centre[0] - meridian)
        area = pyproj.aoi.AreaOfInterest(
            *np.clip([*np.subtract(centre, 1e-3), *np.add(centre, 1e-3)], [-180, -90] * 2, [180, 90] * 2)
        )
        guess = theirs.ellipsoid == base.ellipsoid or 0 in (
            theirs.ellipsoid.inverse_flattening,
            base.ellipsoid.inverse_flattening,
        )
        plane = pyproj.crs.ProjectedCRS(projection, geodetic_crs=base)
        found = pyproj.transformer.TransformerGroup(theirs, plane, True, area, allow_ballpark=guess).transformers
    if not found:
        raise InputError(
            f"No shift is known between the datums of {quoted(theirs.name)} and {quoted(base.name)}, and a guess can "
            "be over 100 m off. Give each system by its EPSG code, such as EPSG:27700, or give all files in one system."
        )
    return found[0]


@lru_cache
def _transformer(crs: str, target: str) -> Any:
    pyproj = from_extra("pyproj", "gis", "A coordinate system")
    try:
        with _offline():
            return pyproj.Transformer.from_crs(system(crs), system(target), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"{quoted(system(crs).name)} cannot be placed on the Earth. Give another system.") from None


def relocated(
    record: SiteRecord, move: Callable[[np.ndarray, np.ndarray], Pair], origin: tuple[float, ...], frame: "Frame | None"
) -> SiteRecord:
    """A copy with another `origin` and `frame`. `move` takes each position, end or corner to its new one."""
    fields: dict[str, Any] = {}
    for x_name, y_name in (("x", "y"), ("x1", "y1"), ("x2", "y2")):
        if hasattr(record, x_name):
            x = np.asarray(getattr(record, x_name), float) + record.origin[0]
            y = np.asarray(getattr(record, y_name), float) + record.origin[1]
            fields[x_name], fields[y_name] = move(*np.broadcast_arrays(x, y))
    if getattr(record, "outline", None):
        x_name, y_name = ("x", "y") if "x" in fields else ("x1", "y1")
        before = np.column_stack(np.broadcast_arrays(getattr(record, x_name), getattr(record, y_name))) + record.origin
        after = np.column_stack([fields[x_name], fields[y_name]])
        fields["outline"] = tuple(map(partial(_moved_outline, move), outlines_of(record), before, after))
    return cast(SiteRecord, record.replace(**fields, origin=origin, frame=frame))


def _moved_outline(
    move: Callable[[np.ndarray, np.ndarray], Pair], outline: Outline, before: np.ndarray, after: np.ndarray
) -> Outline:
    """The `outline` of an area whose place a `move` takes from `before` to `after`."""
    return Outline([np.column_stack(move(*(before + ring).T)) - after for ring in outline])


@dataclass(frozen=True)
class Frame:
    """A record's place on the Earth.

    Attributes:
        crs: The user's system.
        centre: The longitude and latitude from which the record's metres count [degrees].
        datum: The system on whose datum the plane lies, or None for WGS 84.
    """

    stored_as = "Frame"
    crs: str
    centre: tuple[float, float]
    datum: str | None = None

    @classmethod
    def around(cls, crs: str, x: np.ndarray, y: np.ndarray) -> "Frame":
        """The frame of these positions in the user's system. Its centre is not finite if they lie off the Earth."""
        middle = np.argmin(np.hypot(x - np.median(x), y - np.median(y)))
        longitude, latitude = _moved(_transformer(crs, "EPSG:4326"), float(x[middle]), float(y[middle]))
        centre = round(longitude, 6), round(latitude, 6) if abs(latitude) <= 90 else np.inf
        return cls(crs, centre, crs if np.isfinite(centre).all() and _is_shifted(crs, centre) else None)

    @property
    def plane(self) -> tuple[tuple[float, float], str | None]:
        """The centre and the datum. Records for which these are equal share their metres."""
        return self.centre, self.datum

    @property
    def system(self) -> Any:
        """The user's system, as pyproj has it."""
        return system(self.crs)

    @property
    def unit(self) -> float | None:
        """The length of the user's unit [m], or None if the system has angles."""
        return None if self.system.is_geographic else self.system.axis_info[0].unit_conversion_factor

    def from_map(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """True metres, from the user's coordinates. Longitude is `x`."""
        return self._transform(x, y, "FORWARD")

    def to_map(self, east: np.ndarray, north: np.ndarray) -> Pair:
        """The user's coordinates. A change of datum has no exact inverse, so one step corrects it."""
        first = np.array(self._transform(east, north, "INVERSE"))
        if self.datum is not None or _is_shifted(self.crs, self.centre):
            first = 2 * first - np.array(self._transform(*self.from_map(*first), direction="INVERSE"))
        x, y = np.round(first, 6 if self.unit else 11)
        return x, y

    def units_per_metre(self) -> np.ndarray:
        """The map's scale along both axes. One that is true within 1 % counts as true, so that cells are round."""
        x, y = self.to_map(np.array([0.0, 1, 0]), np.array([0.0, 0, 1]))
        x = self.unwrapped(x)
        scale = np.hypot([x[1] - x[0], y[1] - y[0]], [x[2] - x[0], y[2] - y[0]])
        return np.full(2, 1 / self.unit) if self.unit and np.allclose(scale * self.unit, 1, atol=0.01) else scale

    def unwrapped(self, x: np.ndarray) -> np.ndarray:
        """The user's `x`, with longitudes that run on through 180 degrees."""
        return x if self.unit else x - 360 * np.round((x - self.centre[0]) / 360)

    def shared(self, sources: Sources, receptors: Receptors) -> tuple[Sources, Receptors]:
        """Both records on one plane. This is the frame of the sources or, if they have none, of the receptors."""
        return self.adopted(sources, "sources"), self.adopted(receptors, "receptors")

    def adopted(self, record: SiteRecord, name: str) -> SiteRecord:
        """The `record` on this plane. Messages call it by its `name`."""
        former = record.frame
        if former is not None and former.plane == self.plane:
            return record
        if former is None and self.unit != 1:
            option = spelled("--crs" if name == "sources" else "--receptor-crs", f"`crs` of read_{name}()")
            raise InputError(
                f"The {name} state no coordinate system, and that of the other file, {self.system.name}, is not in "
                f"metres. Give theirs with {option}."
            )
        if former is None:
            warn(f"The {name} state no coordinate system, and are taken to be in {self.system.name} too.")
        frame = Frame(self.crs if former is None else former.crs, *self.plane)

        def move(x: np.ndarray, y: np.ndarray) -> Pair:
            return frame.from_map(x, y) if former is None else frame.from_map(*former.to_map(x, y))

        return relocated(record, move, origin=(0.0, 0.0), frame=frame)

    def _transform(self, x: np.ndarray, y: np.ndarray, direction: str) -> Pair:
        # A spare point keeps pyproj from taking an array of one for a number.
        found = _moved(_onto_plane(self.crs, *self.plane), np.append(x, 0), np.append(y, 0), direction)
        return found[0][:-1].reshape(np.shape(x)), found[1][:-1].reshape(np.shape(y))
