"""A whole job, from records to labelled results."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxplume.io.checks import check_inputs, check_separation
from jaxplume.io.constants import load_model
from jaxplume.io.errors import InputError
from jaxplume.io.netcdf import to_dataset
from jaxplume.io.result import Average, Result
from jaxplume.io.suitability import Names, check_suitability
from jaxplume.physics.model import Model
from jaxplume.physics.pytree import Numbers
from jaxplume.physics.shear import Shear
from jaxplume.physics.site import Points, Receptors, Sources
from jaxplume.physics.weather import Weather
from jaxplume.study.blocks import hour_blocks, receptor_blocks
from jaxplume.study.cautions import caution_shear
from jaxplume.study.periods import periods_of
from jaxplume.study.progress import progress_bar
from jaxplume.study.store import Store
from jaxplume.study.summary import Summary, summarise

if TYPE_CHECKING:
    import xarray

_SUMS_AT_ONCE = 2**24


def run(
    sources: Sources,
    receptors: Receptors,
    met: Weather,
    *,
    model: Model | None = None,
    method: str = "fast",
    average: Average = "hour",
    progress: bool = True,
) -> "xarray.Dataset":
    """Concentrations for a job of any size, computed in blocks of bounded memory.

    Args:
        sources: Roads or points.
        receptors: Where to compute.
        met: The weather. Calm and missing hours are NaN, and are left out of means.
        model: With its constants. By default `NearSurface()`.
        method: "fast", "exact", or for roads "horst-venkatram" or "briant".
        average: "hour", "day" or "period".
        progress: Whether to show a bar.

    Returns:
        `concentration(time, receptor, group)` [micrograms/m3] and `hours_used(time)`. The attributes hold
        the constants, the method, and the counts of usable, calm and missing hours.

    Raises:
        InputError: If a value is impossible, or no hour is usable.
    """
    model = load_model() if model is None else model
    with computed(model, sources, receptors, met, method, [average], progress=progress) as (results, _):
        return to_dataset(results[average])


@contextmanager
def computed(
    model: Model,
    sources: Sources,
    receptors: Receptors,
    met: Weather,
    method: str,
    averages: Sequence[Average],
    *,
    progress: bool = True,
    folder: Path | None = None,
    names: Names = Names(),  # noqa: B008
) -> Iterator[tuple[dict[Average, Result], Summary]]:
    """A result for each of the `averages`, from one pass over the hours. Large ones wait in `folder`."""
    check_inputs(model, sources, receptors, met)
    check_separation(sources, receptors, names.receptors)
    sources, receptors = _as_arrays(sources), _as_arrays(receptors)
    stamps, met = met.stamps, _as_arrays(met.replace(stamps=None))
    check_suitability(model, sources, receptors, met, method, names)
    good, summary = model.usable(met), summarise(model, sources, receptors, met)
    if not summary.used:
        raise InputError("\n".join([f"{names.met}: no hour is usable. Check the weather.", *summary.hour_lines()]))
    if isinstance(model, Shear) and isinstance(sources, Points):
        caution_shear(model, sources, receptors, met)
    dtype = jax.dtypes.canonicalize_dtype(float)
    with ExitStack() as stack:
        stores = {
            average: stack.enter_context(closing(Store(*periods_of(average, stamps, good), dtype, folder)))
            for average in averages
        }
        with progress_bar("Computing", len(receptors) * summary.used, progress) as advance:
            means = sum(len(store.periods) for average, store in stores.items() if average != "hour")
            summed = set(stores) == {"period"}
            for plan in receptor_blocks(
                model, sources, receptors, method, met, np.flatnonzero(good), _SUMS_AT_ONCE // (means + 1), summed
            ):
                for store in stores.values():
                    store.begin(plan.receptor_count, plan.group_count)
                for hours, values in hour_blocks(plan, model, met, np.flatnonzero(good), summed):
                    _require_finite(values, hours, names.met)
                    for store in stores.values():
                        store.add(hours, values)
                    advance(len(hours) * plan.receptor_count)
                for store in stores.values():
                    store.end()
                del plan  # Free its matrices before the next ones are built.
        labels = (receptors, sources.groups, model, method, summary.counts)
        yield (
            {average: Result(store.periods, *labels, store.read) for average, store in stores.items()},
            summary,
        )


def _as_arrays(record: Numbers) -> Numbers:
    """With a NumPy value for each row in every field."""
    fields = record.leaves()
    columns = np.broadcast_arrays(*(np.atleast_1d(np.asarray(values, float)) for values in fields.values()))
    return record.replace(**dict(zip(fields, columns, strict=True)))


def _require_finite(values: np.ndarray, hours: np.ndarray, met_name: str) -> None:
    wrong = ~np.isfinite(values).all(axis=(1, 2))
    if wrong.any():
        which = f"hour number {hours[wrong].min() + 1}" if len(values) == len(hours) else "some hour"
        raise InputError(
            f"{met_name}: {which} gives no finite concentration. Look for an extreme value in the weather, "
            "in the emissions or in the constants."
        )
