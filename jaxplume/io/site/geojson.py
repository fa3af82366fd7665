"""GeoJSON, read with no GDAL, which would follow its links to other hosts."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from jaxplume.io.errors import InputError, PathLike, from_extra, place

_START = re.compile(r"[^\s\x1e]")


def read_geojson(path: PathLike, text: str) -> tuple[dict[str, list[Any]], np.ndarray, str | None]:
    """The features' attributes, their shapes, and the system that the file names, if it names one."""
    where = place(path)
    features = list[Any]()
    crs = None
    geometry = from_extra("shapely.geometry", "gis", f"Reading {where}")
    try:
        for document in _documents(text):
            members = document.get("features", [document])
            _refuse_partial(where, document, len(members))
            features += [each if "geometry" in each or "properties" in each else {"geometry": each} for each in members]
            if named := document.get("crs"):
                named = named["properties"]
                crs = str(named["name"]) if "name" in named else f"EPSG:{named['code']}"
        rows = [({"id": each["id"]} if "id" in each else {}) | (each.get("properties") or {}) for each in features]
        drawn = [each.get("geometry") for each in features]
        if not any(each and each["type"] for each in drawn):
            raise KeyError("geometry")
    except json.JSONDecodeError as error:
        cure = "The file may be cut off, so export it again."
        raise InputError(f"{place(path, error.lineno)}: this is not valid JSON ({error.msg}). {cure}") from None
    except InputError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError, RecursionError):
        raise InputError(f"{where}: this is no GeoJSON layer with shapes. Export it again from your GIS.") from None
    shapes = np.full(len(drawn), None, object)
    for index, each in enumerate(drawn):
        with suppress(Exception):  # The reader names each feature that has no shape.
            shapes[index] = geometry.shape(
                each | {"coordinates": _spatial(each["coordinates"])} if "coordinates" in each else each
            )
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name) for row in rows] for name in names}, shapes, crs


def _spatial(nested: list[Any]) -> list[Any]:
    """The coordinates, without the measures that may follow a position's height."""
    if nested and isinstance(nested[0], list):
        return [_spatial(each) for each in nested]
    return [number for number in nested[:3] if number is not None]


def _documents(text: str) -> Iterator[Any]:
    """Each JSON document in the `text`, which may have one for each feature, and commas before closing brackets."""
    if re.search(r",\s*[\]}]", text):
        text = re.sub(r'("(?:[^"\\]|\\.)*+"?)|,(?=\s*[\]}])', lambda found: found[1] or " ", text)
    at = 0
    decoder = json.JSONDecoder(strict=False)
    while start := _START.search(text, at):
        document, at = decoder.raw_decode(text, start.start())
        yield document


def _refuse_partial(where: str, document: dict[str, Any], count: int) -> None:
    """Refuse one page of a larger download. Servers mark those in these ways."""
    flags = document | (document.get("properties") or {}) if "features" in document else {}
    totals = [str(flags.get(name)) for name in ("numberMatched", "totalFeatures", "numberReturned")]
    total = max([0, *(int(each) for each in totals if each.isdecimal())])
    more = any(link.get("rel") == "next" for link in flags.get("links") or ()) and total != count
    if total > count or more or flags.get("exceededTransferLimit") or "error" in str(flags.get("remark")):
        part = f"{count:,} of {total:,} features" if total > count else "one page"
        raise InputError(
            f"{where}: this is a partial download, which says that it holds {part}. Download the whole layer, such as "
            "a GeoPackage or a shapefile, or join all its pages in a GIS."
        )
