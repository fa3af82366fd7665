"""Results as a Zarr store, which is filled block by block and opens with xarray."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxplume.io.errors import from_extra
from jaxplume.io.results.disk_array import Writable
from jaxplume.io.results.layout import Layout

_CHUNK = (256, 1024)
"""The most rows, and the most receptors times groups."""


class ZarrStore:
    """A folder in version 2 of Zarr's format. Its attribute `status` says whether the result is finished."""

    def __init__(self, path: Path) -> None:
        self._zarr = from_extra("zarr", "cluster", "A Zarr store")
        self._path = str(path)
        self._group = self._zarr.open_group(self._path, mode="a", zarr_format=2, use_consolidated=False)
        self._group.attrs.setdefault("status", "unfinished")

    def array(self, name: str, axes: tuple[str, ...], shape: tuple[int, ...], dtype: np.dtype) -> Writable:
        """The array of this name as it was left, or a new one of NaN."""
        if name in self._group:
            return self._group[name]
        limits = (_CHUNK[0], max(_CHUNK[1] // int(np.prod(shape[2:])), 1), *shape[2:])
        return self._create(name, axes, shape, dtype, chunks=tuple(map(min, shape, limits)), fill_value=np.nan)

    def finish(self, layout: Layout) -> None:
        """Add the labels and attributes, and those variables that are not in the store already."""
        for name, (axes, values, attributes) in layout.variables.items():
            if not hasattr(values, "ledger"):  # Those were filled block by block.
                stored = self._create(name, axes, values.shape, str if values.dtype == object else values.dtype)
                for rows, block in layout.variables[name].blocks() if axes else [(..., values)]:
                    stored[rows] = block
            self._group[name].attrs.update(attributes)
        self._group.attrs.update(layout.attributes | {"status": "finished"})
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"Object at (\.|stage-)")  # Checkpoints, which Zarr does not know.
            self._zarr.consolidate_metadata(self._path)

    def _create(self, name: str, axes: tuple[str, ...], shape: tuple[int, ...], dtype: Any, **more: Any) -> Any:
        options = {"fill_value": None, "overwrite": True, "attributes": {"_ARRAY_DIMENSIONS": list(axes)}} | more
        return self._group.create_array(name, shape=shape, dtype=dtype, config={"write_empty_chunks": True}, **options)
