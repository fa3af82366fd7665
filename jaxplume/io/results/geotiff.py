"""A period's result as a GeoTIFF with a band for each field, in the receptors' coordinate system."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxplume.io.errors import InputError, PathLike, place, spelled, warn
from jaxplume.io.results.fields import Field
from jaxplume.io.results.result import positions
from jaxplume.physics.site import Receptors

_MOST_PIXELS = 2**24
"""A band of so many pixels takes 64 MB."""

_OFF_LATTICE = 0.02
"""A receptor may be this share of a pixel from its centre."""


class Raster(NamedTuple):
    """Pixels, and how the receptors give their values.

    Attributes:
        x, y: The centres, from west to east and from north to south.
        corners, weights: For each pixel, the receptors that it mixes and their shares. NaN leaves it empty.
    """

    x: np.ndarray
    y: np.ndarray
    corners: np.ndarray
    weights: np.ndarray


def lattice_of(x: np.ndarray, y: np.ndarray, names: Sequence[str] | None) -> np.ndarray | None:
    """The rows of a grid that runs from the south-west, in its shape. Named receptors may stand beside it."""
    rows: np.ndarray = (
        np.arange(len(x)) if names is None or all(names) else np.flatnonzero([not name for name in names])
    )
    columns = int(np.argmax(np.diff(x[rows], append=-np.inf) <= 0)) + 1
    if columns < 2 or len(rows) % columns or len(rows) == columns:
        return None
    rows = rows.reshape(-1, columns)
    for values in (x[rows], y[rows].T):
        even, step = np.linspace(values[0, 0], values[0, -1], values.shape[1], retstep=True)
        if not (step > 0 and np.abs(values - even).max() <= _OFF_LATTICE * step):
            return None
    return rows


def raster_for(path: PathLike, receptors: Receptors) -> Raster:
    """A pixel for each receptor of a full lattice. Otherwise pixels are interpolated linearly within triangles."""
    x, y, _ = positions(receptors)
    x = x if receptors.frame is None else receptors.frame.unwrapped(x)
    if (lattice := lattice_of(x, y, receptors.name)) is not None:
        return Raster(
            x[lattice[0]], y[lattice[::-1, 0]], lattice[::-1].reshape(-1, 1), np.ones((lattice.size, 1), np.float32)
        )
    cure = f"Give {spelled('--grid', 'a receptor_grid()')}, or write .gpkg."
    if len(np.unique(x + 1j * y)) < len(x) or not (np.ptp(x) and np.ptp(y)):
        raise InputError(f"{place(path)}: a raster needs receptors that cover an area, one at each place. {cure}")
    counts = np.array([_lattice_count(x), _lattice_count(y)], float)
    if not 0 < counts.prod() <= _MOST_PIXELS:
        warn(f"{place(path)}: the receptors are on no grid, so pixels are interpolated between them.")
        extent = np.array([np.ptp(x), np.ptp(y)])
        counts = np.clip(np.ceil(extent * np.sqrt(min(64 * len(x), _MOST_PIXELS / 2) / extent.prod())), 2, 2**13)
    columns, rows = counts.astype(int)
    east = (x - x.min()) / np.ptp(x)
    south = (y.max() - y) / np.ptp(y)
    centres = (np.linspace(x.min(), x.max(), columns), np.linspace(y.max(), y.min(), rows))
    on_pixels = np.c_[east, south] * (counts - 1)
    if np.abs(on_pixels - on_pixels.round()).max() <= _OFF_LATTICE:
        on_pixels = on_pixels.round()
        if len(np.unique(pixel := on_pixels @ [1, columns])) == columns * rows == len(x):
            return Raster(*centres, np.argsort(pixel)[:, None], np.ones((len(x), 1), np.float32))

    from scipy.spatial import Delaunay, QhullError

    try:
        triangles = Delaunay(on_pixels)
    except QhullError:
        raise InputError(f"{place(path)}: the receptors lie on a line, and make no raster. {cure}") from None
    pixels = np.indices((rows, columns), np.float32).reshape(2, -1)[::-1].T
    holder = triangles.find_simplex(pixels, tol=1e-9)
    weights = np.full((len(pixels), 3), np.nan, np.float32)
    for block in np.array_split(np.flatnonzero(holder >= 0), 16):
        affine = triangles.transform[holder[block]]
        shares = np.einsum("pij,pj->pi", affine[:, :2], pixels[block] - affine[:, 2])
        weights[block] = np.c_[shares, 1 - shares.sum(axis=1)]
    return Raster(*centres, triangles.simplices[holder], weights)


def _lattice_count(values: np.ndarray) -> int:
    """How many even steps' ends hold all `values`, or 0 if none do."""
    extent = np.ptp(values)
    gaps = np.diff(np.unique(values))
    steps = round(extent / gaps[gaps > 1e-6 * extent].min()) if (gaps > 1e-6 * extent).any() else 0
    position = (values - values.min()) / extent * steps
    return steps + 1 if steps and np.abs(position - position.round()).max() <= _OFF_LATTICE else 0


def write_geotiff(raster: Raster, path: Path, fields: list[Field], receptors: Receptors, attributes: dict) -> None:
    """Write a band for each of the `fields`. The `attributes` are the file's tags."""
    import rasterio

    frame = receptors.frame
    width, height = ((each[-1] - each[0]) / (len(each) - 1) for each in (raster.x, raster.y))
    with rasterio.MemoryFile() as memory:
        with memory.open(
            driver="GTiff",
            width=len(raster.x),
            height=len(raster.y),
            count=len(fields),
            dtype="float32",
            nodata=np.nan,
            crs=frame and frame.system.to_wkt(),
            transform=rasterio.Affine(width, 0, raster.x[0] - width / 2, 0, height, raster.y[0] - height / 2),
            compress="deflate",
            zlevel=1,
            interleave="band",
        ) as image:
            image.update_tags(**attributes, pixels="receptors" if raster.corners.shape[1] == 1 else "interpolated")
            for band, field in enumerate(fields, 1):
                pixels = np.einsum("pc,pc->p", field.values.astype(np.float32)[raster.corners], raster.weights)
                image.write(pixels.reshape(len(raster.y), -1), band)
                image.set_band_description(band, field.name)
                image.set_band_unit(band, field.unit)
                image.update_tags(band, long_name=field.meaning)
        path.write_bytes(memory.getbuffer())
