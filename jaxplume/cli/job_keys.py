"""The keys of a job file. They are derived from a command's options, so a new option is a key at once."""

import inspect
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import typer

from jaxplume.cli.terminal import named_words
from jaxplume.io.errors import InputError, quoted
from jaxplume.io.text.numbers import is_number

Move = Callable[[Path], Path]
"""It gives a path as another folder sees it."""


@dataclass(frozen=True)
class Key:
    """One of Typer's parameters, and the `types` that its annotation holds."""

    parameter: Any
    types: frozenset[Any]

    @property
    def spellings(self) -> list[str]:
        """Its flags, with underscores. The first is its name."""
        return [flag.lstrip("-").replace("-", "_") for flag in self.parameter.opts]

    @property
    def is_list(self) -> bool:
        """Whether it takes several values."""
        return bool(self.parameter.multiple or self.parameter.nargs == -1)

    @property
    def is_argument(self) -> bool:
        """Whether a command takes it without a flag."""
        return not self.parameter.opts[0].startswith("-")

    @property
    def form(self) -> str:
        """What the help shows for its value, such as NAME=FILE."""
        return self.parameter.metavar or ""

    @property
    def is_named(self) -> bool:
        """Whether it takes words such as height=2."""
        return self.is_list and "=" in self.form

    def value_of(self, written: Any, folder: Path, context: Any) -> Any:
        """What a job file in this `folder` has `written` for it, as the option would hold it.

        Raises:
            InputError: If the option cannot take it. The caller adds the place.
        """
        if bool in self.types:
            if not isinstance(written, bool):
                raise InputError("write true or false, with no quotes.")
            return written
        words = self._words(written)
        words = [self._moved(word, lambda path: folder / os.path.expanduser(path), folder) for word in words]
        try:
            return self.parameter.process_value(context, words if self.is_list else words[0])
        except typer.BadParameter as error:
            raise InputError(error.message.removeprefix("Value error, ").rstrip(".") + ".") from None

    def _words(self, written: Any) -> list[str]:
        """Those that would follow its flag."""
        if isinstance(written, dict) and (self.is_named or (str in self.types and not self.is_list)):
            words = [f"{name}={_word(value)}" for name, value in written.items()]
        elif isinstance(written, list) and (self.is_list or "," in self.form):
            words = [_word(value) for value in written]
        else:
            words = [_word(written)]
        return words if self.is_list else [_word(",".join(words))]

    def written(self, value: Any, move: Move, folder: Path = Path()) -> Any:
        """Its `value` for a job file, with each path after a `move`. The paths now count from the `folder`."""
        if isinstance(value, list | tuple):
            return [self.written(each, move, folder) for each in value]
        return value if isinstance(value, int | float) else self._moved(str(value), move, folder)

    def merged(self, general: Any, special: Any) -> Any:
        """The `special` value. Of words such as height=2, it replaces only those of the same name."""
        if not (general and special and self.is_named):
            return special
        flag = self.parameter.opts[0]
        return [f"{name}={text}" for name, text in (named_words(flag, general) | named_words(flag, special)).items()]

    def _moved(self, word: str, move: Move, folder: Path) -> str:
        return move(Path(word)).as_posix() if self._is_path(word, folder) else word

    def _is_path(self, text: str, folder: Path) -> bool:
        """Some options take a file or else a name or a number, such as a fit.json or a set of constants."""
        if Path in self.types:
            return True
        if not (self.is_argument or "FILE" in self.form):
            return False
        exists = os.path.isdir if self.is_argument else os.path.isfile
        if exists(folder / text):
            return True
        if is_number(text) or "=" in text:
            return False
        # A file of this name in the current folder must not stand in for one that the job's folder lacks.
        return bool(exists(text) or Path(text).suffix or len(Path(text).parts) > 1)


def keys_of(command: Any) -> dict[str, Key]:
    """Those of one of Typer's commands, by their names."""
    declared = inspect.signature(command.callback).parameters
    keys = [Key(each, frozenset(_types(declared[each.name].annotation))) for each in command.params]
    return {key.spellings[0]: key for key in keys}


def _types(annotation: Any) -> Iterator[Any]:
    yield annotation
    for each in get_args(annotation):
        yield from _types(each)


def _word(value: Any) -> str:
    if isinstance(value, list | dict):
        raise InputError("this takes no list or table here. Give one value.")
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError("give a number, or text in quotes.")
    word = str(value)
    if not word.strip():
        raise InputError("this is empty. Give a value, or remove the line.")
    if any(letter < " " for letter in word):
        raise InputError(f"{quoted(word)} has a control character, as a backslash makes. Write a path with /.")
    return word
