"""The members at which a problem is taken, which of them share their plumes, and the plan that serves them all."""

from collections.abc import Mapping

import jax
import numpy as np

from jaxplume.integrate.scenes.plan import Plan, plan_for
from jaxplume.integrate.scope import Scope, Variant
from jaxplume.job.job import Job
from jaxplume.members.problem import span_of
from jaxplume.members.sampling import outermost
from jaxplume.members.variation import TURN, Quantity, Table, site_factors, varied_model, varied_weather, weather_of
from jaxplume.runtime.loops import row_of

_VARIANTS = 128
"""The plan is made for so many of the outermost members, or for means half as many.

Each member is checked again as it is computed.
"""

_NEIGHBOUR = 0.2
"""A table holds a derivative only if it holds the neighbouring plumes, at this step along its direction."""


class Members:
    """Members whose plumes are the same are of one kind. With no quantity at all, the one member is the job as it is.

    Attributes:
        tables: The members' values, and then any directions along which their derivatives are taken.
        kinds: That of each member.
        first: The first member of each kind.
    """

    def __init__(self, known: Mapping[str, Quantity], values: Table, directions: Table | None = None) -> None:
        self.tables = (dict(values), dict(directions)) if directions else (dict(values),)
        self.count = max(map(len, values.values()), default=1)
        self._physical = [name for name in values if known[name].is_physical]
        # The axes are (member, value or direction, quantity). A last quantity of zeros keeps it from being empty.
        columns = [[*(table[name] for name in self._physical), np.zeros(self.count)] for table in self.tables]
        self._physics = np.transpose(columns, (2, 0, 1))
        flat = self._physics.reshape(self.count, -1)
        _, self.first, kinds = np.unique(flat, return_index=True, return_inverse=True, axis=0)
        self.kinds = kinds.ravel()

    def at(self, indices: np.ndarray | int) -> tuple[Table, ...]:
        """The `tables` of some members, or the numbers of one."""
        return row_of(self.tables, indices)

    def sharing(self, least: int) -> np.ndarray:
        """Whether each member's plumes are those of at `least` so many, and have no derivative."""
        is_common = np.bincount(self.kinds)[self.kinds] >= min(least, self.count)
        return is_common & ~self._physics[:, 1:].any(axis=(1, 2))

    def plan(self, job: Job, is_summed: bool) -> Plan:
        """How to compute the usable hours of every kind, each on its own or summed."""
        span = span_of(job, np.flatnonzero(job.good))
        points = self._physics[self.first, 0]
        tried = points[outermost(points, _VARIANTS // 2 if is_summed else _VARIANTS)]
        if len(self.tables) > 1:
            steps = _NEIGHBOUR * self._physics[self.first, 1]
            tried = np.vstack([tried[:1], points + steps, points - steps])
        variants = []
        for values in tried:
            member = dict(zip(self._physical, values, strict=False))
            met = jax.device_get(varied_weather(weather_of(job), member))[span.periods]
            variants.append(Variant(varied_model(job.model, member), met, site_factors(member)))
        periods = len(span.periods)
        is_turning = TURN in self._physical
        scope = Scope(
            variants,
            periods * len(self.first) * len(self.tables),
            means_only=is_summed,
            any_direction=is_turning,
            slopes=is_turning,
            weights=np.asarray(span.factors).T * periods / job.good.sum() if is_summed else None,
            followed=job.profiles.followed if is_summed else None,
        )
        return plan_for(job.sources, job.receptors, job.model, job.method, scope)
