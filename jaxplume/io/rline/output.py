"""Results in the layout of R-LINE 1.2, on which users' scripts depend."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxplume._version import __version__
from jaxplume.io.errors import InputError, place, spelled
from jaxplume.io.results.csv_files import text_cell
from jaxplume.io.results.result import FORMAT_VERSION, Average, Result, positions
from jaxplume.io.rline.control import Control
from jaxplume.physics.stamps import Stamp

_MISSING = -99.0
_PARTS = {"total": "Plume and Meander", "plume": "Plume", "meander": "Meander"}
_BLANK_NUMBER = np.frombuffer(b"  0.000000E+00, ", np.uint8)


class RlineFile(NamedTuple):
    """One output of a control file. `hours` picks those of a month."""

    path: Path
    average: Average
    hours: np.ndarray | None = None


def rline_files(control: Control, stamps: Sequence[Stamp]) -> list[RlineFile]:
    """The files that R-LINE would write for these hours."""

    def named(ending: str) -> Path:
        return control.output.with_name(control.output.stem + ending + control.output.suffix)

    files = [RlineFile(control.output, "hour")] if control.hourly == "A" else []
    if control.hourly == "M":
        months = np.array([f"_{stamp.day:%m-%y}" for stamp in stamps])
        files += [RlineFile(named(m), "hour", np.flatnonzero(months == m)) for m in dict.fromkeys(months.tolist())]
    if control.daily:
        files.append(RlineFile(named("_DailyAve"), "day"))
    if not files:
        raise InputError(
            f"{place(control.path, 30)}: hourly and daily output are both off, so nothing would be "
            f"written. Put 'A' or 'M' here, or 'Y' on line 27, or give {spelled('--out')}."
        )
    return files


def write_rline(path: Path, result: Result, control: Control, hours: np.ndarray | None = None) -> None:
    """Hourly values or daily means, with -99 where no hour is usable."""
    periods = result.periods
    daily = result.periods.average == "day"
    assert periods.stamps is not None
    places = [f"{x:13.3f},{y:13.3f},{z:13.3f}, ".encode() for x, y, z in zip(*positions(result.receptors), strict=True)]
    with path.open("wb") as file:
        file.write(_header(result, control).encode())
        for indices, values in result.blocks(hours):
            used = periods.hours_used[indices]
            numbers = fortran_exponential(np.where(used[:, None, None] > 0, values, _MISSING))
            rows = numbers.reshape(len(indices), len(places), -1).view(f"S{numbers[0, 0].size}")[..., 0]
            for index, count, row in zip(indices, used, rows, strict=True):
                stamp = periods.stamps[index]
                start = f"{stamp.year:5d},{stamp.day_of_year:5d},{count if daily else stamp.hour:5d},".encode()
                file.write(start + (b"\n" + start).join(map(bytes.__add__, places, row.tolist())) + b"\n")


def fortran_exponential(values: np.ndarray) -> np.ndarray:
    """Each value as the bytes of "  0.414884E+04, " along a new last axis. Those below 1e-99 become zero."""
    size = np.abs(values.astype(float))
    size[size < 1e-99] = 0
    exponent = np.floor(np.log10(np.where(size > 0, size, 0.5))).astype(np.int32) + 1
    digits = np.rint(size * 10.0 ** (6 - exponent)).astype(np.int32)
    exponent += digits == 10**6
    digits[digits == 10**6] = 10**5
    text = np.tile(_BLANK_NUMBER, (*values.shape, 1))
    text[..., 1][values < 0] = ord("-")
    text[..., 11][exponent < 0] = ord("-")
    for number, last, count in ((digits, 9, 6), (np.abs(exponent), 13, 2)):
        for power in range(count):
            text[..., last - power] += (number // 10**power % 10).astype(np.uint8)
    return text


def _header(result: Result, control: Control) -> str:
    sources, receptors, met = control.written
    options = result.model.options()
    third = "# Hours" if result.periods.average == "day" else "Hour"
    groups = "".join(f" {text_cell('C_' + group)}," for group in result.groups)
    lines = [
        f"jaxplume {__version__} (format {FORMAT_VERSION}; method {result.attributes['method']}; "
        + " ".join(f"{name}={float(value):.6g}" for name, value in result.model.leaves().items())
        + ")",
        f"SOURCE FILE: {sources} ({result.attributes['source_count']} Sources)",
        f"RECEPTOR FILE: {receptors} ({len(result.receptors)} Receptors)",
        f"SURFACE FILE: {met}",
        f"Error Limit: {control.error_limit:10.3E}",
        f"Displacement Height: {options.get('displacement_ratio', 0):10.3f}*z0",
        f"Concentrations from: {_PARTS[options.get('part', 'total')]}",
        f"Roadway configurations used: {'Y' if control.obstacles else 'N'} ",
        f"Roadway #Lanes Option : {'N' if control.lane_width is None else 'Y'} ",
        "Integraton option: Numerical",  # R-LINE's spelling
        " ",
        f" Year, Julian_Day, {third}, X-Coordinate, Y-Coordinate, Z-Coordinate,{groups}",
    ]
    return "\n".join(lines) + "\n"
