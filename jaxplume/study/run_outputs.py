"""The files that a run writes, by their extensions."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from jaxplume.io.errors import from_extra, place, spelled, warn
from jaxplume.io.results.csv_files import write_tidy_csv
from jaxplume.io.results.geopackage import write_geopackage
from jaxplume.io.results.geotiff import raster_for, write_geotiff
from jaxplume.io.results.layout import run_layout
from jaxplume.io.results.netcdf import write_netcdf
from jaxplume.io.results.result import Average, Result
from jaxplume.io.rline.output import rline_files, write_rline
from jaxplume.job.job import Job
from jaxplume.study.delivery import STORE, Delivery, Output

Writer = Callable[[Path, Result], object]
_GIS_LIBRARIES = {".gpkg": "pyogrio", ".tif": "rasterio", ".tiff": "rasterio"}


def run_outputs(
    job: Job, delivery: Delivery, average: Average, warnings: Sequence[str]
) -> tuple[list[Output], list[Average]]:
    """The outputs, and the means that are needed. A report lists the `warnings` that there are by then."""
    chosen = [(path, *_writer(job, delivery, path, average, warnings)) for path in delivery.paths]
    if not chosen and (control := delivery.control):
        files = rline_files(control, job.stamps or ())
        chosen = [(path, own, partial(write_rline, control=control, hours=hours)) for path, own, hours in files]

    def picking(own: Average, write: Writer) -> Callable[[Path, dict[Average, Result]], object]:
        return lambda draft, results: write(draft, results[own])

    needed = {own for _, own, _ in chosen} | (set() if delivery.announce else {average})
    outputs = [Output(path, write and picking(own, write)) for path, own, write in chosen]
    return outputs, sorted(needed, key=lambda own: (own != average, own))


def _writer(
    job: Job, delivery: Delivery, path: Path, average: Average, warnings: Sequence[str]
) -> tuple[Average, Writer | None]:
    """Maps, GIS files and the report always show the whole period."""
    kind = path.suffix.lower()
    if kind in _GIS_LIBRARIES:
        from_extra(_GIS_LIBRARIES[kind], "gis", f"Writing {place(path)}")
        if job.receptors.frame is None:
            warn(f"{place(path)}: the inputs state no coordinate system, so this has none. Give {spelled('--crs')}.")
        if kind == ".gpkg":
            return "period", write_geopackage
        raster = raster_for(path, job.receptors)
        return "period", lambda draft, period: write_geotiff(draft, period, raster)
    if kind in (".png", ".html"):
        from jaxplume.plots.images import write_png
        from jaxplume.plots.report import run_map, run_report

        def report(draft: Path, period: Result) -> None:
            text = run_report(job, period, delivery.inputs, delivery.options, warnings)
            draft.write_text(text, "utf-8", "backslashreplace")

        return "period", report if kind == ".html" else lambda draft, period: write_png(draft, run_map(job, period))
    if kind == STORE:
        return average, None
    return average, write_tidy_csv if kind == ".csv" else lambda draft, result: write_netcdf(draft, run_layout(result))
