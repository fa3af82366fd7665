"""What every command does before and after it calls its study."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import typer

import jaxplume
from jaxplume.cli.inputs import InputOptions, file_job, input_paths, located
from jaxplume.cli.options import Machine, Physics, choose_platform
from jaxplume.cli.reported import Totals
from jaxplume.cli.terminal import say
from jaxplume.io.errors import InputError, counted
from jaxplume.io.results.provenance import current_provenance
from jaxplume.io.text.lines import require_file


def call_study(
    name: str,
    inputs: InputOptions,
    physics: Physics,
    machine: Machine,
    totals: Totals,
    out: Sequence[Path] | None,
    *,
    reads: Sequence[Path | None] = (),
    options: dict[str, str] | None = None,
    scenarios: Mapping[str, Sequence[Path]] | None = None,
    **arguments: Any,
) -> Any:
    """Read the files, call the public function of this `name` with the further `arguments`, and say what it did.

    `reads` are the files among the arguments, and the `options` are for a report. `scenarios` share out the sources.
    """
    if not out and not (name == "run" and inputs.control_file):
        raise InputError("Missing --out. Give the name of a result, such as result.nc.")
    started = time.monotonic()
    inputs, control = located(inputs)
    paths = input_paths(inputs, physics, [*reads, totals.file])
    for path in paths:
        require_file(path)
    platform = "cpu" if machine.scheduler else machine.device  # A worker on this machine may need the GPU.
    choose_platform(platform)

    import jax

    from jaxplume.execution.cluster import Cluster
    from jaxplume.execution.driver import Runner
    from jaxplume.execution.platforms import on_platform
    from jaxplume.io.aermod.deck import orders_of
    from jaxplume.job.files import input_names, read_records, refuse_all, with_deck
    from jaxplume.job.job import checked_job
    from jaxplume.job.readers import sources_of
    from jaxplume.study.delivery import Delivery

    def announce(summary: str, written: Sequence[Path]) -> None:
        say(summary)
        rest = f" and {counted(len(written) - 4, 'more file')}" if written[4:] else ""
        say(f"Wrote {', '.join(map(str, written[:4]))}{rest} in {time.monotonic() - started:.1f} s.")

    jaxplume.enable_compilation_cache()
    runner = Runner(cluster=Cluster(machine.scheduler, machine.device) if machine.scheduler else None, say=say)
    with jax.enable_x64(machine.precision == "double"), on_platform(platform):
        arguments |= totals.arguments()
        files = file_job(inputs, physics, control, totals.no2 == "photostationary")
        faults: list[str] = []
        records = read_records(files, faults)
        refuse_all(faults, most=10)
        deck = records.deck
        names = input_names(files, records.met)
        if deck and not out and not orders_of(deck).settings.runs:
            say(checked_job(files.model, *records[:3], files.method, names).summary)
            say("The deck has no faults. It says RUNORNOT NOT, so nothing is computed.")
            return None
        paths = list(dict.fromkeys([*paths, *(deck.files if deck else ())]))
        if made := current_provenance.get():
            made.add_inputs(paths)
        delivery = Delivery(out or [], runner, paths, names, options or {}, deck or control, announce)
        arguments = with_deck(deck, arguments | {"pollutant": totals.pollutant})
        arguments |= {"time_factors": inputs.factors, "local_time": inputs.local_time, "out": delivery}
        with_rows = {Path(file).resolve(): file for file in files.sources}
        each = {
            name: sources_of([with_rows[path.resolve()] for path in sources], files.reading, "warn")
            for name, sources in (scenarios or {}).items()
        }
        chosen = {"model": files.model, "method": files.method}
        return getattr(jaxplume, name)(each or records.sources, *records[1:3], **chosen, **arguments)


def given_options(context: typer.Context) -> dict[str, str]:
    """The options that are not at their defaults, for the report."""
    found = {}
    for parameter in context.command.params:
        value = context.params[parameter.name or ""]
        if value not in (None, (), [], parameter.default) and parameter.name != "scheduler":
            found[parameter.opts[0]] = " ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    return found
