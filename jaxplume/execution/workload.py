"""Work that is cut into blocks of receptors, and within each into rows: hours, or members of an ensemble."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxplume.integrate.scenes.preparation import ScenePlan
from jaxplume.integrate.scenes.scene import Scene
from jaxplume.job.job import Job
from jaxplume.runtime.loops import even_size

_PAIRS = 2**23
_ROWS = 2**15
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
    """

    job: Job
    order: np.ndarray
    step: int
    row_values: int

    @abstractmethod
    def plan(self, part: ReceptorBlock) -> ScenePlan:
        """How these receptors will be computed."""

    @abstractmethod
    def values(self, scene: Scene, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some of the `rows` at a time, in order, with their values."""

    def first_limit(self, numbers: int) -> int:
        """The most receptors in a part, if the results keep so many `numbers` for each receptor and group."""
        sources = self.job.sources
        return max(min(_PAIRS // len(sources), min(2**24 // numbers, _ROWS) // len(sources.groups)), 1)

    def parts(self, start: int, limit: int) -> Iterator[tuple[ReceptorBlock, ScenePlan]]:
        """From receptor `start` on, each small enough for its scene to fit in memory."""
        while remaining := len(self.job.receptors) - start:
            count = even_size(remaining, limit)
            plan = self.plan(part := ReceptorBlock(start, start + count, limit))
            if plan.size > _SCENE_NUMBERS and count > 1:
                limit = max(int(0.9 * count * _SCENE_NUMBERS / plan.size), 1)
            else:
                yield part, plan
                start += count
