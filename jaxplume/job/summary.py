"""What a job used and what it left out."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.maps.bands import Bands, Pieces
from jaxplume.integrate.wind_table import wind_table
from jaxplume.io.errors import counted, quoted
from jaxplume.io.results.layout import ON_ROAD
from jaxplume.io.site.records import twins
from jaxplume.job.hours import Hours
from jaxplume.job.model_checks import Inputs
from jaxplume.physics.coupling import Release, mean_height
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.site import Areas, MixedSources, Receptors, Roads
from jaxplume.physics.surface_layer import WIND_FLOOR
from jaxplume.physics.weather import Weather
from jaxplume.runtime.loops import ranges
from jaxplume.runtime.programs import program
from jaxplume.runtime.pytree import as_floats

UNSETTLED = "root of the coupled solve"
"""What an hour lacks if the solve does not settle in it."""

_ON_AXIS = 0.25
"""A receptor nearer to a link's axis than this stands on it [m]."""

_KERB = 0.05
"""A receptor this little inside a road's edge stands at the kerb, and not on the road [m]."""

_BAND = 25.0
"""The height of the bands in which receptors are looked up [m]."""

_MOST_NAMED = 5

_mean_height = jax.jit(mean_height)


@dataclass(frozen=True)
class Summary:
    """Counts of a job's inputs.

    Attributes:
        noun: What one source is called.
        calm: Whether each hour is.
        gaps: The hours that lack something, by what they lack.
        floored: The hours in which some plume starts below the wind profile's floor.
        absent: How many hours between the first and the last have no weather at all.
        notes: What was assumed or estimated.
        on_roads: The indices of the receptors that stand within a road's width.
        is_marked: Whether the job's receptors have the column that says so.
        on_roads_named: What the first few of those are called.
        on_axes: How many of them stand on a link's axis.
        repeats: How many of the `sources` lie on the link of another.
        factors: Each group's mean factor on its emissions, if those change in time.
    """

    noun: str
    sources: int
    groups: int
    receptors: int
    calm: np.ndarray
    gaps: Mapping[str, np.ndarray]
    floored: np.ndarray
    absent: int
    notes: tuple[str, ...]
    on_roads: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    is_marked: bool = False
    on_roads_named: str = ""
    on_axes: int = 0
    repeats: int = 0
    factors: tuple[float, ...] = ()

    @cached_property
    def good(self) -> np.ndarray:
        """Whether each hour is usable."""
        return ~np.any(list(self.gaps.values()), axis=0)

    @cached_property
    def missing(self) -> dict[str, int]:
        """The number of missing hours, by all that they lack."""
        names = np.array(list(self.gaps))
        lacks = np.transpose(list(self.gaps.values()))[~self.good & ~self.calm]
        return dict(Counter(", ".join(names[hour]) for hour in lacks).most_common())

    @property
    def counts(self) -> dict[str, int]:
        """They are attributes of a result."""
        return {
            "source_count": self.sources,
            "usable_hours": int(self.good.sum()),
            "calm_hours": int(self.calm.sum()),
            "missing_hours": sum(self.missing.values()),
            "absent_hours": self.absent,
            "receptors_on_roads": len(self.on_roads),
            "wind_floor_hours": int(np.sum(self.floored & self.good)),
            "unsettled_hours": sum(count for fields, count in self.missing.items() if UNSETTLED in fields),
        }

    def without(self, gaps: Mapping[str, np.ndarray]) -> Self:
        """The summary with further `gaps`."""
        more = {name: hours | self.gaps.get(name, False) for name, hours in gaps.items()}
        return replace(self, gaps={**self.gaps, **more})

    def hour_lines(self) -> list[str]:
        """The hours, with the reasons why some are left out."""
        total = counted(len(self.good) + self.absent, "hour")
        missing = sum(self.missing.values()) + self.absent
        lines = [f"{total}: {self.good.sum():,} used, {self.calm.sum():,} calm, {missing:,} missing"]
        lines += [f"  {count:,} missing: no valid {fields}" for fields, count in self.missing.items()]
        if self.absent:
            lines.append(f"  {self.absent:,} missing: no row in the weather")
        return lines

    def __str__(self) -> str:
        sources = f"{counted(self.sources - self.repeats, self.noun)} in {counted(self.groups, 'group')}"
        lines = [f"{sources}, {counted(self.receptors, 'receptor')}", *self.hour_lines()]
        if self.repeats:
            lines.append(
                f"A link counts once, though the {self.sources:,} sources repeat some, as classes of vehicle do."
            )
        if self.factors:
            means = dict.fromkeys(f"{mean:.3g}" for mean in (min(self.factors), max(self.factors)))
            lines.append(f"The time factors have a mean of {' to '.join(means)} over the usable hours.")
        if floored := self.counts["wind_floor_hours"]:
            lines.append(
                f"In {counted(floored, 'hour')} a plume starts among the roughness elements, where the "
                "wind is held constant. Values near sources then differ from R-LINE's."
            )
        if len(self.on_roads):
            lines.append(
                f"On a road: {counted(len(self.on_roads), 'receptor')} ({self.on_roads_named}). "
                f"The column {ON_ROAD} marks them in NetCDF, Zarr, GeoPackage and wide tables."
            )
        if self.on_axes:
            lines.append(
                f"On a link's axis: {counted(self.on_axes, 'receptor')}. A value there can halve or double as the "
                "wind turns by a degree, as in R-LINE."
            )
        return "\n".join([*lines, *self.notes])


def summarise(inputs: Inputs, hours: Hours, unsettled: np.ndarray, notes: tuple[str, ...]) -> Summary:
    """Count all that needs the sources. `unsettled` says in which periods the coupled solve fails."""
    sources = inputs.sources
    met = inputs.met[hours.first]
    gaps = {name: ~np.broadcast_to(valid, len(met)) for name, valid in inputs.model.requirements(met).items()}
    summary = Summary(
        noun="area" if isinstance(sources, Areas) else "point source",
        sources=len(sources),
        groups=len(sources.overlays or sources.groups),
        receptors=len(inputs.receptors),
        calm=met.wind_speed == 0,
        gaps=gaps | {UNSETTLED: unsettled[hours.first]},
        floored=_below_the_floor(inputs)[hours.first],
        absent=hours.absent,
        notes=notes,
    )
    if not isinstance(sources, Roads):
        return summary
    on_road, on_axis = _on_roads(sources, inputs.receptors)
    return replace(
        summary,
        noun="source" if isinstance(sources, MixedSources) else "link",
        on_roads=np.flatnonzero(on_road),
        on_roads_named=_listed(inputs.receptors, np.flatnonzero(on_road)),
        on_axes=int(on_axis.sum()),
        repeats=len(sources) - len(distinct_links(sources)),
    )


def distinct_links(roads: Roads) -> np.ndarray:
    """One index for each pair of ends, in either direction and to a centimetre. Each stack keeps its index."""
    ends = np.round([roads.x1 + 1j * roads.y1, roads.x2 + 1j * roads.y2], 2)
    _, repeats = twins(ends, ends[0] != ends[1])
    return np.delete(np.arange(ends.shape[1]), repeats)


def _listed(receptors: Receptors, indices: np.ndarray) -> str:
    """Those with names come first, since the points of a grid have none."""
    names = [quoted(receptors.name[index]) for index in indices.tolist() if receptors.name and receptors.name[index]]
    words = names[:_MOST_NAMED] or [f"number {index + 1}" for index in indices[:_MOST_NAMED]]
    return ", ".join(words) + (" and more" if len(indices) > len(words) else "")


def _on_roads(roads: Roads, receptors: Receptors) -> tuple[np.ndarray, np.ndarray]:
    """Whether each receptor is within a road's width when seen from above, and whether it is on a link's axis."""
    on_road = np.zeros(len(receptors), bool)
    on_axis = np.zeros(len(receptors), bool)
    start = roads.x1 + 1j * roads.y1 + complex(*roads.origin) - complex(*receptors.origin)
    along = roads.x2 - roads.x1 + 1j * (roads.y2 - roads.y1)
    reach = np.maximum(roads.width / 2 - _KERB, _ON_AXIS)
    # Links of like width are looked up together, so that one wide link does not widen the search for all.
    radii = 4 ** np.ceil(np.log2(reach) / 2)
    bands = Bands(receptors.x, receptors.y, _BAND)
    for radius in np.unique(radii[along != 0]):
        link = np.flatnonzero((radii == radius) & (along != 0))
        whole = Pieces(link, start[link], start[link] + along[link])
        pieces = whole.cut(np.ceil(np.abs(along[link]) / (4 * _BAND)))[0]
        piece, first, counts = bands.near(pieces, reach[link].max())
        for runs in np.array_split(np.arange(len(piece)), 1 + counts.sum() // 2**20):
            run, place = ranges(counts[runs])
            found = bands.order[first[runs][run] + place]
            near = pieces.link[piece[runs][run]]
            share = (receptors.x[found] + 1j * receptors.y[found] - start[near]) / along[near]
            distance = np.abs((share - share.real.clip(0, 1)) * along[near])
            is_beside = (share.real >= 0) & (share.real <= 1)
            on_axis[found[distance < _ON_AXIS]] = True
            on_road[found[is_beside & (distance < reach[near])]] = True
    return on_road | on_axis, on_axis


def unsettled_periods(inputs: Inputs) -> np.ndarray:
    """Whether the coupled solve fails at any distance from a typical release. Only a user's own family can do that."""
    if not isinstance(inputs.model, PlumeModel):
        return np.zeros(len(inputs.met), bool)
    release = Release(np.median(inputs.sources.height), np.median(inputs.sources.sigma_z0))
    fails = np.asarray(_unsettled(*as_floats((inputs.model, inputs.met, release))))
    return fails & inputs.model.usable(inputs.met)


@program
def _unsettled(model: PlumeModel, met: Weather, release: Release) -> Array:
    return jnp.isnan(wind_table(model, model.air(met), release).wind).any(axis=0)


def _below_the_floor(inputs: Inputs) -> np.ndarray:
    """Whether, in each period, the lowest plume starts where the wind's profile is held constant."""
    model = inputs.model
    sources = inputs.sources
    if not isinstance(model, PlumeModel) or type(model).effective_wind is not PlumeModel.effective_wind:
        return np.zeros(len(inputs.met), bool)
    height = np.minimum(sources.height, sources.leaves().get("height2", np.inf))
    lowest = np.min(np.asarray(_mean_height(*as_floats((height, np.maximum(sources.sigma_z0, 1e-3))))))
    return lowest < (model.displacement_ratio + WIND_FLOOR) * inputs.met.roughness
