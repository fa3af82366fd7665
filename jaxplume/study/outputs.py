"""From a computation to its files, which appear whole or not at all."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from jaxplume.io.atomic import remove_older_drafts, staged
from jaxplume.io.errors import InputError, PathLike, place
from jaxplume.io.layout import Layout
from jaxplume.study.driver import Runner
from jaxplume.study.keeping import ZarrKeeper, kept_beside, kept_in_zarr

STORE = ".zarr"


class Output(NamedTuple):
    """`write` takes the path of a draft and the result. A Zarr store has none, since it is filled as work goes on."""

    path: Path
    write: Callable[[Path, Any], object] | None


def produce(
    outputs: Sequence[Output],
    inputs: Iterable[PathLike],
    runner: Runner,
    compute: Callable[[Runner], Any],
    layout_of: Callable[[Any], Layout] = lambda result: result,
) -> None:
    """Refuse outputs that cannot be written, and only then compute. Interrupted work resumes."""
    files = [(path, write) for path, write in outputs if write is not None]
    stores = [path for path, write in outputs if write is None]
    if len(stores) > 1:
        raise InputError(f"{place(stores[1])}: a job writes one Zarr store. Leave this one out.")
    with (
        staged([path for path, _ in files], inputs) as drafts,
        kept_in_zarr(stores[0]) if stores else kept_beside(files[0][0]) as keeper,
    ):
        remove_older_drafts(drafts)
        result = compute(replace(runner, keeper=keeper))
        if isinstance(keeper, ZarrKeeper):
            keeper.finish(layout_of(result))
        for draft, (_, write) in zip(drafts, files, strict=True):
            write(draft, result)
