"""Checks of records and models that may have been built in Python, and so have passed no reader."""

import numpy as np

from jaxplume.integrate.areas.outlines import fault_of
from jaxplume.io.errors import InputError, counted, warn
from jaxplume.io.limits import require_count
from jaxplume.io.site.positions import coordinates
from jaxplume.job.model_checks import Inputs
from jaxplume.physics.model import Model, require_arguments
from jaxplume.physics.site import Areas, Receptors, Roads, area_edges
from jaxplume.physics.surface_layer import KARMAN
from jaxplume.physics.weather import Weather
from jaxplume.runtime.pytree import Record

MAX_SEPARATION = 3e5
"""No receptor may be farther than this from all sources [m]."""

_EARTH_RADIUS = 6371.0
"""Kilometres."""

_FARTHEST_WEATHER = 150.0
"""Weather from farther away than this [km] is most likely a mistake."""

_LABELS = {"sources": "group", "receptors": "name", "met": "stamps"}

_HIGHEST_RECEPTORS = {"z": 300}
_HIGHEST_ROADS = {"height": 60, "height2": 60, "sigma_z0": 30, "width": 90, "barrier_height": 20, "cutting_depth": 30}
_HIGHEST_POINTS = {"height": 450, "sigma_z0": 300, "exit_temperature": 2500, "exit_velocity": 400, "diameter": 150}
"""Higher values, in SI units, are most likely in another unit or of another thing."""


def check_records(**records: Record) -> None:
    """Refuse `sources`, `receptors` or `met` that would give NaN or nonsense. The weather may have gaps."""
    check_kinds(**records)
    for name, record in records.items():
        _check_lengths(record, _LABELS[name])
        if name != "met":
            require_count(len(record), name, name, "Split the job.")
            _check_values(record)
        if isinstance(record, Areas):
            _check_outlines(record)


def check_kinds(**arguments: object) -> None:
    """`require_arguments`, whose faults are those of a user's input here."""
    for name, given in arguments.items():
        try:
            require_arguments(**{name: given})
        except (TypeError, ValueError) as error:
            reader = "load_model" if name == "model" else f"read_{name}"
            raise InputError(f"{error} Give what it takes, such as from {reader}().") from None


def check_constants(model: Model) -> None:
    """Each must be one positive number."""
    for name, value in model.leaves().items():
        if np.ndim(value) or not 0 < value < np.inf:
            raise InputError(f"The constant {name} is {value}. Give one positive number.")


def check_separation(inputs: Inputs) -> None:
    """Refuse receptors so far from the sources that the two cannot be on one map."""
    ends = np.transpose(coordinates(inputs.sources))
    places = np.transpose(coordinates(inputs.receptors))
    distance = np.hypot(*(places - ends[0]).T)
    if distance.max() > MAX_SEPARATION:
        from scipy.spatial import KDTree

        middles = np.mean(np.split(ends, 2), axis=0) if isinstance(inputs.sources, Roads) else ends
        corners = area_edges(inputs.sources)[:, 0] + inputs.sources.origin
        distance = KDTree(np.vstack([ends, middles, corners])).query(places)[0]
    if not distance.max() <= MAX_SEPARATION:
        raise InputError(
            f"{inputs.names.receptors}: receptor number {distance.argmax() + 1} is {distance.max() / 1e3:,.0f} km from "
            "the nearest source. Give both in metres in one system, or state each one's. In degrees, x is the "
            "longitude."
        )


def warn_of_absurd(inputs: Inputs) -> None:
    """Warn of values that can be computed with, but are most likely in another unit or of another thing."""
    names = inputs.names
    met = inputs.met
    _warn_of_high(inputs.sources, _HIGHEST_ROADS if type(inputs.sources) is Roads else _HIGHEST_POINTS, names.sources)
    _warn_of_high(inputs.receptors, _HIGHEST_RECEPTORS, names.receptors)
    _warn_of_absurd_wind(met, names.met)
    if inputs.sources.frame and met.latitude is not None and met.longitude is not None:
        warn_of_distance((met.longitude[0], met.latitude[0]), inputs.sources.frame.centre, names.met)


def _warn_of_high(record: Record, highest: dict[str, int], where: str) -> None:
    for name, values in record.leaves().items():
        if count := int(np.sum(values > highest.get(name, np.inf))):
            is_height = name in ("height", "height2", "z")
            cure = "Heights count from the ground, and not from the sea." if is_height else "Check its unit."
            fault = f"{name} reaches {values.max():g}, and is above {highest[name]} in {counted(count, 'row')}"
            warn(f"{where}: {fault}. {cure}")


def warn_of_distance(station: tuple[float, float] | None, site: tuple[float, float] | None, where: str) -> None:
    """Warn of weather from far away. Each place is a longitude and a latitude, if it is known."""
    if station is None or site is None:
        return
    east, north = np.radians([station, site]).T
    cosine = np.prod(np.sin(north)) + np.prod(np.cos(north)) * np.cos(east[0] - east[1])
    if (distance := _EARTH_RADIUS * np.arccos(min(cosine, 1))) > _FARTHEST_WEATHER:
        stated = f"{station[1]:.2f} north and {station[0]:.2f} east"
        warn(f"{where}: this weather is of {stated}, {distance:,.0f} km from the site. Give weather from near it.")


def _warn_of_absurd_wind(met: Weather, where: str) -> None:
    """Near neutral, the wind follows from u* by the logarithmic law."""
    blowing = (met.wind_speed > 0) & (met.wind_speed < 90)
    cure = "If a column has another unit, state that after its name, as in 'FH [0.1 m/s]'."
    neutral = blowing & (np.abs(met.obukhov_length) > 2 * met.wind_height) & (met.wind_height > 5 * met.roughness)
    near = met[neutral & (met.friction_velocity > 0) & (met.friction_velocity < 9) & (met.roughness > 0)].leaves()
    ratios = KARMAN * near["wind_speed"] / near["friction_velocity"] / np.log(near["wind_height"] / near["roughness"])
    speed = np.median(met.wind_speed[blowing]) if blowing.any() else 0.0
    if speed > 15 or (len(ratios) > 1 and not 0.33 < np.median(ratios) < 3):
        u_star = f"a u* of {np.median(met.friction_velocity[blowing]):.2g} m/s"
        warn(f"{where}: a usual wind speed of {speed:.3g} m/s, beside {u_star}, is implausible. {cure}")
    directions = met.wind_direction[blowing & (met.wind_direction <= 360) & (met.wind_direction != 99)]
    # One round direction is how people write a single case.
    is_one_case = len(np.unique(directions)) < 2 and not np.any(directions % 5)
    if not is_one_case and directions.max() <= 36 and (len(directions) > 100 or not np.any(directions % 1)):
        cure = "If they are tens of degrees, state that after the column's name, as in 'DD [10 deg]'."
        warn(f"{where}: no wind direction is above 36 degrees. {cure}")


def _check_lengths(record: Record, labels: str) -> None:
    kind = type(record).__name__
    names = getattr(record, labels)
    shapes = {name: np.shape(values) for name, values in record.leaves().items() if np.shape(values)}
    lengths = set(shapes.values()) - {(1,)}
    if len(lengths) > 1 or any(len(shape) > 1 or shape == (0,) for shape in lengths):
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(f"{kind} has the shapes {listed}. Give numbers, or flat arrays of one length above 0.")
    if not isinstance(names, str | None) and len(names) != len(record):
        raise InputError(f"{kind} has {len(record)} rows, but {len(names)} in {labels}. Give one for each row.")
    carried = record.columns if isinstance(record, Receptors) else None
    for name, values in (carried or {}).items():
        if values.shape != (len(record),):
            raise InputError(f"{kind} has {len(record)} rows, but {values.size} in {name}. Give one for each row.")


def _check_outlines(areas: Areas) -> None:
    if len(areas.outline) != len(areas):
        raise InputError(f"Areas has {len(areas)} rows, but {len(areas.outline)} outlines. Give x and y for each.")
    for row, outline in enumerate(areas.outline):
        if fault := fault_of(outline):
            raise InputError(f"Areas.outline[{row}] {fault}")


def _check_values(record: Record) -> None:
    for name, values in record.leaves().items():
        values = np.atleast_1d(np.asarray(values, float))
        signed = name[0] in "xy" or name in ("elevation", "hill_height", "exit_temperature") or name.endswith("_offset")
        wrong = np.flatnonzero(~np.isfinite(values) | ((values < 0) & (not signed)))
        if len(wrong):
            cure = "Give a finite number" + ("." if signed else " of 0 or more.")
            raise InputError(f"{type(record).__name__}.{name}[{wrong[0]}] is {values[wrong[0]]}. {cure}")
