"""R-LINE's control file, `Line_Source_Inputs.txt`, in which values are found by line number."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from jaxplume.io.errors import InputError, PathLike, place, quoted, spelled, warn
from jaxplume.io.text.foreign import refuse_foreign
from jaxplume.io.text.lines import any_case, read_lines, require_file
from jaxplume.io.text.numbers import parse_number

_PARTS: dict[str, Literal["total", "plume", "meander"]] = {"T": "total", "P": "plume", "M": "meander"}
_INPUT_LINES = (3, 7, 10)
"""The lines that name the files of sources, receptors and weather."""

_VALUE = re.compile(r"""'([^']*)'|"([^"]*)"|([^\s,]+)""")


@dataclass(frozen=True)
class Control:
    """What a control file asks for.

    Attributes:
        written: The paths of sources, receptors and weather as the file writes them.
        hourly: "A" for one file, "M" for a file a month, "N" for none.
        obstacles: Whether barriers and cuttings are switched on.
        lane_width: The width of a lane [m], or None if roads have no width.
    """

    path: Path
    written: tuple[str, ...]
    sources: Path
    receptors: Path
    met: Path
    output: Path
    error_limit: float
    displacement_ratio: float
    part: Literal["total", "plume", "meander"]
    daily: bool
    hourly: str
    obstacles: bool
    lane_width: float | None


def read_control(path: PathLike, replacements: Sequence[Path | None] = (None, None, None)) -> Control:
    """The control file's settings. Its sources, receptors and weather must exist, or have `replacements`."""
    lines = _ControlLines(Path(path), read_lines(path))
    refuse_foreign(path, lines.text)
    if len(lines.text) < 44:
        raise InputError(
            f"{place(path, len(lines.text))}: the file ends here, but an R-LINE control file has values down to "
            f"line 44. Restore its lines, or give other files with {spelled('--sources, --receptors and --met')}."
        )
    inputs = list(zip(_INPUT_LINES, replacements, strict=True))
    sources, receptors, met = (other or lines.file(line) for line, other in inputs)
    control = Control(
        path=Path(path),
        written=tuple(str(other or lines.value(line, "path")) for line, other in inputs),
        sources=sources,
        receptors=receptors,
        met=met,
        output=lines.file(13),
        error_limit=lines.amount(16, "error limit"),
        displacement_ratio=lines.amount(19, "ratio of displacement height to roughness"),
        part=_PARTS[lines.letter(24, "part of the concentration", "TPM")],
        daily=lines.letter(27, "switch for daily means", "YN") == "Y",
        hourly=lines.letter(30, "hourly output", "AMN"),
        obstacles=lines.letter(41, "switch for barriers and cuttings", "YN") == "Y",
        lane_width=lines.amount(44, "lane width", 1) if lines.letter(44, "lane switch", "YN") == "Y" else None,
    )
    for (line, other), file in zip(inputs, (sources, receptors, met), strict=True):
        if other is None:
            require_file(file, named_at=place(path, line))
    if lines.letter(38, "switch for the analytical solution", "YN") == "Y":
        warn(f"{place(path, 38)}: R-LINE's analytical approximation is not used. Links are integrated instead.")
    return control


@dataclass(frozen=True)
class _ControlLines:
    path: Path
    text: Sequence[str]

    def fault(self, line: int, message: str) -> InputError:
        return InputError(f"{place(self.path, line)}: {message} Values are found by line number.")

    def value(self, line: int, what: str, index: int = 0) -> str:
        values = ["".join(found).strip() for found in _VALUE.findall(self.text[line - 1])]
        if len(values) <= index or not values[index]:
            raise self.fault(line, f"the {what} is missing. Write it on this line.")
        return values[index]

    def file(self, line: int) -> Path:
        """A path from the control file's folder. As on Windows, another letter case finds an input too."""
        file = self.path.parent / self.value(line, "path").replace("\\", "/")
        return file if line == 13 else any_case(file)

    def amount(self, line: int, what: str, index: int = 0) -> float:
        text = self.value(line, what, index)
        if re.search(rf"(?<![0-9.]){re.escape(text)},[0-9]", self.text[line - 1]) and "." not in text:
            raise self.fault(line, f"the {what} has a decimal comma. Write it with a point.")
        try:
            number = parse_number(text)
        except ValueError as error:
            raise self.fault(line, f"the {what}, {quoted(text)}, {error}.") from None
        if number < 0:
            raise self.fault(line, f"the {what} is negative. Give 0 or more.")
        return number

    def letter(self, line: int, what: str, allowed: str) -> str:
        text = self.value(line, what)
        words = {"Y": "YES", "N": "NO NONE", "T": "TOTAL", "P": "PLUME", "M": "MEANDER MONTHLY", "A": "ALL"}
        letter = text[0].upper()
        if letter not in allowed or text.upper() not in (letter, *words[letter].split()):
            raise self.fault(line, f"the {what} is {quoted(text)}. Write one of {', '.join(allowed)}.")
        return letter
