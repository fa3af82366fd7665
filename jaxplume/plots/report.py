"""A run's map, and its report: one HTML page that loads nothing from elsewhere."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxplume.io.results.fields import extreme_fields, mean_fields
from jaxplume.io.results.provenance import hash_of
from jaxplume.io.results.result import Result, positions
from jaxplume.job.job import Job
from jaxplume.plots.images import embedded, literal
from jaxplume.plots.maps import Panel, maps, title_of, unit_of
from jaxplume.plots.pages import page
from jaxplume.plots.site import site_figure

_MOST_MAPS = 8
"""A report has at most so many maps besides that of the mean."""

MOST_ROWS = 10
"""A page lists so many receptors, unless they are listed by name."""


def run_map(job: Job, period: Result, limits: Sequence[float]) -> Figure:
    """The map of the total's mean over the period."""
    mean = mean_fields(period)[0]
    if period.periods.average == "window":
        when = "\nover each receptor's own window"
    else:
        bounds = period.periods.bounds or ()
        when = "".join(f"\n{start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}" for start, end in bounds)
    title = literal(title_of(mean, job.pollutant), 100) + when
    return maps([Panel(title, mean.values, limits=limits)], job.sources, job.receptors)


def run_report(
    job: Job,
    period: Result,
    limits: Sequence[float],
    inputs: Sequence[Path],
    warnings: Sequence[str],
) -> str:
    """The results, and all that made them: the `inputs` with their hashes, and the `warnings`."""
    means = mean_fields(period)
    extremes = extreme_fields(period)
    receptors = job.receptors
    further = [
        Panel(literal(title_of(field, job.pollutant), 100), field.values, unit_of(field))
        for field in [*means[1:2], *extremes][:_MOST_MAPS]
    ]
    rows = np.argsort(-means[0].values)[:MOST_ROWS]
    x, y, z = positions(receptors)
    by_group = period.values[:][0]
    return page(
        "run.html",
        period=period,
        fields=[(field, unit_of(field), *_range(field.values)) for field in (*means, *extremes)],
        groups=list(zip(period.groups, np.nanmean(by_group, 0), np.nanmax(by_group, 0), strict=True)),
        highest=[(row, receptors.name[row] if receptors.name else "", x[row], y[row], z[row]) for row in rows],
        map=embedded(run_map(job, period, limits)),
        further=embedded(maps(further, job.sources, receptors)) if further else None,
        **provenance(job, period.attributes, inputs, warnings),
    )


def provenance(
    job: Job, attributes: Mapping[str, Any], inputs: Sequence[Path], warnings: Sequence[str]
) -> dict[str, Any]:
    """What the end of every page needs."""
    site = embedded(site_figure(job.sources, job.receptors, job.met[job.hours.first], job.good))
    files = [(path, path.stat().st_size, hash_of(path)) for path in inputs if path.is_file()]
    return {
        "job": job,
        "attributes": attributes,
        "site": site,
        "inputs": files,
        "warnings": warnings,
    }


def _range(values: np.ndarray) -> tuple[float, ...]:
    """The least, the median and the greatest. A field may have no value, as a rank that too few hours reach has not."""
    if np.isnan(values).all():
        return np.nan, np.nan, np.nan
    return float(np.nanmin(values)), float(np.nanmedian(values)), float(np.nanmax(values))
