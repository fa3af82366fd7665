"""The files of `jaxplume run`, by their extensions."""

from collections.abc import Callable, Sequence
from pathlib import Path

from jaxplume.cli.jobs import Work
from jaxplume.cli.terminal import warnings_shown
from jaxplume.io.errors import place, warn
from jaxplume.io.extras import from_extra
from jaxplume.io.geopackage import write_geopackage
from jaxplume.io.geotiff import raster_for, write_geotiff
from jaxplume.io.layout import run_layout
from jaxplume.io.netcdf import write_netcdf
from jaxplume.io.result import Average, Result
from jaxplume.io.rline_output import rline_files, write_rline
from jaxplume.io.tidy_csv import write_tidy_csv
from jaxplume.study.outputs import STORE, Output

Writer = Callable[[Path, Result], object]
_GIS_LIBRARIES = {".gpkg": "pyogrio", ".tif": "rasterio", ".tiff": "rasterio"}


def run_outputs(
    work: Work, paths: Sequence[Path], average: Average, options: dict[str, str]
) -> tuple[list[Output], list[Average]]:
    """The outputs, and the means that they need. With no `paths`, they are those of the control file."""
    chosen = [(path, *_writer(work, path, average, options)) for path in paths] or _rline_writers(work)

    def picking(own: Average, write: Writer) -> Callable[[Path, dict[Average, Result]], object]:
        return lambda draft, results: write(draft, results[own])

    needed = {own for _, own, _ in chosen}
    outputs = [Output(path, write and picking(own, write)) for path, own, write in chosen]
    return outputs, sorted(needed, key=lambda own: (own != average, own))


def _writer(work: Work, path: Path, average: Average, options: dict[str, str]) -> tuple[Average, Writer | None]:
    """Maps, GIS files and the report always show the whole period."""
    kind, job = path.suffix.lower(), work.job
    if kind in _GIS_LIBRARIES:
        from_extra(_GIS_LIBRARIES[kind], "gis", f"Writing {place(path)}")
        if job.receptors.frame is None:
            warn(f"{place(path)}: the inputs state no coordinate system, so this has none. Give --crs.")
        if kind == ".gpkg":
            return "period", write_geopackage
        raster = raster_for(path, job.receptors)
        return "period", lambda draft, period: write_geotiff(draft, period, raster)
    if kind in (".png", ".html"):
        from jaxplume.plots.images import write_png
        from jaxplume.plots.report import run_map, run_report

        def report(draft: Path, period: Result) -> None:
            draft.write_text(run_report(job, period, work.paths, options, warnings_shown), "utf-8", "backslashreplace")

        return "period", report if kind == ".html" else lambda draft, period: write_png(draft, run_map(job, period))
    if kind == STORE:
        return average, None
    return average, write_tidy_csv if kind == ".csv" else lambda draft, result: write_netcdf(draft, run_layout(result))


def _rline_writers(work: Work) -> list[tuple[Path, Average, Writer | None]]:
    control = work.control
    assert control is not None
    return [
        (file.path, file.average, lambda draft, result, file=file: write_rline(draft, result, control, file.hours))
        for file in rline_files(control, work.job.stamps or ())
    ]
