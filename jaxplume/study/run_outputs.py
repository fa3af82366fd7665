"""The files that a run writes, by their extensions."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from jaxplume.io.errors import from_extra, place, spelled, warn
from jaxplume.io.results.csv_files import write_tidy_csv
from jaxplume.io.results.fields import Field, all_fields
from jaxplume.io.results.geopackage import write_geopackage
from jaxplume.io.results.geotiff import raster_for, write_geotiff
from jaxplume.io.results.joining import ending_of, joined_attributes
from jaxplume.io.results.layout import run_layout
from jaxplume.io.results.result import Average, Result
from jaxplume.io.rline.control import Control
from jaxplume.io.rline.output import rline_files, write_rline
from jaxplume.job.job import Job
from jaxplume.plots import PICTURES
from jaxplume.study.delivery import Delivery, Output

Writer = Callable[[Path, Result], object]
Results = Mapping[Average, Result]
GIS_KINDS = {".gpkg": "pyogrio", ".tif": "rasterio", ".tiff": "rasterio"}


class Layer(NamedTuple):
    """What a GIS file holds."""

    fields: list[Field]
    attributes: dict[str, Any]


def run_outputs(
    job: Job, delivery: Delivery, average: Average, wide: bool, limits: Sequence[float], warnings: Sequence[str]
) -> tuple[list[Output], list[Average]]:
    """The outputs, and the means that are needed. A report lists the `warnings` that there are by then."""
    chosen = [_output(job, delivery, path, average, wide, limits, warnings) for path in delivery.paths]
    if not chosen and isinstance(control := delivery.control, Control):
        for path, span, hours in rline_files(control, job.stamps or ()):
            chosen.append(_picking(span, path, partial(write_rline, control=control, hours=hours)))
    needed = {span for span, _ in chosen} | (set() if delivery.announce else {average})
    return [output for _, output in chosen], sorted(needed, key=lambda span: (span != average, span))


def gis_output(job: Job, path: Path, layer_of: Callable[[Any], Layer]) -> Output:
    """A GIS file of a result's layer. With several pollutants, each field's name gets the ending of its own."""
    from_extra(GIS_KINDS[path.suffix.lower()], "gis", f"Writing {place(path)}")
    receptors = job.receptors
    if receptors.frame is None:
        warn(f"{place(path)}: the inputs state no coordinate system, so this has none. Give {spelled('--crs')}.")
    writer = write_geopackage if path.suffix.lower() == ".gpkg" else partial(write_geotiff, raster_for(path, receptors))

    def write(draft: Path, result: Any) -> None:
        fields, attributes = layer_of(result)
        writer(draft, fields, receptors, attributes)

    def write_all(draft: Path, results: Mapping[str, Any]) -> None:
        layers = {name: layer_of(result) for name, result in results.items()}
        fields = [_of_pollutant(field, name) for name, layer in layers.items() for field in layer.fields]
        writer(draft, fields, receptors, joined_attributes({name: layer.attributes for name, layer in layers.items()}))

    return Output(path, write, write_all)


def _of_pollutant(field: Field, name: str) -> Field:
    is_named = field.name.startswith("no2") or field.meaning.startswith(f"{name}: ")
    meaning = field.meaning if is_named else f"{name}: {field.meaning}"
    return field._replace(name=field.name + ending_of(name), meaning=meaning)


def _picking(span: Average, path: Path, write: Writer | None) -> tuple[Average, Output]:
    """The output that writes the means over this `span`."""
    return span, Output(path, write and (lambda draft, results: write(draft, results[span])))


def _output(
    job: Job,
    delivery: Delivery,
    path: Path,
    average: Average,
    wide: bool,
    limits: Sequence[float],
    warnings: Sequence[str],
) -> tuple[Average, Output]:
    """Maps, GIS files and the report always show the whole period, or each receptor's window."""
    kind = path.suffix.lower()
    whole: Average = "window" if average == "window" else "period"
    if kind in GIS_KINDS:
        return whole, gis_output(job, path, lambda means: Layer(all_fields(means[whole]), means[whole].attributes))
    if kind in (*PICTURES, ".html"):
        from jaxplume.plots.images import write_picture
        from jaxplume.plots.report import run_map, run_report

        def report(draft: Path, period: Result) -> None:
            text = run_report(job, period, limits, delivery.inputs, warnings)
            draft.write_text(text, "utf-8", "backslashreplace")

        def picture(draft: Path, period: Result) -> None:
            write_picture(draft, run_map(job, period, limits), kind)

        return _picking(whole, path, report if kind == ".html" else picture)
    if kind == ".csv" and not wide:

        def write_all(draft: Path, results: Mapping[str, Results]) -> None:
            write_tidy_csv(draft, {name: means[average] for name, means in results.items()})

        return average, Output(path, lambda draft, means: write_all(draft, {"": means}), write_all)
    table = delivery.table_writer(path, wide)
    return _picking(average, path, table and (lambda draft, result: table(draft, run_layout(result))))
