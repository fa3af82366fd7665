"""Several files of sources, or of receptors, as one record."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxplume.io.errors import InputError, PathLike, place
from jaxplume.io.site.carried import joined_columns
from jaxplume.physics.site import EXITS, OBSTACLES, Points, Receptors, Roads, RoadsAndStacks


def joined(paths: Sequence[PathLike], records: Sequence[Any]) -> Any:
    """In the coordinate system of the first that has one."""
    kind = "receptors" if isinstance(records[0], Receptors) else "sources"
    if any(isinstance(own, Roads) for own in records) and any(hasattr(own, "diameter") for own in records):
        records = [_with_stacks(record) for record in records]
    for index, (path, record) in enumerate(zip(paths, records, strict=True)):
        if type(record) is not type(records[0]):
            fault = f"it has {type(record).__name__.lower()}, and {place(paths[0])} has not"
            raise InputError(
                f"{place(path)}: {fault}. Only stacks with an exit go with roads. Run them apart, and add the results."
            )
        if any(
            Path(path).is_file() and Path(other).is_file() and Path(path).samefile(other) for other in paths[:index]
        ):
            raise InputError(f"{place(path)}: this file is given twice. Give it once.")
    if len(records) == 1:
        return records[0]
    frame = next((record.frame for record in records if record.frame), None)
    records = [frame.adopted(record, kind) for record in records] if frame else records
    first, columns = records[0], dict[str, Any](columns=joined_columns(records)) if kind == "receptors" else {}
    for name in dict.fromkeys(name for record in records for name in record.leaves()):
        parts = [record.leaves().get(name, _absent(record, name)) for record in records]
        for path in (path for path, part in zip(paths, parts, strict=True) if part is None):
            raise InputError(f"{place(path)}: it lacks {name}, which another file has. Give it in all or in none.")
        if name[0] in "xy":
            axis = "xy".index(name[0])
            parts = [
                part + (record.origin[axis] - first.origin[axis]) for part, record in zip(parts, records, strict=True)
            ]
        columns[name] = np.concatenate(
            [np.broadcast_to(part, len(own)) for part, own in zip(parts, records, strict=True)]
        )
    label = "name" if kind == "receptors" else "group"
    labels = [getattr(record, label) for record in records]
    if any(labels):
        each = [
            own if isinstance(own, tuple) else (own or "",) * len(record)
            for own, record in zip(labels, records, strict=True)
        ]
        columns[label] = sum(each, ())
    if kind == "sources":
        timing = sum((record.timing or (None,) * len(record) for record in records), ())
        columns |= {"timing": timing if any(timing) else None, "overlays": None}
    return first.replace(**columns, frame=frame)


def _absent(record: Any, name: str) -> Any:
    """What stands for a field that the `record` lacks, if anything can."""
    if name == "hill_height":
        return record.elevation
    if name in ("height2", "urban_roughness"):
        return record.height if name == "height2" else 1.0
    return 0.0 if name in OBSTACLES and name != "elevation" else None


def _with_stacks(record: Any) -> Any:
    """As `RoadsAndStacks`, unless it is points with no exit."""
    own, labels = record.leaves(), {name: getattr(record, name) for name in ("group", "timing", "origin", "frame")}
    if isinstance(record, Points) and all(name in own for name in EXITS):
        x, y = own.pop("x"), own.pop("y")
        return RoadsAndStacks(x, y, x, y, **own, is_stack=1.0, **labels)
    return (
        RoadsAndStacks(**dict.fromkeys((*EXITS, "is_stack"), 0.0) | own | labels)
        if isinstance(record, Roads)
        else record
    )
