"""What is compared with a limit: all sources plus the background, as it is or as NO2."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any, Self, TypeAlias

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxplume.io.errors import InputError, counted, noting, spelled, warn
from jaxplume.io.series.measurements import read_background
from jaxplume.io.site.carried import column_of
from jaxplume.io.text.in_memory import TableLike, is_table
from jaxplume.job.job import Job
from jaxplume.physics.no2 import Arm2, Dutch, Photostationary
from jaxplume.physics.stamps import Clock
from jaxplume.physics.sun import sine_of_elevation, solar_radiation
from jaxplume.reporting.arrays import namespace
from jaxplume.runtime.pytree import AnyArray, Pytree

Chemistry: TypeAlias = Arm2 | Photostationary | Dutch

ReceptorColumn: TypeAlias = str | ArrayLike
"""A number for each receptor, or the name of their column that has those."""

NITROGEN = ("background_nox", "background_no2")
_BALANCE = (*NITROGEN, "ozone", "temperature", "solar_radiation")

_HALF_YEAR = 4380
"""A mean of fewer hours is far from an annual one."""


class Total(Pytree):
    """A pure function from each hour's sum over the sources to the total.

    Attributes:
        columns: A number for each hour: the `background` and any `ozone`, or the five that the balance takes.
        local: Each receptor's factor on the background, with the axes (1, receptor), if they differ.
    """

    chemistry: Chemistry | None
    columns: dict[str, AnyArray]
    local: AnyArray | None = None

    @property
    def name(self) -> str:
        """That of its variable in a result."""
        return "total" if self.chemistry is None else "no2"

    @property
    def meanings(self) -> dict[str, str]:
        """Those of its `parts`, by their names in a result."""
        return {
            self.name: "all sources and the background" if self.chemistry is None else "NO2",
            f"{self.name}_sources": "part of the sources",
            f"{self.name}_background": "part of the background",
        }

    @property
    def is_of_means(self) -> bool:
        """Whether its chemistry takes annual means, and not hours."""
        return isinstance(self.chemistry, Dutch)

    def at(self, hours: AnyArray) -> Self:
        """The total in these `hours`."""
        return self.replace(columns={name: column[hours] for name, column in self.columns.items()})

    def summed(self, good: AnyArray | bool) -> Self:
        """With no chemistry, the sum of the `good` hours may stand for them, as a single hour."""
        return self.replace(columns={name: (column * good).sum()[None] for name, column in self.columns.items()})

    def at_receptors(self, receptors: slice | np.ndarray) -> Self:
        """The total at some of the receptors."""
        return self if self.local is None else self.replace(local=self.local[:, receptors])

    def parts(self, sources: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The total, what the sources add, and the total without them. The axes are (hour, receptor), or (hour, 1)."""
        xp = namespace(self, sources)
        columns = {name: xp.asarray(column, sources.dtype)[:, None] for name, column in self.columns.items()}
        if self.local is not None:
            local = xp.asarray(self.local, sources.dtype)
            columns |= {name: columns[name] * local for name in ("background", *NITROGEN) if name in columns}
        if "background" in columns:
            ozone = [columns["ozone"]] if self.is_of_means else []
            converted = sources if self.chemistry is None else xp.asarray(_no2(self.chemistry, sources, *ozone))
            return converted + columns["background"], converted, columns["background"]
        nox, no2, *others = (columns[name] for name in _BALANCE)
        air = xp.maximum(nox, no2), no2, *others
        whole = xp.asarray(_no2(self.chemistry, sources, *air))
        alone = xp.asarray(_no2(self.chemistry, xp.zeros_like(nox), *air))
        return whole, xp.maximum(whole - alone, 0), alone


def with_total(
    job: Job, background: TableLike | None, no2: Chemistry | None, local: ReceptorColumn | None = None
) -> tuple[Job, Total | None, dict[str, Any]]:
    """The job without the hours that lack what the total needs, the total, and attributes for a result.

    The `local` background is each receptor's mean. Any other `background` then gives only its course in time. Groups
    that do not add up always get a total.
    """
    is_balanced = isinstance(no2, Photostationary)
    means = None if local is None else column_of(job.receptors, local, spelled("--local-background"))
    if background is None and means is not None and not is_balanced:
        background = 1.0
    if background is None and no2 is None and job.adds_up:
        return job, None, {}
    attributes = _described(no2)
    with noting() as notes:
        species = background_for(background, no2, job.ends, len(job.met), job.met.clock, job.pollutant).values()
    given = [column if len(column) == len(job.good) else job.hours.mean(column) for column in species]
    gaps = {"background": np.isnan(np.sum(given, axis=0))}
    columns: dict[str, AnyArray] = {"background": given[0]}
    if isinstance(no2, Dutch):
        columns["ozone"] = np.maximum(given[1], 0)
        warn_unless_annual(len(job.good), f"{job.names.met}: the weather")
    if is_balanced:
        nox, dioxide, ozone = np.maximum(given, 0)
        if above := int(np.sum(dioxide > nox)):
            warn(f"In {counted(above, 'hour')} the background's NO2 is above its NOx, which is raised to it.")
        temperature = _temperature(job, gaps)
        radiation, attributes["solar_radiation"] = _radiation(job, gaps)
        columns = dict(zip(_BALANCE, (np.maximum(nox, dioxide), dioxide, ozone, temperature, radiation), strict=True))
    job = job.without(gaps).noting(notes)
    if means is None:
        return job, Total(no2, columns), attributes
    mean = columns["background_no2" if is_balanced else "background"][job.good].mean()
    if not mean > 0:
        raise InputError(f"A background of 0 cannot be scaled to {spelled('--local-background')}. Give another.")
    return job, Total(no2, columns, means[None] / mean), attributes


def warn_unless_annual(hours: int, whose: str) -> None:
    """Warn of a mean of so few `hours` that the Dutch formula does not hold. `whose` says what has them."""
    if hours < _HALF_YEAR:
        warn(f"{whose} has only {counted(hours, 'hour')}, and the Dutch formula for NO2 holds for annual means alone.")


def _temperature(job: Job, gaps: dict[str, np.ndarray]) -> np.ndarray:
    """That of each hour [K]. The hours that have no plausible one are added to the `gaps`."""
    if job.met.temperature is None:
        raise InputError(
            f"{job.names.met}: the photostationary balance needs the column temperature. Add it, in kelvins."
        )
    temperature = job.hours.mean(job.met.temperature)
    gaps["temperature"] = ~((temperature > 150) & (temperature < 350))
    return temperature


def _radiation(job: Job, gaps: dict[str, np.ndarray]) -> tuple[np.ndarray, str]:
    """That of each hour [W/m2], and where it comes from. The hours that have none are added to the `gaps`."""
    met = job.met
    if met.solar_radiation is not None:
        radiation = job.hours.mean(met.solar_radiation)
        gaps["solar radiation"] = ~((radiation > -50) & (radiation < 2000))
        return radiation, "from the weather"
    frame = job.sources.frame
    site = frame and frame.centre if met.longitude is None else np.nanmedian([met.longitude, met.latitude], axis=1)
    if met.cloud_cover is None or site is None or met.clock is None or job.ends is None:
        needs = {"the column cloud_cover": met.cloud_cover, spelled("--crs"): site, spelled("--time-zone"): met.clock}
        lacking = " and ".join(name for name, value in needs.items() if value is None)
        raise InputError(
            f"{job.names.met}: the photostationary balance needs the sunlight. Add the column solar_radiation, "
            f"or give {lacking} to estimate it."
        )
    shift = timedelta(hours=(met.clock.offset or 0) + 0.5)
    middles = np.array([end - shift for end in job.ends], "datetime64[s]")
    days = (middles - middles.astype("datetime64[Y]")) / np.timedelta64(1, "D")
    radiation = np.asarray(_sunlight(days + 0.5, 24 * (days % 1), *site, job.hours.mean(met.cloud_cover)))
    gaps["cloud cover"] = np.isnan(radiation)
    return radiation, "estimated from the sun's height and the cloud cover"


def background_for(
    background: TableLike | None,
    chemistry: Chemistry | None,
    ends: Sequence[datetime] | None,
    count: int,
    clock: Clock | None,
    pollutant: str | None = None,
) -> dict[str, np.ndarray]:
    """The columns that the `chemistry` needs: for the hours with these `ends`, or for `count` periods of weather."""
    species: tuple[str, ...] = ("concentration",) if chemistry is None else ("no2",)
    if isinstance(chemistry, Photostationary):
        species = ("nox", "no2", "ozone")
    if isinstance(chemistry, Dutch):
        species = ("no2", "ozone")
        if not is_table(background):
            form = spelled("--background no2=NUMBER,ozone=NUMBER", "`background` as a mapping with each")
            raise InputError(f"The Dutch formula needs a background of no2 and ozone. Give {form}, or a table.")
    return read_background(0.0 if background is None else background, species, ends, count, clock, pollutant)


@jax.jit
def _no2(chemistry: Chemistry, *columns: Array) -> Array:
    return chemistry.no2(*columns)


@jax.jit
def _sunlight(day: Array, hour: Array, longitude: float, latitude: float, cloud_cover: Array) -> Array:
    return solar_radiation(sine_of_elevation(day, hour, longitude, latitude), cloud_cover)


def _described(chemistry: Chemistry | None) -> dict[str, Any]:
    """The attributes of a result that name the `chemistry`, once that is checked."""
    if chemistry is None:
        return {}
    if not isinstance(chemistry, Chemistry):
        raise InputError(f"no2 is {chemistry!r}. Give Arm2(), Photostationary(primary_share) or Dutch(primary_share).")
    shares = {name: float(value) for name, value in chemistry.leaves().items()}
    if not all(0 <= share <= 1 for share in shares.values()) or sorted(shares.values()) != list(shares.values()):
        raise InputError(f"The shares of NO2 are {shares}. Give them from 0 to 1, and the lowest first.")
    if isinstance(chemistry, Dutch) and not (0 <= chemistry.beta < 1e20 and 0 < chemistry.k < 1e20):
        raise InputError("The Dutch formula needs a beta of 0 or more and a K above 0, such as 1 and 100.")
    constants = {f"no2_{name}": float(value) for name, value in Pytree.leaves(chemistry).items()}
    return {"no2_method": type(chemistry).__name__.lower(), **constants}
