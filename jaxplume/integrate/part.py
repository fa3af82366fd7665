"""What a scene asks of each way of computing some of its sources."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxplume.physics.coupling import Release
from jaxplume.runtime.loops import even_size, fold, in_blocks, joined
from jaxplume.runtime.pytree import AnyArray, Mask, Numbers, Pytree

HOURS_AT_ONCE = 512
"""More hours side by side would not fit in a CPU's caches."""

Factors: TypeAlias = Mapping[str, Numbers]
"""Factors on fields of the sources, such as `height`, and on the receptors' `z`."""


class Cost(NamedTuple):
    """Counts, by which plans are chosen and work is cut into blocks. `runtime/devices.py` turns work into time.

    A unit of work is about 300 operations of a matrix product, or three exponentials.

    Attributes:
        numbers: How many numbers a scene holds for each receptor.
        setup: The work of building it, for each receptor.
        hour: The work for each receptor in each hour.
        shared: The work in each hour that does not depend on the count of receptors.
    """

    numbers: float = 0.0
    setup: float = 0.0
    hour: float = 0.0
    shared: float = 0.0

    def of_hours(self, hours: float, receptors: int) -> float:
        """The work of so many `hours` in a scene that is built."""
        return hours * (self.shared + receptors * self.hour)


def total_cost(costs: list[Cost]) -> Cost:
    """The sum of the `costs`, field by field."""
    return Cost(*map(sum, zip(*costs, strict=True)))


class Part(Pytree):
    """Some of a scene's sources, ready for one way of computing.

    An `emission` has the axes (1, source). For a derivative by each pair apart, it has (receptor, source).
    """

    def add(self, total: Array, model: Any, air: Any, weights: Array | None) -> tuple[Array, Mask]:
        """`total`, which is used up, plus this part. The second result says whether each hour can be trusted.

        The total is in g/m3 and has the axes (hour, row), where a row is a receptor and a group. With `weights`, whose
        axes are (sum, hour), its first axis holds those sums of the hours.
        """
        raise NotImplementedError

    def with_emissions(self, emission: Array) -> Self:
        """A copy with this emission from each source."""
        return self.replace(emission=emission)

    def scaled(self, factors: Factors) -> Self:
        """A copy with its heights or exits times their `factors`."""
        raise NotImplementedError

    def fixed(self) -> Self:
        """A copy without what only other emissions would need."""
        return self


def emitted(emission: Array, receptor: AnyArray, source: AnyArray) -> Array:
    """The emission of each `source`, as its `receptor` gets it."""
    return emission[jnp.minimum(receptor, len(emission) - 1), source]


def scaled_fields(record: Pytree, factors: Factors) -> dict[str, Numbers]:
    """Those fields of the `record` that have one of the `factors`, times that factor."""
    return {name: value * factors[name] for name, value in record.leaves().items() if name in factors}


def scaled_release(release: Release, factors: Factors) -> Release:
    """The `release` with its height and initial spread times the `factors`."""
    return Release(release.height * factors.get("height", 1.0), release.sigma_z0 * factors.get("sigma_z0", 1.0))


def hours_in_block(count: int, most: int = HOURS_AT_ONCE) -> int:
    """`even_size` for hours, rounded up to fill a processor's vectors. That also leaves few sizes to compile."""
    size = even_size(count, most)
    return size if size < 16 else -(-size // 16) * 16


def add_by_blocks(
    total: Array,
    compute: Callable[[Array, Any, Array | None], Array],
    air: Any,
    weights: Array | None,
    most: int = HOURS_AT_ONCE,
) -> Array:
    """`Part.add` for a part that takes a block of at `most` so many hours at a time.

    `compute` takes a total with the axes (row, hour or sum), a block's air, and its weights with the axes (hour, sum).
    """
    size = hours_in_block(len(air.bearing), most)
    blocks = in_blocks(air, size)
    if weights is None:
        start = jnp.zeros((total.shape[1], size), total.dtype)
        return total + joined(lambda block: compute(start, block, None).T, blocks)[: len(total)]
    weights = in_blocks(weights.T, size, "constant")
    return fold(lambda sums, block: compute(sums, *block), total.T, (blocks, weights)).T
