"""Opens a GeoPackage, a shapefile, GeoJSON or GeoParquet as a sheet with a shape for each row."""

import json
import re
import shutil
import sqlite3
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxplume.io.cells import cells_of
from jaxplume.io.errors import InputError, PathLike, from_extra, place, spelled, warn
from jaxplume.io.site.frames import system
from jaxplume.io.site.geojson import read_geojson
from jaxplume.io.text.columns import ReadOptions, listing
from jaxplume.io.text.containers import SHAPEFILE_PARTS, damage_named, members
from jaxplume.io.text.in_memory import MemoryFile
from jaxplume.io.text.lines import code_page, encoding_of, read_lines, require_file
from jaxplume.io.text.sheets import LoadedColumns, Sheet

_SIGNATURES = {".gpkg": b"SQLite format 3", ".shp": b"\0\0\x27\x0a"}
_JSON = (".geojson", ".json", ".geojsonl", ".geojsons")


class Layer(NamedTuple):
    """The attributes, each feature's shape or None, and the coordinate system if there is one."""

    sheet: Sheet
    shapes: np.ndarray
    crs: str | None


def is_layer(path: PathLike) -> bool:
    """Whether a file is a GIS layer, by its extension, or for an archive or Parquet by what it holds."""
    if isinstance(path, MemoryFile):
        return path.shapes is not None
    suffix = Path(path).suffix.lower()
    if suffix in (".zip", ".parquet"):
        require_file(path)
        with damage_named(path):
            return bool(_packed_layers(path) if suffix == ".zip" else _is_geoparquet(path))
    return suffix in (*_SIGNATURES, *_JSON, ".geoparquet")


@contextmanager
def opened_layer(path: PathLike, reading: ReadOptions) -> Iterator[Layer]:
    """The layer in a file. `reading.crs` serves if the file states no system."""
    shapely = from_extra("shapely", "gis", f"Reading {place(path)}")
    suffix = Path(path).suffix.lower()
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(path, MemoryFile):
            sheet, shapes, crs = _in_memory(path)
        elif suffix in _JSON:
            fields, shapes, crs = read_geojson(path, "\n".join(read_lines(path)))
            sheet = _sheet(path, list(fields), len(shapes), lambda names: fields)
            crs = _json_system(path, crs, shapely.total_bounds(shapes), reading)
        elif suffix.endswith("parquet"):
            sheet, shapes, crs = _geoparquet(path, shapely)
        else:
            sheet, shapes, crs = _through_gdal(path, _local(path, Path(folder), reading.layer), reading.layer, shapely)
        if not len(shapes):
            raise InputError(f"{place(path)}: the layer has no shapes. Give one of lines, points or polygons.")
        undefined = not crs or crs.startswith(("LOCAL_CS", "ENGCRS", 'GEOGCS["Undefined'))
        yield Layer(sheet, shapes, reading.crs if undefined else crs)


def _in_memory(file: MemoryFile) -> Layer:
    def load(positions: Collection[int]) -> LoadedColumns:
        return range(1, len(file.shapes) + 1), file.lines.load(positions)[1]

    return Layer(Sheet(file, None, file.lines.headings, load, quiet=True), file.shapes, file.crs)


def _sheet(
    path: PathLike, names: Sequence[str], count: int, read: Callable[[list[str]], dict[str, list[object]]]
) -> Sheet:
    def load(positions: Collection[int]) -> LoadedColumns:
        found = read([names[index] for index in positions]) if positions else {}
        if any(len(values) != count for values in found.values()):
            raise InputError(f"{place(path)}: it has not as many rows as shapes, and may be cut off. Export it again.")
        return range(1, count + 1), {index: cells_of(found[names[index]]) for index in positions}

    return Sheet(path, None, names, load, quiet=True)


def _json_system(path: PathLike, named: str | None, bounds: np.ndarray, reading: ReadOptions) -> str | None:
    code = re.search(r"EPSG\W+(?:[0-9.]+[:/])?([0-9]+)$", named or "")
    crs = f"EPSG:{code[1]}" if code else "EPSG:4326" if named is None or "CRS84" in named else named
    if not (system(crs).is_geographic and np.abs(bounds).max() > 360):
        return crs
    if reading.crs is None:
        cure = f"Give their system with {spelled('--crs')}."
        raise InputError(f"{place(path)}: GeoJSON is in degrees, and these are not. {cure}")
    return None


def _is_geoparquet(path: PathLike) -> bool:
    with Path(path).open("rb") as file:
        return b"geo" in (
            from_extra("pyarrow.parquet", "tables", f"Reading {place(path)}").read_schema(file).metadata or {}
        )


def _geoparquet(path: PathLike, shapely: ModuleType) -> Layer:
    require_file(path)
    with damage_named(path), Path(path).open("rb") as file:
        table = from_extra("pyarrow.parquet", "tables", f"Reading {place(path)}").ParquetFile(file).read()
        about = json.loads(table.schema.metadata[b"geo"])
        shapes = shapely.from_wkb(table[about["primary_column"]].to_pylist(), on_invalid="ignore")
        crs = about["columns"][about["primary_column"]].get("crs", "EPSG:4326")
    sheet = _sheet(path, table.column_names, len(shapes), lambda names: table.select(names).to_pydict())
    return Layer(sheet, shapes, json.dumps(crs) if isinstance(crs, dict) else crs)


def _packed_layers(path: PathLike) -> list[str]:
    with zipfile.ZipFile(path) as archive:
        return [name for name in members(path, archive) if Path(name).suffix.lower() in _SIGNATURES]


def _local(path: PathLike, folder: Path, layer: str | None) -> Path:
    """The file, or a copy in the `folder` if it is packed, or if GDAL would take its name for an address."""
    require_file(path)
    file = Path(path).resolve()
    with damage_named(path):
        if file.suffix.lower() == ".zip":
            names = _packed_layers(path)
            if len(chosen := [name for name in names if len(names) == 1 or Path(name).stem == layer]) != 1:
                raise _choice(path, [Path(name).stem for name in names])
            with zipfile.ZipFile(path) as archive:
                for name in members(path, archive):
                    if Path(name).with_suffix("") == Path(chosen[0]).with_suffix(""):
                        (folder / f"layer{Path(name).suffix.lower()}").write_bytes(archive.read(name))
            return folder / f"layer{Path(chosen[0]).suffix.lower()}"
        if not re.search(r"[!?#;]|\.zip", str(file)):
            return file
        for part in (part for part in file.parent.iterdir() if part.stem == file.stem and part.is_file()):
            if part == file or part.suffix.lower() in SHAPEFILE_PARTS:
                shutil.copyfile(part, folder / f"layer{part.suffix.lower()}")
    return folder / f"layer{file.suffix.lower()}"


def _choice(path: PathLike, names: Sequence[str]) -> InputError:
    flags = spelled("--layer or --receptor-layer", "`layer`")
    return InputError(f"{place(path)}: choose one of its layers with {flags}: {listing(names)}.")


def _through_gdal(path: PathLike, local: Path, layer: str | None, shapely: ModuleType) -> Layer:
    """A GeoPackage or a shapefile. Its first bytes are checked, as some formats of GDAL point to other hosts."""
    pyogrio = from_extra("pyogrio", "gis", f"Reading {place(path)}")
    where = place(path)
    suffix = local.suffix.lower()
    try:
        with local.open("rb") as file:
            genuine = suffix in _SIGNATURES and file.read(16).startswith(_SIGNATURES[suffix])
    except OSError as error:
        raise InputError(f"{where}: cannot be read ({error.strerror}). Check its permissions.") from None
    if not genuine:
        raise InputError(f"{where}: this is no {suffix} layer that can be read. Export it again from your GIS.")
    source = _with_plain_kinds(local) if suffix == ".gpkg" else str(local)
    with _faults_named(where):
        names = [name for name, kind in pyogrio.list_layers(source) if kind]
        if (len(names) > 1 and layer is None) or (suffix == ".gpkg" and layer not in (None, *names)):
            raise _choice(path, names)
        if not names:
            raise InputError(f"{where}: the layer has no shapes. Give one of lines, points or polygons.")
        options = {"layer": layer or names[0]} if suffix == ".gpkg" else {"encoding": _dbf_encoding(local, path)}
        about = pyogrio.read_info(source, **options)
        shapes = pyogrio.raw.read(source, columns=[], **options)[2]

    def read(wanted: list[str]) -> dict[str, list[object]]:
        with _faults_named(where):
            more = {"columns": wanted, "read_geometry": False, "datetime_as_string": True}
            meta, _, _, fields = pyogrio.raw.read(source, **more, **options)
        return {name: values.tolist() for name, values in zip(meta["fields"], fields, strict=True)}

    sheet = _sheet(path, list(about["fields"]), len(shapes), read)
    if suffix == ".shp":
        sheet = sheet._replace(longest_name=10)
    return Layer(sheet, shapely.from_wkb(shapes, on_invalid="ignore"), about["crs"])


@contextmanager
def _faults_named(where: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(record=True) as remarks:
            warnings.simplefilter("always")
            yield
    except InputError:
        raise
    except (RuntimeError, ValueError, LookupError) as error:
        cure = "It may be cut off, or lack its .shx or .dbf. Export it again."
        raise InputError(f"{where}: cannot be read ({str(error)[:200]}). {cure}") from None
    # GDAL objects to the name of our copy in memory.
    for remark in dict.fromkeys(str(each.message) for each in remarks if "/vsimem/" not in str(each.message)):
        warn(str(remark) if remark.startswith(where) else f"{where}: {remark}")


def _with_plain_kinds(local: Path) -> str | bytes:
    """The file, or a copy that leaves the height unsaid if it declares any kind of shape with one.

    pyogrio cannot open a layer with that declaration.
    """
    odd = "gpkg_geometry_columns {} WHERE upper(geometry_type_name) = 'GEOMETRY' AND (z OR m)"
    with suppress(sqlite3.Error), closing(sqlite3.connect(f"{local.as_uri()}?immutable=1", uri=True)) as file:
        if file.execute(f"SELECT 1 FROM {odd.format('')}").fetchone():
            with closing(sqlite3.connect(":memory:")) as copy:
                file.backup(copy)
                copy.execute(f"UPDATE {odd.format('SET z = 0, m = 0')}")
                copy.commit()
                return copy.serialize()
    return str(local)


def _dbf_encoding(local: Path, path: PathLike) -> str | None:
    """The encoding of a shapefile that states none. Its code for a language yields to the user's choice."""
    parts = {part.suffix.lower(): part for part in local.parent.iterdir() if part.stem == local.stem}
    if ".cpg" in parts or ".dbf" not in parts:
        return None
    data = parts[".dbf"].read_bytes()
    if data[29:30] not in (b"\0", b"W") and code_page.get() is None:
        return None
    return encoding_of(path, data[int.from_bytes(data[8:10], "little") :].replace(b"\0", b" "))
