"""A run's map, and its report: one HTML page that loads nothing from elsewhere."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jaxplume.io.results.fields import Field, extreme_fields, mean_fields
from jaxplume.io.results.result import Result, positions
from jaxplume.job.job import Job
from jaxplume.plots.images import embedded
from jaxplume.plots.maps import MICROGRAMS, Panel, maps
from jaxplume.plots.pages import page
from jaxplume.plots.site import site_figure

_MOST_MAPS = 8
_HIGHEST = 10


def run_map(job: Job, period: Result) -> Figure:
    """The period mean of the total."""
    mean = mean_fields(period)[0]
    when = "".join(f"\n{start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}" for start, end in period.periods.bounds or ())
    return maps([Panel(mean.meaning + when, mean.values)], job.sources, job.receptors)


def run_report(
    job: Job, period: Result, inputs: Sequence[Path], options: Mapping[str, str], warnings: Sequence[str]
) -> str:
    """The results, and all that made them: the `inputs` with their hashes, the `options` and the `warnings`."""
    means, extremes, receptors = mean_fields(period), extreme_fields(period), job.receptors
    further = [Panel(field.meaning, field.values, _unit(field)) for field in [*means[1:2], *extremes][:_MOST_MAPS]]
    rows, (x, y, z) = np.argsort(-means[0].values)[:_HIGHEST], positions(receptors)
    return page(
        "run.html",
        job=job,
        period=period,
        fields=[(field, _unit(field), *_range(field.values)) for field in (*means, *extremes)],
        groups=list(zip(period.groups, period.values[:][0].mean(axis=0), period.values[:][0].max(axis=0), strict=True)),
        highest=[(row, receptors.name[row] if receptors.name else "", x[row], y[row], z[row]) for row in rows],
        map=embedded(run_map(job, period)),
        further=embedded(maps(further, job.sources, receptors)) if further else None,
        site=embedded(site_figure(job.sources, receptors, job.met[job.hours.first], job.good)),
        inputs=[(path, path.stat().st_size, _hash(path)) for path in inputs if path.is_file()],
        options=options,
        warnings=warnings,
    )


def _unit(field: Field) -> str:
    return "count" if field.unit == "1" else MICROGRAMS


def _range(values: np.ndarray) -> tuple[float, ...]:
    return float(values.min()), float(np.median(values)), float(values.max())


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
