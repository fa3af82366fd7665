"""The options that commands share, in groups. Nothing here imports JAX."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from jaxplume.io.control import Control
from jaxplume.io.errors import InputError, warn

if TYPE_CHECKING:
    from jaxplume.physics.model import Model


def option(metavar: str | None, what: str, panel: str | None = None, names: Sequence[str] = (), **more: Any) -> Any:
    """An option with its help. `panel` is the heading under which it stands."""
    return typer.Option(*names, metavar=metavar, help=what, rich_help_panel=panel, **more)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """`command` as Typer wants it: each parameter that is a dataclass becomes one option for each of its fields."""
    own = inspect.signature(command).parameters
    groups = {name: each.annotation for name, each in own.items() if dataclasses.is_dataclass(each.annotation)}
    flat = [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name, each in own.items()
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


_MODEL, _MACHINE = "Model", "Machine"

ModelOption = Annotated[
    str | None,
    option(
        "NAME",
        "near-surface, earlier, briggs-rural, briggs-urban; for points also aermod, shear, van-ulden.",
        _MODEL,
        show_default="near-surface",
    ),
]
ConstantsOption = Annotated[
    str | None,
    option(
        "NAME_OR_FIT_FILE", "venkatram2013, aermod2023, refit, or a fit.json.", _MODEL, show_default="venkatram2013"
    ),
]
SchedulerOption = Annotated[
    str | None, option("ADDRESS", "Compute on this Dask scheduler's workers. Needs the extra cluster.", _MACHINE)
]


@dataclass(frozen=True)
class Physics:
    """The model, and how it is computed."""

    model: ModelOption = None
    constants: ConstantsOption = None
    method: Annotated[
        Literal["fast", "exact", "horst-venkatram", "briant"],
        option("NAME", "How roads are integrated: fast, exact, briant or horst-venkatram.", _MODEL),
    ] = "fast"
    displacement_ratio: Annotated[
        float | None, option("RATIO", "Displacement height over roughness.", _MODEL, show_default="5")
    ] = None
    part: Annotated[
        Literal["total", "plume", "meander"] | None,
        option("NAME", "One term alone: plume or meander.", _MODEL, show_default="total"),
    ] = None
    meander: Annotated[bool, option(None, "Without meander, the plume takes all the weight.", _MODEL)] = True
    shear: Annotated[float | None, option("PER_SECOND", "For --model shear: one for all hours.", _MODEL)] = None
    latitude: Annotated[float | None, option("DEGREES", "For --model shear: estimate it here.", _MODEL)] = None
    stations: Annotated[
        Path | None, option("FILE", "For --model shear: temperatures, for the thermal wind.", _MODEL)
    ] = None

    def loaded(self, control: Control | None) -> "Model":
        """The model, with these options and then those of the `control` file."""
        from jaxplume.io.constants import load_model

        model = load_model(self.constants, model=self.model)
        given = {name: getattr(self, name) for name in ("displacement_ratio", "part", "latitude", "shear", "stations")}
        given = {
            name: value for name, value in (given | {"meander": self.meander and None}).items() if value is not None
        }
        applies = {*model.options(), *(("shear", "stations") if "shear" in model.uses else ())}
        for name in (name for name in given if name not in applies):
            warn(f"This model does not use --{'no-' * (name == 'meander')}{name.replace('_', '-')}.")
        if control is not None:
            given = {"displacement_ratio": control.displacement_ratio, "part": control.part} | given
        try:
            return model.replace(**{name: value for name, value in given.items() if name in model.options()})
        except ValueError as error:
            raise InputError(str(error)) from None


@dataclass(frozen=True)
class Machine:
    """Where and how finely to compute."""

    precision: Annotated[Literal["single", "double"], option("NAME", "single or double.", _MACHINE)] = "single"
    device: Annotated[
        Literal["cpu", "gpu", "tpu"] | None,
        option(
            "NAME",
            "cpu, gpu or tpu. All devices of that kind are used.",
            _MACHINE,
            show_default="a GPU if there is one",
        ),
    ] = None
