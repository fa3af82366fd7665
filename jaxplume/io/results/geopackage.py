"""A period's result as a GeoPackage of points, in the receptors' coordinate system."""

import io
import warnings
from pathlib import Path

import numpy as np

from jaxplume.io.results.fields import Field
from jaxplume.io.results.layout import carried_columns
from jaxplume.io.results.result import positions
from jaxplume.physics.site import Receptors


def write_geopackage(path: Path, fields: list[Field], receptors: Receptors, attributes: dict) -> None:
    """The layer `concentrations`, with a column for each field and the attributes as its metadata."""
    import pyogrio.raw
    import shapely

    stream = io.BytesIO()
    x, y, z = positions(receptors)
    columns = {"receptor": np.arange(len(x)), "z": z} | {field.name: field.values for field in fields}
    if receptors.name is not None:
        columns = {"name": np.array(receptors.name, object)} | columns
    columns |= {name: values for name, (_, values) in carried_columns(receptors, columns).items()}
    described = {f"column {field.name}": f"{field.meaning} [{field.unit}]" for field in fields}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # About a missing system.
        pyogrio.raw.write(
            stream,
            shapely.to_wkb(shapely.points(x, y)),
            [np.ascontiguousarray(column) for column in columns.values()],
            list(columns),
            layer="concentrations",
            driver="GPKG",
            geometry_type="Point",
            crs=receptors.frame and receptors.frame.system.to_wkt(),
            layer_metadata={name: str(value) for name, value in (attributes | described).items()},
            dataset_options={"VERSION": "1.3"},
        )
    path.write_bytes(stream.getbuffer())
