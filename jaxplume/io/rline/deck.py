"""R-LINE's files of sources and of receptors."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from jaxplume.io.errors import InputError, PathLike, counted, place, warn
from jaxplume.io.site.frames import Frame
from jaxplume.io.site.records import receptors_from, roads_from
from jaxplume.io.text.columns import ReadOptions
from jaxplume.io.text.fortran import as_table, data_rows, split_fields
from jaxplume.io.text.numbers import is_number
from jaxplume.io.text.sheets import with_values
from jaxplume.io.text.table import Table
from jaxplume.physics.site import Receptors, Roads

_LINK = ("group", "x1", "y1", "z1", "x2", "y2", "z2", "offset", "sigma_z0", "lanes", "emission")
_NOT_IN_DECK = ("height", "width", "x", "y", "geometry", "wkt")
_OBSTACLES = ("Hw1", "dw1", "Hw2", "dw2", "Depth", "Wtop", "Wbottom")
_LINK_LAYOUT = f"{' '.join(_LINK)}, and seven numbers for barriers and cuttings"
_AXES = [
    re.compile(rf"(?i)(utm_?)?({axis}([-_(].*|coord.*)?|{way}\w*)") for axis, way in (("x", "east"), ("y", "north"))
]


def is_deck_header(names: Sequence[str]) -> bool:
    """Whether each of our `names` that a header has stands where R-LINE has it, so that position gives the same."""
    return all(
        _LINK[index : index + 1] == (name,) for index, name in enumerate(names) if name in (*_LINK, *_NOT_IN_DECK)
    )


def read_deck_roads(
    path: PathLike,
    lines: Sequence[str],
    reading: ReadOptions,
    obstacles: Literal["refuse", "warn"],
) -> Roads:
    """Links, moved by their offsets. Each is the lane width times its lanes wide, or has no width."""
    rows = data_rows(path, lines, len(_LINK), _LINK_LAYOUT)
    bare = all(len(row.fields) == len(_LINK) for row in rows)
    table = as_table(path, rows, _LINK if bare else _LINK + _OBSTACLES, _LINK_LAYOUT)
    if not bare:
        _report_obstacles(table, obstacles)
    x1, y1, x2, y2, offset = (table.numbers(name) for name in ("x1", "y1", "x2", "y2", "offset"))
    if reading.crs is not None and Frame(reading.crs, (0, 0)).unit != 1:
        table.refuse(offset != 0, "offset", "needs coordinates in metres. Move the link's ends instead.")
    east, north = offset_direction(x2 - x1, y2 - y1)
    x = np.array([x1, x2]) + offset * east
    y = np.array([y1, y2]) + offset * north
    width = table.amounts("lanes") * (reading.lane_width or 0.0)
    return roads_from(table, x, y, (table.amounts("z1"), table.amounts("z2")), width, reading)


def read_deck_receptors(path: PathLike, lines: Sequence[str], reading: ReadOptions) -> Receptors:
    """Rows of x, y and z."""
    rows = data_rows(path, lines, 3, "x y z")
    where = place(path, rows[0].line)
    cure = "Head the columns with x, y and z, and any that names them with name."
    for title in map(split_fields, lines[: rows[0].line - 1]):
        axes = [next((index for index, word in enumerate(title) if axis.fullmatch(word)), None) for axis in _AXES]
        if len(title) == len(rows[0].fields) and None not in axes and axes != [0, 1]:
            raise InputError(f"{where}: the header shows that the first two fields are not x and y. {cure}")
    if rows[0].line == 1 and len(rows[0].fields) > 3 and is_number(rows[0].fields[3]):
        raise InputError(
            f"{where}: with no header, the first of {len(rows[0].fields)} fields could be a name or x. {cure}"
        )
    if len(rows[0].fields) > 3 and all(row.fields[0] == str(number) for number, row in enumerate(rows, 1)):
        warn(f"{where}: the first field is taken as x, although it counts the rows. {cure}")
    table = with_values(as_table(path, rows, ("x", "y", "z"), "x y z"), reading.values)
    return receptors_from(table, table.numbers("x"), table.numbers("y"), reading)


def offset_direction(dx: np.ndarray, dy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unit normal on each link's eastern side, or to the north of a link that runs east-west."""
    length = np.hypot(dx, dy)
    side = np.where(dy != 0, np.sign(dy), -np.sign(dx)) / np.where(length > 0, length, 1.0)
    return side * dy, -side * dx


def _report_obstacles(table: Table, obstacles: Literal["refuse", "warn"]) -> None:
    numbers = {name: table.numbers(name) for name in _OBSTACLES}
    rows = np.flatnonzero(np.nan_to_num([numbers[name] for name in ("Hw1", "Hw2", "Depth")]).any(axis=0))
    if not len(rows):
        return
    fault = f"barriers and cuttings are not modelled, and {counted(len(rows), 'link')} from here on have one"
    if obstacles == "refuse":
        raise table.fault(rows[0], None, f"{fault}. To run without them, put 'N' on line 41 of the control file.")
    warn(f"{place(table.path, table.lines[rows[0]])}: {fault}. They run as open roads.")
