"""The base of every record that JAX can map over, and the kinds of value that its fields hold."""

import dataclasses
from typing import Any, Self, TypeAlias, dataclass_transform

import jax
import jax.numpy as jnp

Numbers: TypeAlias = Any
"""A float, a NumPy array, a JAX array or a tracer."""


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A keyword-only field that is no leaf: it is hashed by `jit` and has no gradient."""
    return dataclasses.field(default=default, kw_only=True, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Pytree:
    """Subclasses become frozen dataclasses whose fields, except `static` ones, are JAX leaves."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)
        jax.tree_util.register_dataclass(cls)

    def replace(self, **changes: Any) -> Self:
        """A copy with other values in the named fields."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def leaves(self) -> dict[str, Numbers]:
        """The fields that are neither static nor None, by name."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        values = {field.name: getattr(self, field.name) for field in fields if not field.metadata.get("static")}
        return {name: value for name, value in values.items() if value is not None}


def as_floats(tree: Any) -> Any:
    """`tree` with JAX arrays as leaves: float64 where the caller has enabled it, else float32."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    # NumPy's own cast has nothing to compile.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf.astype(dtype) if hasattr(leaf, "astype") else leaf, dtype), tree)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf stands for a value under `jit`, `vmap` or `grad`, and so cannot steer Python."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
