"""Job files, which hold a command's options as TOML. Reading one runs no code."""

import difflib
import re
import tomllib
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

from jaxplume.cli.job_keys import Key, keys_of
from jaxplume.cli.settings import Settings, overridden
from jaxplume.cli.terminal import say
from jaxplume.io.errors import InputError, place, quoted
from jaxplume.io.text.lines import read_lines

Trail: TypeAlias = tuple[str, ...]
"""A key as it is written, after the names of the tables that hold it."""

_SYNTAX = (
    "Write key = value, with text in straight quotes, numbers with decimal points, lists in [ ], and / in paths. "
    "Give each key once."
)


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

    def settings(self) -> Settings:
        """Its options for the command, with their paths as the current folder sees them."""
        whole = self._parsed()
        tables = {name: whole.pop(name) for name in self._keys if isinstance(whole.get(name), dict)}
        shared = self._table(whole, (), self._keys)
        own = {name: self._table(table, (name,), [name]) for name, table in tables.items()}
        if self._command == "check":
            shared.pop("out", None)  # Its picture must not replace the job's result.
        elif self._unused:
            say(f"{place(self._path)}: {self._command} does not use {', '.join(dict.fromkeys(self._unused))}.")
        return overridden(shared, own.get(self._command, {}), self._keys[self._command])

    def _parsed(self) -> dict[str, Any]:
        try:
            return tomllib.loads("\n".join(self._lines))
        except tomllib.TOMLDecodeError as error:
            fault, _, where = str(error).rpartition(" (at ")
            line = int(found[0]) if (found := re.search(r"\d+", where)) else len(self._lines)
            raise InputError(f"{place(self._path, line)}: this is no TOML ({fault.lower()}). {_SYNTAX}") from None
        except (RecursionError, ValueError):
            raise InputError(f"{place(self._path)}: this is no TOML that can be read. {_SYNTAX}") from None

    def _table(self, table: Mapping[str, Any], trail: Trail, commands: Collection[str]) -> Settings:
        """The command's settings in a `table` that is meant for these `commands`."""
        found: Settings = {}
        keys = self._keys[self._command] if self._command in commands else {}
        names = {spelling: name for name, key in keys.items() for spelling in key.spellings}
        for spelling, written in table.items():
            here = (*trail, spelling)
            name = names.get(self._known(here, commands))
            if name is None:
                self._unused += [spelling] if self._command in commands else []
            elif name in found:
                raise self._fault(here, f"this gives {name} a second time. Remove one.")
            else:
                found[name] = self._value(keys[name], written, here)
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
                for name in trail[:-1]:
                    table = table.get(name, {})
                if trail[-1] in table:
                    break
                line = count + 1
        return line
