"""The part of a scene for volumes and areas.

In a large job, the method `fast` spares work in two ways. Pairs that are alike in their heights share a table of the
plume, and a patch that looks small from a receptor gets few nodes.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.areas.kernel import Kernel, node_count
from jaxplume.integrate.areas.outlines import fault_of, patches_of
from jaxplume.integrate.areas.patches import FEW_NODES, NODES, patch_integral
from jaxplume.integrate.batches import Targets, chunks_of, work_scale
from jaxplume.integrate.geometry import Pairs, classes_of, group_index, has_traced_geometry, spots_of
from jaxplume.integrate.part import Cost, Factors, Part, add_by_blocks, scaled_fields
from jaxplume.physics.aermod.hours import ScreenedHours
from jaxplume.physics.aermod.model import Aermod, blend, outside_volume, surroundings
from jaxplume.physics.model import Spot
from jaxplume.physics.plume import MIN_DISTANCE, held_radius, wind_frame
from jaxplume.physics.site import CITY, Areas, Receptors, Sources, points_in
from jaxplume.runtime.devices import work_rate
from jaxplume.runtime.loops import fold, row_of
from jaxplume.runtime.programs import program
from jaxplume.runtime.pytree import AnyArray, Mask, as_floats, static
from jaxplume.runtime.tracing import is_traced

_VOLUME_NODES = 2
"""A volume's plume is needed at the distance along the wind, and at the radius."""

_NODE_WORK = 600.0
_LOOK_UP_WORK = 40.0
"""The work for the plume at one distance, in full and from a table, in the units of `Cost`."""

_USUAL_NODES = 48
_USUAL_REACH = 5000.0
"""A cost takes it that "fast" gives a patch so many nodes on average, and that its tables reach so far [m]."""

_PAIR_NUMBERS = 28
"""A scene holds about so many numbers for a patch or a volume and a receptor."""

_COMPILE_SHORTCUTS = 5.0
"""The shortcuts take so many seconds to compile on any device."""

_TABLE_USES = 2
"""A table pays if its pairs need the plume at so many times as many distances as it has."""

_SMALL = 1 / 25
"""A patch looks small if its diameter is below this share of its distance."""

_NODE_HOURS = 2**14
_LOOK_UP_HOURS = 2**16
"""So many nodes times hours fit in the caches of a CPU, in full and from a table."""

_LARGEST_CHUNK = 4096
_CITY_COST = 20
"""The profiles of a chunk's city cost as much as the plume at so many distances."""


class Elements(NamedTuple):
    """Volumes, or the patches of areas.

    Attributes:
        source: The number of each among the volumes or the areas.
        corners: Those of each patch [m from its area's x and y], with the axes (patch, corner, east or north).
    """

    source: np.ndarray
    corners: np.ndarray | None

    @classmethod
    def of(cls, sources: Sources, rows: np.ndarray) -> "Elements":
        """Those of some `rows`, which are all volumes or all areas."""
        areas = points_in(sources, rows)
        if not isinstance(areas, Areas):
            return cls(np.arange(len(rows)), None)
        for row, outline in zip(rows, areas.outline, strict=True):
            if fault := fault_of(outline):
                raise ValueError(f"The outline of source number {row + 1} {fault}")
        patches = [patches_of(outline) for outline in areas.outline]
        return cls(np.repeat(np.arange(len(rows)), [*map(len, patches)]), np.concatenate(patches))

    def cost(self, sources: Sources, rows: np.ndarray, receptors: Receptors, is_fast: bool) -> Cost:
        """Their cost. Tables are work that all receptors share, so a job is not cut into blocks too small for them."""
        count = len(self.source)
        nodes = _VOLUME_NODES if self.corners is None else _USUAL_NODES if is_fast else NODES
        in_full = Cost(_PAIR_NUMBERS * count, hour=_NODE_WORK * nodes * count)
        if not is_fast or has_traced_geometry(sources, receptors):
            return in_full
        tables = _kind_count(points_in(sources, rows)) * _kind_count(receptors)
        table_nodes = tables * node_count(_USUAL_REACH)
        if nodes * count * len(receptors) < _TABLE_USES * table_nodes:
            return in_full
        return in_full._replace(hour=_LOOK_UP_WORK * nodes * count, shared=_NODE_WORK * table_nodes)


def _kind_count(record: Sources | Receptors) -> int:
    """How many of its rows differ in what a table depends on."""
    fields = record.leaves()
    traits = [np.broadcast_to(fields[name], len(record)) for name in fields.keys() - {"x", "y", "emission", "sigma_y0"}]
    return int(classes_of(traits, len(record)).max()) + 1


class ElementPairs(NamedTuple):
    """Elements as receptors see them. The `corners` of a patch count from its middle, which is its `spot`."""

    spot: Spot
    corners: AnyArray | None
    targets: Targets

    def classes(self) -> np.ndarray:
        """A number for each pair, which those share that have the same plume by distance."""
        traits = [values for name, values in self.spot.leaves().items() if name not in ("east", "north", "sigma_y0")]
        return classes_of(traits, len(self.targets.row))


class Passive(Part):
    """Pairs with the axes (chunk, pair). Those of a chunk lie in one city.

    Attributes:
        small: Whether they are patches that all look small.
        table_nodes: If this is above 0, a chunk's pairs differ only in their places, and share a table of this size.
        scale: How many times the work space of a CPU one step may take.
    """

    pairs: ElementPairs
    emission: Array
    small: bool = static()
    table_nodes: int = static()
    scale: int = static()

    def scaled(self, factors: Factors) -> Self:
        spot = self.pairs.spot
        return self.replace(pairs=self.pairs._replace(spot=spot.replace(**scaled_fields(spot, factors))))

    @program
    def add(self, total: Array, model: Aermod, air: ScreenedHours, weights: Array | None) -> tuple[Array, Mask]:
        return add_by_blocks(total, partial(self._add_block, model), air, weights), True

    def _add_block(self, model: Aermod, total: Array, hours: ScreenedHours, weights: Array | None) -> Array:
        room = self.scale * (_LOOK_UP_HOURS if self.table_nodes else _NODE_HOURS)
        most = max(room // (_nodes(self.pairs, self.small) * len(hours.bearing)), 1)
        size = min(self.pairs.targets.row.shape[1], 2 ** (most.bit_length() - 1))

        def add_chunk(total: Array, chunk: ElementPairs) -> Array:
            first = row_of(chunk.spot, (slice(1), None))
            kernel_of = partial(Kernel.of, model, *surroundings(hours, first))
            shared = kernel_of(first).tabulated(self.table_nodes) if self.table_nodes else None

            def add_pairs(total: Array, some: ElementPairs) -> Array:
                spot = row_of(some.spot, (slice(None), None))
                kernel = shared or kernel_of(spot)
                if some.corners is None:
                    values = _from_volume(kernel, spot)
                else:
                    values = patch_integral(kernel, spot.east, spot.north, some.corners, self.small)
                return some.targets.add(total, self.emission, values, weights)

            return fold(add_pairs, total, jax.tree.map(lambda leaf: leaf.reshape(-1, size, *leaf.shape[1:]), chunk))

        return fold(add_chunk, total, self.pairs)


def _from_volume(kernel: Kernel, spot: Spot) -> Array:
    """C/Q [s/m3], with the axes (pair, hour)."""
    assert spot.sigma_y0 is not None
    x, y = wind_frame(kernel.source.bearing, spot.east, spot.north)
    plume = kernel.at(jnp.stack([jnp.maximum(x, MIN_DISTANCE), held_radius(x, y)]))
    along, around = plume.strength
    sigma_y = jnp.sqrt(plume.sigma_y[0] ** 2 + spot.sigma_y0**2)
    return blend(along, sigma_y, around, plume.meander_weight[1], x, y) * outside_volume(spot)


def passive_parts(pairs: ElementPairs, emission: Array, hours: int) -> Iterator[Part]:
    """The parts for some `pairs`, which will serve so many `hours`. With 0 they take no shortcut."""
    count = len(pairs.targets.row)
    if is_traced(pairs):
        yield _part(pairs, np.arange(count), pairs.targets.source, emission)
        return
    fields = pairs.spot.leaves()
    cities = classes_of([fields[name] for name in CITY if name in fields], count)
    if hours * count * _nodes(pairs, False) * _NODE_WORK <= 2 * _COMPILE_SHORTCUTS * work_rate():
        yield _part(pairs, np.arange(count), cities, emission)
        return
    alike = pairs.classes()
    distance = np.hypot(pairs.spot.east, pairs.spot.north)
    radius = np.zeros(count) if pairs.corners is None else np.linalg.norm(pairs.corners, axis=-1).max(axis=1)
    table_nodes = node_count(np.max(distance + radius))
    looks_small = (2 * radius < _SMALL * distance) & (pairs.corners is not None)
    for small in (False, True):
        chosen = looks_small == small
        is_crowded = np.bincount(alike, chosen)[alike] * _nodes(pairs, small) > _TABLE_USES * table_nodes
        if len(tabulated := np.flatnonzero(chosen & is_crowded)):
            yield _part(pairs, tabulated, alike, emission, small, table_nodes)
        if len(in_full := np.flatnonzero(chosen & ~is_crowded)):
            yield _part(pairs, in_full, cities, emission, small)


def _part(
    pairs: ElementPairs,
    chosen: np.ndarray,
    classes: AnyArray,
    emission: Array,
    small: bool = False,
    table_nodes: int = 0,
) -> Passive:
    """The `chosen` pairs, in chunks that keep their `classes` apart."""
    shared_cost = table_nodes * _NODE_WORK / _LOOK_UP_WORK if table_nodes else _CITY_COST
    chunks, _ = in_chunks(pairs, chosen, classes, _LARGEST_CHUNK, shared_cost / _nodes(pairs, small))
    return Passive(chunks, emission, small=small, table_nodes=table_nodes, scale=work_scale())


def in_chunks(
    pairs: ElementPairs, chosen: np.ndarray, classes: AnyArray, largest: int, shared_cost: float
) -> tuple[ElementPairs, np.ndarray]:
    """The `chosen` pairs in the `chunks_of` their `classes`, and the number of each. The padding has no weight."""
    order, real = chunks_of(np.asarray(classes)[chosen], largest, int(shared_cost))
    spot, corners, targets = row_of(pairs, chosen[order])
    return ElementPairs(as_floats(spot), as_floats(corners), targets._replace(weight=as_floats(real))), chosen[order]


def pairs_of(
    sources: Sources, rows: np.ndarray, elements: Elements, receptors: Receptors, among: Pairs | None = None
) -> ElementPairs:
    """Every receptor with every element of some `rows`, or just the pairs `among` those, whose links are elements."""
    shape = len(receptors), len(elements.source)
    receptor, element = np.indices(shape, np.int32).reshape(2, -1) if among is None else among[:2]
    own = elements.source[element]
    spot = spots_of(points_in(sources, rows), receptors, (receptor, own))[0]
    source = rows.astype(np.int32)[own]
    row = receptor * len(sources.groups) + group_index(sources)[source]
    targets = Targets(receptor, source, np.ones(len(row)), row)  # type: ignore[arg-type]
    if elements.corners is None:
        return ElementPairs(spot, None, targets)
    middle = elements.corners.mean(axis=1)
    spot = spot.replace(east=spot.east + middle[element, 0], north=spot.north + middle[element, 1])
    return ElementPairs(spot, (elements.corners - middle[:, None])[element], targets)


def _nodes(pairs: ElementPairs, small: bool) -> int:
    """At how many distances a pair needs the plume."""
    if pairs.corners is None:
        return _VOLUME_NODES
    return FEW_NODES if small else NODES
