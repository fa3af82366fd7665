"""Models by the name of their family, by the name of a set of constants, or from a `fit.json`."""

import json
import os
import re
from dataclasses import fields
from typing import Any

from jaxplume.io.errors import InputError, PathLike, place, quoted, spelled
from jaxplume.io.models.catalogue import DEFAULT_FAMILY, families, family_name, named_constants, own_family
from jaxplume.io.text.lines import read_lines
from jaxplume.physics.model import Model

FIT_FORMAT_VERSION = 2


def fit_format_version(model: Model) -> int:
    """The version in which to store a `model`. Only options and optional constants need version 2."""
    defaults = {field.name: field.default for field in fields(model)}
    has_optional = any(defaults[name] is None for name in model.leaves())
    return FIT_FORMAT_VERSION if model.changed_options() or has_optional else 1


def load_model(constants: PathLike | None = None, *, model: str | Model | type[Model] | None = None) -> Model:
    """A model with its constants, ready for `run` or a scene.

    Args:
        constants: The name of a set, such as "aermod2023", or the path of a `fit.json`. Either may carry options of
            the model too. By default the family has its published constants.
        model: The family of spreads: its name, its class, or a model whose options are to be kept. By default it is
            that of the constants, or else "near-surface". A class of your own is found by its name once it is defined.

    Raises:
        InputError: If a name is unknown or the file is faulty.
    """
    if isinstance(model, str) and model not in families():
        raise InputError(f"There is no model {quoted(model)}. Choose from: {', '.join(families())}.")
    given = families()[model]() if isinstance(model, str) else model() if isinstance(model, type) else model
    if constants is None:
        return families()[DEFAULT_FAMILY]() if given is None else given
    named = named_constants()
    if isinstance(constants, str) and constants in named:
        loaded = named[constants]
    elif os.path.exists(constants):
        loaded = _read_fit(constants, given)
    else:
        raise InputError(
            f"{place(constants)} is neither a file nor a set of constants. "
            f"Give the path of a fit.json, or one of: {', '.join(named)}."
        )
    if given is not None and family_name(loaded) != family_name(given):
        raise InputError(
            f"{place(constants)}: these constants belong to the model {family_name(loaded)}, not to "
            f"{family_name(given)}. Leave the model out, or give constants of its own."
        )
    if not isinstance(model, Model):
        return loaded
    return model.replace(**loaded.leaves() | loaded.changed_options() | model.changed_options())


def _read_fit(path: PathLike, given: Model | None) -> Model:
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
    if not isinstance(fit.get("format_version", 1.0), float):
        raise fault("format_version", "the version is no number. Write it with no quotes.")
    if fit.get("format_version", 1) not in range(1, FIT_FORMAT_VERSION + 1):
        raise fault("format_version", "this format is unknown to this version of jaxplume. Install a newer one.")
    expected = DEFAULT_FAMILY if given is None else family_name(given)
    if (family := str(fit.get("model", expected))) != expected or given is None:
        if (kind := families().get(family) or own_family(family)) is None:
            its_class = spelled("--model module:Class", "load_model() its class")
            cure = f"Choose from: {', '.join(families())}. For a family of your own, give {its_class}."
            raise fault("model", f"there is no model {quoted(family)}. {cure}")
        given = kind()
    constants = fit["constants"]
    options = fit.get("options", {})
    names = list(given.completed_by(constants).leaves())
    for name, value in constants.items():
        if name not in names:
            raise fault(name, f"{family} has no constant {quoted(name)}. Its constants are {', '.join(names)}.")
        if not isinstance(value, float) or not 0 < value < 1e30:
            raise fault(name, f"{name} is {quoted(json.dumps(value))}. Give a positive number.")
    # A fit of roads has none of the constants of stacks.
    narrowed = (given.for_sources(True, False), given.for_sources(False, True))
    given = next((model for model in narrowed if model.leaves().keys() == constants.keys()), given)
    if missing := [name for name in given.completed_by(constants).leaves() if name not in constants]:
        raise fault("constants", f"the constants lack {', '.join(missing)}. Give all of {', '.join(names)}.")
    if not isinstance(options, dict) or not options.keys() <= given.options().keys():
        raise fault("options", f"{family} has no such options. Its options are {', '.join(given.options())}.")
    try:
        for name, value in options.items():
            usual = given.options()[name]
            if isinstance(usual, bool) != isinstance(value, bool) or isinstance(value, list | dict):
                raise ValueError(f"{name} is {json.dumps(value)}.")
            options[name] = int(value) if type(usual) is int and value == int(value) else value
        return given.replace(**constants, **options)
    except (ValueError, TypeError) as error:
        raise fault("options", f"an option cannot be used: {error} Mend it, or run jaxplume calibrate again.") from None
