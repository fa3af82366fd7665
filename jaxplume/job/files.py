"""From the files that a command names to records, with the faults of all of them listed together."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from jaxplume.io.aermod.deck import Deck, read_deck
from jaxplume.io.errors import InputError, PathLike, counted, gathering, place, spelled, warn
from jaxplume.io.site.joining import joined
from jaxplume.io.site.positions import refuse_degrees
from jaxplume.io.text.columns import ReadOptions
from jaxplume.job.grids import receptor_grid
from jaxplume.job.model_checks import InputNames
from jaxplume.job.readers import met_columns, read_met, read_receptors, sources_of
from jaxplume.physics.model import Model
from jaxplume.physics.site import in_one_frame
from jaxplume.physics.weather import Weather

_FEW = 4
"""More like faults than this are listed as one."""

_FOR_NO2 = ("temperature", "solar_radiation", "cloud_cover")


@dataclass(frozen=True)
class FileJob:
    """A job, as the command line states it.

    Attributes:
        receptors: The files, if there are any.
        receptor_options, grid: The keywords of `read_receptors`, and those of `receptor_grid` if there is one.
        met_options: The keywords of `read_met`.
        obstacles: Whether a control file switches barriers and cuttings on.
        balanced: Whether the weather also serves the photostationary balance.
        deck: An AERMOD control file, which gives whatever has no files.
    """

    sources: Sequence[PathLike]
    reading: ReadOptions
    receptors: Sequence[PathLike]
    receptor_options: Mapping[str, Any]
    grid: Mapping[str, Any]
    met: Sequence[PathLike]
    met_options: Mapping[str, Any]
    model: Model
    method: str
    shear: float | None
    obstacles: bool
    balanced: bool
    deck: Path | None = None


class Records(NamedTuple):
    """A job's inputs as they were read. One that has faults is None.

    The `other_sources` are those of its further pollutants and scenarios.
    """

    sources: Any
    receptors: Any
    met: Any
    deck: Deck | None
    other_sources: Sequence[Any] = ()


def read_records(files: FileJob, faults: list[str], others: Sequence[FileJob] = ()) -> Records:
    """The job's inputs, whose `faults` are gathered. With a deck, the other files replace its parts.

    Of the `others` only the sources are read. A grid covers those too.
    """

    def attempt(read: Callable[[], Any]) -> Any:
        before = len(faults)
        record = None
        with gathering(faults):
            record = read()
        return record if len(faults) == before else None

    met_options = {**files.met_options, "keep": files.model.columns}
    deck = None
    obstacles = "refuse" if files.obstacles else "warn"
    if files.deck is not None:
        path = files.deck
        deck = attempt(
            lambda: read_deck(
                path, met=read_met(files.met, **met_options) if files.met else None, crs=files.reading.crs
            )
        )
        if deck is None:
            return Records(None, None, None, None)

    def read_sources(each: FileJob) -> Any:
        return sources_of(each.sources, each.reading, obstacles) if each.sources else deck.sources  # type: ignore[arg-type,union-attr]

    sources, *other_sources = every = [attempt(partial(read_sources, each)) for each in (files, *others)]
    receptors = attempt(lambda: read_receptors(files.receptors, **files.receptor_options) if files.receptors else None)
    if deck is not None and not files.receptors and not files.grid:
        receptors = deck.receptors.replace(z=files.receptor_options.get("height", deck.receptors.z))
    if not files.reading.metres:
        pairs = [(record, each.sources, receptors) for record, each in zip(every, (files, *others), strict=True)]
        for record, paths, other in (*pairs, (receptors, files.receptors, sources)):
            if record is not None and paths and (other is not None or not files.receptors):
                with gathering(faults):
                    refuse_degrees(record, _named(paths), other)
    if files.grid and not faults:
        listed = [] if receptors is None else [in_one_frame(sources, receptors)[1]]
        where = [_named(files.receptors), "the grid"][-1 - len(listed) :]
        receptors = attempt(lambda: joined(where, [*listed, receptor_grid(_all_of(every), **files.grid)]))
    met = deck.met if deck else attempt(lambda: read_met(files.met, sources=sources, **met_options))
    unused = [name for name in ("latitude", "longitude") if files.met_options.get(name) is not None]
    for name in unused:
        if met is not None and met.latitude is None and name not in files.model.options():
            warn(f"{spelled(f'--{name}')} is not used, since the weather has its fluxes.")
    if met is None and len(files.met) > 1:
        for later in files.met[1:]:
            attempt(partial(read_met, later, sources=sources, **met_options))
    if met is not None and files.shear is not None:
        met = met.replace(shear=files.shear)
    return Records(sources, receptors, met, deck, other_sources)


def _all_of(every: Sequence[Any]) -> Any:
    """The sources of all pollutants and scenarios, for their places."""
    where = ["a pollutant or a scenario"] + ["another"] * (len(every) - 1)
    return joined(where, [each.replace(pollutant=None) for each in every])


def input_names(files: FileJob, met: Weather) -> InputNames:
    """What messages call the inputs."""
    offered = [name for name in met_columns(met) if not (files.balanced and name in _FOR_NO2)]
    deck = _named([files.deck] if files.deck else [])
    receptors = _named(files.receptors) or ("the grid" if files.grid else deck)
    return InputNames(_named(files.sources) or deck, receptors, _named(files.met) or deck, offered)


def with_deck(deck: Deck | None, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those `arguments` of a study that the user has not given come from the `deck`."""
    return {name: deck.options.get(name) if deck and value is None else value for name, value in arguments.items()}


def _named(paths: Sequence[PathLike]) -> str:
    return ", ".join(map(place, paths))


def _alike_together(faults: Iterable[str]) -> list[str]:
    """Of more than a few faults that differ only in their rows and cells, the first stands for all."""
    kinds = defaultdict[str, list[str]](list)
    for fault in faults:
        kinds[re.sub(r"\b(line|feature|row) [0-9]+|'[^']*'|\"[^\"]*\"", "", fault)].append(fault)
    found = []
    for alike in kinds.values():
        places = [row[0] for fault in alike[1:4] if (row := re.search(r"\b(line|feature|row) [0-9]+", fault))]
        summed = f"{alike[0]} The same goes for {len(alike) - 1:,} more, such as {', '.join(places)}."
        found += [summed] if len(alike) > _FEW and places else alike
    return found


def refuse_all(faults: Sequence[str], most: int | None = None) -> None:
    """Raise one error that lists the `faults`, if there are any."""
    faults = _alike_together(dict.fromkeys(faults))
    if len(faults) == 1:
        raise InputError(faults[0])
    if faults:
        more = [f"and {len(faults) - most:,} more, which jaxplume check lists."] if most and len(faults) > most else []
        raise InputError("\n  ".join([f"the inputs have {counted(len(faults), 'fault')}.", *faults[:most], *more]))
