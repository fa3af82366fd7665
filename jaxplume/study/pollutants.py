"""Several pollutants in one job. Each is the whole study again, and only their outputs are joined."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeAlias, TypeVar

from jaxplume.execution.driver import Runner
from jaxplume.execution.shared_plans import sharing_plans
from jaxplume.io.errors import InputError, listing_warnings, quoted, spelled
from jaxplume.io.results.joining import ending_of, joined_layout, plain_pollutant
from jaxplume.io.results.layout import Layout
from jaxplume.job.job import Job
from jaxplume.study.delivery import STORE, Delivery, Output, delivery_of

Pollutants: TypeAlias = str | Mapping[str, Mapping[str, Any]] | None
"""The name of one, or for each of several the arguments that are its own."""

SHARED = ("receptors", "met", "average", "pollutant", "out", "wide", "scheduler", "progress")
"""These arguments are the same for all pollutants."""

_TABLES = (".nc", ".csv", ".parquet", STORE)
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class _Work(NamedTuple):
    """What a study would deliver for one pollutant, and the files that it reads."""

    job: Job
    outputs: Sequence[Output]
    compute: Callable[[Runner], Any]
    layout_of: Callable[[Any], Layout]
    inputs: Sequence[Path]


@dataclass(frozen=True)
class _Deferred(Delivery):
    """It computes nothing, and hands the study's work back."""

    def deliver(
        self,
        job: Job,
        outputs: Sequence[Output],
        compute: Callable[[Runner], Any],
        layout_of: Callable[[Any], Layout] = lambda result: result,
    ) -> _Work:
        return _Work(job, outputs, compute, layout_of, self.inputs)


def for_each_pollutant(study: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """The `study`, whose argument `pollutant` may now be a mapping of several."""

    @functools.wraps(study)
    def call(*positional: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        pollutants = keywords.get("pollutant")
        if not isinstance(pollutants, Mapping):
            return study(*positional, **keywords)
        signature = inspect.signature(study)
        given = signature.bind_partial(*positional, **keywords).arguments
        _check(pollutants, [name for name in signature.parameters if name not in SHARED])
        return _together(study, given, pollutants)

    return call


def _check(pollutants: Mapping[Any, Any], known: Sequence[str]) -> None:
    if not pollutants or not all(
        isinstance(name, str) and isinstance(own, Mapping) for name, own in pollutants.items()
    ):
        raise InputError('Give each pollutant a name and its own arguments, as in {"PM10": {"background": 11}}.')
    if len(set(map(plain_pollutant, pollutants))) < len(pollutants):
        raise InputError(f"Two of the pollutants {', '.join(map(quoted, pollutants))} are the same. Rename one.")
    for name, own in pollutants.items():
        for argument in (argument for argument in own if argument not in known):
            fault = "is the same for all pollutants" if argument in SHARED else "is no argument of this study"
            raise InputError(f"For {quoted(name)}: {argument} {fault}. Choose from: {', '.join(known)}.")


def _together(study: Callable[..., Any], given: Mapping[str, Any], pollutants: Mapping[str, Any]) -> Any:
    """All pollutants are checked before any is computed. A single one gets no axis."""
    each = {name: {**given, **own, "pollutant": name} for name, own in pollutants.items()}
    if len(each) == 1:
        return study(**next(iter(each.values())))
    out = given.get("out")
    if hasattr(out, "sources") or (isinstance(out, Delivery) and not out.paths):
        raise InputError(f"A deck's own files are of one pollutant. Give {spelled('--out')} the name of a result.")
    delivery = delivery_of(out, None, given.get("scheduler"), given.get("progress", True))
    with listing_warnings(), sharing_plans():
        works = {}
        for name, arguments in each.items():
            with _naming(name):
                works[name] = study(**arguments | {"out": _Deferred(**vars(delivery))})
        headings = {name: _heading(name, arguments) for name, arguments in each.items()}
        return _deliver(delivery, works, headings, given.get("wide", False))


@contextmanager
def _naming(pollutant: str) -> Iterator[None]:
    """Within this, a fault says which pollutant has it."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"For {quoted(pollutant)}: {error}") from None


def _heading(name: str, arguments: Mapping[str, Any]) -> str:
    is_converted = arguments.get("no2") is not None and plain_pollutant(name) != "no2"
    return f"NO2 (from {name})" if is_converted else name


def _deliver(delivery: Delivery, works: Mapping[str, _Work], headings: Mapping[str, str], wide: bool) -> Any:
    def compute(runner: Runner) -> dict[str, Any]:
        runner.storage.begin_stages(len(works))
        results = {}
        for name, work in works.items():
            with _naming(name):
                results[name] = work.compute(runner.for_part(name))
        return results

    def layout_of(results: Mapping[str, Any]) -> Layout:
        return joined_layout({name: work.layout_of(results[name]) for name, work in works.items()})

    outputs = []
    for index, path in enumerate(delivery.paths):
        own = {name: work.outputs[index] for name, work in works.items()}
        kind = path.suffix.lower()
        if write_all := next(iter(own.values())).write_all:
            outputs.append(Output(path, write_all))
        elif kind in _TABLES:
            table = delivery.table_writer(path, wide)
            outputs.append(Output(path, table and functools.partial(_write_table, table, layout_of)))
        elif kind == ".html":
            outputs.append(Output(path, functools.partial(_write_page, own, headings)))
        else:  # Each pollutant has a picture of its own.
            outputs += [
                Output(path.with_stem(path.stem + ending_of(name)), functools.partial(_write_one, output, name))
                for name, output in own.items()
            ]
    inputs = list(dict.fromkeys(path for work in works.values() for path in work.inputs))
    summary = _summary({name: str(work.job.summary).splitlines() for name, work in works.items()})
    announce = delivery.announce
    whole = replace(delivery, inputs=inputs, announce=announce and (lambda _, written: announce(summary, written)))
    return whole.deliver(next(iter(works.values())).job, outputs, compute, layout_of)


def _write_table(
    write: Callable[[Path, Layout], object], layout_of: Callable[[Any], Layout], draft: Path, results: Mapping[str, Any]
) -> None:
    write(draft, layout_of(results))


def _write_one(output: Output, name: str, draft: Path, results: Mapping[str, Any]) -> None:
    assert output.write is not None
    output.write(draft, results[name])


def _write_page(
    own: Mapping[str, Output], headings: Mapping[str, str], draft: Path, results: Mapping[str, Any]
) -> None:
    from jaxplume.plots.joined_page import joined_page

    pages = {}
    for name, output in own.items():
        _write_one(output, name, draft, results)
        pages[headings[name]] = draft.read_text("utf-8")
    draft.write_text(joined_page(pages), "utf-8", "backslashreplace")


def _summary(lines: Mapping[str, list[str]]) -> str:
    """The `lines` that all pollutants have, and then each one's own."""
    shared = [line for line in next(iter(lines.values())) if all(line in others for others in lines.values())]
    own = [f"{name}: {line.strip()}" for name, each in lines.items() for line in each if line not in shared]
    return "\n".join([*shared, *own])
