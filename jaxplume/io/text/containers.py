"""Tables in files that are no text: workbooks, Parquet, NetCDF and archives."""

import csv
import gzip
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from pathlib import Path, PurePath
from typing import IO, TYPE_CHECKING

from jaxplume.io.cells import TypedCells, cells_of, text_of
from jaxplume.io.errors import InputError, PathLike, from_extra, place, quoted, warn
from jaxplume.io.limits import MOST_BYTES, MOST_LINES, require_count
from jaxplume.io.text.columns import choosing, listing, plain_name

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

SHAPEFILE_PARTS = (".dbf", ".shx", ".prj", ".cpg")
_ZIP = b"PK\x03\x04"
_GZIP = b"\x1f\x8b"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_PARQUET = b"PAR1"
_NETCDF = (b"\x89HDF", b"CDF\x01", b"CDF\x02")
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})([0-9]+)"[^>/]*>')
_PIECE = 2**22
"""So many bytes are unpacked at once, before the limits are checked again."""

_EMPTY_CELLS = 3 * 10**6
"""A sheet may span so many more cells than fifty times those that it fills."""


class WorkbookLines(TypedCells):
    """The rows of a workbook's sheet, which read as the lines of a CSV file. A line has the number of its row."""

    def text(self, value: Iterable[object]) -> str:
        """A row as a line."""
        return _line(value)


def unpacked(path: PathLike, data: bytes, known: Collection[str], sheet: str | None) -> bytes | Sequence[str]:
    """The lines of the table in `data`, or else its text. Of several sheets, it is the one with most `known` names."""
    with damage_named(path):
        if data.startswith(_GZIP):
            data = bounded(path, gzip.GzipFile(fileobj=io.BytesIO(data)))
        if data.startswith(_ZIP):
            archive = zipfile.ZipFile(io.BytesIO(data))
            names = members(path, archive)
            if _WORKBOOK_PARTS.intersection(names):
                return _workbook(path, data, known, sheet)
            if len(names) > 1 and all(name.endswith(".nc") for name in names):
                return FrameLines(merged_frame(path, [netcdf_dataset(path, archive.read(name)) for name in names]))
            if len(names) != 1:
                cure = "Unpack it, and give each file that is needed."
                raise InputError(f"{place(path)}: this archive holds {listing(names)}. {cure}")
            data = bounded(path, archive.open(names[0]))
        if data.startswith((_ZIP, _OLD_EXCEL)):
            return _workbook(path, data, known, sheet)
        if data.startswith(_PARQUET):
            file = from_extra("pyarrow.parquet", "tables", f"Reading {place(path)}").ParquetFile(io.BytesIO(data))
            require_count(file.metadata.num_rows, "rows", place(path), "Split the job.")
            return FrameLines(file.read().to_pandas())
        return FrameLines(merged_frame(path, [netcdf_dataset(path, data)])) if data.startswith(_NETCDF) else data


@contextmanager
def damage_named(path: PathLike) -> Iterator[None]:
    """Turn whatever a library raises for a damaged file into a message. Those in Rust even panic."""
    try:
        yield
    except (InputError, Warning, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        fault = f"this is no text file, and cannot be unpacked ({quoted(str(error))})"
        raise InputError(f"{place(path)}: {fault}. It may be cut off, so save or download it again.") from None


def members(path: PathLike, archive: zipfile.ZipFile) -> list[str]:
    """The archive's files, without those that macOS adds."""
    require_size(path, sum(each.file_size for each in archive.infolist()))
    return [name for name in archive.namelist() if not name.endswith("/") and not PurePath(name).name.startswith(".")]


class FrameLines(list[str]):
    """A DataFrame in place of a file's lines. Only its header is text. An index with a name is a column."""

    def __init__(self, frame: "pd.DataFrame") -> None:
        index = [name for name in frame.index.names if name is not None and name not in frame]
        self.frame = frame.reset_index(index).reset_index(drop=True).dropna(how="all")
        self.headings = [" ".join(str(name).split()) for name in self.frame.columns]
        super().__init__([_line(self.headings)])

    def load(self, positions: Collection[int]) -> tuple[Sequence[int], dict[int, Sequence[str]]]:
        """The lines of all rows, and the columns at some `positions`, as a `Sheet` loads them."""
        return (self.frame.index + 2).tolist(), {index: _cells_of(self.frame.iloc[:, index]) for index in positions}


def _cells_of(column: "pd.Series") -> Sequence[str]:
    """A float32 stands for its shortest decimal, such as 0.1. Times that are all midnight are dates."""
    if column.dtype == "float32":
        column = column.astype(str).astype(float)
    if str(column.dtype).startswith("datetime64") and column.dt.tz is None:
        are_dates = column.equals(column.dt.normalize())
        return cells_of(column.to_numpy().astype("datetime64[D]" if are_dates else "datetime64[us]").tolist())
    if column.hasnans:
        column = column.astype(object).where(column.notna(), None)
    return cells_of(column.tolist())


def bounded(path: PathLike, file: IO[bytes] | gzip.GzipFile) -> bytes:
    """All of a `file`, which is refused as soon as it shows too many bytes or lines."""
    pieces = []
    size = 0
    lines = 0
    while piece := file.read(_PIECE):
        pieces.append(piece)
        size += len(piece)
        lines += max(piece.count(b"\n"), piece.count(b"\r"))
        require_size(path, size)
        if lines > MOST_LINES:
            raise InputError(f"{place(path)}: it has over {MOST_LINES:,} lines. Remove the empty ones, or split it.")
    return b"".join(pieces)


def require_size(path: PathLike, size: int) -> None:
    """Refuse a table of too many bytes."""
    if size > MOST_BYTES:
        raise InputError(
            f"{place(path)}: a table may have {MOST_BYTES / 1e9:g} GB at most, packed or unpacked. Split it."
        )


def _workbook(path: PathLike, data: bytes, known: Collection[str], chosen: str | None) -> WorkbookLines:
    """The `chosen` sheet, or else the one with most of the `known` names in a row."""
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
    if not best:
        raise InputError(f"{place(path)}: the file is empty. Give one that holds data.")
    return WorkbookLines(sheets[best[0]].to_python(skip_empty_area=False))


def _refuse_stray_cells(path: PathLike, archive: zipfile.ZipFile) -> None:
    """Refuse a cell far beyond the table. The library holds all cells up to it, which can take gigabytes."""
    for name in members(path, archive):
        cells = _FILLED_CELL.findall(archive.read(name)) if name.startswith("xl/worksheets/") else []
        if not cells:
            continue
        rightmost = max(cells, key=lambda cell: (len(cell[0]), cell[0]))
        columns = reduce(lambda count, letter: 26 * count + letter - 64, rightmost[0], 0)
        if columns * int(cells[-1][1]) > _EMPTY_CELLS + 50 * len(cells):
            stray = b"".join(cells[-1] if int(cells[-1][1]) > len(cells) else rightmost).decode()
            raise InputError(f"{place(path)}: the cell {stray} lies far beyond the table. Delete its row or column.")


def _score(rows: Iterable[Iterable[object]], known: Collection[str]) -> int:
    """The most `known` names that one of the `rows` has."""
    return max(len({plain_name(str(cell).strip()) for cell in row} & {*known}) for row in rows)


def _line(row: Iterable[object]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(" ".join(text_of(value).split()) for value in row)
    return line.getvalue()


def is_netcdf(path: PathLike) -> bool:
    """Whether the file's first bytes are those of NetCDF."""
    with damage_named(path), Path(path).open("rb") as file:
        return file.read(4).startswith(_NETCDF)


def netcdf_dataset(path: PathLike, data: bytes) -> "xr.Dataset":
    """The file's variables. ERA5's versions of the same hours become one."""
    import xarray as xr

    with damage_named(path), warnings.catch_warnings(action="ignore"):
        dataset = xr.open_dataset(io.BytesIO(data), engine="scipy" if data.startswith(b"CDF") else "h5netcdf")
        require_count(dataset.nbytes / 100, "rows or more", place(path), "Download a smaller area, or a single point.")
        if "expver" in dataset.dims:
            versions = [dataset.isel(expver=index, drop=True) for index in range(dataset.sizes["expver"])]
            dataset = reduce(xr.Dataset.combine_first, versions)
        labels = ["expver"] if "number" in dataset.dims else ["expver", "number"]
        return dataset.drop_vars(labels, errors="ignore").load()


def merged_frame(path: PathLike, datasets: Sequence["xr.Dataset"]) -> "pd.DataFrame":
    """A row for each time and place, with each variable's unit in its heading.

    The `datasets` may share out the variables or the times, as ERA5's files do.
    """
    import xarray as xr

    headings = {
        name: f"{name} [{variable.attrs['units']}]"
        for dataset in datasets
        for name, variable in dataset.items()
        if "units" in variable.attrs
    }
    with damage_named(path), warnings.catch_warnings(action="ignore"):
        try:
            whole = xr.merge(datasets, compat="no_conflicts", join="outer")
        except xr.MergeError:
            raise InputError(f"{place(path)}: these give other values for the same hours. Give each once.") from None
        return whole.to_dataframe().rename(columns=headings)
