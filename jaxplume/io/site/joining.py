"""Several files of sources, or of receptors, as one record."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxplume.io.errors import InputError, PathLike, place
from jaxplume.io.site.carried import joined_columns
from jaxplume.physics.site import Receptors


def joined(paths: Sequence[PathLike], records: Sequence[Any]) -> Any:
    """In the coordinate system of the first that has one."""
    kind = "receptors" if isinstance(records[0], Receptors) else "sources"
    for index, (path, record) in enumerate(zip(paths, records, strict=True)):
        if type(record) is not type(records[0]):
            fault = f"it has {type(record).__name__.lower()}, and {place(paths[0])} has not"
            raise InputError(f"{place(path)}: {fault}. Run roads and points apart, and add their results.")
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
        parts = [
            record.height if name == "height2" and record.height2 is None else getattr(record, name)
            for record in records
        ]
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
    return first.replace(**columns, frame=frame)
