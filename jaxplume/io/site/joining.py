"""Several files of sources, or of receptors, as one record."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxplume.io.errors import InputError, PathLike, place
from jaxplume.io.site.carried import joined_columns
from jaxplume.physics.site import (
    EXITS,
    OBSTACLES,
    Areas,
    MixedSources,
    Points,
    Receptors,
    Roads,
    Sources,
    outlines_of,
    row_kinds,
)

_OF_SOME_KINDS = (*EXITS, "is_stack", "is_volume", "sigma_y0")
"""The fields of `MixedSources` that are 0 in the rows of other kinds."""


def joined(paths: Sequence[PathLike], records: Sequence[Any]) -> Any:
    """The `records` of these `paths` as one, in the coordinate system of the first that has one."""
    kinds = {_kind(record) for record in records}
    if (len(kinds) > 1 and "points" not in kinds) or "mixed sources" in kinds:
        records = [_as_mixed(record) for record in records]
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
        outlines = tuple(outline for record in records for outline in outlines_of(record))
        fields |= {"outline": outlines} if any(outlines) else {}
    return records[0].replace(**fields, frame=frame)


def _require_alike(paths: Sequence[PathLike], records: Sequence[Sources | Receptors]) -> None:
    for index, (path, record) in enumerate(zip(paths, records, strict=True)):
        if type(record) is not type(records[0]):
            fault = f"it has {_kind(record)}, and {place(paths[0])} has not"
            cure = "Only stacks with an exit, volumes and areas go with roads. Run them apart, and add the results."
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
    if name in _OF_SOME_KINDS:
        return 0.0 if isinstance(record, MixedSources) else None
    return 0.0 if name in (*OBSTACLES, "decay_rate") and name != "elevation" else None


def _kind(record: Sources | Receptors) -> str:
    """What messages call the rows of a `record`."""
    if type(record) is Points and all(name in record.leaves() for name in EXITS):
        return "stacks"
    if type(record) is Points and row_kinds(record).volume.any():
        return "volumes"
    return "mixed sources" if isinstance(record, MixedSources) else type(record).__name__.lower()


def _as_mixed(record: Sources) -> Sources:
    """The `record` as `MixedSources`, unless it is points that AERMOD's model cannot take."""
    kind = _kind(record)
    fields = record.leaves() | {name: getattr(record, name) for name in ("group", "timing", "pollutant", "origin")}
    fields |= {"frame": record.frame, "outline": getattr(record, "outline", None)}
    if isinstance(record, Roads):
        return MixedSources(**fields)
    if kind == "points":
        return record
    x = fields.pop("x")
    y = fields.pop("y")
    if not isinstance(record, Areas):
        fields["is_stack" if kind == "stacks" else "is_volume"] = 1.0
    return MixedSources(x, y, x, y, **fields)
