"""What every command does before and after it calls its study."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jaxplume
from jaxplume.cli.inputs import InputOptions, file_job, input_paths, located
from jaxplume.cli.options import Machine, Physics, choose_platform
from jaxplume.cli.reported import Totals
from jaxplume.cli.terminal import printable, say
from jaxplume.io.errors import InputError, counted
from jaxplume.io.results.provenance import current_provenance
from jaxplume.io.text.lines import require_file

if TYPE_CHECKING:
    from jaxplume.io.aermod.deck import Deck
    from jaxplume.physics.model import Model


class Call(NamedTuple):
    """What a command asks of its study for one pollutant in one scenario. The fields are as for `call_study`."""

    name: str
    inputs: InputOptions
    physics: Physics
    machine: Machine
    totals: Totals
    out: Sequence[Path]
    reads: Sequence[Path | None]
    show: Callable[[Any], None] | None
    arguments: dict[str, Any]


asked_calls: ContextVar[list[Call]] = ContextVar("asked_calls")


def call_study(
    name: str,
    inputs: InputOptions,
    physics: Physics,
    machine: Machine,
    totals: Totals,
    out: Sequence[Path] | None,
    *,
    reads: Sequence[Path | None] = (),
    show: Callable[[Any], None] | None = None,
    **arguments: Any,
) -> None:
    """Ask for the public function of this `name` with the further `arguments`. It runs after the command has returned.

    `reads` are the files among the arguments. `show` prints the study's result.
    """
    if not out and not (name == "run" and inputs.control_file):
        raise InputError("Missing --out. Give the name of a result, such as result.nc.")
    call = Call(name, inputs, physics, machine, totals, out or [], reads, show, arguments)
    asked_calls.get().append(call)


def run_calls(calls: Mapping[str | None, Mapping[str | None, Call]]) -> None:
    """Read the files, call the study once with the `calls` of each pollutant and scenario, and say what it did."""
    started = time.monotonic()
    every = [call for by_scenario in calls.values() for call in by_scenario.values()]
    inputs, controls = zip(*(located(call.inputs) for call in every), strict=True)
    first = every[0]
    paths = []
    for call, own in zip(every, inputs, strict=True):
        paths += input_paths(own, call.physics, [*call.reads, call.totals.file])
    for path in paths:
        require_file(path)
    machine = first.machine
    platform = "cpu" if machine.scheduler else machine.device  # A worker on this machine may need the GPU.
    choose_platform(platform)

    import jax

    from jaxplume.execution.cluster import Cluster
    from jaxplume.execution.driver import Runner
    from jaxplume.execution.platforms import on_platform
    from jaxplume.io.aermod.deck import orders_of
    from jaxplume.job.files import input_names, read_records, refuse_all
    from jaxplume.job.job import checked_job
    from jaxplume.study.delivery import Delivery
    from jaxplume.study.pollutants import SHARED

    def announce(summary: str, written: Sequence[Path]) -> None:
        say(summary)
        rest = f" and {counted(len(written) - 4, 'more file')}" if written[4:] else ""
        say(f"Wrote {', '.join(map(str, written[:4]))}{rest} in {time.monotonic() - started:.1f} s.")

    jaxplume.enable_compilation_cache()
    runner = Runner(cluster=Cluster(machine.scheduler, machine.device) if machine.scheduler else None, say=say)
    with jax.enable_x64(machine.precision == "double"), on_platform(platform):
        is_balanced = any(call.totals.no2 == "photostationary" for call in every)
        files = [file_job(own, call.physics, controls[0], is_balanced) for call, own in zip(every, inputs, strict=True)]
        faults: list[str] = []
        records = read_records(files[0], faults, files[1:])
        refuse_all(faults, most=10)
        deck = records.deck
        all_sources = {Path(path): path for each in files for path in each.sources}
        names = input_names(replace(files[0], sources=list(all_sources.values())), records.met)
        if deck and not first.out and not orders_of(deck).settings.runs:
            say(checked_job(files[0].model, *records[:3], files[0].method, names).summary)
            say("The deck has no faults. It says RUNORNOT NOT, so nothing is computed.")
            return
        paths = list(dict.fromkeys([*paths, *(deck.files if deck else ())]))
        if made := current_provenance.get():
            made.take_hashes(paths)
        read = iter(zip([records.sources, *records.other_sources], (each.model for each in files), strict=True))
        each = {
            pollutant: _arguments({name: _Read(call, *next(read)) for name, call in by_scenario.items()}, deck)
            for pollutant, by_scenario in calls.items()
        }
        arguments = next(iter(each.values()))
        if len(each) > 1:
            own = {name: {key: its[key] for key in its if key not in SHARED} for name, its in each.items()}
            arguments = {key: arguments[key] for key in arguments if key in SHARED} | {"pollutant": own}
        out = Delivery(first.out, runner, paths, names, deck or controls[0], announce)
        result = getattr(jaxplume, first.name)(receptors=records.receptors, met=records.met, out=out, **arguments)
    if first.show:
        _show(first.show, result, len(each) > 1)


class _Read(NamedTuple):
    """A call, with the sources and the model that it names."""

    call: Call
    sources: Any
    model: "Model"


def _arguments(scenarios: Mapping[str | None, _Read], deck: "Deck | None") -> dict[str, Any]:
    """Those of the study for one pollutant. A scenario gets its own where they are not those of the first."""
    from jaxplume.job.files import with_deck

    def of_emissions(call: Call) -> dict[str, Any]:
        factors = {"time_factors": call.inputs.factors, "local_time": call.inputs.local_time}
        return with_deck(deck, call.totals.arguments()) | factors

    call, sources, model = next(iter(scenarios.values()))
    found = with_deck(deck, call.arguments | {"pollutant": call.totals.pollutant}) | of_emissions(call)
    found |= {"model": model, "method": call.physics.method}
    if None in scenarios:
        return found | {"sources": sources}
    each = {
        name: own.sources if _chosen(own.call) == _chosen(call) else {"sources": own.sources, **of_emissions(own.call)}
        for name, own in scenarios.items()
    }
    return found | {"scenarios": each}


def _chosen(call: Call) -> tuple[object, ...]:
    """The options that may differ between scenarios, besides those of their sources."""
    return call.totals, call.inputs.factors, call.inputs.local_time


def _show(show: Callable[[Any], None], result: Any, is_of_several: bool) -> None:
    if not is_of_several:
        show(result)
        return
    for pollutant, own in result.items():
        print(f"\n{printable(pollutant)}")
        show(own)
