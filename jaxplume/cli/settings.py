"""The options that a job file and the flags set, and how the special ones override the general."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from jaxplume.cli.job_keys import Key, Move

Settings: TypeAlias = dict[str, Any]
"""The value of each key that is set."""


def overridden(general: Settings, special: Settings, keys: Mapping[str, Key]) -> Settings:
    """The `general` settings with the `special` ones."""
    return general | {name: keys[name].merged(general.get(name), value) for name, value in special.items()}


def as_written(settings: Settings, keys: Mapping[str, Key], move: Move, folder: Path = Path()) -> dict[str, Any]:
    """The `settings` as a job file has them, with each path after a `move`. The paths now count from the `folder`."""
    return {name: keys[name].written(value, move, folder) for name, value in settings.items()}


def paths_in(settings: Settings, keys: Mapping[str, Key]) -> list[Path]:
    """All that the `settings` name."""
    return [path for name, value in settings.items() for path in keys[name].paths(value)]
