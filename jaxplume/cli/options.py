"""The options that commands share, in groups. Importing this module does not import JAX."""

import dataclasses
import functools
import importlib
import inspect
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import typer

from jaxplume.io.errors import InputError, quoted, warn
from jaxplume.io.rline.control import Control

if TYPE_CHECKING:
    from jaxplume.physics.model import Model


def option(metavar: str | None, what: str, panel: str | None = None, default: Any = None, **more: Any) -> Any:
    """An option with its help, which says `what` it does. `panel` is the heading under which it stands."""
    return typer.Option(default, *more.pop("names", ()), metavar=metavar, help=what, rich_help_panel=panel, **more)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """`command` as Typer wants it: each parameter that is a dataclass becomes one option for each of its fields."""
    declared = inspect.signature(command).parameters
    groups = {name: each.annotation for name, each in declared.items() if dataclasses.is_dataclass(each.annotation)}
    flat = [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name, each in declared.items()
        for parameter in (inspect.signature(each.annotation).parameters.values() if name in groups else [each])
    ]

    @functools.wraps(command)
    def call(**given: Any) -> None:
        records: dict[str, Any] = groups
        built = {
            name: kind(**{f.name: given.pop(f.name) for f in dataclasses.fields(kind)})
            for name, kind in records.items()
        }
        command(**built, **given)

    call.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return call


_MODEL = "Model"
_MACHINE = "Machine"

MODEL = option(
    "NAME",
    "The model: near-surface, earlier, aermod, briggs-rural or briggs-urban. Points also take shear and van-ulden. "
    "A family of your own is module:Class.",
    _MODEL,
    show_default="near-surface, or aermod for its decks",
)
Device = Literal["cpu", "gpu", "tpu"] | None
DEVICE = option(
    "NAME", "Compute on devices of this kind: cpu, gpu or tpu.", _MACHINE, show_default="a GPU if there is one"
)
CONSTANTS = option(
    "NAME_OR_FIT_FILE",
    "The model's constants: venkatram2013, aermod2023, refit, refit-lateral, or the path of a fit.json.",
    _MODEL,
    show_default="venkatram2013",
)
LEAST_SIGMA_V = option(
    "M_S", "Hold sigma_v at this or more, also where it is measured.", _MODEL, show_default="that of the constants"
)


@dataclass(frozen=True)
class Physics:
    """The model, and how it is computed."""

    model: str | None = MODEL
    constants: str | None = CONSTANTS
    method: Literal["fast", "exact", "horst-venkatram", "briant"] = option(
        "NAME", "How to integrate along roads: fast, exact, briant or horst-venkatram.", _MODEL, "fast"
    )
    displacement_ratio: float | None = option(
        "RATIO", "The displacement height, as a multiple of the roughness length.", _MODEL, show_default="5"
    )
    least_sigma_v: float | None = LEAST_SIGMA_V
    part: Literal["total", "plume", "meander"] | None = option(
        "NAME", "Compute only one of the model's two terms: plume or meander.", _MODEL, show_default="total"
    )
    meander: bool = option(None, "Whether the plume meanders. If not, the direct plume carries all mass.", _MODEL, True)
    shear: float | None = option("PER_SECOND", "Give the model shear this shear in all hours.", _MODEL)
    stations: Path | None = option("FILE", "Temperatures at stations, for the thermal wind of the model shear.", _MODEL)

    def loaded(self, control: Control | None, latitude: float | None) -> "Model":
        """The model, with these options and then those of the `control` file."""
        from jaxplume.io.models.constants import load_model

        model = load_model(self.constants, model=named_family(self.model))
        implied = {"displacement_ratio": control.displacement_ratio, "part": control.part} if control else {}
        implied |= {} if latitude is None else {"latitude": latitude}
        given = {name: value for name, value in implied.items() if name in model.options()}
        names = [
            "displacement_ratio",
            "least_sigma_v",
            "part",
            *(() if "shear" in model.uses else ("shear", "stations")),
        ]
        given |= {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        return with_options(model, given | {"meander": self.meander and None})


def named_family(name: str | None) -> "str | type[Model] | None":
    """The class that "module:Class" names. Any other `name` stays as it is.

    This runs the module's code, so the `name` must come from the user's own command line, and never from a file.
    """
    if name is None or ":" not in name:
        return name
    from jaxplume.physics.model import Model

    module, _, attribute = name.rpartition(":")
    if not all(part.isidentifier() for part in module.split(".")) or module.endswith(".py"):
        raise InputError(f"{quoted(name)} names no module. For the class Mine in the file own.py, write own:Mine.")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        family = getattr(importlib.import_module(module), attribute, None)
    except ModuleNotFoundError as error:
        raise InputError(f"{quoted(name)}: {error}. Put it in the current folder, or install it.") from None
    if not (isinstance(family, type) and issubclass(family, Model)):
        raise InputError(f"{quoted(name)}: that module has no such model. Name a subclass of jaxplume.PlumeModel.")
    return family


def with_options(model: "Model", options: dict[str, Any]) -> "Model":
    """The model with those `options` that are not None. One that the model lacks gets a warning."""
    given = {name: value for name, value in options.items() if value is not None}
    for name in (name for name in given if name not in model.options()):
        warn(f"This model does not use --{'no-' * (name == 'meander')}{name.replace('_', '-')}.")
    try:
        return model.replace(**{name: value for name, value in given.items() if name in model.options()})
    except ValueError as error:
        raise InputError(str(error)) from None


@dataclass(frozen=True)
class Machine:
    """Where and how finely to compute."""

    precision: Literal["single", "double"] = option(
        "NAME", "Compute in single or double precision.", _MACHINE, "single"
    )
    device: Device = DEVICE
    scheduler: str | None = option(
        "ADDRESS", "Compute on the workers of this Dask scheduler. It needs the extra cluster.", _MACHINE
    )


def choose_platform(device: Device) -> None:
    """Call this before JAX is imported. A program that has imported JAX and then calls a command keeps its settings."""
    if "jax" not in sys.modules:
        from jaxplume.execution.platforms import limit_devices

        limit_devices(device)
