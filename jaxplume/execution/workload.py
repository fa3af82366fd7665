"""Work that is cut into blocks of receptors, and within each into rows: hours, or members of an ensemble."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxplume.integrate.maps.atlas import Atlas
from jaxplume.integrate.scenes.plan import ScenePlan
from jaxplume.job.job import Job
from jaxplume.runtime.loops import even_size

BLOCK_SECONDS = 8.0
"""Work is saved between blocks, so none should take longer."""

_PAIRS = 2**23
_ROWS = 2**15
_MAPPED = 2**25
_SCENE_NUMBERS = 3 * 2**27


class ReceptorBlock(NamedTuple):
    """The receptors from `start` to `stop`. The next part has at most `limit`."""

    start: int
    stop: int
    limit: int

    @property
    def receptors(self) -> slice:
        """Their rows."""
        return slice(self.start, self.stop)


class Workload(ABC):
    """What a cluster's workers are sent. It gives the same values wherever it runs.

    Attributes:
        order: The rows, in the order in which they are computed.
        step: So many go together.
        row_values: How many numbers a row gives for each receptor.
        atlas: If its means go by convolution.
    """

    job: Job
    order: np.ndarray
    step: int
    row_values: int
    atlas: Atlas | None = None

    @abstractmethod
    def plan(self, part: ReceptorBlock) -> ScenePlan:
        """How these receptors will be computed."""

    def prepared(self, part: ReceptorBlock, plan: ScenePlan) -> Any:
        """All that the rows of one part share."""
        return plan.build(final_emissions=True)

    @abstractmethod
    def values(self, prepared: Any, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        """Some of the `rows` at a time, in order, with their values."""

    def row_seconds(self, plan: ScenePlan) -> float:
        """Roughly what the costliest row takes on two CPU cores."""
        return plan.hour_seconds()

    def first_limit(self, numbers: int) -> int:
        """The most receptors in a part, if the results keep so many `numbers` for each receptor and group."""
        sources = self.job.sources
        if self.atlas is not None:
            return max(_MAPPED // (numbers * len(sources.groups)), 1)
        return max(min(_PAIRS // len(sources), min(2**24 // numbers, _ROWS) // len(sources.groups)), 1)

    def begin(self, order: np.ndarray | None, limit: int, speed: float) -> None:
        """Take the `order` of a checkpoint, if there is one. `limit` and `speed` are as for `parts`."""
        self.order = self.order if order is None else order

    def parts(self, start: int, limit: int, speed: float) -> Iterator[tuple[ReceptorBlock, ScenePlan]]:
        """From receptor `start` on. Each one's scene fits in memory, and at this `speed` a step ends in good time."""
        while remaining := len(self.job.receptors) - start:
            count = even_size(remaining, limit)
            plan = self.plan(part := ReceptorBlock(start, start + count, limit))
            excess = max(plan.size / _SCENE_NUMBERS, self.step * self.row_seconds(plan) / (speed * BLOCK_SECONDS))
            if excess > 1 and count > 1:
                limit = max(int(0.9 * count / excess), 1)
            else:
                yield part, plan
                start += count
