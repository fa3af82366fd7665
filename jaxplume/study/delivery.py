"""Where a study runs and where its results go. Files appear whole or not at all, and interrupted work resumes."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from jaxplume.execution.cluster import Cluster
from jaxplume.execution.driver import Runner
from jaxplume.execution.storage import ZarrStorage, stored_beside, stored_in_zarr
from jaxplume.io.aermod.deck import Deck
from jaxplume.io.atomic import publish, remove_older_drafts, require_extensions, staged, writing
from jaxplume.io.errors import InputError, PathLike, from_extra, place
from jaxplume.io.limits import require_room
from jaxplume.io.results.csv_files import write_long_csv
from jaxplume.io.results.layout import Layout
from jaxplume.io.results.netcdf import to_dataset, write_netcdf
from jaxplume.io.results.wide_tables import write_parquet, write_wide_csv
from jaxplume.io.rline.control import Control
from jaxplume.job.job import Job
from jaxplume.job.model_checks import InputNames
from jaxplume.plots import PICTURES

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.figure import Figure

Scheduler: TypeAlias = "Client | str | None"
STORE = ".zarr"


class Output(NamedTuple):
    """`write` takes the path of a draft and the result. A Zarr store has none, since it is filled as work goes on.

    `write_all` takes the results of several pollutants by name, in a format that is not written from one `Layout`.
    """

    path: Path
    write: Callable[[Path, Any], object] | None
    write_all: Callable[[Path, Mapping[str, Any]], object] | None = None


@dataclass(frozen=True)
class Delivery:
    """What a study's `out`, `scheduler` and `progress` stand for. A command passes a whole one as `out`.

    Attributes:
        inputs: The files that no output may replace.
        control: A control file of R-LINE or AERMOD, whose outputs serve if there are no `paths`.
        announce: It says a command's summary. The study then returns its own result, and builds no Dataset.
    """

    paths: Sequence[Path]
    runner: Runner
    inputs: Sequence[Path]
    names: InputNames = field(default_factory=InputNames)
    control: Control | Deck | None = None
    announce: Callable[[str, Sequence[Path]], None] | None = None

    def deliver(
        self,
        job: Job,
        outputs: Sequence[Output],
        compute: Callable[[Runner], Any],
        layout_of: Callable[[Any], Layout] = lambda result: result,
    ) -> Any:
        """Refuse outputs that cannot be written, and only then compute."""
        if not outputs:
            return to_dataset(layout_of(compute(self.runner)))
        files = [(path, write) for path, write, _ in outputs if write is not None]
        stores = [path for path, write, _ in outputs if write is None]
        if len(stores) > 1:
            raise InputError(f"{place(stores[1])}: a job writes one Zarr store. Leave this one out.")
        openable = [*stores, *(path for path, _ in files if path.suffix.lower() == ".nc")]
        with (
            staged([path for path, _ in files], self.inputs) as drafts,
            stored_in_zarr(stores[0]) if stores else stored_beside(files[0][0]) as storage,
        ):
            remove_older_drafts(drafts)
            result = compute(replace(self.runner, storage=storage))
            if isinstance(storage, ZarrStorage):
                storage.finish(layout_of(result))
            for draft, (path, write) in zip(drafts, files, strict=True):
                with writing(path):
                    write(draft, result)
            try:
                publish(drafts, [path for path, _ in files])
            except InputError:
                with suppress(OSError):
                    storage.keep()
                raise
            if not (self.announce or openable):
                return to_dataset(layout_of(result))
        if self.announce:
            self.announce(str(job.summary), [output.path for output in outputs])
            return result
        import xarray

        return xarray.open_dataset(openable[0], engine="zarr" if stores else "h5netcdf")

    def require_room(self, numbers: int) -> None:
        """Refuse a result of so many `numbers` before anything is prepared for it."""
        folders = self.paths[0].resolve().parents if self.paths else [None]
        folder = next(each for each in folders if each is None or each.is_dir())
        require_room(4 * numbers * (2 if folder and self.paths[0].suffix.lower() != STORE else 1), folder)

    def table_outputs(self, draw: Callable[[Layout], "Figure"], wide: bool = False) -> list[Output]:
        """The outputs of a result that is a `Layout`. `draw` makes the figure of its pictures."""

        def picture(kind: str, draft: Path, layout: Layout) -> None:
            from jaxplume.plots.images import write_picture

            write_picture(draft, draw(layout), kind)

        kinds = [path.suffix.lower() for path in self.paths]
        return [
            Output(path, partial(picture, kind) if kind in PICTURES else self.table_writer(path, wide))
            for path, kind in zip(self.paths, kinds, strict=True)
        ]

    def table_writer(self, path: Path, wide: bool) -> Callable[[Path, Layout], object] | None:
        """What writes a `Layout` in the format of this `path`."""
        if path.suffix.lower() == ".parquet":
            from_extra("pyarrow", "tables", f"Writing {place(path)}")
        writers = {".nc": write_netcdf, ".csv": write_wide_csv if wide else write_long_csv, ".parquet": write_parquet}
        return writers.get(path.suffix.lower())


Out: TypeAlias = PathLike | Sequence[PathLike] | Delivery | None


def delivery_of(
    out: Out, kinds: Collection[str] | None, scheduler: Scheduler, progress: bool, *inputs: object
) -> Delivery:
    """The `kinds` are the extensions that the study writes, if known. The `inputs` that are paths are protected."""
    if not isinstance(out, Delivery):
        paths = [Path(each) for each in ([out] if isinstance(out, str | os.PathLike) else out or ())]
        cluster = None
        if scheduler:
            cluster = Cluster(scheduler if isinstance(scheduler, str) else scheduler.scheduler.address)
        out = Delivery(paths, Runner(progress=progress, cluster=cluster), [])
    if kinds is not None:
        require_extensions(out.paths, kinds)
    files = [Path(each) for each in inputs if isinstance(each, str | os.PathLike)]
    return replace(out, inputs=list(dict.fromkeys([*out.inputs, *files])))
