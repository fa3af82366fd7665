"""The steps that all commands with sources, receptors and weather take before and after their own work."""

import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxplume.cli.options import Inputs, Machine, Physics
from jaxplume.cli.terminal import say
from jaxplume.io.control import Control, read_control
from jaxplume.io.errors import InputError, counted, place, warn
from jaxplume.io.text import require_file

if TYPE_CHECKING:
    from jaxplume.physics.model import Model
    from jaxplume.study.driver import Runner
    from jaxplume.study.files import FileJob
    from jaxplume.study.job import Job
    from jaxplume.study.outputs import Output


class Work(NamedTuple):
    """A command's job, with the `paths` of its inputs and the time at which it `started`."""

    job: "Job"
    runner: "Runner"
    control: Control | None
    paths: list[Path]
    started: float

    def deliver(self, outputs: Sequence["Output"], compute: Callable[["Runner"], Any], **more: Any) -> None:
        """`produce`, and then a closing summary."""
        from jaxplume.study.outputs import produce

        produce(outputs, self.paths, self.runner, compute, **more)
        say(self.job.summary)
        shown, others = ([str(output.path) for output in part] for part in (outputs[:4], outputs[4:]))
        rest = f" and {counted(len(others), 'more file')}" if others else ""
        say(f"Wrote {', '.join(shown)}{rest} in {time.monotonic() - self.started:.1f} s.")


def require_outputs(out: Sequence[Path] | None, kinds: Collection[str]) -> list[Path]:
    """At least one, each with an extension among the `kinds`."""
    if not out:
        raise InputError(f"Missing --out. Give the name of a result, ending in one of: {' '.join(kinds)}")
    for path in out:
        if path.suffix.lower() not in kinds:
            raise InputError(f"{place(path)}: the extension says what to write. Use one of: {' '.join(kinds)}")
    return list(out)


def table_outputs(paths: Sequence[Path], picture: Callable[[Any], Any] | None = None) -> list["Output"]:
    """For a result that is a `Layout`. `picture` makes a figure of it."""
    from jaxplume.io.long_csv import write_long_csv
    from jaxplume.io.netcdf import write_netcdf
    from jaxplume.study.outputs import STORE, Output

    def draw(path: Path, layout: Any) -> None:
        from jaxplume.plots.images import write_png

        assert picture is not None
        write_png(path, picture(layout))

    writers = {".nc": write_netcdf, ".csv": write_long_csv, ".png": draw, STORE: None}
    return [Output(path, writers[path.suffix.lower()]) for path in paths]


@contextmanager
def working(
    inputs: Inputs, physics: Physics, machine: Machine, scheduler: str | None = None, others: Sequence[Path | None] = ()
) -> Iterator[Work]:
    """Read the job, with JAX set as asked. The `others` are further files that the command reads."""
    started = time.monotonic()
    inputs, control = located(inputs)
    paths = [path for path in (inputs.sources, inputs.receptors, inputs.met, physics.stations, *others) if path]
    for path in paths:
        require_file(path)
    paths += [Path(path) for path in (inputs.control_file, physics.constants) if path]

    import jax

    from jaxplume.study.cache import enable_compilation_cache
    from jaxplume.study.cluster import Cluster
    from jaxplume.study.driver import Runner
    from jaxplume.study.files import read_job
    from jaxplume.study.platforms import on_platform

    enable_compilation_cache()
    with jax.enable_x64(machine.precision == "double"), nullcontext() if scheduler else on_platform(machine.device):
        runner = Runner(cluster=Cluster(scheduler, machine.device) if scheduler else None, say=say)
        yield Work(read_job(file_job(inputs, physics, control)), runner, control, paths, started)


def located(inputs: Inputs) -> tuple[Inputs, Control | None]:
    """The `inputs` with what their control file adds."""
    given = {"--sources": inputs.sources, "--receptors": inputs.receptors, "--met": inputs.met}
    if inputs.control_file is None:
        if lacking := [name for name, value in given.items() if not value]:
            raise InputError(
                f"Missing {', '.join(lacking)}. Give all of {', '.join(given)}, or an R-LINE control file."
            )
        return inputs, None
    control = read_control(inputs.control_file, list(given.values()))
    lane_width = control.lane_width if inputs.lane_width is None else inputs.lane_width
    return replace(
        inputs, sources=control.sources, receptors=control.receptors, met=control.met, lane_width=lane_width
    ), control


def file_job(inputs: Inputs, physics: Physics, control: Control | None) -> "FileJob":
    """From `located` inputs."""
    from jaxplume.study.files import FileJob

    assert inputs.sources
    assert inputs.receptors
    assert inputs.met
    model = _model(physics, control)
    sheared: dict[str, Any] = {"shear": physics.shear, "stations": physics.stations} if "shear" in model.uses else {}
    return FileJob(
        inputs.sources, inputs.receptors, inputs.met, model, physics.method, inputs.lane_width, control, **sheared
    )


def _model(physics: Physics, control: Control | None) -> "Model":
    from jaxplume.io.constants import load_model

    model = load_model(physics.constants, model=physics.model)
    given = {name: getattr(physics, name) for name in ("displacement_ratio", "part", "latitude", "shear", "stations")}
    given = {
        name: value for name, value in (given | {"meander": physics.meander and None}).items() if value is not None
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
