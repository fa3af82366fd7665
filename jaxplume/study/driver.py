"""The loop of every study: blocks are computed here or on a cluster, taken in order, and checkpointed."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import cache
from typing import Protocol

import numpy as np

from jaxplume.integrate.preparation import Outline
from jaxplume.study.cluster import Cluster, on_cluster
from jaxplume.study.keeping import Keeper, State
from jaxplume.study.progress import progress_bar
from jaxplume.study.work import Part, Work


@dataclass(frozen=True)
class Runner:
    """Where a job runs, and what it shows.

    Attributes:
        say: Takes a line of news.
    """

    keeper: Keeper = field(default_factory=Keeper)
    progress: bool = True
    cluster: Cluster | None = None
    say: Callable[[str], None] = lambda line: None


class Tally(Protocol):
    """Turns the values of one block of receptors after another into results.

    Attributes:
        numbers: How many its state holds for each receptor and group.
    """

    numbers: int

    def open(self, keeper: Keeper) -> None:
        """Ask for the arrays of the results."""

    def fresh(self, receptors: slice) -> State:
        """The state before any row."""

    def add(self, state: State, receptors: slice, rows: np.ndarray, values: np.ndarray) -> None:
        """Take some rows."""

    def end(self, state: State, receptors: slice) -> None:
        """All rows have come."""


def drive(work: Work, tally: Tally, runner: Runner, *choices: object) -> None:
    """Do all of `work` that the keeper has not saved. `choices` are what decides the results, besides the job."""
    keeper, count = runner.keeper, len(work.job.receptors)
    state = keeper.begin(cache(lambda: work.job.fingerprint(*choices))) or {}
    tally.open(keeper)
    work.order = state.pop("order", work.order)
    *place, done = state.pop("position", np.array([0, 0, work.first_limit(tally.numbers), len(work.order)])).tolist()
    begun, total = Part(*place), count * len(work.order)
    finished = begun.start * len(work.order) + (begun.stop - begun.start) * done
    if finished:
        runner.say(f"Resuming: {100 * finished // total} % of the work is done already.")
    if finished == total:
        return

    def remaining() -> Iterator[tuple[Part, Outline, np.ndarray]]:
        if done < len(work.order):
            yield begun, work.outline(begun), work.order[done:]
        for part, outline in work.parts(begun.stop, begun.limit):
            yield part, outline, work.order

    blocks = on_cluster(runner.cluster, work, remaining(), runner.say) if runner.cluster else _here(work, remaining())
    with progress_bar("Computing", total, runner.progress) as advance, closing(blocks):
        advance(finished)
        current, taken = begun, done
        for part, rows, values in blocks:
            if part != current:
                current, taken, state = part, 0, tally.fresh(part.receptors)
            tally.add(state, part.receptors, rows, values)
            taken += len(rows)
            if ended := taken == len(work.order):
                tally.end(state, part.receptors)
                state = {}
            position = {"order": work.order, "position": np.array([*part, taken])}
            keeper.checkpoint(state | position, last=ended and part.stop == count)
            advance(len(rows) * (part.stop - part.start))


def _here(
    work: Work, parts: Iterator[tuple[Part, Outline, np.ndarray]]
) -> Generator[tuple[Part, np.ndarray, np.ndarray], None, None]:
    for part, outline, rows in parts:
        for block in work.values(outline.build(final_emissions=True), rows):
            yield part, *block
