"""Whether the inputs suit the model: an error for what it needs and lacks, a warning for what it ignores."""

from collections.abc import Collection
from dataclasses import MISSING, fields
from typing import Any, NamedTuple

import numpy as np

from jaxplume.io.errors import InputError, counted, warn
from jaxplume.physics.catalogue import family_name
from jaxplume.physics.model import Model, PointModel
from jaxplume.physics.site import Points, Receptors, Roads, Sources
from jaxplume.physics.stack.model import Aermod
from jaxplume.physics.stack.profiles import TOP
from jaxplume.physics.weather import Weather

_CURES = {"shear": "Add it, give --shear, or give --latitude to estimate it."}


class Names(NamedTuple):
    """What the inputs are called in messages. `met_columns` are those of a weather table, if it was one."""

    sources: str = "sources"
    receptors: str = "receptors"
    met: str = "met"
    met_columns: Collection[str] = ()


def check_suitability(
    model: Model, sources: Sources, receptors: Receptors, met: Weather, method: str, names: Names
) -> None:
    """The records must have an array for each field that is not None."""
    family = family_name(model)
    if isinstance(model, PointModel) and isinstance(sources, Roads):
        raise InputError(
            f"{names.sources}: the model {family} takes point sources, and these are roads. Choose another model."
        )
    if isinstance(sources, Points) and method not in ("fast", "exact"):
        warn(f"The method {method} is for roads, and is not used for point sources.")
    for name, record in ((names.sources, sources), (names.met, met)):
        lacking = [field for field in model.needs(met) if hasattr(record, field) and not _is_there(record, field)]
        if lacking:
            cure = _CURES.get(lacking[0], "Add the columns, or choose another model.")
            raise InputError(f"{name}: the model {family} needs {', '.join(lacking)}. {cure}")
    offered = (
        (names.sources, _optional(sources) if isinstance(sources, Points) else []),
        (names.receptors, _optional(receptors)),
        (names.met, [field for field in _optional(met) if field in names.met_columns]),
    )
    for name, given in offered:
        if ignored := [field for field in given if field not in model.uses]:
            warn(f"{name}: the model {family} does not use {', '.join(ignored)}.")
    if isinstance(model, Aermod):
        assert isinstance(sources, Points)
        _check_stacks(sources, receptors, model.usable(met) & (met.obukhov_length > 0), names)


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


def _check_stacks(stacks: Points, receptors: Receptors, stable: np.ndarray, names: Names) -> None:
    if max(stacks.height.max(), receptors.z.max()) >= TOP:
        raise InputError(
            f"{names.sources}: stacks and receptors above {TOP:,.0f} m are not modelled. Give heights in metres."
        )
    if np.any((stacks.exit_temperature > 0) & (stacks.exit_temperature < 220)):
        warn(f"{names.sources}: an exit temperature is below 220 K, and so gives no buoyancy. Give kelvins.")
    if receptors.elevation is None:
        return
    base = 0.0 if stacks.elevation is None else stacks.elevation
    if stable.any() and np.ptp(np.append(receptors.elevation, base)):
        raise InputError(
            f"{names.receptors}: terrain in stable hours needs a dividing streamline, which is not modelled, and "
            f"{names.met} has {counted(int(stable.sum()), 'such hour')}. "
            "Remove the elevations, or keep only convective hours."
        )
    if stacks.elevation is None and receptors.elevation.any():
        warn(
            f"{names.sources}: there is no elevation, so the stacks stand at 0 m, below or above the receptors' ground."
        )
