"""A job cut into blocks of receptors and of hours that fit a fixed amount of memory."""

from collections.abc import Iterator

import numpy as np

from jaxplume.integrate.plan import Outline, Plan, evaluate, plume_opening
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.site import Receptors, Sources
from jaxplume.physics.weather import Weather

_PAIRS = 2**22
_ROWS = 2**15
_PLAN_NUMBERS = 2**27


def receptor_blocks(sources: Sources, receptors: Receptors, method: str, hours: int, rows: int) -> Iterator[Plan]:
    """Plans for one run of receptors after another. Each has at most `rows` receptors times groups."""
    size = max(min(_PAIRS // len(sources), min(rows, _ROWS) // len(sources.groups)), 1)
    start = 0
    while start < len(receptors):
        count = _even_size(len(receptors) - start, size)
        outline = Outline(sources, receptors[start : start + count], method, hours)
        if outline.size > _PLAN_NUMBERS and count > 1:
            size = max(int(0.9 * count * _PLAN_NUMBERS / outline.size), 1)
        else:
            yield outline.build()
            start += count


def hour_blocks(
    plan: Plan, model: PlumeModel, met: Weather, hours: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some of the `hours` at a time, and their concentrations. All blocks have one shape, to compile once.

    Narrow plumes need more Fourier modes than wide ones, so alike hours go together.
    """
    size = _even_size(len(hours), plan.hours_at_once)
    if plan.matrices and size < len(hours):
        hours = hours[np.argsort(np.asarray(plume_opening(model, met[hours])), kind="stable")]
    waiting = None
    for start in range(0, len(hours), size):
        block = hours[start : start + size]
        started = block, evaluate(plan, model, met[np.pad(block, (0, size - len(block)), mode="edge")])
        if waiting:  # Store one block while the device computes the next.
            yield waiting[0], np.asarray(waiting[1])[: len(waiting[0])]
        waiting = started
    if waiting:
        yield waiting[0], np.asarray(waiting[1])[: len(waiting[0])]


def _even_size(count: int, most: int) -> int:
    """The size of equal blocks of at most `most`, as few as hold `count`."""
    blocks = -(-count // most)
    return -(-count // blocks)
