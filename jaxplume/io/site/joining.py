"""Several files of sources, or of receptors, as one record."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxplume.io.errors import InputError, PathLike, place
from jaxplume.io.site.carried import joined_columns
from jaxplume.physics.site import EXITS, OBSTACLES, Points, Receptors, Roads, RoadsAndStacks, Sources


def joined(paths: Sequence[PathLike], records: Sequence[Any]) -> Any:
    """The `records` of these `paths` as one, in the coordinate system of the first that has one."""
    if any(isinstance(record, Roads) for record in records) and any(hasattr(record, "diameter") for record in records):
        records = [_with_stacks(record) for record in records]
    _require_alike(paths, records)
    if len(records) == 1:
        return records[0]
    are_receptors = isinstance(records[0], Receptors)
    frame = next((record.frame for record in records if record.frame), None)
    if frame:
        records = [frame.adopted(record, "receptors" if are_receptors else "sources") for record in records]
    names = dict.fromkeys(name for record in records for name in record.leaves())
    fields: dict[str, object] = {name: _joined_field(paths, records, name) for name in names}
    if are_receptors:
        fields |= {"name": _joined_labels(records, "name", ""), "columns": joined_columns(records)}
    else:
        fields |= {"timing": _joined_labels(records, "timing", None), "overlays": None}
        fields["pollutant"] = _common_pollutant(paths, records)
        fields["group"] = _joined_labels(records, "group", "") or ""
    return records[0].replace(**fields, frame=frame)


def _require_alike(paths: Sequence[PathLike], records: Sequence[Sources | Receptors]) -> None:
    for index, (path, record) in enumerate(zip(paths, records, strict=True)):
        if type(record) is not type(records[0]):
            fault = f"it has {type(record).__name__.lower()}, and {place(paths[0])} has not"
            cure = "Only stacks with an exit go with roads. Run them apart, and add the results."
            raise InputError(f"{place(path)}: {fault}. {cure}")
        if Path(path).is_file() and any(map(Path(path).samefile, filter(os.path.isfile, paths[:index]))):
            raise InputError(f"{place(path)}: this file is given twice. Give it once.")


def _common_pollutant(paths: Sequence[PathLike], records: Sequence[Sources]) -> str | None:
    """The one pollutant that the files state, if any does."""
    stated = {record.pollutant: path for path, record in zip(paths, records, strict=True) if record.pollutant}
    if len(stated) > 1:
        each = " and ".join(f"{name.upper()} in {place(path)}" for name, path in stated.items())
        raise InputError(f"The emissions are of {each}. Give those of one pollutant.")
    return next(iter(stated), None)


def _joined_field(paths: Sequence[PathLike], records: Sequence[Sources | Receptors], name: str) -> np.ndarray:
    """One field's numbers in all records. Positions then count from the origin of the first."""
    parts = []
    for path, record in zip(paths, records, strict=True):
        part = record.leaves().get(name, _absent(record, name))
        if part is None:
            raise InputError(f"{place(path)}: it lacks {name}, which another file has. Give it in all or in none.")
        if name[0] in "xy":
            axis = "xy".index(name[0])
            part = part + (record.origin[axis] - records[0].origin[axis])
        parts.append(np.broadcast_to(part, len(record)))
    return np.concatenate(parts)


def _joined_labels(records: Sequence[Sources | Receptors], name: str, gap: str | None) -> tuple[object, ...] | None:
    """A label for each row, or None if no row has one. A record may have one label for all its rows."""
    labels = list[object]()
    for record in records:
        label = getattr(record, name)
        labels += label if isinstance(label, tuple) else [label or gap] * len(record)
    return tuple(labels) if any(labels) else None


def _absent(record: Any, name: str) -> Any:
    """What stands for a field that the `record` lacks, if anything can."""
    if name == "hill_height":
        return record.elevation
    if name in ("height2", "urban_roughness"):
        return record.height if name == "height2" else 1.0
    return 0.0 if name in OBSTACLES and name != "elevation" else None


def _with_stacks(record: Sources) -> Sources:
    """The `record` as `RoadsAndStacks`, unless it is points with no exit."""
    fields = record.leaves()
    labels = {name: getattr(record, name) for name in ("group", "timing", "pollutant", "origin", "frame")}
    if isinstance(record, Points) and all(name in fields for name in EXITS):
        x = fields.pop("x")
        y = fields.pop("y")
        return RoadsAndStacks(x, y, x, y, **fields, is_stack=1.0, **labels)
    if isinstance(record, Roads):
        no_exits: dict[str, Any] = dict.fromkeys((*EXITS, "is_stack"), 0.0)
        return RoadsAndStacks(**no_exits | fields | labels)
    return record
