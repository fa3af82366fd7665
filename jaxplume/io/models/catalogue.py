"""Models and sets of constants, by the names with which users choose them.

A module's `MODELS` names its models, and its `CONSTANTS`, if it has them, sets of constants.
Every file in `physics/spreads` is found without being listed.
"""

import importlib
import pkgutil
from typing import Any

from jaxplume.physics import spreads
from jaxplume.physics.model import Model

DEFAULT_FAMILY = "near-surface"
_POINT_MODELS = ("aermod.model", "shear", "van_ulden")


def families() -> dict[str, type[Model]]:
    """Every model's class, by name."""
    return _collected("MODELS")


def named_constants() -> dict[str, Model]:
    """Every set of constants, by name."""
    return _collected("CONSTANTS")


def family_name(model: Model) -> str:
    """The name of the model's family. A family of the user's own goes by its class."""
    names = {family: name for name, family in families().items()}
    return names.get(type(model), type(model).__name__)


def own_family(name: str) -> type[Model] | None:
    """The user's own class of this name. One that was defined again, as in a notebook, counts in its latest form."""
    classes: list[type[Model]] = [Model]
    for family in classes:
        classes += family.__subclasses__()
    named = {(each.__module__, each.__qualname__): each for each in classes if each.__name__ == name}
    return next(iter(named.values())) if len(named) == 1 else None


def _collected(table: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for module in (*(f"spreads.{file.name}" for file in pkgutil.iter_modules(spreads.__path__)), *_POINT_MODELS):
        found |= getattr(importlib.import_module(f"jaxplume.physics.{module}"), table, {})
    return found
