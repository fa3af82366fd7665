"""How the members of a problem are cut into pieces of work. A run is an ensemble of one member."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxplume.execution.shared_plans import shared_plan
from jaxplume.integrate.part import HOURS_AT_ONCE, hours_in_block
from jaxplume.integrate.scenes.ways import ByDirection, Convolution, OneByOne
from jaxplume.job.job import Job
from jaxplume.members.members import Members
from jaxplume.members.problem import Problem, problem_of, span_of
from jaxplume.physics.site import Receptors
from jaxplume.reporting.reduction import Reduction
from jaxplume.runtime import devices
from jaxplume.runtime.loops import even_size

MEMORY = 256.0
"""That of one batch of members, unless the user gives another [megabytes]."""

BLOCK_SECONDS = 8.0
"""Work is saved between its pieces, so none should take longer."""

MOST_LANES = 64
"""So many members with plumes of their own may go side by side on one device."""

MOST_SHARING = 512
"""So many members with the same plumes may."""

_MOST_PAIRS = 2**23
_MOST_SERIES = 2**15
_MOST_NUMBERS = 2**24
"""A block's limits: on pairs of a source and a receptor, on those of a group and a receptor, and on what they keep."""

_TABLE_HOURS = 9216
"""A table takes a whole year at once, so that each of its directions serves many hours."""

_LONG_SPAN = 4.0
"""A table's span that takes more seconds than this is halved, since two spans go side by side."""

_SHARED_PART = 0.15
"""The most of a span's time that should go to work which every block of receptors does again."""

_DERIVATIVE = 2.5
"""The cost of a value with its derivative, in forward runs."""


class Block(NamedTuple):
    """The receptors from `start` to `stop`. The next block has at most `limit`."""

    start: int
    stop: int
    limit: int

    @property
    def receptors(self) -> slice:
        """Their indices."""
        return slice(self.start, self.stop)

    @property
    def size(self) -> int:
        """Their count."""
        return self.stop - self.start


class Workload:
    """What a cluster's workers are sent. It gives the same values wherever it runs.

    The work is cut into blocks of receptors, and that of each block into steps, which checkpoints count. A step is

    - an hour, if nothing varies. The hours then go together in spans, and are tallied as they come;
    - a member, which is reduced on its device;
    - or a span of hours of one kind of members, if a member would take so long that an interruption loses much.
      Those steps count down from -1.

    Attributes:
        problem: It has all usable hours and all receptors, and no scene.
        order: The steps, in the order in which they are computed.
        together: So many steps are computed together.
        spans: Into how many each member's hours are cut.
        span_size: The periods of weather in a span, with its padding.
    """

    def __init__(self, job: Job, reduction: Reduction, members: Members | None = None, memory: float = MEMORY) -> None:
        self.job = job
        self.members = members or Members({}, {})
        self.is_run = members is None
        self.plan = shared_plan(job, self.members, reduction.is_summed)
        self.hours = np.flatnonzero(job.good)
        self.problem = problem_of(job, reduction, span_of(job, self.hours))
        self.orders = len(self.members.tables)
        self.together = 1
        self.spans = 1
        self.span_size = len(self.problem.span.periods)
        self._memory = memory

    @property
    def group_count(self) -> int:
        """How many groups a run reports."""
        membership = self.problem.reduction.membership
        return len(self.job.sources.groups) if membership is None else membership.shape[1]

    @property
    def step_values(self) -> int:
        """How many numbers an hour or a member gives for each receptor."""
        reduction = self.problem.reduction
        groups = len(self.job.sources.groups)
        if self.is_run:
            return 1 if reduction.is_summed else groups
        rows = sum(sum(tally.sizes) for tally in reduction.tallies) or len(self.hours) * groups
        return self.orders * (rows if reduction.picked is None else len(reduction.picked))

    @property
    def most_receptors(self) -> int:
        """So many fit in the memory of one block."""
        reduction = self.problem.reduction
        hours = 1 if reduction.is_summed else len(self.problem.span.periods) * self.orders // 2
        tallied = sum(tally.numbers for tally in reduction.tallies)
        numbers = tallied if self.is_run else max(hours, self.step_values // 4, 1)
        sources = self.job.sources
        if self.plan.uses(Convolution):
            return max(2 * _MOST_NUMBERS // (numbers * len(sources.groups)), 1)
        by_groups = min(_MOST_NUMBERS // numbers, _MOST_SERIES) // len(sources.groups)
        return max(min(_MOST_PAIRS // len(sources), by_groups, self.plan.most_receptors), 1)

    @property
    def passes(self) -> float:
        """The cost of its plumes, in forward runs."""
        return _DERIVATIVE if self.orders > 1 else 1.0

    def span_work(self, receptors: int) -> float:
        """That of one span's plumes at so many `receptors`."""
        return self.plan.cost.of_hours(self.span_size, receptors) * self.passes

    def begin(self, order: np.ndarray | None, rate: float) -> None:
        """Cut the work for a device with this `rate` of work. A checkpoint's `order` stays."""
        if self.is_run:
            self.order = self.hours if order is None else order
            self._cut_run(rate)
            return
        kinds = len(self.members.first)
        self.order = self._order_of_members(rate) if order is None else order
        if self.order[0] < 0:
            self.spans = len(self.order) // kinds
            self.span_size = max(int(self.job.hours.counts[hours].sum()) for hours in self.split_hours())
        elif kinds == 1:
            self.together = min(self.members.count, MOST_SHARING)

    def _cut_run(self, rate: float) -> None:
        """Spans are shorter where one receptor would take too long, or where much work is shared among receptors."""
        counts = self.job.hours.counts[self.hours]
        size = int(counts.sum())
        if not self.plan.uses(Convolution):
            size = hours_in_block(size, _TABLE_HOURS if self.plan.uses(ByDirection) else HOURS_AT_ONCE)
            cost = self.plan.cost
            most = rate * BLOCK_SECONDS / self.passes / max(cost.hour, cost.shared / _SHARED_PART)
            if size > most:
                size = hours_in_block(size, 2 ** int(math.log2(max(most, 1))))
            elif size > HOURS_AT_ONCE and cost.of_hours(size, len(self.job.receptors)) > rate * _LONG_SPAN:
                size = hours_in_block(size, -(-size // 2))
        self.span_size = max(size, int(counts.max()))
        self.together = self.span_size * len(counts) // int(counts.sum())

    def _order_of_members(self, rate: float) -> np.ndarray:
        """Members that go in batches come first, and then one kind after another."""
        receptors = even_size(len(self.job.receptors), self.most_receptors)
        least = math.ceil(self.span_work(receptors) / (rate * BLOCK_SECONDS))
        longest = max(len(self.hours) // max(least, 1), 1)
        spans = math.ceil(len(self.hours) / longest)
        # A map of some hours takes as long as that of all, and is more ragged.
        if spans > 1 and not self.plan.uses(Convolution):
            return -1 - np.arange(len(self.members.first) * spans)
        return np.argsort(np.where(self.batched(), -1, self.members.kinds), kind="stable")

    def split_hours(self) -> list[np.ndarray]:
        """The hours in each of a member's spans."""
        return np.array_split(self.hours, self.spans)

    def batched(self) -> np.ndarray:
        """Whether each member's plumes are computed under `jit`, beside others'. If not, its kind's are, once."""
        job = self.job
        has_stacks = self.plan.uses(OneByOne) and "diameter" in job.model.uses
        if self.is_run or self.spans > 1 or (has_stacks and job.method == "fast" and self.orders == 1):
            return np.zeros(self.members.count, bool)  # With known values, Python can spare most of a stack's work.
        return ~self.members.sharing(2 if devices.accelerator_space() is None else MOST_LANES)

    def blocks(self, start: int, limit: int, rate: float) -> Iterator[Block]:
        """From receptor `start` on, each with at most `limit`. At this `rate` of work, a span ends in good time."""
        shared = self.span_work(0)
        each = max(self.span_work(1) - shared, 1e-9)
        # Fewer receptors do not shorten the work that they share.
        limit = max(min(limit, int(max(rate * BLOCK_SECONDS - shared, shared) / each)), 1)
        while remaining := len(self.job.receptors) - start:
            stop = start + even_size(remaining, limit)
            yield Block(start, stop, limit)
            start = stop

    def lanes(self, size: int) -> int:
        """How many members of this `size` [bytes] fit on one device."""
        space = devices.accelerator_space() if self._memory == MEMORY else None
        return max(int(space or self._memory * 1e6) // size, 1)

    def is_finite(self, rows: np.ndarray) -> np.ndarray:
        """Whether all hours of each member were, by its `rows`. The first row of a tally takes every hour."""
        return np.isfinite(rows[..., :1] if self.problem.reduction.tallies else rows).all(axis=(1, 2))

    def prepared(self, receptors: Receptors) -> Problem:
        """The problem with a scene for these `receptors`."""
        return self.problem.replace(scene=self.plan.scene(receptors).fixed())
