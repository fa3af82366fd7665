"""The steps that all commands with sources, receptors and weather take before and after their own work."""

import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxplume.cli.inputs import Inputs, file_job, input_paths, located
from jaxplume.cli.options import Machine, Physics
from jaxplume.cli.terminal import say
from jaxplume.io.control import Control
from jaxplume.io.errors import InputError, counted, place
from jaxplume.io.text import require_file

if TYPE_CHECKING:
    from jaxplume.study.driver import Runner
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
    inputs: Inputs,
    physics: Physics,
    machine: Machine,
    scheduler: str | None = None,
    others: Sequence[Path | None] = (),
    balanced: bool = False,
) -> Iterator[Work]:
    """Read the job, with JAX set as asked. The `others` are further files that the command reads."""
    started = time.monotonic()
    inputs, control = located(inputs)
    for path in (paths := input_paths(inputs, physics, others)):
        require_file(path)

    import jax

    from jaxplume.study.cache import enable_compilation_cache
    from jaxplume.study.cluster import Cluster
    from jaxplume.study.driver import Runner
    from jaxplume.study.files import read_job
    from jaxplume.study.platforms import on_platform

    enable_compilation_cache()
    with jax.enable_x64(machine.precision == "double"), nullcontext() if scheduler else on_platform(machine.device):
        runner = Runner(cluster=Cluster(scheduler, machine.device) if scheduler else None, say=say)
        job = read_job(file_job(inputs, physics, control, balanced)).in_time(inputs.time_factors, inputs.local_time)
        yield Work(job, runner, control, paths, started)
