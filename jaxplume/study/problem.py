"""A whole job as a pure function, for a user's own JAX code."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from jaxplume.integrate.scenes.preparation import prepare
from jaxplume.integrate.scenes.scene import Scene
from jaxplume.io.errors import InputError
from jaxplume.io.results.result import Average
from jaxplume.io.text.in_memory import TableLike
from jaxplume.job.job import Job
from jaxplume.members.problem import Problem, problem_of, span_of
from jaxplume.members.variation import quantities
from jaxplume.physics.model import Model
from jaxplume.physics.site import Receptors, Sources
from jaxplume.physics.weather import Weather
from jaxplume.reporting.catalogue import DAY_HOURS
from jaxplume.reporting.totals import Chemistry, ReceptorColumn
from jaxplume.runtime.pytree import as_floats, on_device, require_kind
from jaxplume.study.request import InversionLike, Request


def problem(
    sources: Sources,
    receptors: Receptors,
    met: Weather,
    *,
    model: Model | None = None,
    method: str = "fast",
    average: Average = "period",
    capture: float = 0.0,
    person: str | None = None,
    time_factors: TableLike | None = None,
    local_time: str | None = None,
    background: TableLike | None = None,
    local_background: ReceptorColumn | None = None,
    no2: Chemistry | None = None,
    percentiles: Sequence[float] = (),
    ranks: Sequence[int] = (),
    hour_limits: Sequence[float] = (),
    day_limits: Sequence[float] = (),
    day_hours: int = DAY_HOURS,
    design_ranks: Sequence[int] = (),
    day_percentiles: Sequence[float] = (),
    inversion: InversionLike = None,
    pollutant: str | None = None,
    scene: Scene | None = None,
) -> Problem:
    """Check a job and prepare it, so that all that `run` reports is a pure function. Call it outside `jit`.

    The other arguments are those of `run`. All receptors and all hours are held in memory at once.

    Args:
        scene: What `prepare` gave for the same sources and receptors. Problems that share a scene, their options
            and the length of their weather also share their compiled code. By default a scene is prepared for `met`.

    Raises:
        InputError: If a value is impossible, no hour is usable, or the `scene` is of other sources.
    """
    report = Request.among(locals()).report(sources, receptors, met)
    job = report.job
    reduction = report.of_all_groups(average).for_all_hours(job.good)
    if scene is None:
        usable = job.met[job.usable_periods]
        need: Literal["hour", "period"] = "period" if reduction.is_summed else "hour"
        scene = prepare(
            job.sources, job.receptors, method=method, model=job.model, met=usable, hours=len(met), average=need
        )
    else:
        _require_scene_of(job, scene)
    # All hours keep their places, so that no shape depends on which are calm.
    found = problem_of(job, reduction, span_of(job, np.arange(len(job.good)), len(met)))
    variables = {
        name: (rows,) if "receptor" in axes else (rows, 0)
        for name, ((axes, rows, _), *_) in report.entries(average).items()
    }
    found = on_device(found.replace(variables=variables, quantities=tuple(quantities(report)), people=report.people))
    return found.replace(scene=scene, model=as_floats(job.model))


def _require_scene_of(job: Job, scene: Scene) -> None:
    """A scene does not keep its places, so only its counts, groups and emissions can be compared."""
    require_kind("scene", scene, Scene)
    sizes = len(job.sources), len(job.receptors), job.sources.groups
    is_alike = (len(scene.emission), scene.receptor_count, scene.groups) == sizes
    if not (is_alike and np.allclose(scene.emission, job.sources.emission, rtol=1e-6, atol=0)):
        raise InputError(
            "The scene has other sources, emissions or receptors than this job. Give the `scene` of a problem with the "
            "same ones, or leave it out."
        )
