"""Work that is cut into blocks of receptors, and within each into rows: hours, or members of an ensemble."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxplume.integrate.scenes.plan import Plan
from jaxplume.integrate.scenes.ways import Convolution
from jaxplume.job.job import Job
from jaxplume.runtime.loops import even_size

BLOCK_SECONDS = 8.0
"""Work is saved between blocks, so none should take longer."""

_PAIRS = 2**23
_ROWS = 2**15
_MAPPED = 2**25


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
    plan: Plan
    order: np.ndarray
    step: int
    row_values: int

    @abstractmethod
    def prepared(self, part: ReceptorBlock) -> Any:
        """All that the rows of one part share."""

    @abstractmethod
    def values(self, prepared: Any, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        """Some of the `rows` at a time, in order, with their values."""

    def row_work(self, receptors: int) -> float:
        """Roughly that of the costliest row, for so many receptors."""
        return self.plan.cost.of_hours(1, receptors)

    def first_limit(self, numbers: int) -> int:
        """The most receptors in a part, if the results keep so many `numbers` for each receptor and group."""
        sources = self.job.sources
        if self.plan.uses(Convolution):
            return max(_MAPPED // (numbers * len(sources.groups)), 1)
        rows = min(2**24 // numbers, _ROWS) // len(sources.groups)
        return max(min(_PAIRS // len(sources), rows, self.plan.most_receptors), 1)

    def begin(self, order: np.ndarray | None, limit: int, rate: float) -> None:
        """Take the `order` of a checkpoint, if there is one. `limit` and `rate` are as for `parts`."""
        self.order = self.order if order is None else order

    def parts(self, start: int, limit: int, rate: float) -> Iterator[ReceptorBlock]:
        """From receptor `start` on, each with at most `limit`. At this `rate` of work, a step ends in good time."""
        shared = self.step * self.row_work(0)
        each = self.step * self.row_work(1) - shared
        # Fewer receptors do not shorten the work that they share.
        limit = max(min(limit, int(max(rate * BLOCK_SECONDS - shared, shared) / max(each, 1e-9))), 1)
        while remaining := len(self.job.receptors) - start:
            yield ReceptorBlock(start, start := start + even_size(remaining, limit), limit)
