"""Files of other programs, which are named so that nobody looks for a fault in them."""

import re
from collections.abc import Sequence
from itertools import islice

from jaxplume.io.errors import InputError, PathLike, place

_KINDS = (
    (r"(?m)^\s*(CO|SO|RE) STARTING", "an input file of AERMOD or ISC", "Give a whole deck as the control file"),
    (r"\A\s*\d+ +\d+ +\d+ +\d+\s*\n[ \d]{8} *\d+\.\d{4}", "a weather file of ISC", "Give an AERMET surface file"),
    (
        r"\A *\d+( +0?[1-9]\d?){3} +\d+\.\d* +[01]( +-?\d*\.\d*){5} *(\n|\Z)",
        "a profile file of AERMET",
        "Give its surface file, .sfc",
    ),
    (r"\ALOCATION,.*\nDESIGN CONDITIONS", "a weather file of EnergyPlus", "Give its columns as a table"),
    (r"\A\d{27}\w[+-]\d{5}[+-]\d{6}", "NOAA's ISD in fixed columns", "Download it as CSV, called Global Hourly"),
    (r"\A\d{4}( \d\d){3}( +-?\d+){8} *(\n|\Z)", "NOAA's ISD-Lite", "Download the station from its successor, GHCNh"),
    (r"(?i)\A\s*<(!doctype html|html)", "a web page", "The download may have failed, so fetch it again"),
    (r"\A\s*<(\?xml|kml|osm|gpx)", "XML, such as KML or OpenStreetMap's", "Export it from a GIS as a GeoPackage"),
    (r'\A\s*[\[{]\s*["{\[]', "JSON", "Download it as CSV, or name a layer .geojson"),
)


def is_aermod(lines: Sequence[str]) -> bool:
    """Whether the first line that is no comment starts AERMOD's control file."""
    telling = (line for line in map(str.strip, lines) if line and not re.match(r"(?i)\*\*|NO\s+ECHO", line))
    return any(re.match(r"(?i)CO\s+(STARTING|TITLEONE|MODELOPT)", line) for line in islice(telling, 3))


def refuse_foreign(path: PathLike, lines: Sequence[str]) -> None:
    """Raise an error if the first `lines` show a format that is not read."""
    start = "\n".join(line[:300] for line in lines[:60])
    for pattern, kind, cure in _KINDS:
        if re.search(pattern, start):
            raise InputError(f"{place(path)}: this is {kind}, which cannot be read here. {cure}.")
