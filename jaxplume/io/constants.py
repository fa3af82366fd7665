"""Models by the name of their family, by the name of a set of constants, or from a `fit.json`."""

import json
import os
import re
from typing import Any

from jaxplume.io.errors import InputError, PathLike, place, quoted
from jaxplume.io.text import read_lines
from jaxplume.physics.catalogue import DEFAULT_FAMILY, families, family_name, named_constants
from jaxplume.physics.model import Model

FIT_FORMAT_VERSION = 1


def load_model(constants: PathLike | None = None, *, model: str | None = None) -> Model:
    """A model, ready for `run` or `concentration`.

    Args:
        constants: The name of a set, such as "aermod2023", or the path of a `fit.json`. By default, the
            family's published constants.
        model: The name of a family of spreads. By default that of the constants, or else "near-surface".

    Raises:
        InputError: With the file, the line and the cure.
    """
    if model is not None and model not in families():
        raise InputError(f"There is no model {quoted(model)}. Choose from: {', '.join(families())}.")
    if constants is None:
        return families()[model or DEFAULT_FAMILY]()
    named = named_constants()
    if isinstance(constants, str) and constants in named:
        loaded = named[constants]
    elif os.path.exists(constants):
        loaded = _read_fit(constants, model or DEFAULT_FAMILY)
    else:
        raise InputError(
            f"{place(constants)} is neither a file nor a set of constants. "
            f"Give the path of a fit.json, or one of: {', '.join(named)}."
        )
    if model is not None and family_name(loaded) != model:
        raise InputError(
            f"{place(constants)}: these constants belong to the model {family_name(loaded)}, not to {model}. "
            "Leave the model out, or give constants of its own."
        )
    return loaded


def _read_fit(path: PathLike, family: str) -> Model:
    lines = read_lines(path)

    def fault(key: str, message: str) -> InputError:
        start = next((n for n, line in enumerate(lines) if '"constants"' in line and key in constants), 0)
        found = (n for n, line in enumerate(lines[start:], start + 1) if re.search(f'"{re.escape(key)}"', line))
        return InputError(f"{place(path, next(found, 1))}: {message}")

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        keys = [key for key, _ in pairs]
        if len(set(keys)) < len(keys):
            twice = max(keys, key=keys.count)
            raise fault(twice, f"{quoted(twice)} is given twice. Remove one.")
        return dict(pairs)

    constants: Any = {}
    try:
        fit = json.loads("\n".join(lines), object_pairs_hook=without_repeats, parse_int=float)
    except (json.JSONDecodeError, RecursionError) as error:
        where = place(path, getattr(error, "lineno", 1))
        raise InputError(f"{where}: this is not valid JSON. Mend it, or run jaxplume calibrate again.") from None
    if not isinstance(fit, dict) or not isinstance(fit.get("constants"), dict):
        raise fault("constants", 'found no object "constants". Give a fit.json from jaxplume calibrate.')
    if fit.get("format_version", 1) not in range(1, FIT_FORMAT_VERSION + 1):
        raise fault("format_version", "this format is unknown to this version of jaxplume. Install a newer one.")
    family = str(fit.get("model", family))
    if family not in families():
        raise fault("model", f"there is no model {quoted(family)}. Choose from: {', '.join(families())}.")
    constants, names = fit["constants"], list(families()[family]().leaves())
    for name, value in constants.items():
        if name not in names:
            raise fault(name, f"{family} has no constant {quoted(name)}. Its constants are {', '.join(names)}.")
        if not isinstance(value, float) or not 0 < value < 1e30:
            raise fault(name, f"{name} is {quoted(json.dumps(value))}. Give a positive number.")
    if missing := [name for name in names if name not in constants]:
        raise fault("constants", f"the constants lack {', '.join(missing)}. Give all of {', '.join(names)}.")
    return families()[family](**constants)
