"""The files that a run writes, by their extensions."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from jaxplume.io.errors import from_extra, place, spelled, warn
from jaxplume.io.results.csv_files import write_tidy_csv
from jaxplume.io.results.fields import all_fields
from jaxplume.io.results.geopackage import write_geopackage
from jaxplume.io.results.geotiff import raster_for, write_geotiff
from jaxplume.io.results.layout import run_layout
from jaxplume.io.results.result import Average, Result
from jaxplume.io.rline.control import Control
from jaxplume.io.rline.output import rline_files, write_rline
from jaxplume.job.job import Job
from jaxplume.plots import PICTURES
from jaxplume.study.delivery import Delivery, Output

Writer = Callable[[Path, Result], object]
GIS_KINDS = {".gpkg": "pyogrio", ".tif": "rasterio", ".tiff": "rasterio"}


def run_outputs(
    job: Job, delivery: Delivery, average: Average, wide: bool, limits: Sequence[float], warnings: Sequence[str]
) -> tuple[list[Output], list[Average]]:
    """The outputs, and the means that are needed. A report lists the `warnings` that there are by then."""
    chosen = [(path, *_writer(job, delivery, path, average, wide, limits, warnings)) for path in delivery.paths]
    if not chosen and isinstance(control := delivery.control, Control):
        files = rline_files(control, job.stamps or ())
        chosen = [(path, span, partial(write_rline, control=control, hours=hours)) for path, span, hours in files]

    def picking(span: Average, write: Writer) -> Callable[[Path, dict[Average, Result]], object]:
        return lambda draft, results: write(draft, results[span])

    needed = {span for _, span, _ in chosen} | (set() if delivery.announce else {average})
    outputs = [Output(path, write and picking(span, write)) for path, span, write in chosen]
    return outputs, sorted(needed, key=lambda span: (span != average, span))


def gis_writer(job: Job, path: Path) -> Callable[..., None]:
    """It takes a draft, some fields, the receptors and the attributes."""
    from_extra(GIS_KINDS[path.suffix.lower()], "gis", f"Writing {place(path)}")
    if job.receptors.frame is None:
        warn(f"{place(path)}: the inputs state no coordinate system, so this has none. Give {spelled('--crs')}.")
    return (
        write_geopackage if path.suffix.lower() == ".gpkg" else partial(write_geotiff, raster_for(path, job.receptors))
    )


def _writer(
    job: Job,
    delivery: Delivery,
    path: Path,
    average: Average,
    wide: bool,
    limits: Sequence[float],
    warnings: Sequence[str],
) -> tuple[Average, Writer | None]:
    """Maps, GIS files and the report always show the whole period, or each receptor's window."""
    kind = path.suffix.lower()
    whole: Average = "window" if average == "window" else "period"
    if kind in GIS_KINDS:
        write = gis_writer(job, path)
        return whole, lambda draft, period: write(draft, all_fields(period), period.receptors, period.attributes)
    if kind in (*PICTURES, ".html"):
        from jaxplume.plots.images import write_picture
        from jaxplume.plots.report import run_map, run_report

        def report(draft: Path, period: Result) -> None:
            text = run_report(job, period, limits, delivery.inputs, delivery.options, warnings)
            draft.write_text(text, "utf-8", "backslashreplace")

        def picture(draft: Path, period: Result) -> None:
            write_picture(draft, run_map(job, period, limits), kind)

        return whole, report if kind == ".html" else picture
    if kind == ".csv" and not wide:
        return average, write_tidy_csv
    table = delivery.table_writer(path, wide)
    return average, table and (lambda draft, result: table(draft, run_layout(result)))
