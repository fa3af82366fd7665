"""Whether the inputs suit the model: an error for what it needs and lacks, a warning for what it ignores."""

from collections.abc import Collection
from dataclasses import MISSING, fields
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxplume.integrate.details import plume_details
from jaxplume.integrate.obstacles import on_terrain
from jaxplume.io.errors import InputError, counted, spelled, warn
from jaxplume.io.models.catalogue import family_name
from jaxplume.physics.aermod.model import Aermod
from jaxplume.physics.aermod.profiles import TOP
from jaxplume.physics.model import Model, PointModel, air_of
from jaxplume.physics.shear import Shear
from jaxplume.physics.site import OBSTACLES, Points, Receptors, Roads, RoadsAndStacks, Sources
from jaxplume.physics.weather import Weather
from jaxplume.runtime.pytree import as_floats


class InputNames(NamedTuple):
    """What the inputs are called in messages. `met_columns` are those of a weather table, if it was one."""

    sources: str = "sources"
    receptors: str = "receptors"
    met: str = "met"
    met_columns: Collection[str] = ()


def check_suitability(
    model: Model, sources: Sources, receptors: Receptors, met: Weather, method: str, names: InputNames
) -> None:
    """The records must have an array for each field that is not None."""
    family = family_name(model)
    if isinstance(sources, RoadsAndStacks) and not isinstance(model, Aermod):
        raise InputError(f"{names.sources}: these are roads and stacks. Choose the model aermod, which takes both.")
    if isinstance(model, PointModel) and not isinstance(model, Aermod) and isinstance(sources, Roads):
        raise InputError(
            f"{names.sources}: the model {family} takes point sources, and these are roads. Choose another model."
        )
    if isinstance(sources, Points) and method not in ("fast", "exact"):
        warn(f"The method {method} is for roads, and is not used for point sources.")
    for name, record in ((names.sources, sources), (names.met, met)):
        lacking = [field for field in model.needs(met) if hasattr(record, field) and not _is_there(record, field)]
        if lacking:
            cure = f"Add it, {spelled('give --shear, or give --latitude', 'or give `latitude`')} to estimate it."
            cure = cure if lacking[0] == "shear" else "Add the columns, or choose another model."
            raise InputError(f"{name}: the model {family} needs {', '.join(lacking)}. {cure}")
    if (
        met.stability_class is not None
        and np.isnan(met.friction_velocity).all()
        and "stability_class" not in model.uses
    ):
        cure = "Choose briggs-rural or briggs-urban, or add the columns temperature and cloud_cover."
        raise InputError(f"{names.met}: the model {family} needs more than a class of stability. {cure}")
    offered = (
        (names.sources, [own for own in _optional(sources) if isinstance(sources, Points) or own in OBSTACLES]),
        (names.receptors, _optional(receptors)),
        (names.met, [field for field in _optional(met) if field in names.met_columns]),
    )
    for name, given in offered:
        if ignored := [field for field in given if field not in model.uses]:
            warn(f"{name}: the model {family} does not use {', '.join(ignored)}.")
    if isinstance(model, Aermod):
        _check_stacks(sources, receptors, names)
        if isinstance(sources, Roads):
            _check_roads(sources, receptors, method, names)


def _is_there(record: Any, name: str) -> bool:
    return getattr(record, name) is not None and not np.isinf(getattr(record, name)).all()


def _optional(record: Any) -> list[str]:
    """The optional fields that hold something other than their default."""
    return [
        field.name
        for field in fields(record)
        if field.default is not MISSING
        and (values := record.leaves().get(field.name)) is not None
        and (field.default is None or not np.allclose(values, field.default, rtol=0, atol=0, equal_nan=True))
    ]


def _check_stacks(sources: Sources, receptors: Receptors, names: InputNames) -> None:
    if max(sources.height.max(), receptors.z.max()) >= TOP:
        raise InputError(
            f"{names.sources}: stacks and receptors above {TOP:,.0f} m are not modelled. Give heights in metres."
        )
    temperature = sources.leaves().get("exit_temperature", 0)
    if np.any((temperature > 0) & (temperature < 220)):
        warn(f"{names.sources}: an exit temperature is below 220 K, and so gives no buoyancy. Give kelvins.")
    if receptors.hill_height is not None and receptors.elevation is None:
        raise InputError(f"{names.receptors}: hill_height needs the ground's elevation. Add that column.")
    if sources.elevation is None and receptors.elevation is not None and receptors.elevation.any():
        stacks = "the stacks stand at 0 m, below or above the receptors' ground"
        result = stacks if isinstance(sources, Points) else "the roads ignore terrain"
        warn(f"{names.sources}: there is no elevation, so {result}.")


def _check_roads(roads: Roads, receptors: Receptors, method: str, names: InputNames) -> None:
    if method not in ("fast", "exact"):
        raise InputError(f"The model aermod has no method {method}. Choose fast or exact.")
    own = {name: roads.leaves().get(name, np.zeros(len(roads))) for name in OBSTACLES}
    walls, cut = [own[f"{name}_height"] > 0 for name in ("barrier", "barrier2")], own["cutting_depth"] > 0
    faults = {
        "has a barrier with no offset. Give its distance to the right of the link, or a negative one to the left": (
            (walls[0] & (roads.barrier_offset is None)) | (walls[1] & (roads.barrier2_offset is None))
        ),
        "has a cutting that needs two widths above 0, of which cutting_top is no less than cutting_bottom": cut
        & ~((own["cutting_bottom"] > 0) & (own["cutting_top"] >= own["cutting_bottom"])),
        "has a barrier or a cutting, which need flat ground. Remove the elevations, or give the link flat = 1": (
            (walls[0] | walls[1] | cut) & on_terrain(roads, receptors)
        ),
        "is in a city of under 100 people, or one with no roughness. Give 0 people for open country": (
            (own["urban_population"] > 0)
            & ((own["urban_population"] < 100) | ((own["urban_roughness"] == 0) & (roads.urban_roughness is not None)))
        ),
        "has a value of flat other than 0 or 1. Give one of those": ~np.isin(own["flat"], (0, 1)),
    }
    for fault, links in faults.items():
        if links.any():
            raise InputError(f"{names.sources}: link number {links.argmax() + 1} {fault}.")


def caution_shear(model: Shear, sources: Points, receptors: Receptors, met: Weather) -> None:
    """Judged by the lowest source at its farthest receptor, as if the wind blew straight there."""
    lowest, good = np.argmin(sources.height), model.usable(met)
    east, north = (sources.origin[axis] - receptors.origin[axis] for axis in (0, 1))
    reach, height = (
        np.hypot(receptors.x - sources.x[lowest] - east, receptors.y - sources.y[lowest] - north).max(),
        sources.height[lowest],
    )
    wind = np.asarray(
        plume_details(model, Points(0.0, 0.0, height, 1.0), Receptors(0.0, 0.0, 0.0), met)["wind"]
    ).ravel()
    vertical = jax.device_get(jax.jit(air_of)(as_floats(model), as_floats(met))[0].diffusivities[1])
    sigma_z = np.sqrt(2 * float(model.vertical) * vertical * reach / wind)
    faults = {
        "the plume is deeper than half the mixing height, and this solution has no lid": sigma_z
        > met.mixing_height / 2,
        "sigma_z passes the release's height, so the ground image overstates the shear's effect": sigma_z > height,
        "the release is no higher than the anemometer, so its estimated shear is 0": (met.shear is None)
        & (height <= met.wind_height),
    }
    for fault, hours in faults.items():
        if count := int(np.sum(hours & good)):
            warn(f"In {counted(count, 'hour')}, within {reach:,.0f} m of the lowest source, {fault}.")
    if met.shear is None and met.temperature_gradient_east is None and met.temperature_gradient_north is None:
        warn("The estimated shear is that of the Ekman layer alone. For the thermal wind, give stations.")
    if met.shear is not None and (model.latitude is not None or met.temperature_gradient_east is not None):
        warn("The shear is given, so the latitude and any temperature gradient are not used.")
