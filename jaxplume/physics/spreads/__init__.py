"""Families of spreads, one to a file. A file's `MODELS` gives the names by which users choose them."""

import importlib
import pkgutil

from jaxplume.physics.model import PlumeModel


def families() -> dict[str, type[PlumeModel]]:
    """Every family in this folder, by name."""
    found: dict[str, type[PlumeModel]] = {}
    for module in pkgutil.iter_modules(__path__):
        found |= importlib.import_module(f"{__name__}.{module.name}").MODELS
    return found


def family_name(model: PlumeModel) -> str:
    """The name of the model's family. A family of the user's own goes by its class."""
    names = {family: name for name, family in families().items()}
    return names.get(type(model), type(model).__name__)
