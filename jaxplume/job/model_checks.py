"""Whether the inputs suit the model: an error for what it needs and lacks, a warning for what it ignores."""

from collections.abc import Collection
from dataclasses import MISSING, dataclass, fields
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxplume.integrate.details import plume_details
from jaxplume.integrate.obstacles.part import on_terrain
from jaxplume.io.errors import InputError, counted, spelled, warn
from jaxplume.io.models.catalogue import family_name
from jaxplume.physics.model import Model, PlumeModel, air_of
from jaxplume.physics.shear import Shear
from jaxplume.physics.site import EXITS, OBSTACLES, Areas, MixedSources, Points, Receptors, Roads, Sources, row_kinds
from jaxplume.physics.weather import Weather
from jaxplume.runtime.pytree import Record, as_floats

_COLDEST_EXIT = 220.0
"""An exit temperature below this [K] is most likely in degrees Celsius."""

_SMALLEST_CITY = 100
"""AERMOD refuses a city of fewer people."""


class InputNames(NamedTuple):
    """What the inputs are called in messages. `met_columns` are those of a weather table, if it was one."""

    sources: str = "sources"
    receptors: str = "receptors"
    met: str = "met"
    met_columns: Collection[str] = ()


@dataclass(frozen=True)
class Inputs:
    """What is checked together. Each field of a record is None, or has a NumPy value for each of its rows."""

    model: Model
    sources: Sources
    receptors: Receptors
    met: Weather
    method: str
    names: InputNames


def check_suitability(inputs: Inputs) -> None:
    """The model says which sources it takes, and which of their fields it uses. Those fields are then checked."""
    model = inputs.model
    sources = inputs.sources
    where = inputs.names.sources
    if isinstance(sources, MixedSources) and not model.takes_mixed_sources:
        raise InputError(f"{where}: these sources are of several kinds. Choose the model aermod, which takes them all.")
    if isinstance(sources, Areas) and not model.takes_mixed_sources:
        raise InputError(f"{where}: these are areas. Choose the model aermod, which takes them.")
    if isinstance(sources, Roads) and not model.takes_roads:
        fault = f"the model {family_name(model)} takes point sources, and these are roads"
        raise InputError(f"{where}: {fault}. Choose another model.")
    if isinstance(sources, Points) and inputs.method not in ("fast", "exact"):
        warn(f"The method {inputs.method} is for roads, and is not used for point sources.")
    _require_needed(inputs)
    _warn_of_ignored(inputs)
    if max(sources.height.max(), inputs.receptors.z.max()) >= model.ceiling:
        fault = f"stacks and receptors above {model.ceiling:,.0f} m are not modelled"
        raise InputError(f"{where}: {fault}. Give heights in metres.")
    if "exit_temperature" in model.uses:
        temperature = sources.leaves().get("exit_temperature", 0)
        if np.any((temperature > 0) & (temperature < _COLDEST_EXIT)):
            warn(f"{where}: an exit temperature is below {_COLDEST_EXIT:g} K, and so gives no buoyancy. Give kelvins.")
    if "elevation" in model.uses:
        _check_terrain(inputs)
    if "barrier_height" in model.uses and isinstance(sources, Roads):
        _check_obstacles(inputs, sources)
    if "urban_population" in model.uses:
        _check_cities_and_kinds(inputs)


def _require_needed(inputs: Inputs) -> None:
    model = inputs.model
    met = inputs.met
    family = family_name(model)
    for where, record in ((inputs.names.sources, inputs.sources), (inputs.names.met, met)):
        lacking = [field for field in model.needs(met) if hasattr(record, field) and not _is_there(record, field)]
        if not row_kinds(inputs.sources).point.any():
            lacking = [field for field in lacking if field not in EXITS]
        if lacking:
            cure = "Add the columns, or choose another model."
            if lacking[0] in EXITS:
                cure += " For volumes, give sigma_y0 in their place."
            if lacking[0] == "shear":
                cure = f"Add it, {spelled('give --shear, or give --latitude', 'or give `latitude`')} to estimate it."
            raise InputError(f"{where}: the model {family} needs {', '.join(lacking)}. {cure}")
    if lacking := [name for name in model.columns if name not in met.leaves()]:
        cure = spelled("Give the weather as a table with them.", "Give read_met() them as `keep`.")
        raise InputError(f"{inputs.names.met}: the model {family} needs the columns {', '.join(lacking)}. {cure}")
    has_only_classes = met.stability_class is not None and np.isnan(met.friction_velocity).all()
    if has_only_classes and "stability_class" not in model.uses:
        cure = "Choose briggs-rural or briggs-urban, or add the columns temperature and cloud_cover."
        raise InputError(f"{inputs.names.met}: the model {family} needs more than a class of stability. {cure}")


def _warn_of_ignored(inputs: Inputs) -> None:
    model = inputs.model
    names = inputs.names
    is_points = isinstance(inputs.sources, Points)
    offered = (
        (names.sources, [field for field in _optional(inputs.sources) if is_points or field in OBSTACLES]),
        (names.receptors, _optional(inputs.receptors)),
        (names.met, [field for field in _optional(inputs.met) if field in names.met_columns]),
    )
    uses = model.uses
    if "sigma_y0" in uses and not row_kinds(inputs.sources).point.any():
        uses = (*uses, "sigma_z0")
    for where, given in offered:
        if ignored := [field for field in given if field not in (*uses, *model.columns)]:
            warn(f"{where}: the model {family_name(model)} does not use {', '.join(ignored)}.")
    spreads = inputs.sources.sigma_z0
    if isinstance(model, PlumeModel) and not np.allclose(model.initial_spread(spreads), spreads):
        warn(f"{names.sources}: the model's constant sigma_z0 of {model.sigma_z0:.3g} m replaces that of the sources.")


def _is_there(record: Record, name: str) -> bool:
    return getattr(record, name) is not None and not np.isinf(getattr(record, name)).all()


def _optional(record: Sources | Receptors | Weather) -> list[str]:
    """The optional fields that hold something other than their default."""
    given = record.leaves()
    optional = [field for field in fields(record) if field.name in given and field.default is not MISSING]
    return [
        field.name
        for field in optional
        if field.default is None
        or not np.allclose(given[field.name], cast(float, field.default), rtol=0, atol=0, equal_nan=True)
    ]


def _check_terrain(inputs: Inputs) -> None:
    ground = inputs.receptors.elevation
    if inputs.receptors.hill_height is not None and ground is None:
        raise InputError(f"{inputs.names.receptors}: hill_height needs the ground's elevation. Add that column.")
    if inputs.sources.elevation is None and ground is not None and ground.any():
        kinds = row_kinds(inputs.sources)
        noun = "stacks" if kinds.point.sum() == np.sum(~kinds.link) else "sources that are no roads"
        results = ["the roads ignore terrain"] if kinds.link.any() else []
        results += [] if kinds.link.all() else [f"the {noun} stand at 0 m, below or above the receptors' ground"]
        warn(f"{inputs.names.sources}: there is no elevation, so {', and '.join(results)}.")


def _check_cities_and_kinds(inputs: Inputs) -> None:
    sources = inputs.sources
    given = sources.leaves()
    kinds = row_kinds(sources)
    people = given.get("urban_population", np.zeros(len(sources)))
    is_smooth = given.get("urban_roughness", 1.0) == 0
    faults = {
        f"is in a city of under {_SMALLEST_CITY} people, or one with no roughness. Give 0 people for open country": (
            (people > 0) & ((people < _SMALLEST_CITY) | is_smooth)
        ),
        "has both an exit and sigma_y0. Give stacks and volumes in files of their own": (
            kinds.point & (given.get("sigma_y0", 0) > 0)
        ),
    }
    for fault, rows in faults.items():
        if rows.any():
            noun = "link" if kinds.link[rows.argmax()] else "source"
            raise InputError(f"{inputs.names.sources}: {noun} number {rows.argmax() + 1} {fault}.")


def _check_obstacles(inputs: Inputs, roads: Roads) -> None:
    if inputs.method not in ("fast", "exact"):
        raise InputError(f"The model aermod has no method {inputs.method}. Choose fast or exact.")
    given = {name: roads.leaves().get(name, np.zeros(len(roads))) for name in OBSTACLES}
    first_wall = given["barrier_height"] > 0
    second_wall = given["barrier2_height"] > 0
    is_cut = given["cutting_depth"] > 0
    has_widths = (given["cutting_bottom"] > 0) & (given["cutting_top"] >= given["cutting_bottom"])
    faults = {
        "has a barrier with no offset. Give its distance to the right of the link, or a negative one to the left": (
            (first_wall & (roads.barrier_offset is None)) | (second_wall & (roads.barrier2_offset is None))
        ),
        "has a cutting that needs two widths above 0, of which cutting_top is no less than cutting_bottom": (
            is_cut & ~has_widths
        ),
        "has a barrier or a cutting, which need flat ground. Remove the elevations, or give the link flat = 1": (
            (first_wall | second_wall | is_cut) & on_terrain(roads, inputs.receptors)
        ),
        "has a value of flat other than 0 or 1. Give one of those": ~np.isin(given["flat"], (0, 1)),
    }
    for fault, links in faults.items():
        if links.any():
            raise InputError(f"{inputs.names.sources}: link number {links.argmax() + 1} {fault}.")


def caution_shear(inputs: Inputs) -> None:
    """Warn where a model that uses the shear is out of its depth.

    It is judged by the lowest source at its farthest receptor, as if the wind blew straight there.
    """
    model = cast(Shear, inputs.model)
    sources = cast(Points, inputs.sources)
    receptors = inputs.receptors
    met = inputs.met
    lowest = np.argmin(sources.height)
    height = sources.height[lowest]
    east, north = np.subtract(sources.origin, receptors.origin)
    reach = np.hypot(receptors.x - sources.x[lowest] - east, receptors.y - sources.y[lowest] - north).max()
    wind = np.ravel(plume_details(model, Points(0.0, 0.0, height, 1.0), Receptors(0.0, 0.0, 0.0), met)["wind"])
    vertical = jax.device_get(jax.jit(air_of)(as_floats(model), as_floats(met))[0].diffusivities[1])
    sigma_z = np.sqrt(2 * float(model.vertical) * vertical * reach / wind)
    is_deep = sigma_z > met.mixing_height / 2
    is_low = (met.shear is None) & (height <= met.wind_height)
    faults = {
        "the plume is deeper than half the mixing height, and this solution has no lid": is_deep,
        "sigma_z passes the release's height, so the ground image overstates the shear's effect": sigma_z > height,
        "the release is no higher than the anemometer, so its estimated shear is 0": is_low,
    }
    for fault, hours in faults.items():
        if count := int(np.sum(hours & model.usable(met))):
            warn(f"In {counted(count, 'hour')}, within {reach:,.0f} m of the lowest source, {fault}.")
    if met.shear is None and met.temperature_gradient_east is None and met.temperature_gradient_north is None:
        warn("The estimated shear is that of the Ekman layer alone. For the thermal wind, give stations.")
    if met.shear is not None and (model.latitude is not None or met.temperature_gradient_east is not None):
        warn("The shear is given, so the latitude and any temperature gradient are not used.")
