"""Tables in files that are no text: workbooks, Parquet, NetCDF and archives. Each becomes the lines of a CSV file."""

import csv
import gzip
import io
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import PurePath
from typing import Any

from jaxplume.io.errors import InputError, PathLike, from_extra, place, quoted, spelled, warn
from jaxplume.io.limits import MOST_BYTES, require_count
from jaxplume.io.text.columns import listing, plain_name

SHAPEFILE_PARTS = (".dbf", ".shx", ".prj", ".cpg")
_ZIP, _GZIP, _OLD_EXCEL, _PARQUET = b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"PAR1"
_NETCDF = (b"\x89HDF", b"CDF\x01", b"CDF\x02")
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def unpacked(path: PathLike, data: bytes, known: Collection[str], sheet: str | None) -> bytes | list[str]:
    """The lines of the table in `data`, or else its text. Of several sheets, it is the one with most `known` names."""
    with damage_named(path):
        if data.startswith(_GZIP):
            data = _bounded(path, gzip.GzipFile(fileobj=io.BytesIO(data)))
        if data.startswith(_ZIP) and not _WORKBOOK_PARTS & {*(archive := zipfile.ZipFile(io.BytesIO(data))).namelist()}:
            names = members(path, archive)
            if len(names) > 1 and all(name.endswith(".nc") for name in names):
                return _netcdf(path, [archive.read(name) for name in names])
            if len(names) != 1:
                raise InputError(f"{place(path)}: this archive holds {listing(names)}. Unpack it, and give one file.")
            data = archive.read(names[0])
        if data.startswith((_ZIP, _OLD_EXCEL)):
            return _workbook(path, data, known, sheet)
        if data.startswith(_PARQUET):
            file = from_extra("pyarrow.parquet", "tables", f"Reading {place(path)}").ParquetFile(io.BytesIO(data))
            require_count(file.metadata.num_rows, "rows", place(path), "Split the job.")
            return frame_lines(file.read().to_pandas())
        return _netcdf(path, [data]) if data.startswith(_NETCDF) else data


@contextmanager
def damage_named(path: PathLike) -> Iterator[None]:
    """Libraries have errors of all kinds for a damaged file, and those in Rust even panic."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        fault = f"this is no text file, and cannot be unpacked ({quoted(str(error))})"
        raise InputError(f"{place(path)}: {fault}. It may be cut off, so save or download it again.") from None


def members(path: PathLike, archive: zipfile.ZipFile) -> list[str]:
    """The archive's files, without those that macOS adds."""
    _require_size(path, sum(each.file_size for each in archive.infolist()))
    return [name for name in archive.namelist() if not name.endswith("/") and not PurePath(name).name.startswith(".")]


def frame_lines(frame: Any) -> list[str]:
    """Of a DataFrame. An index with a name is a column."""
    index = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(index).to_csv(index=False, lineterminator="\n").split("\n")


def _bounded(path: PathLike, file: Any) -> bytes:
    _require_size(path, len(data := file.read(MOST_BYTES + 1)))
    return data


def _require_size(path: PathLike, size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{place(path)}: unpacked, it may have {MOST_BYTES / 1e9:g} GB at most. Split it.")


def _workbook(path: PathLike, data: bytes, known: Collection[str], chosen: str | None) -> list[str]:
    """A line has the number of its row."""
    library = from_extra("python_calamine", "tables", f"Reading {place(path)}")
    if data.startswith(_ZIP):
        members(path, zipfile.ZipFile(io.BytesIO(data)))
    book, flags = library.load_workbook(io.BytesIO(data)), spelled("--layer or --receptor-layer", "`layer`")
    if chosen not in (None, *book.sheet_names):
        raise InputError(f"{place(path)}: choose one of its sheets with {flags}: {listing(book.sheet_names)}.")
    sheets = {name: book.get_sheet_by_name(name) for name in ([chosen] if chosen else book.sheet_names)}
    scores = {name: _score(sheet.to_python(nrows=200), known) for name, sheet in sheets.items() if sheet.height}
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        cure = f"Choose one with {flags}, or save it as a file of its own."
        raise InputError(f"{place(path)}: the sheets {listing(best)} could each be the table. {cure}")
    if len(scores) > 1:
        warn(f"{place(path)}: of its sheets, only {quoted(best[0])} is read.")
    return [_line(row) for name in best for row in sheets[name].to_python(skip_empty_area=False)]


def _score(rows: Iterable[list[Any]], known: Collection[str]) -> int:
    return max(len({plain_name(str(cell).strip()) for cell in row} & {*known}) for row in rows)


def _line(row: Iterable[Any]) -> str:
    def text(cell: Any) -> str:
        if isinstance(cell, datetime):  # A sheet's times are fractions of a day.
            cell = (cell + timedelta(seconds=0.5)).replace(microsecond=0)
        if isinstance(cell, timedelta):
            cell = "{:02}:{:02}".format(*divmod(round(cell.total_seconds() / 60), 60))
        return " ".join(str(cell).removesuffix(".0" * isinstance(cell, float)).split())

    csv.writer(line := io.StringIO(), lineterminator="").writerow(map(text, row))
    return line.getvalue()


def _netcdf(path: PathLike, files: list[bytes]) -> list[str]:
    """A row for each time and place, with each variable's unit in its heading."""
    import xarray

    def opened(data: bytes) -> Any:
        return xarray.open_dataset(io.BytesIO(data), engine="scipy" if data.startswith(b"CDF") else "h5netcdf")

    with warnings.catch_warnings(action="ignore"):
        whole = xarray.merge(map(opened, files), compat="override", join="outer")
    require_count(whole.nbytes / 100, "rows or more", place(path), "Download a smaller area, or a single point.")
    named = {name: f"{name} [{each.attrs['units']}]" for name, each in whole.items() if "units" in each.attrs}
    return frame_lines(whole.to_dataframe().rename(columns=named))
