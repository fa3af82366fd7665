"""Concentrations from a plan and the weather."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxplume.integrate.batching import map_hours
from jaxplume.integrate.exact import add_batch, add_traced_batch, unit_sums
from jaxplume.integrate.plan import Outline, Plan
from jaxplume.integrate.polar.kernel import phases
from jaxplume.integrate.polar.product import (
    add_kernel_sums,
    add_traced_zones,
    add_zone,
    kernel_sums,
)
from jaxplume.integrate.steps import step
from jaxplume.integrate.wind_table import remembered_tables, stacked_tables
from jaxplume.physics.model import Model
from jaxplume.physics.pytree import as_floats, is_traced
from jaxplume.physics.site import Receptors, Sources
from jaxplume.physics.weather import Weather

_MICROGRAMS = 1e6


def evaluate(plan: Plan, model: Model, met: Weather) -> Float[Array, "time receptor group"]:
    """Concentrations [micrograms/m3], NaN in calm and missing periods."""
    air, good = prepare(as_floats(model), as_floats(met.replace(stamps=None)))
    # Clipped within a block, the values would have to be computed again for a gradient.
    values = map_hours(partial(evaluate_hours, plan, as_floats(model), signed=True), air, _known(plan, model, air))
    return jnp.where(good[:, None, None], _clipped(values), jnp.nan)


def evaluate_hours(
    plan: Plan, model: Any, air: Any, mix: Array | None = None, signed: bool = False
) -> Float[Array, "time receptor group"]:
    """Concentrations [micrograms/m3] in one block of hours, whether they are usable or stand-ins.

    A `mix` with the axes (hour, sum) gives weighted sums in place of the hours. Kernels are then summed
    before the matrix product, which is far cheaper. `signed` values are not clipped at zero.

    With known values Python drives the loops, so that each step compiles once, whatever the scene.
    """
    known = _known(plan, model, air, mix)
    if mix is not None and not known:
        return assemble(plan, responses(plan, model, air, mix), signed)
    total = jnp.zeros((plan.receptor_count * plan.group_count, len(air.bearing) if mix is None else mix.shape[1]))
    turns = phases(air.bearing) if plan.matrices else total
    if known:
        tables = remembered_tables(model, air)
        for batch in plan.batches:
            total = add_batch(total, model, air, mix, batch, tables)
        for matrix in plan.matrices:
            total = add_zone(total, model, air, mix, turns, matrix, tables)
    else:
        stacked = stacked_tables(model, air, plan.releases)
        for batch in plan.batches:
            total = add_traced_batch(total, model, air, batch, stacked)
        total = add_traced_zones(total, model, air, turns, plan.matrices, stacked)
    return _labelled(total, plan.group_count, not signed)


class Responses(NamedTuple):
    """Sums over hours that do not depend on the emissions. The sums are the last axis.

    Attributes:
        pairs: For each batch, its `unit_sums`.
        kernels: The `kernel_sums`, if the plan has matrices.
    """

    pairs: tuple[Array, ...]
    kernels: Array | None


def responses(plan: Plan, model: Any, air: Any, mix: Array) -> Responses:
    """The half of a sum over hours that depends on weather and constants. `mix` has the axes (hour, sum)."""
    tables = stacked_tables(model, air, plan.releases)
    return Responses(
        tuple(unit_sums(model, air, mix, batch, tables) for batch in plan.batches),
        kernel_sums(model, air, mix, plan.matrices, tables) if plan.matrices else None,
    )


@partial(jax.jit, static_argnames="signed")
def assemble(plan: Plan, found: Responses, signed: bool = False) -> Float[Array, "sum receptor group"]:
    """The other half [micrograms/m3], which is linear in the responses and in the emissions.

    `signed` is for derivatives, which may be negative.
    """
    total = jnp.zeros((plan.receptor_count * plan.group_count, jax.tree.leaves(found)[0].shape[-1]))
    for batch, values in zip(plan.batches, found.pairs, strict=True):
        total = total.at[batch.row.ravel()].add(batch.strength.reshape(-1, 1) * values)
    if found.kernels is not None:
        total = add_kernel_sums(total, plan.matrices, found.kernels)
    return _labelled(total, plan.group_count, not signed)


def _known(*trees: object) -> bool:
    """Whether results will be plain arrays. Under `jit` they are traced, even if all inputs are known."""
    return not is_traced(*trees, jax.device_put(0.0))


@step
def prepare(model: Model, met: Weather) -> tuple[Any, Array]:
    """Each period's weather as the model uses it, and whether the period is usable."""
    met = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(met),)), met)
    return model.air(met), model.usable(met)


@partial(step, static="group_count clipped")
def _labelled(total: Array, group_count: int, clipped: bool) -> Array:
    return _MICROGRAMS * (_clipped(total) if clipped else total).T.reshape(total.shape[1], -1, group_count)


def _clipped(values: Array) -> Array:
    """A truncated series can dip just below zero beside a plume."""
    return jnp.where(values < 0, 0.0, values)


def concentration(
    model: Model, sources: Sources, receptors: Receptors, met: Weather, method: str = "fast"
) -> Float[Array, "time receptor group"]:
    """Concentrations [micrograms/m3] in each period, at each receptor, from each group of sources.

    A pure function, for `jit`, `vmap`, `grad`, `jacfwd` and `hessian`. Calm and missing periods are NaN
    and add nothing to a gradient. Values are not checked here; the readers and `run` do that.

    Args:
        model: Such as `NearSurface()`, with its constants.
        sources: Roads or points.
        receptors: Where to compute.
        met: The weather.
        method: "exact" integrates along every link. "fast" uses matrices for the far parts of links, and tables for
            stacks, where that is quicker. It is the same as "exact" for other points, for small jobs, and when
            anything about sources or receptors but the emission is traced. "horst-venkatram" and "briant" are
            closed-form approximations for roads.
    """
    for name in model.needs(met):
        if any(getattr(record, name, 0.0) is None for record in (sources, met)):
            raise ValueError(f"{type(model).__name__} needs {name}, which is None.")
    return evaluate(Outline(model, sources, receptors, method, len(met)).build(), model, met)
