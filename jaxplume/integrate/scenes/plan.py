"""The plan of a scene whose sources are of one kind."""

import math
import warnings
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.batches import Register, point_batch, road_batches
from jaxplume.integrate.closed_form import FORMULAS
from jaxplume.integrate.geometry import Network, has_traced_geometry
from jaxplume.integrate.maps.atlas import Atlas
from jaxplume.integrate.matrices.field import Field, Layers, Matrix
from jaxplume.integrate.matrices.grid import Links
from jaxplume.integrate.matrices.prototypes import Trial
from jaxplume.integrate.matrices.spreading import Candidate, spreading_of
from jaxplume.integrate.part import Part
from jaxplume.integrate.quadrature import rule_for
from jaxplume.integrate.scenes.near_field import NearField
from jaxplume.integrate.scenes.scene import Scene
from jaxplume.integrate.scenes.zoning import LEVEL_PIECE_HOUR, SLOPING_PIECE_HOUR, Zoning, size_of, telling_distance
from jaxplume.physics.coupling import Release
from jaxplume.physics.site import Points, Receptors, Sources
from jaxplume.runtime.devices import accelerator_space, in_threads
from jaxplume.runtime.pytree import Numbers, as_floats
from jaxplume.runtime.tracing import computing_now, is_traced

METHODS = ("fast", "exact", *FORMULAS)

# Rough seconds on two CPU cores, as in `zoning`.
_POINT_HOUR = 3e-7
_FORMULA_HOUR = 1e-6
_STACK_HOUR = 5e-6


class ScenePlan:
    """The choice of how to compute a scene, made before any large array is built.

    Attributes:
        size: How many numbers the scene will hold.
    """

    def __init__(
        self,
        sources: Sources,
        receptors: Receptors,
        method: str,
        hours: int,
        trial: Trial | None,
        summed: bool = False,
        atlas: Atlas | None = None,
    ) -> None:
        """It will serve this many `hours`, `summed` or each on its own. With no `trial`, it has no matrices.

        With an `atlas` it gives sums alone, by convolution.
        """
        if method not in METHODS:
            raise ValueError(f"method is {method!r}; choose from {', '.join(METHODS)}.")
        self._sources, self._receptors, self._method = sources, receptors, method
        self._atlas = atlas
        self._zoning, self._stretched = None, trial is not None and trial.stretch != 1
        self.size = 16 * len(sources) * len(receptors)
        if isinstance(sources, Points):
            return
        self._network = Network(sources, receptors)
        if atlas is not None:
            self.size = 8 * len(receptors)
        elif method == "fast" and has_traced_geometry(sources, receptors):
            warnings.warn(
                'Roads or receptors are traced, so the method "fast" takes as long as "exact". Call prepare() outside '
                'jit and pass the scene in. For derivatives by positions or heights, ask for "exact" or "briant".',
                stacklevel=3,
            )
        elif method == "fast" and trial is not None:
            with computing_now():
                self._zoning = zoning = Zoning(self._network, hours, summed, trial)
            self.size = 16 * (len(zoning.radius) + len(zoning.near.link)) + sum(map(size_of, zoning.matrices))

    def hour_seconds(self, traced: bool = False, matrix_share: float = 1.0) -> float:
        """Roughly what one hour takes on two CPU cores, if only a share of them goes through the matrices."""
        sources, count = self._sources, len(self._receptors)
        if isinstance(sources, Points):
            in_full = sources.diameter is not None and (traced or self._method != "fast")
            return len(sources) * count * (_STACK_HOUR if in_full else _POINT_HOUR)
        if self._atlas is not None:
            return 0.0  # The work hardly depends on the hours, so nothing is gained by cutting them.
        if self._method in FORMULAS:
            return len(sources) * count * _FORMULA_HOUR
        pieces = np.where(self._network.sloping, SLOPING_PIECE_HOUR, LEVEL_PIECE_HOUR)
        if self._zoning is None:
            return count * float(pieces.sum())
        return float(pieces[self._zoning.pairs.link].sum()) + matrix_share * self._zoning.hour_seconds

    def build(self, final_emissions: bool = False, space: int | None = None) -> Scene:
        """Under `jit`, a known scene is still built at once. With `final_emissions` it takes less memory.

        Its steps work in about `space` bytes, or by default in what suits the device.
        """
        sources, releases = self._sources, _Releases()
        with nullcontext() if is_traced(sources, self._receptors) else computing_now():
            xp = jnp if is_traced(sources.emission) else np
            emission = as_floats(xp.broadcast_to(sources.emission, len(sources)))
            if isinstance(sources, Points):
                parts = [point_batch(sources, self._receptors, self._method, emission, releases.register)]
            elif self._atlas is not None:
                parts = self._atlas.parts(self._network, emission)
            else:
                parts = self._batches(emission, releases.register)
                parts += self._fields(emission, releases.register, final_emissions)
            scene = Scene(
                emission,
                tuple(part.within(space or accelerator_space() or 0) for part in parts),
                releases.joined(),
                as_floats(self._telling_distance()),
                groups=sources.groups,
                receptor_count=len(self._receptors),
                source_fields=tuple(sources.leaves()),
                roughest=self._zoning.roughest if self._zoning else math.inf,
            )
            return jax.tree.map(jnp.asarray, scene)

    def _telling_distance(self) -> float | None:
        matrices = self._zoning is not None and self._zoning.matrices
        return telling_distance(self._network.roads, self._network.receptors) if matrices else None

    def _batches(self, emission: Array, register: Register) -> list[Part]:
        network, zoning = self._network, self._zoning
        if zoning is None:
            method = self._method if self._method in FORMULAS else "exact"
            return road_batches(network, network.pairs(), None, method, emission, register)
        rule = "exact" if self._stretched else rule_for(zoning.radius.max(initial=0), network.roads.sigma_z0)
        return road_batches(network, zoning.pairs, zoning.radius, rule, emission, register)

    def _fields(self, emission: Array, register: Register, final_emissions: bool) -> list[Part]:
        if self._zoning is None:
            return []
        network, ranges, fields = self._network, self._zoning.ranges, list[Part]()
        links = Links(emission, *as_floats((np.arctan2(network.east, network.north), network.roads.width)))

        def matrix_of(candidate: Candidate) -> Matrix:
            rows, spreading = spreading_of(network, ranges, candidate)
            return Matrix(spreading.series(links), rows, None if final_emissions else spreading)

        # Cutting links keeps NumPy busy, and spreading them JAX, so two matrices go side by side.
        chosen = self._zoning.matrices
        built = list(map(matrix_of, chosen) if is_traced(emission) else in_threads(matrix_of, chosen, 2))
        for near in (False, True):
            if own := [index for index, each in enumerate(chosen) if (each.term == "near plume") == near]:
                layers = [_layers(place, chosen[index], register) for place, index in enumerate(own)]
                joined = jax.tree.map(lambda *parts: np.concatenate(parts), *layers)
                field = Field(tuple(built[index] for index in own), joined, links, term=chosen[own[0]].term)
                fields.append(self._with_spares(field, emission) if near else field)
        return fields

    def _with_spares(self, field: Field, emission: Array) -> NearField:
        """They take each piece whole, and then subtract what a batch of the scene holds already."""
        assert self._zoning is not None
        near, ranges, releases = self._zoning.near, self._zoning.ranges, _Releases()
        close = ranges.close_radius(near)
        twice = np.flatnonzero(self._network.distances(near)[0] < close)
        pairs, radius = near.take(np.r_[: len(close), twice]), np.r_[ranges.edge[near.link], close[twice]]
        signs = np.repeat([1.0, -1.0], [len(close), len(twice)])
        spares = road_batches(self._network, pairs, radius, "exact", emission, releases.register, signs)
        return NearField(field, tuple(spares), releases.joined())


def _layers(matrix: int, candidate: Candidate, register: Register) -> Layers:
    height, sigma_z0, z, _ = candidate.prototypes
    prototype, rings = np.arange(len(z), dtype=np.int32), jax.tree.map(lambda leaf: leaf + 0.0 * z, candidate.rings)
    return Layers(0 * prototype + matrix, prototype, register(height, sigma_z0), z, rings)


class _Releases:
    """Those that need a table of the state. Known ones that are alike share it."""

    def __init__(self) -> None:
        self._numbers, self._traced = dict[tuple[float, float], int](), list[Release]()

    def register(self, height: Numbers, sigma_z0: Numbers) -> np.ndarray:
        if isinstance(height, jax.Array):  # The geometry is traced, and then one batch alone has tables.
            self._traced.append(Release(height, sigma_z0))
            return np.arange(len(height), dtype=np.int32)
        keys = zip(height.tolist(), sigma_z0.tolist(), strict=True)
        return np.array([self._numbers.setdefault(key, len(self._numbers)) for key in keys], np.int32)

    def joined(self) -> Release | None:
        if self._traced:
            return self._traced[0]
        return as_floats(Release(*np.transpose(list(self._numbers)))) if self._numbers else None
