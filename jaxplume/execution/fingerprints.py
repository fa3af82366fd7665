"""What a checkpoint is matched by: a job's inputs, and the formula of a user's own model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from jax import Array

from jaxplume.job.job import Job
from jaxplume.physics.coupling import Release, solve_state
from jaxplume.physics.model import Model, PlumeModel, PointModel, Spot, air_of
from jaxplume.physics.plume import point_concentration
from jaxplume.physics.site import kinds_of
from jaxplume.physics.weather import Weather
from jaxplume.runtime.programs import own_formula

_AERMET_GAP = -99999.0


class Fingerprint:
    """A hash of a `job` and of the `choices` that also decide its results. It is computed only if it is needed."""

    def __init__(self, job: Job, choices: Sequence[object]) -> None:
        plumes = partial(_plumes, *kinds_of(job.sources))
        self._job = job
        self._choices = [*choices, *own_formula(plumes, job.model, job.met[:1], np.ones((1, 1)))]

    @cached_property
    def text(self) -> str:
        """The hash that a checkpoint keeps."""
        return self._job.fingerprint(*self._choices)

    def matches(self, saved: str) -> bool:
        """Whether a checkpoint is of this job. Releases 1 and 2 kept AERMET's code for a gap in L, and not NaN."""
        if saved == self.text:
            return True
        met = self._job.met
        coded = np.where(np.isnan(met.obukhov_length), _AERMET_GAP, met.obukhov_length)
        return saved == replace(self._job, met=met.replace(obukhov_length=coded)).fingerprint(*self._choices)


def _plumes(roads: bool, points: bool, model: Model, met: Weather, length: Array) -> list[object]:
    """All that the engine asks of a model. It is traced and never run, so one `length` stands for every input."""
    air, usable = air_of(model, met)
    found: list[object] = [air, usable]
    if isinstance(model, PlumeModel):
        release = Release(length, length)
        state_at = partial(solve_state, model, air, release)
        found.append(point_concentration(model, state_at, length, length, length))
        found.append(model.lid_distance(air, release, length))
    if isinstance(model, PointModel) and points:
        spot = Spot(**dict.fromkeys(Spot.__annotations__, length))
        found.append(model.unit_concentration(air, spot))
    if roads and model.for_roads() is not model:
        found += _plumes(roads, points, model.for_roads(), met, length)
    return found
