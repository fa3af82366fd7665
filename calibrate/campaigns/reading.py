"""A campaign's folder: `runs.csv`, `observations.csv` and, if runs need them, `towers.csv` and `sources.csv`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from calibrate.campaigns.arcs import ARC_SAMPLER, reduce_arcs
from calibrate.campaigns.campaign import OF_RELEASES, QUANTITIES, USED, Campaign, weather_of
from calibrate.campaigns.sources import campaign_sources, distance_to, samplers_at
from calibrate.campaigns.tower import fit_tower
from jaxplume.io.errors import InputError, PathLike, counted, place, quoted, warn
from jaxplume.io.series.weather_table import own_column, weather_from
from jaxplume.io.text.delimited import read_table
from jaxplume.io.text.in_memory import TableLike, as_file
from jaxplume.io.text.lines import read_lines
from jaxplume.io.text.table import Table
from jaxplume.job.value_checks import MAX_SEPARATION
from jaxplume.physics.site import Sources
from jaxplume.physics.weather import requirements

USUAL = ("prairie-grass", "idaho-falls")
EMBEDDED = (*USUAL, "prairie-grass-full")

Campaigns: TypeAlias = Campaign | PathLike | Sequence[Campaign | PathLike] | None

_TABLES = ("runs", "observations", "towers", "sources")
_RUNS = (
    ("run", "release", "emission", "roughness"),
    (
        *("height", "cluster", "sigma_z0", "line_length", "line_heading"),
        *("wind_speed", "wind_direction", "wind_height"),
        *("friction_velocity", "obukhov_length", "mixing_height", "convective_velocity", "sigma_v", "site"),
    ),
)
_OBSERVATIONS = ("run", "quantity", "z", "value"), ("distance", "bearing", "x", "y", "detection_limit", "flag")
_TOWERS = ("run", "z", "wind_speed", "temperature"), ()
_RESULTS = ("status", "line", "campaign", "stability", "observed", "weight", "predicted", "lower", "upper")
"""The columns that results add to those of the runs and the observations."""

_RANGES = {
    "wind speed": ("wind_speed", "above 0 and below 90 m/s"),
    "wind direction": ("wind_direction", "from 0 to 360 degrees"),
    "wind height": ("wind_height", "above 0 m"),
    "friction velocity": ("friction_velocity", "above 0 and below 9 m/s"),
    "Obukhov length": ("obukhov_length", "other than 0 m"),
    "roughness": ("roughness", "above 0 m"),
    "mixing height": ("mixing_height", "above 0 m, or none"),
    "sigma_v": ("sigma_v", "above 0 m/s, or none"),
}


def data_folder() -> Path:
    """The embedded tables: inside the package once it is installed, and beside it in a checkout."""
    inside = Path(__file__).parents[1] / "data"
    return inside if inside.is_dir() else inside.parent.parent / "data"


def read_campaign(
    source: PathLike | Mapping[str, TableLike],
    *,
    name: str | None = None,
    site: str | None = None,
    keep: Sequence[str] = (),
) -> Campaign:
    """A campaign from its tables.

    Args:
        source: Its folder, or the embedded "prairie-grass", "prairie-grass-full" or "idaho-falls". It may also be
            a mapping from "runs", "observations" and, if runs need them, "towers" and "sources" to DataFrames or
            files. The sources may also be `Roads` or `Points`.
        name: What results call the campaign. By default it is the name of its folder.
        site: Where it was made, if that is not the column `site` of its runs. A campaign that names none is its own.
        keep: Columns of your own in the runs, such as a family's `columns`. Their numbers are taken as written.

    Raises:
        InputError: If a table is faulty. The message names the file, the line and the cure.
    """
    if isinstance(source, Mapping):
        if not {*_TABLES[:2]} <= {*source} <= {*_TABLES}:
            raise InputError("A campaign has runs and observations, and may have towers and sources. Give just those.")
        tables = {key: table if key == "sources" else as_file(table, key) for key, table in source.items()}
        name = name or "campaign"
    else:
        embedded = isinstance(source, str) and source in EMBEDDED and not Path(source, "runs.csv").exists()
        if not (folder := data_folder() / source if embedded else Path(source)).is_dir():
            raise InputError(
                f"{place(source)} is no folder. Give one that holds runs.csv and observations.csv, "
                f"or one of: {', '.join(EMBEDDED)}."
            )
        tables = {key: _file_in(folder, key) for key in _TABLES}
        name = name or folder.resolve().name
    own = _own_names(keep)
    run_table = read_table(tables["runs"], read_lines(tables["runs"], _RUNS[0]), (*_RUNS[0], *own), _RUNS[1])
    runs = _runs(run_table).assign(site=list(run_table.cells("site")) if site is None else site)
    for column in own:
        runs[column] = own_column(run_table, column)
        run_table.refuse(runs[column].isna(), column, "is a gap, and the model needs this in every run. Fill it in.")
    sources = _sources(runs, run_table, tables.get("sources"))
    notes = _fill_from_towers(runs, run_table, tables.get("towers"))
    _check_weather(runs, run_table)
    table = read_table(tables["observations"], read_lines(tables["observations"], _OBSERVATIONS[0]), *_OBSERVATIONS)
    observations, arc_notes = reduce_arcs(_observations(table, runs, sources), table)
    files = tuple(path for path in tables.values() if isinstance(path, Path))
    return Campaign(name, runs, observations, (*notes, *arc_notes), files, sources)


def _own_names(keep: Sequence[str]) -> list[str]:
    """Those of the columns to `keep` that runs do not have anyway."""
    names = [keep] if isinstance(keep, str) else list(dict.fromkeys(keep))
    for name in names:
        if name in (*OF_RELEASES, *_OBSERVATIONS[0], *_OBSERVATIONS[1], *_RESULTS):
            raise InputError(f"A campaign has a column {quoted(name)} already. Give your own another name.")
    return [name for name in names if name not in (*_RUNS[0], *_RUNS[1])]


def _sources(runs: pd.DataFrame, run_table: Table, given: TableLike | None) -> Sources | None:
    """The campaign's sources, if any run uses them."""
    using = np.flatnonzero(runs["release"] == "sources").tolist()
    if given is None or (isinstance(given, Path) and not given.exists()):
        if using:
            raise run_table.fault(using[0], "release", "the campaign has no sources. Add sources.csv.")
        return None
    if not using:
        warn(f"{place(run_table.path)}: the campaign's sources are not used, since no run has the release sources.")
        return None
    for column in ("height", "sigma_z0"):
        if rows := [row for row in using if runs[column][row] > 0]:
            warn(f"{run_table.where(rows[0], column)}: this is not used, since the sources have their own.")
    return campaign_sources(given)


def _file_in(folder: Path, table: str) -> Path:
    paths = [folder / f"{table}{ending}" for ending in (".csv", ".xlsx", ".parquet")]
    return next(filter(Path.exists, paths), paths[0])


def as_campaigns(given: Campaigns, keep: Sequence[str] = ()) -> list[Campaign]:
    """Whatever users may give for campaigns. None, or an empty list, means the `USUAL` ones."""
    several = given if isinstance(given, Sequence) and not isinstance(given, str) else [given] if given else []
    return [one if isinstance(one, Campaign) else read_campaign(one, keep=keep) for one in several or USUAL]


def _runs(table: Table) -> pd.DataFrame:
    names = table.text("run")
    table.refuse(pd.Series(names).duplicated().to_numpy(), "run", "names an earlier run too. Rename one.")
    runs = pd.DataFrame(
        {
            "run": names,
            "cluster": [cluster or name for cluster, name in zip(table.cells("cluster"), names, strict=True)],
            "release": table.choice("release", ("point", "line", "sources")),
            "height": table.amounts("height", gap=np.nan),
            "sigma_z0": table.amounts("sigma_z0", gap=0.0),
            "line_length": table.amounts("line_length", gap=np.nan),
            "line_heading": table.numbers("line_heading", gap=np.nan),
            "emission": table.amounts("emission"),
            **weather_from(table, no_lid=True).leaves(),
        }
    )
    line = runs["release"] == "line"
    table.refuse((runs["release"] != "sources") & runs["height"].isna(), "height", "is no height. Give one in metres.")
    table.refuse(runs["emission"] == 0, "emission", "releases nothing. Give the rate, or remove the run.")
    table.refuse(~(runs["roughness"] > 0), "roughness", "is no roughness length. Give one above 0 m.")
    table.refuse(line & ~(runs["line_length"] > 0), "line_length", "is no length. A line needs one, in metres.")
    table.refuse(line & runs["line_heading"].isna(), "line_heading", "is no heading. A line needs one, in degrees.")
    return runs


def _fill_from_towers(runs: pd.DataFrame, run_table: Table, path: PathLike | None) -> list[str]:
    """Fit the runs that give neither u* nor L. One that gives no wind takes the fitted profile's."""
    wanting = np.flatnonzero(runs["friction_velocity"].isna() & runs["obukhov_length"].isna()).tolist()
    if not wanting:
        return []
    if path is None or (isinstance(path, Path) and not path.exists()):
        raise run_table.fault(wanting[0], "friction_velocity", "no fluxes. Give u* and L, or add towers.csv.")
    table = read_table(path, read_lines(path, _TOWERS[0]), *_TOWERS)
    owner = np.array(table.text("run"))
    z = table.amounts("z")
    wind = table.amounts("wind_speed", gap=np.nan)
    temperature = table.measured("temperature")
    table.refuse(wind >= 90, "wind_speed", "looks like a code for a gap. Leave the cell empty.")
    # A whole profile may belong to a run that the user has left out. A stray row is a slip.
    unknown = ~np.isin(owner, runs["run"])
    names = pd.Series(owner)
    stray = ~names.duplicated(keep=False) | names.str.lower().isin(runs["run"].str.lower())
    table.refuse(unknown & stray, "run", "is not in runs.csv. Add the run there, or mend its name.")
    if unknown.any():
        left_out = counted(len(set(owner[unknown])), "run")
        warn(f"{table.where(int(unknown.argmax()))}: this is not used, since runs.csv lacks {left_out} of the tower's.")
    for row in wanting:
        run = runs.iloc[row]
        levels = owner == runs["run"][row]
        try:
            fitted = fit_tower(z[levels], wind[levels], temperature[levels], run["roughness"])
        except ValueError as error:
            raise run_table.fault(row, "friction_velocity", f"no fluxes, and in {Path(path).name} {error}") from None
        if not np.isnan(run["wind_speed"]):
            del fitted["wind_speed"], fitted["wind_height"]
        for name, value in fitted.items():
            runs.loc[row, name] = value
    return [f"The fluxes of {counted(len(wanting), 'run')} are fitted to the tower's profiles."]


def _check_weather(runs: pd.DataFrame, table: Table) -> None:
    for field, valid in requirements(weather_of(runs)).items():
        column, allowed = _RANGES[field]
        table.refuse(~valid, column, f"is no {field}. Give one {allowed}.")


def _observations(table: Table, runs: pd.DataFrame, sources: Sources | None) -> pd.DataFrame:
    names = pd.Series(table.text("run"))
    table.refuse(~names.isin(runs["run"]), "run", "is not in runs.csv. Add the run there, or mend its name.")
    run = runs.set_index("run").loc[names.tolist()]
    quantity = np.array(table.choice("quantity", (*QUANTITIES, ARC_SAMPLER)))
    single = quantity == "concentration"
    table.refuse((run["release"] != "point") & ~single, "quantity", "needs a point release. Use concentration.")
    table.refuse(single & run["wind_direction"].isna(), "run", "has no wind_direction in runs.csv. Add it there.")
    value, status = _values(table)
    positions = _positions(table, quantity)
    if sources is not None:
        among = (run["release"] == "sources").to_numpy()
        positions["distance"] = np.where(among, _distances(table, among, sources), positions["distance"])
    return pd.DataFrame(
        {
            "run": names,
            "quantity": quantity,
            **positions,
            "z": table.amounts("z"),
            "value": value,
            "flag": list(table.cells("flag")),
            "status": status,
            "line": table.lines,
        }
    )


def _distances(table: Table, among: np.ndarray, sources: Sources) -> np.ndarray:
    """How far the rows that are `among` the `sources` lie from the nearest one [m]. The others have NaN."""
    x, y = (table.numbers(name, gap=np.nan) for name in ("x", "y"))
    table.refuse(among & np.isnan(x + y), "x", "gives the sampler no place. Give x and y, as the sources have them.")
    distances = np.full(len(table), np.nan)
    if among.any():
        distances[among] = distance_to(sources, samplers_at(sources, x[among], y[among], np.zeros(among.sum())))
    is_far = among & ~(distances < MAX_SEPARATION)
    table.refuse(is_far, "x", "lies far from all sources. Give x and y in the sources' coordinates.")
    return distances


def _positions(table: Table, quantity: np.ndarray) -> dict[str, np.ndarray]:
    """Each row's x and y, and its distance and bearing. A row may give either pair, and an arc its distance."""
    distance = table.amounts("distance", gap=np.nan)
    bearing, x, y = (table.numbers(name, gap=np.nan) for name in ("bearing", "x", "y"))
    single = quantity == "concentration"
    polar = ~np.isnan(distance + bearing)
    mapped = ~np.isnan(x + y)
    table.refuse(single & ~(polar | mapped), "x", "gives the sampler no place. Give x and y, or distance and bearing.")
    table.refuse(~single & ~(distance > 0), "distance", "is no radius of an arc. Give one above 0 m.")
    table.refuse((quantity == ARC_SAMPLER) & ~polar, "bearing", "is no bearing. Give degrees from north.")
    east = distance * np.sin(np.radians(bearing))
    north = distance * np.cos(np.radians(bearing))
    clash = np.hypot(x - east, y - north) > 0.02 * distance + 0.1
    table.refuse(clash, "x", "and y contradict distance and bearing. Give one pair.")
    x = np.where(mapped, x, east)
    y = np.where(mapped, y, north)
    return {"x": x, "y": y, "distance": np.where(single, np.hypot(x, y), distance), "bearing": bearing}


def _values(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The values, and whether each has a logarithm that means something. "<0.1" is below detection."""
    cells = table.cells("value")
    bare = replace(table, columns={"value": [cell.removeprefix("<").strip() for cell in cells]})
    value = bare.numbers("value", gap=np.nan)
    limit = table.amounts("detection_limit", gap=np.nan)
    # With a limit, a negative value is noise around a background. Without one it may be a code for a gap.
    cure = f"is negative. Leave a gap empty, or give a detection_limit, or write {quoted('<0.1')}."
    table.refuse((value < 0) & np.isnan(limit), "value", cure)
    below = np.array([cell.startswith("<") for cell in cells]) | (value < limit)
    return value, np.select([below, np.isnan(value), value == 0], ["below detection", "gap", "zero"], USED)
