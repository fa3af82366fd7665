"""Tables in files that are no text: workbooks, Parquet, NetCDF and archives."""

import csv
import gzip
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from functools import reduce
from pathlib import Path, PurePath
from typing import Any

from jaxplume.io.errors import InputError, PathLike, from_extra, place, quoted, warn
from jaxplume.io.limits import MOST_BYTES, MOST_LINES, require_count
from jaxplume.io.text.columns import choosing, listing, plain_name

SHAPEFILE_PARTS = (".dbf", ".shx", ".prj", ".cpg")
_ZIP, _GZIP, _OLD_EXCEL, _PARQUET = b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"PAR1"
_NETCDF = (b"\x89HDF", b"CDF\x01", b"CDF\x02")
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})([0-9]+)"[^>/]*>')
_PIECE = 2**22
_EMPTY_CELLS = 3 * 10**6
"""A sheet may span so many more cells than fifty times those that it fills."""


def unpacked(path: PathLike, data: bytes, known: Collection[str], sheet: str | None) -> bytes | list[str]:
    """The lines of the table in `data`, or else its text. Of several sheets, it is the one with most `known` names."""
    with damage_named(path):
        if data.startswith(_GZIP):
            data = bounded(path, gzip.GzipFile(fileobj=io.BytesIO(data)))
        if data.startswith(_ZIP) and not _WORKBOOK_PARTS & {*(archive := zipfile.ZipFile(io.BytesIO(data))).namelist()}:
            names = members(path, archive)
            if len(names) > 1 and all(name.endswith(".nc") for name in names):
                return FrameLines(netcdf_frame(path, [archive.read(name) for name in names]))
            if len(names) != 1:
                raise InputError(f"{place(path)}: this archive holds {listing(names)}. Unpack it, and give one file.")
            data = bounded(path, archive.open(names[0]))
        if data.startswith((_ZIP, _OLD_EXCEL)):
            return _workbook(path, data, known, sheet)
        if data.startswith(_PARQUET):
            file = from_extra("pyarrow.parquet", "tables", f"Reading {place(path)}").ParquetFile(io.BytesIO(data))
            require_count(file.metadata.num_rows, "rows", place(path), "Split the job.")
            return FrameLines(file.read().to_pandas())
        return FrameLines(netcdf_frame(path, [data])) if data.startswith(_NETCDF) else data


@contextmanager
def damage_named(path: PathLike) -> Iterator[None]:
    """Libraries have errors of all kinds for a damaged file, and those in Rust even panic."""
    try:
        yield
    except (InputError, Warning, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        fault = f"this is no text file, and cannot be unpacked ({quoted(str(error))})"
        raise InputError(f"{place(path)}: {fault}. It may be cut off, so save or download it again.") from None


def members(path: PathLike, archive: zipfile.ZipFile) -> list[str]:
    """The archive's files, without those that macOS adds."""
    _require_size(path, sum(each.file_size for each in archive.infolist()))
    return [name for name in archive.namelist() if not name.endswith("/") and not PurePath(name).name.startswith(".")]


class FrameLines(list[str]):
    """A DataFrame in place of a file's lines. Only its header is text. An index with a name is a column."""

    def __init__(self, frame: Any) -> None:
        index = [name for name in frame.index.names if name is not None and name not in frame]
        self.frame = frame.reset_index(index).reset_index(drop=True).dropna(how="all")
        self.headings = [" ".join(str(name).split()) for name in self.frame.columns]
        super().__init__([_line(self.headings)])

    def load(self, positions: Collection[int]) -> tuple[Sequence[int], dict[int, Sequence[str]]]:
        """As a `Sheet` does."""
        return (self.frame.index + 2).tolist(), {index: _cells_of(self.frame.iloc[:, index]) for index in positions}


def _cells_of(column: Any) -> Sequence[str]:
    from jaxplume.io.text.table import NumberCells

    values = column.to_numpy()
    if values.dtype.kind in "iuf":  # A float32 stands for its shortest decimal, such as 0.1.
        return NumberCells(values.astype(str).astype(float) if values.dtype == "float32" else values)
    return column.astype(str).where(column.notna(), "").str.replace("\xa0", " ").str.strip().tolist()


def bounded(path: PathLike, file: Any) -> bytes:
    """All of a `file`, which is refused as soon as it shows too many bytes or lines."""
    pieces, size, lines = [], 0, 0
    while piece := file.read(_PIECE):
        pieces.append(piece)
        size += len(piece)
        lines += max(piece.count(b"\n"), piece.count(b"\r"))
        _require_size(path, size)
        if lines > MOST_LINES:
            raise InputError(f"{place(path)}: it has over {MOST_LINES:,} lines. Remove the empty ones, or split it.")
    return b"".join(pieces)


def _require_size(path: PathLike, size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"{place(path)}: a table may have {MOST_BYTES / 1e9:g} GB at most, packed or unpacked. Split it."
        )


def _workbook(path: PathLike, data: bytes, known: Collection[str], chosen: str | None) -> list[str]:
    """A line has the number of its row."""
    library = from_extra("python_calamine", "tables", f"Reading {place(path)}")
    if data.startswith(_ZIP):
        _refuse_stray_cells(path, zipfile.ZipFile(io.BytesIO(data)))
    book = library.load_workbook(io.BytesIO(data))
    if chosen not in (None, *book.sheet_names):
        cure = f"Choose one as in {choosing('sheet', book.sheet_names[0])}."
        raise InputError(f"{place(path)}: its sheets are {listing(book.sheet_names)}. {cure}")
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # Of merged cells, which are not used.
        sheets = {name: book.get_sheet_by_name(name) for name in ([chosen] if chosen else book.sheet_names)}
    scores = {name: _score(sheet.to_python(nrows=200), known) for name, sheet in sheets.items() if sheet.height}
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        cure = f"Choose one as in {choosing('sheet', best[0])}."
        raise InputError(f"{place(path)}: the sheets {listing(best)} could each be the table. {cure}")
    if len(scores) > 1:
        warn(f"{place(path)}: of its sheets, only {quoted(best[0])} is read.")
    return [_line(row) for name in best for row in sheets[name].to_python(skip_empty_area=False)]


def _refuse_stray_cells(path: PathLike, archive: zipfile.ZipFile) -> None:
    """The library holds all cells up to the last, so one far away would take gigabytes."""
    for name in members(path, archive):
        cells = _FILLED_CELL.findall(archive.read(name)) if name.startswith("xl/worksheets/") else []
        if not cells:
            continue
        rightmost = max(cells, key=lambda cell: (len(cell[0]), cell[0]))
        columns = reduce(lambda count, letter: 26 * count + letter - 64, rightmost[0], 0)
        if columns * int(cells[-1][1]) > _EMPTY_CELLS + 50 * len(cells):
            stray = b"".join(cells[-1] if int(cells[-1][1]) > len(cells) else rightmost).decode()
            raise InputError(f"{place(path)}: the cell {stray} lies far beyond the table. Delete its row or column.")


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


def is_netcdf(path: PathLike) -> bool:
    """By its first bytes."""
    if not Path(path).is_file():
        return False
    with damage_named(path), Path(path).open("rb") as file:
        return file.read(4).startswith(_NETCDF)


def netcdf_frame(path: PathLike, files: Sequence[bytes]) -> Any:
    """A row for each time and place, with each variable's unit in its heading.

    The `files` may share out the variables or the times, as ERA5's do. Its versions of the same hours become one.
    """
    import xarray

    def opened(data: bytes) -> Any:
        dataset = xarray.open_dataset(io.BytesIO(data), engine="scipy" if data.startswith(b"CDF") else "h5netcdf")
        require_count(dataset.nbytes / 100, "rows or more", place(path), "Download a smaller area, or a single point.")
        if "expver" in dataset.dims:
            versions = [dataset.isel(expver=index, drop=True) for index in range(dataset.sizes["expver"])]
            dataset = reduce(xarray.Dataset.combine_first, versions)
        return dataset.drop_vars(["expver", "number"] if "number" not in dataset.dims else "expver", errors="ignore")

    with damage_named(path), warnings.catch_warnings(action="ignore"):
        datasets = list(map(opened, files))
        units = {
            name: each.attrs["units"] for dataset in datasets for name, each in dataset.items() if "units" in each.attrs
        }
        try:
            whole = xarray.merge(datasets, compat="no_conflicts", join="outer")
        except xarray.MergeError:
            raise InputError(f"{place(path)}: these give other values for the same hours. Give each once.") from None
        return whole.to_dataframe().rename(columns={name: f"{name} [{unit}]" for name, unit in units.items()})
