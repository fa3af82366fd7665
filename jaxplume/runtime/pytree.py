"""The base of every record that JAX can map over, and the kinds of value that its fields hold."""

import dataclasses
from numbers import Integral
from typing import Any, ClassVar, Self, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxplume.runtime.tracing import is_traced

Floats: TypeAlias = float | jax.Array
"""One number for all elements, or a JAX array. A tracer counts as a JAX array."""

AnyArray: TypeAlias = np.ndarray | jax.Array
"""An array that NumPy may have built, and that is a JAX array inside a compiled function."""

ArrayKind = TypeVar("ArrayKind", np.ndarray, jax.Array)
"""For a function that gives the kind of array that it takes."""

Numbers: TypeAlias = float | AnyArray
"""One number for all elements, or an array of either kind."""

Mask: TypeAlias = bool | AnyArray
"""One truth value for all elements, or an array with one for each."""

PerRow: TypeAlias = Any
"""A field of a `Record`, which mypy does not check. Nothing else has this type.

It is `Numbers` as a user gives it, a NumPy array in a checked job, and a JAX array in the equations. One class serves
all three stages, so no single type says what its reader may do. Pass it on to a parameter that has a narrower type.
"""


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A keyword-only field that is no leaf: it is hashed by `jit` and has no gradient."""
    return dataclasses.field(default=default, kw_only=True, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Pytree:
    """Subclasses become frozen dataclasses whose fields, except `static` ones, are JAX leaves."""

    def __init_subclass__(cls) -> None:
        """Register the class with JAX, with the class itself as a part of its structure.

        `register_dataclass` gives classes with the same fields equal structures in JAX 0.10, and `jit` then at times
        runs the code of one for the other. `equinox.Module` would add 0.2 s to the start of every process.
        """
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))  # type: ignore[arg-type]
        leaf_names = [field.name for field in fields if "static" not in field.metadata]
        static_names = [field.name for field in fields if "static" in field.metadata]

        def flatten(tree: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            leaves = [getattr(tree, name) for name in leaf_names]
            options = [getattr(tree, name) for name in static_names]
            return leaves, (cls, *options)

        def flatten_with_keys(tree: Pytree) -> tuple[Any, tuple[Any, ...]]:
            leaves, structure = flatten(tree)
            keys = map(jax.tree_util.GetAttrKey, leaf_names)
            return list(zip(keys, leaves, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], leaves: Any) -> Pytree:
            _, *options = structure
            return cls(**dict(zip(leaf_names + static_names, (*leaves, *options), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with other values in the named fields."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def leaves(self) -> dict[str, Any]:
        """The fields that are neither static nor None, by name. They may be pytrees themselves."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        values = {field.name: getattr(self, field.name) for field in fields if not field.metadata.get("static")}
        return {name: value for name, value in values.items() if value is not None}


class Record(Pytree):
    """A table of rows. Each field is one number for all rows, or an array with one for each."""

    _labels: ClassVar[str]
    """The field that may hold a name or a time for each row."""

    _nested: ClassVar[tuple[str, ...]] = ()
    """The fields that may hold a pytree, each of whose leaves has a value for every row."""

    def __len__(self) -> int:
        return jnp.broadcast_shapes((1,), *(jnp.shape(leaf) for leaf in self.leaves().values()))[0]

    def __getitem__(self, rows: Any) -> Self:
        """The rows that a number, a slice, a list or a mask picks, as a record of the same kind."""
        count = len(self)
        if isinstance(rows, Integral):
            first = range(count)[int(rows)]
            rows = slice(first, first + 1)
        if not isinstance(rows, slice) and not is_traced(rows):
            rows = np.arange(count)[np.asarray(rows) if len(rows) else slice(0)]
        picked: dict[str, Any] = {
            name: (jnp.asarray(leaf) if is_traced(rows) else leaf)[rows]
            for name, leaf in self.leaves().items()
            if jnp.shape(leaf) == (count,)
        }
        for name in self._nested:
            picked[name] = jax.tree.map(
                lambda leaf: (jnp.asarray(leaf) if is_traced(rows) else leaf)[rows], getattr(self, name)
            )
        labels = getattr(self, self._labels)
        if isinstance(labels, tuple):
            picked[self._labels] = tuple(labels[row] for row in np.arange(count)[rows])
        elif isinstance(labels, Pytree):
            picked[self._labels] = jax.tree.map(lambda leaf: leaf[rows], None if is_traced(rows) else labels)
        return self.replace(**picked)

    def leaves(self) -> dict[str, PerRow]:
        """The fields that hold numbers, by name."""
        others = self._labels, *self._nested
        return {name: values for name, values in super().leaves().items() if name not in others}


def require_kind(argument: str, given: object, *kinds: type) -> None:
    """Refuse an `argument` that is of none of the `kinds`, as when two are swapped."""
    if isinstance(given, kinds):
        return
    if isinstance(given, type) and issubclass(given, kinds):
        raise TypeError(f"`{argument}` is the class {given.__name__}. Call it, as in {given.__name__}().")
    wanted = " or ".join(kind.__name__ for kind in kinds)
    raise TypeError(f"`{argument}` takes {wanted}, and was given {type(given).__name__}. Check the arguments' order.")


def as_floats(tree: Any) -> Any:
    """`tree` with JAX arrays as leaves: float64 where the caller has enabled it, else float32."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    # NumPy's own cast has nothing to compile.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf.astype(dtype) if hasattr(leaf, "astype") else leaf, dtype), tree)


def as_single(values: Any) -> np.ndarray:
    """Known values in float32, for work in NumPy that needs no more."""
    return np.asarray(values, np.float32)


def on_device(tree: Any) -> Any:
    """`as_floats` for known values, whose whole numbers stay whole. It has nothing to compile."""

    def cast(leaf: float | AnyArray) -> np.ndarray:
        kinds: dict[str, Any] = {"f": jax.dtypes.canonicalize_dtype(float), "b": bool}
        return np.asarray(leaf, kinds.get(np.asarray(leaf).dtype.kind, np.int32))

    return jax.device_put(jax.tree.map(cast, tree))
