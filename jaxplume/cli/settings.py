"""The options that a job file and the flags set, and how the special ones override the general."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from jaxplume.cli.job_keys import Key, Move
from jaxplume.io.errors import InputError, quoted, warn

POLLUTANT = "pollutant"
SCENARIO = "scenario"

Keys = Mapping[str, Key]


@dataclass(frozen=True)
class Settings:
    """The `values` of some keys, and the settings that are one pollutant's or one scenario's own.

    A scenario may have pollutants too.
    """

    values: dict[str, Any] = field(default_factory=dict)
    pollutants: dict[str, "Settings"] = field(default_factory=dict)
    scenarios: dict[str, "Settings"] = field(default_factory=dict)


class Case(NamedTuple):
    """All `values` for one pollutant in one scenario. A name is None if the job has no tables of its kind."""

    pollutant: str | None
    scenario: str | None
    values: dict[str, Any]


def overridden(general: Settings, special: Settings, keys: Keys) -> Settings:
    """The `general` settings with the `special` ones."""

    def tables(general: Mapping[str, Settings], special: Mapping[str, Settings]) -> dict[str, Settings]:
        return {**general} | {
            name: overridden(general.get(name, Settings()), own, keys) for name, own in special.items()
        }

    values = {name: keys[name].merged(general.values.get(name), value) for name, value in special.values.items()}
    return Settings(
        general.values | values,
        tables(general.pollutants, special.pollutants),
        tables(general.scenarios, special.scenarios),
    )


def with_flags(settings: Settings, flags: Mapping[str, Any], keys: Keys) -> Settings:
    """The `flags` override each table of the file. Only a scenario's own sources stay, since they add to the others."""
    values = dict(flags)
    scenarios = {name: Settings({"sources": paths}) for name, paths in scenario_files(values.pop(SCENARIO, ())).items()}

    def within(tables: Mapping[str, Settings], flags: Mapping[str, Any]) -> dict[str, Settings]:
        found = {}
        for name, table in tables.items():
            replaced = {key: value for key, value in flags.items() if key in table.values}
            for key in (key for key in replaced if not keys[key].is_named):
                warn(f"{keys[key].parameter.opts[0]} replaces what the job file gives for {quoted(name)}.")
            table = replace(table, pollutants=within(table.pollutants, flags))
            found[name] = overridden(table, Settings(replaced), keys)
        return found

    but_sources = {name: value for name, value in values.items() if name != "sources"}
    inner = Settings(settings.values, within(settings.pollutants, values), within(settings.scenarios, but_sources))
    return overridden(inner, Settings(values, scenarios=scenarios), keys)


def scenario_files(words: Sequence[str]) -> dict[str, list[Path]]:
    """The sources of each scenario, from words such as bypass=roads.csv."""
    files: dict[str, list[Path]] = {}
    for name, _, path in (word.partition("=") for word in words):
        if not name.strip() or not path:
            raise InputError(f"--scenario has {quoted(name + path)}. Write NAME=FILE, as in bypass=roads.csv.")
        files.setdefault(name.strip(), []).append(Path(path))
    return files


def narrowed(settings: Settings, keys: Keys) -> Settings:
    """If the `settings` have tables of pollutants and also name one, those of that one alone."""
    name = settings.values.get(POLLUTANT)
    if name is None or not settings.pollutants:
        return settings
    if name not in settings.pollutants:
        known = ", ".join(map(quoted, settings.pollutants))
        raise InputError(f"The job file has no pollutant {quoted(name)}. Choose from: {known}.")
    return _of_pollutant(settings, name, keys)


def _of_pollutant(settings: Settings, name: str, keys: Keys) -> Settings:
    scenarios = {scenario: _of_pollutant(table, name, keys) for scenario, table in settings.scenarios.items()}
    return overridden(Settings(settings.values, scenarios=scenarios), settings.pollutants.get(name, Settings()), keys)


def cases(settings: Settings, keys: Keys) -> Iterator[Case]:
    """Each pollutant in each scenario. A scenario's sources add to those that all have."""
    pollutants: list[str | None] = [*settings.pollutants]
    for pollutant in pollutants or [None]:
        own = settings if pollutant is None else _of_pollutant(settings, pollutant, keys)
        named = {} if pollutant is None else {POLLUTANT: pollutant}
        if not own.scenarios:
            yield Case(pollutant, None, own.values | named)
        for scenario, table in own.scenarios.items():
            sources = [*own.values.get("sources", ()), *table.values.get("sources", ())]
            yield Case(pollutant, scenario, overridden(own, table, keys).values | named | {"sources": sources})


def as_written(settings: Settings, keys: Keys, move: Move, folder: Path = Path()) -> dict[str, Any]:
    """The `settings` as a job file has them, with each path after a `move`. The paths now count from the `folder`."""
    written = {name: keys[name].written(value, move, folder) for name, value in settings.values.items()}
    for kind, tables in ((POLLUTANT, settings.pollutants), (SCENARIO, settings.scenarios)):
        if tables:
            written[kind] = {name: as_written(table, keys, move, folder) for name, table in tables.items()}
    return written


def as_stored(written: Mapping[str, Any]) -> Settings:
    """The settings that `as_written` has given, with no check."""
    tables = {
        kind: {name: as_stored(table) for name, table in written[kind].items()}
        for kind in (POLLUTANT, SCENARIO)
        if isinstance(written.get(kind), dict)
    }
    values = {name: value for name, value in written.items() if name not in tables}
    return Settings(values, tables.get(POLLUTANT, {}), tables.get(SCENARIO, {}))


def paths_in(settings: Settings, keys: Keys) -> list[Path]:
    """All that the `settings` name."""
    found = []

    def collect(path: Path) -> Path:
        found.append(path)
        return path

    as_written(settings, keys, collect)
    return found
