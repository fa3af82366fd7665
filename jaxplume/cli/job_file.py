"""Job files, which hold a command's options as TOML. Reading one runs no code."""

import difflib
import re
import tomllib
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeAlias

from jaxplume.cli.inputs import EMISSION_OPTIONS, InputOptions
from jaxplume.cli.job_keys import Key, keys_of
from jaxplume.cli.options import Machine, Physics
from jaxplume.cli.reported import Totals
from jaxplume.cli.settings import POLLUTANT, SCENARIO, Settings, overridden, scenario_files
from jaxplume.cli.terminal import say
from jaxplume.io.errors import InputError, place, quoted
from jaxplume.io.text.lines import read_lines

Trail: TypeAlias = tuple[str, ...]
"""A key as it is written, after the names of the tables that hold it."""

_SYNTAX = (
    "Write key = value, with text in straight quotes, numbers with decimal points, lists in [ ], and / in paths. "
    "Give each key once."
)

_OF_THE_SITE = {field.name for group in (InputOptions, Physics, Machine) for field in fields(group)} - EMISSION_OPTIONS
_OF_ALL_POLLUTANTS = {*_OF_THE_SITE, "average", "out", "wide", POLLUTANT, SCENARIO}
"""A pollutant's table may have any key but these."""

_OF_ONE_SCENARIO = {*EMISSION_OPTIONS, *(field.name for field in fields(Totals))}
"""A scenario's table may have only these."""


class JobFile:
    """It serves one command, which takes the keys that it knows, and then those of the table with its name."""

    def __init__(self, path: Path, context: Any, flags: Collection[str]) -> None:
        """The `flags` are the keys that the command line gives too."""
        self._path = path
        self._context = context
        self._flags = flags
        self._command = context.command.name
        self._keys = {name: keys_of(each) for name, each in context.find_root().command.commands.items()}
        self._lines = read_lines(path)
        self._unused: list[str] = []
        self._pollutants_of_scenarios: dict[str, Trail] = {}

    def settings(self) -> Settings:
        """Its options for the command, with their paths as the current folder sees them."""
        whole = self._parsed()
        tables = {name: whole.pop(name) for name in self._keys if isinstance(whole.get(name), dict)}
        shared = self._table(whole, (), self._keys)
        own = {name: self._table(table, (name,), [name]) for name, table in tables.items()}
        if self._command == "check":
            shared.values.pop("out", None)  # Its picture must not replace the job's result.
        elif self._unused:
            say(f"{place(self._path)}: {self._command} does not use {', '.join(dict.fromkeys(self._unused))}.")
        found = overridden(shared, own.get(self._command, Settings()), self._keys[self._command])
        for name, trail in self._pollutants_of_scenarios.items():
            if name not in found.pollutants:
                raise self._fault(trail, f"the job has no pollutant {quoted(name)}. Give it a table of its own too.")
        return found

    def _parsed(self) -> dict[str, Any]:
        try:
            return tomllib.loads("\n".join(self._lines))
        except tomllib.TOMLDecodeError as error:
            fault, _, where = str(error).rpartition(" (at ")
            line = int(found[0]) if (found := re.search(r"\d+", where)) else len(self._lines)
            raise InputError(f"{place(self._path, line)}: this is no TOML ({fault.lower()}). {_SYNTAX}") from None
        except (RecursionError, ValueError):
            raise InputError(f"{place(self._path)}: this is no TOML that can be read. {_SYNTAX}") from None

    def _table(self, table: Mapping[str, Any], trail: Trail, commands: Collection[str], within: Trail = ()) -> Settings:
        """The command's settings in a `table` that is meant for these `commands`. It lies `within` some kinds."""
        found = Settings()
        keys = self._keys[self._command] if self._command in commands else {}
        names = {spelling: name for name, key in keys.items() for spelling in key.spellings}
        for spelling, written in table.items():
            here = (*trail, spelling)
            known = self._known(here, commands)
            name = names.get(known)
            has_tables = known == SCENARIO or (known == POLLUTANT and isinstance(written, dict))
            self._require_place(known, here, within, has_tables)
            if has_tables and (name or (keys and self._command == "check")):
                tables = found.scenarios if known == SCENARIO else found.pollutants
                tables |= self._tables(written, here, commands, (*within, known))
            elif name is None:
                self._unused += [spelling] if keys else []
            elif name in found.values:
                raise self._fault(here, f"this gives {name} a second time. Remove one.")
            else:
                found.values[name] = self._value(keys[name], written, here)
        return found

    def _require_place(self, key: str, trail: Trail, within: Trail, has_tables: bool) -> None:
        if within == (SCENARIO,) and key == POLLUTANT and has_tables:
            return
        if within and has_tables:
            raise self._fault(trail, "for one pollutant in one scenario, write [scenario.NAME.pollutant.NAME].")
        cure = "Move it above the first table."
        if POLLUTANT in within and key in _OF_ALL_POLLUTANTS:
            raise self._fault(trail, f"this is the same for all pollutants. {cure}")
        if SCENARIO in within and (key == POLLUTANT or key not in _OF_ONE_SCENARIO):
            raise self._fault(trail, f"this is the same in all scenarios. {cure}")

    def _tables(self, written: Any, trail: Trail, commands: Collection[str], within: Trail) -> dict[str, Settings]:
        """Those of the pollutants or of the scenarios, by name. A scenario may also be given as its flag takes it."""
        kind = within[-1]
        if not isinstance(written, dict):
            try:
                files = scenario_files(list(map(str, written)) if isinstance(written, list) else [str(written)])
            except InputError as error:
                raise self._fault(trail, str(error)) from None
            written = {name: [path.as_posix() for path in paths] for name, paths in files.items()}
        found = {}
        for name, table in written.items():
            if not isinstance(table, dict) and (kind == POLLUTANT or name in _OF_ONE_SCENARIO):
                raise self._fault((*trail, name), f"this needs a table with a name, as in [{kind}.NAME].")
            for ending, own in _dotted(table if isinstance(table, dict) else {"sources": table}).items():
                here = (*trail, name, *ending)
                found[".".join([name, *ending])] = self._table(own, here, commands, within)
                if within == (SCENARIO, POLLUTANT):
                    self._pollutants_of_scenarios[".".join([name, *ending])] = here
        return found

    def _known(self, trail: Trail, commands: Collection[str]) -> str:
        """The key in its usual spelling, if one of the `commands` has it."""
        known = [spelling for name in commands for key in self._keys[name].values() for spelling in key.spellings]
        spelling = trail[-1].lower().strip("-").replace("-", "_")
        if spelling in known:
            return spelling
        nearest = difflib.get_close_matches(spelling, [*known, *(() if trail[1:] else self._keys)], 1, 0)[0]
        whose = f" for {trail[0]}" if len(commands) == 1 else ""
        raise self._fault(trail, f"there is no such key{whose}. The nearest is {nearest}.")

    def _value(self, key: Key, written: Any, trail: Trail) -> Any:
        try:
            value = key.value_of(written, self._path.parent, self._context)
        except InputError as error:
            raise self._fault(trail, str(error)) from None
        name = key.spellings[0]
        # A model's module is imported, and what a scheduler sends is unpickled.
        runs_code = name == "scheduler" or (name == "model" and ":" in str(value))
        if runs_code and name not in self._flags:
            cure = f"If you trust it, give it as the flag {key.parameter.opts[0]}."
            raise self._fault(trail, f"this would run code from elsewhere, which a job file never does. {cure}")
        return value

    def _fault(self, trail: Trail, message: str) -> InputError:
        return InputError(f"{place(self._path, self._line_of(trail))}, key {quoted(trail[-1])}: {message}")

    def _line_of(self, trail: Trail) -> int:
        """The parser keeps no lines, so this is the line after the longest start of the file that lacks the key."""
        line = 1
        for count in range(1, len(self._lines)):
            with suppress(tomllib.TOMLDecodeError):
                table = tomllib.loads("\n".join(self._lines[:count]))
                if _holds(table, trail):
                    break
                line = count + 1
        return line


def _holds(table: Any, trail: Trail) -> bool:
    """Whether the `table` has the key, or a value that stands for the rest of its `trail`."""
    return not trail or not isinstance(table, dict) or (trail[0] in table and _holds(table[trail[0]], trail[1:]))


def _dotted(table: dict[str, Any]) -> dict[Trail, dict[str, Any]]:
    """The tables by the rest of their names. TOML takes [pollutant.PM2.5] for a table 5 within a table PM2."""
    inner: dict[Trail, Any] = {
        (name,): own for name, own in table.items() if name[:1].isdigit() and isinstance(own, dict)
    }
    outer = {name: value for name, value in table.items() if (name,) not in inner}
    return {**({(): outer} if outer or not inner else {}), **inner}
