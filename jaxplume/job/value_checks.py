"""Checks of records and models that may have been built in Python, and so have passed no reader."""

from typing import Any

import numpy as np

from jaxplume.io.errors import InputError
from jaxplume.io.limits import require_count
from jaxplume.io.site.positions import coordinates
from jaxplume.physics.model import Model
from jaxplume.physics.site import Points, Receptors, Roads, Sources
from jaxplume.physics.weather import Weather

MAX_SEPARATION = 3e5
"""No receptor may be farther than this from all sources [m]."""


def check_inputs(model: Model, sources: Sources, receptors: Receptors, met: Weather) -> None:
    """Refuse what would give NaN or nonsense."""
    for name, given, kinds in (
        ("sources", sources, (Roads, Points)),
        ("receptors", receptors, (Receptors,)),
        ("met", met, (Weather,)),
        ("model", model, (Model,)),
    ):
        if not isinstance(given, kinds):
            wanted = " or ".join(kind.__name__ for kind in kinds)
            reader = "load_model" if name == "model" else f"read_{name}"
            raise InputError(f"{name} is a {type(given).__name__}. Give {wanted}, such as from {reader}().")
    check_constants(model)
    for record, labels in ((sources, "group"), (receptors, "name"), (met, "stamps")):
        _check_lengths(record, labels)
    for name, record in (("sources", sources), ("receptors", receptors)):
        require_count(len(record), name, name, "Split the job.")
        _check_values(record)


def check_constants(model: Model) -> None:
    """Each must be one positive number."""
    for name, value in model.leaves().items():
        if np.ndim(value) or not 0 < value < np.inf:
            raise InputError(f"The constant {name} is {value}. Give one positive number.")


def check_separation(sources: Sources, receptors: Receptors, where: str = "receptors") -> None:
    """Refuse receptors so far from the sources that the two cannot be on one map."""
    gaps = [
        at - np.clip(at, ends.min(), ends.max())
        for ends, at in zip(coordinates(sources), coordinates(receptors), strict=True)
    ]
    distance = np.hypot(*gaps)
    if not distance.max() <= MAX_SEPARATION:
        raise InputError(
            f"{where}: receptor number {distance.argmax() + 1} is {distance.max() / 1e3:,.0f} km from the "
            "sources. Give both in metres in one system, or state each one's. In degrees, x is the longitude."
        )


def _check_lengths(record: Any, labels: str) -> None:
    kind, names = type(record).__name__, getattr(record, labels)
    shapes = {name: np.shape(values) for name, values in record.leaves().items() if np.shape(values)}
    lengths = set(shapes.values()) - {(1,)}
    if len(lengths) > 1 or any(len(shape) > 1 or shape == (0,) for shape in lengths):
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(f"{kind} has the shapes {listed}. Give numbers, or flat arrays of one length above 0.")
    if not isinstance(names, str | None) and len(names) != len(record):
        raise InputError(f"{kind} has {len(record)} rows, but {len(names)} in {labels}. Give one for each row.")


def _check_values(record: Any) -> None:
    for name, values in record.leaves().items():
        values = np.atleast_1d(np.asarray(values, float))
        signed = name[0] in "xy" or name in ("elevation", "exit_temperature")
        wrong = np.flatnonzero(~np.isfinite(values) | ((values < 0) & (not signed)))
        if len(wrong):
            cure = "Give a finite number" + ("." if signed else " of 0 or more.")
            raise InputError(f"{type(record).__name__}.{name}[{wrong[0]}] is {values[wrong[0]]}. {cure}")
