"""Every reader with a clean file, the forms in which people save files, and damage. The fuzzer shares these."""

import csv
import gzip
import io
import re
import shlex
import unicodedata
import warnings
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import openpyxl
import pandas as pd
import pytest

import calibrate
import jaxplume as jp
from jaxplume.io.errors import on_command_line, setting
from jaxplume.io.models.samples import read_samples
from jaxplume.io.rline.control import read_control
from jaxplume.io.series.measurements import read_background, read_monitors
from jaxplume.io.series.stations import with_temperature_gradient
from jaxplume.io.series.time_factors import read_time_factors
from jaxplume.physics.stamps import Stamp
from tests.conftest import ROOT
from tests.support.decks import AREAS, FULL, deck_numbers, write_full
from tests.support.downloads import DOWNLOADS

ENDS = [datetime(2021, 7, 13, hour) for hour in (14, 15, 16)]
MET = jp.Weather(np.ones(3), 0, 10, 0.2, 20, 0.1, stamps=tuple(map(Stamp.ending, ENDS)))
RUNS = (
    "run,release,height,emission,roughness,wind_speed,wind_height,friction_velocity,obukhov_length\n"
    "süd,point,1.5,2,0.1,3,10,0.3,40\nb,point,1,0.5,0.1,4.5,10,0.3,-40\nc,point,2,1,0.1,3,10,0.25,90\n"
)
OBSERVATIONS = "run,quantity,distance,z,value\nsüd,peak,100,1.5,0.01\nb,peak,50,1.5,0.02\nc,sigma_y,200,1.5,12.5\n"
TOWER_RUNS = "run,release,height,emission,roughness\n" + "".join(f"{run},point,1,1,0.1\n" for run in ("süd", "b", "c"))


class Reader(NamedTuple):
    """`read` gives an array with a row for each of the file's, if it is `by_row`. `cell` is in the last row."""

    file: str
    text: str
    read: Callable[[Path], object]
    cell: str
    column: str
    by_row: bool = True


def numbers(record):
    columns = np.broadcast_arrays(*record.leaves().values())
    stamps = (
        [[stamp.end.toordinal() * 24 + stamp.end.hour for stamp in record.stamps]] if hasattr(record, "stamps") else []
    )
    shifts = [
        getattr(record, "origin", (0, 0))["xy".index(name[0])] if name[0] in "xy" else 0 for name in record.leaves()
    ]
    return np.array([*(column + shift for column, shift in zip(columns, shifts, strict=True)), *stamps]).T


def campaign(part, runs=RUNS):
    def read(path):
        for name, text in (("runs.csv", runs), ("observations.csv", OBSERVATIONS)):
            if name != path.name:
                path.with_name(name).write_text(text, encoding="utf-8")
        return (
            getattr(calibrate.read_campaign(path.parent), part)
            .select_dtypes("number")
            .drop(columns="line", errors="ignore")
        )

    return read


def hourly(header, *rows):
    return header + "\n" + "".join(f"{end:%Y-%m-%d %H:%M},{row}\n" for end, row in zip(ENDS, rows, strict=True))


def sources(path):
    return numbers(jp.read_sources(path))


def downloaded(path):
    return numbers(jp.read_met(path, values={"roughness": 0.1}, time_zone="UTC+1", latitude=48, longitude=11))


READERS = {
    "roads": Reader(
        "r.csv",
        "group,x1,y1,x2,y2,height,sigma_z0,emission\nsüd,0,0,100.5,0,1.5,2,0.001\nb,0,0,0,300,1,2,0.002\n"
        "b,0,300,55.25,400,1,2,0.0005\n",
        sources,
        "55.25",
        "x2",
    ),
    "points": Reader(
        "p.csv", "group,x,y,height,emission\nsüd,0,0,2.5,1\nb,500,20,10,0.5\nb,55.25,400,3,2\n", sources, "55.25", "x"
    ),
    "receptors": Reader(
        "h.csv",
        "name,x,y,z\nsüd,0,0,1.5\nb,500,20,4\nc,55.25,400,1.5\n",
        lambda path: numbers(jp.read_receptors(path)),
        "55.25",
        "x",
    ),
    "weather": Reader(
        "m.csv",
        hourly(
            "time,wind_speed,wind_direction,wind_height,friction_velocity,obukhov_length,roughness",
            "2,270,10,0.2,25,0.1",
            "3.5,90,10,0.3,-50,0.1",
            "4,55.25,10,0.4,90,0.3",
        ),
        lambda path: numbers(jp.read_met(path)),
        "55.25",
        "wind_direction",
    ),
    "plain weather": Reader(
        "m.csv",
        hourly(
            "time,wind_speed (km/h),wind_direction,wind_height,temperature (C),cloud_cover (oktas)",
            "12,270,10,20.5,4",
            "13.5,90,10,21,8",
            "14,55.25,10,-3.5,0",
        ),
        downloaded,
        "55.25",
        "wind_direction",
    ),
    "shapes": Reader(
        "r.csv",
        "wkt,height,sigma_z0,emission\n"
        + "".join(f"POINT ({row}\n" for row in ("0 0),1.5,2,1", "90 300),1,2,0.5", "500 5),55.25,2,2")),
        sources,
        "55.25",
        "height",
    ),
    "monitors": Reader(
        "o.csv",
        hourly("time,name,concentration", "süd,12.5", "b,20", "b,55.25"),
        lambda path: np.transpose(read_monitors(path, ["süd", "b"], None)[1:]),
        "55.25",
        "concentration",
    ),
    "background": Reader(
        "b.csv",
        hourly("time,no2,ozone", "12.5,60", "20,50", "55.25,30"),
        lambda path: np.transpose([*read_background(path, ["no2", "ozone"], ENDS, 3, None).values()]),
        "55.25",
        "no2",
    ),
    "series": Reader(
        "f.csv",
        hourly("time,factor,group", "1.5,süd", "2,süd", "55.25,süd"),
        lambda path: read_time_factors(path, ["süd"], ENDS, None, None),
        "55.25",
        "factor",
    ),
    "profile": Reader(
        "f.csv",
        "month,factor,group\n7,1.5,süd\n7,2,b\n7,55.25,c\n",
        lambda path: read_time_factors(path, ["süd", "b", "c"], ENDS, None, None).T,
        "55.25",
        "factor",
    ),
    "samples": Reader(
        "s.csv",
        "member,a,c\nsüd,0.5,1.5\nb,0.6,2\nc,55.25,1\n",
        lambda path: np.transpose([*read_samples(path, ["a", "c"]).columns.values()]),
        "55.25",
        "a",
    ),
    "stations": Reader(
        "t.csv",
        "time,x,y,elevation,temperature\n2021-07-13 14:00,0,0,0,290.5\n2021-07-13 14:00,90000,0,10,291\n"
        "2021-07-13 14:00,0,80000,55.25,289\n",
        lambda path: numbers(with_temperature_gradient(MET, path)),
        "55.25",
        "elevation",
        False,
    ),
    "runs": Reader("runs.csv", RUNS, campaign("runs"), "0.25", "friction_velocity"),
    "observations": Reader("observations.csv", OBSERVATIONS, campaign("observations"), "12.5", "value"),
    "towers": Reader(
        "towers.csv",
        "run,z,wind_speed,temperature\n"
        + "".join(f"{run},1,2.5,290\n{run},8,4.5,290.5\n" for run in ("süd", "b"))
        + "c,1,2.5,290\nc,8,4.25,290.5\n",
        campaign("runs", TOWER_RUNS),
        "4.25",
        "wind_speed",
        False,
    ),
    "deck sources": Reader(
        "s.txt",
        "Source input file\nGroup X_b Y_b Z_b X_e Y_e Z_e dCL sigmaz0 #lanes Emis\n------\n"
        + "".join(
            f"{row} 0 0 0 0 0 0 0\n"
            for row in ("süd 0 0 1.5 0 300 1.5 0 2 3 0.001", "b 0 0 1 90 0 2 0 2 2 0.5", "b 0 9 1 55.25 9 1 0 2 2 1")
        ),
        sources,
        "55.25",
        "x2",
    ),
    "deck receptors": Reader(
        "h.txt",
        "Receptors\nX_coordinate Y_Coordinate Z_Coordinate\n------\n0 0 1.5\n500 20 4\n55.25 400 1.5\n",
        lambda path: numbers(jp.read_receptors(path)),
        "55.25",
        "x",
    ),
    "aermet": Reader(
        "m.sfc",
        "40N 74W UA_ID: 1\n"
        + "".join(
            f"21 7 13 194 {hour} -9 0.2 -9 -9 -999 150 25 0.1 1 1 2.5 {way} 10 290 2\n"
            for hour, way in ((14, 270), (15, 90), (16, 55.25))
        ),
        lambda path: numbers(jp.read_met(path)),
        "55.25",
        "wind_direction",
    ),
}


def _control(path):
    control = read_control(path, [path] * 3)
    return [[control.error_limit, control.displacement_ratio, control.lane_width or 0, control.daily]]


def _deck(path):
    return deck_numbers(write_full(path.parent, keep=path.name, files=FULL if path.name in FULL else AREAS))


# These have no rows, so only their encodings and line ends can vary.
DOCUMENTS = {
    **{name: Reader("w.txt", text, downloaded, "", "", False) for name, text in DOWNLOADS.items()},
    **{name: Reader(name, text, _deck, "", "", False) for name, text in (FULL | AREAS).items()},
    "geojson": Reader(
        "r.geojson",
        '{"type": "FeatureCollection", "crs": {"type": "name", "properties": {"name": "EPSG:25832"}}, "features": [\n'
        '{"type": "Feature", "properties": {"group": "s\xfcd", "height": 1, "sigma_z0": 2, "emission (g/km/h)": 3.5},\n'
        '"geometry": {"type": "LineString", "coordinates": [[500000, 5300000], [500100, 5300050.5]]}}]}\n',
        sources,
        "",
        "",
        False,
    ),
    "control": Reader(
        "c.txt", (ROOT / "tests/reference/rline/on-road/Line_Source_Inputs.txt").read_text(), _control, "", "", False
    ),
    "fit": Reader(
        "fit.json",
        '{\n"format_version": 1,\n"constants": {"a": 0.5, "b_s": 2, "b_u": 2,\n"c": 1.8, "d_s": 1, "d_u": 5}}\n',
        lambda path: [[*jp.load_model(path).leaves().values()]],
        "",
        "",
        False,
    ),
}


def _rows(text, change):
    """With `change` applied to the header of a table and to all rows of data."""
    lines = text.splitlines()
    first = 0 if "," in text else len(lines) - 3
    return "".join(f"{line}\n" for line in (*lines[:first], *map(change, lines[first:])))


def _separated(text, mark):
    return _rows(text, lambda line: line.replace("," if "," in line else " ", mark))


def _dates(pattern):
    return lambda text: re.sub(
        r"2021-07-13 (\d\d):00", lambda at: f"{datetime(2021, 7, 13, int(at[1])):{pattern}}", text
    )


def _upper_header(text):
    first, _, rest = text.partition("\n")
    return f"{first.upper()}\n{rest}"


LAYOUTS = {
    "dotted dates": _dates("%d.%m.%Y %H:%M"),
    "american dates": _dates("%m/%d/%Y %I:%M %p"),
    "named months": _dates("%d %b %Y %H:%M:%S"),
    "upper case": _upper_header,
    "tabs": lambda text: _separated(text, "\t"),
    "semicolons": lambda text: _separated(text, ";"),
    "decimal commas": lambda text: re.sub(r"(?<![.\d])(\d+)\.(\d+)(?![.\d])", r"\1,\2", _separated(text, ";")),
    "a title": lambda text: "Survey of 2024, draft\n\n" + text,
    "accents apart": lambda text: unicodedata.normalize("NFD", text),
    "empty rows": lambda text: text.replace("\n", "\n\n"),
}
ENCODINGS = {
    "plain": str.encode,
    "no last line end": lambda text: text.rstrip("\n").encode(),
    "crlf and ctrl-z": lambda text: (text.replace("\n", "\r\n") + "\x1a").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "gzip": lambda text: gzip.compress(text.encode(), mtime=0),
    **{name: (lambda text, name=name: text.encode(name)) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
}


def workbook(text):
    """With numbers and times as a spreadsheet holds them, below a title and behind a sheet of notes."""
    book = openpyxl.Workbook()
    book.active.append(["Made up in 2024"])
    (sheet := book.create_sheet("data")).append(["A survey"])
    for row in csv.reader(text.splitlines()):
        cells = [float(cell) if re.fullmatch(r"-?[0-9.]+", cell) else cell for cell in row]
        sheet.append([datetime.fromisoformat(cell) if str(cell).startswith("2021-") else cell for cell in cells])
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def parquet(text):
    frame = pd.read_csv(io.StringIO(text))
    return frame.assign(**{name: pd.to_datetime(frame[name]) for name in frame if name == "time"}).to_parquet()


CONTAINERS = {".xlsx": workbook, ".parquet": parquet}


def outcome(reader, content, folder):
    """The file's numbers, or the message of its `InputError`."""
    (folder / reader.file).write_bytes(content if isinstance(content, bytes) else content.encode())
    try:
        with warnings.catch_warnings(action="ignore", category=jp.InputWarning):
            return np.asarray(reader.read(folder / reader.file), float)
    except jp.InputError as error:
        return str(error)


def cure_of(read, flag):
    """The name and the value that follow a `flag` in the error of a command."""
    with setting(on_command_line, True), pytest.raises(jp.InputError) as error:
        read()
    word = re.search(rf"{flag} ('[^']*'|[^\s,]*[^\s,.])", str(error.value))[1]
    return dict([shlex.split(word)[0].split("=")])


def with_cell(reader, cell):
    before, _, after = reader.text.rpartition(reader.cell)
    return before + cell + after


_PIECES = [
    *"0123456789..,,;;--+eEdD \t\n\r\"'!#=<%/:()x",
    "nan",
    "inf",
    "1e400",
    "NA",
    "\0",
    "\x1a",
    "\xa0",
    "\u0663",
    "\ufeff",
]


def _may_be_gap(number):
    """Whether a measurement is a code, or so implausible as a concentration that the readers take it for one."""
    return number in (-9, -9.9, -9.99, 999, 999.9, 9999) or not -20 <= number <= 9e4


def try_at_random(reader, rng, folder, clean):
    """One of three trials. Any exception is a fault of the reader."""
    noise, kind = "".join(rng.choices(_PIECES, k=rng.randint(0, 5))), rng.randrange(3) if reader.cell else 0
    if kind == 0:  # Damage anywhere gives numbers or a message.
        packed = reader.cell and reader.file.endswith(".csv") and rng.random() < 0.03
        content = rng.choice(list((CONTAINERS if packed else ENCODINGS).values()))(reader.text)
        for _ in range(rng.randint(1, 3)):
            at, added = rng.randrange(len(content) + 1), rng.choice([noise.encode(), rng.randbytes(2), b""])
            content = content[:at] + added + content[at + rng.choice([0, 1, 3, 20, 10**4]) :]
        assert len(outcome(reader, content, folder)), content
    elif kind == 1:  # No mix of forms changes a number.
        text, names = reader.text, [rng.choice(part) for part in (list(LAYOUTS)[:3], list(LAYOUTS)[4:7])]
        for name in (name for name in LAYOUTS if name in (*names, "upper case", "a title", "empty rows")):
            text = LAYOUTS[name](text) if rng.random() < 0.6 else text
        found = outcome(reader, rng.choice(list(ENCODINGS.values()))(text), folder)
        np.testing.assert_array_equal(found, clean, err_msg=text)
    else:  # One cell never changes another row, and a plain number in it is read as Python reads it.
        cell = re.sub("[\n\r!]", "", noise)  # The last would start a comment.
        found = outcome(reader, with_cell(reader, cell), folder)
        if not isinstance(found, str) and reader.by_row:
            assert len(found) == len(clean), cell
            np.testing.assert_array_equal(found[:-1], clean[:-1], err_msg=cell)
            if re.fullmatch(r"[+-]?[0-9]+\.?[0-9]*(e[+-]?[0-9])?", cell):
                is_gap = np.isnan(found[-1]).sum() > np.isnan(clean[-1]).sum() and _may_be_gap(float(cell))
                assert is_gap or np.isclose(found[-1], float(cell), rtol=1e-12, atol=1e-9).any(), cell
