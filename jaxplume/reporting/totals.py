"""What is compared with a limit: all sources plus the background, as it is or as NO2."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

import jax
import numpy as np

from jaxplume.io.errors import InputError, counted, noting, spelled, warn
from jaxplume.io.series.measurements import read_background
from jaxplume.io.site.carried import column_of
from jaxplume.io.text.in_memory import TableLike
from jaxplume.job.job import Job
from jaxplume.physics.no2 import Arm2, Photostationary
from jaxplume.physics.stamps import Clock
from jaxplume.physics.sun import sine_of_elevation, solar_radiation
from jaxplume.reporting.arrays import namespace
from jaxplume.runtime.pytree import Numbers, Pytree

Chemistry = Arm2 | Photostationary
_BALANCE = ("background_nox", "background_no2", "ozone", "temperature", "solar_radiation")


class Total(Pytree):
    """A pure function from each hour's sum over the sources to the total.

    Attributes:
        columns: A number for each hour: the `background`, or the five that the balance takes.
        local: Each receptor's factor on the background, with the axes (1, receptor), if they differ.
    """

    chemistry: Chemistry | None
    columns: dict[str, Numbers]
    local: Numbers = None

    @property
    def name(self) -> str:
        """Of its variable in a result."""
        return "total" if self.chemistry is None else "no2"

    @property
    def meanings(self) -> dict[str, str]:
        """Of its `parts`, by their names in a result."""
        return {
            self.name: "all sources and the background" if self.chemistry is None else "NO2",
            f"{self.name}_sources": "part of the sources",
            f"{self.name}_background": "part of the background",
        }

    def at(self, hours: Numbers, weight: float | None = None) -> "Total":
        """In these `hours`. With no chemistry, their sum times a `weight` may stand for them, as a single row."""
        picked = {name: column[hours] for name, column in self.columns.items()}
        return self.replace(
            columns=picked if weight is None else {n: weight * c.sum()[None] for n, c in picked.items()}
        )

    def at_receptors(self, rows: Any) -> "Total":
        """For some of them."""
        return self if self.local is None else self.replace(local=self.local[:, rows])

    def parts(self, sources: Numbers) -> tuple[Numbers, Numbers, Numbers]:
        """The total, what the sources add, and the total without them. The axes are (hour, receptor), or (hour, 1)."""
        xp = namespace(self, sources)
        columns = {name: xp.asarray(column, sources.dtype)[:, None] for name, column in self.columns.items()}
        for name in () if self.local is None else columns.keys() & {"background", *_BALANCE[:2]}:
            columns[name] = columns[name] * xp.asarray(self.local, sources.dtype)
        if not isinstance(self.chemistry, Photostationary):
            own = sources if self.chemistry is None else xp.asarray(_no2(self.chemistry, sources))
            return own + columns["background"], own, columns["background"]
        nox, no2, *others = (columns[name] for name in _BALANCE)
        whole, alone = (
            xp.asarray(_no2(self.chemistry, each, xp.maximum(nox, no2), no2, *others))
            for each in (sources, xp.zeros_like(nox))
        )
        return whole, xp.maximum(whole - alone, 0), alone


def with_total(
    job: Job, background: TableLike | None, no2: Chemistry | None, local: Any = None
) -> tuple[Job, Total | None, dict[str, Any]]:
    """Hours that lack what the total needs become missing. The last are attributes for a result.

    The `local` background is each receptor's mean. Any other `background` then gives only its course in time. Groups
    that do not add up always get a total.
    """
    if local is not None:
        local = column_of(job.receptors, local, spelled("--local-background"))
        background = 1.0 if background is None and not isinstance(no2, Photostationary) else background
    if background is None and no2 is None and job.adds_up:
        return job, None, {}
    attributes = _described(no2)
    with noting() as notes:
        given = background_for(background, no2, job.ends, len(job.met), job.met.clock, job.pollutant)
    given = {name: own if len(own) == len(job.good) else job.hours.mean(own) for name, own in given.items()}
    gaps = {"background": np.isnan(np.sum(list(given.values()), axis=0))}
    columns = {"background": next(iter(given.values()))}
    if isinstance(no2, Photostationary):
        nox, dioxide, ozone = (np.maximum(column, 0) for column in given.values())
        if above := int(np.sum(dioxide > nox)):
            warn(f"In {counted(above, 'hour')} the background's NO2 is above its NOx, which is raised to it.")
        temperature = _temperature(job, gaps)
        radiation, attributes["solar_radiation"] = _radiation(job, gaps)
        columns = dict(zip(_BALANCE, (np.maximum(nox, dioxide), dioxide, ozone, temperature, radiation), strict=True))
    job = job.without(gaps).noting(notes)
    if local is not None:
        if not (mean := columns.get("background", columns.get("background_no2"))[job.good].mean()) > 0:  # type: ignore[index]
            raise InputError(f"A background of 0 cannot be scaled to {spelled('--local-background')}. Give another.")
        local = local[None] / mean
    return job, Total(no2, columns, local), attributes


def _temperature(job: Job, gaps: dict[str, np.ndarray]) -> np.ndarray:
    if job.met.temperature is None:
        raise InputError(
            f"{job.names.met}: the photostationary balance needs the column temperature. Add it, in kelvins."
        )
    temperature = job.hours.mean(job.met.temperature)
    gaps["temperature"] = ~((temperature > 150) & (temperature < 350))
    return temperature


def _radiation(job: Job, gaps: dict[str, np.ndarray]) -> tuple[np.ndarray, str]:
    """With where it comes from."""
    met, frame, ends = job.met, job.sources.frame, job.ends
    site = frame and frame.centre if met.longitude is None else np.nanmedian([met.longitude, met.latitude], axis=1)
    if met.solar_radiation is not None:
        radiation = job.hours.mean(met.solar_radiation)
        gaps["solar radiation"] = ~((radiation > -50) & (radiation < 2000))
        return radiation, "from the weather"
    if met.cloud_cover is None or site is None or met.clock is None or ends is None:
        needs = {"the column cloud_cover": met.cloud_cover, spelled("--crs"): site}
        needs[spelled("--time-zone")] = met.clock
        lacking = " and ".join(name for name, value in needs.items() if value is None)
        raise InputError(
            f"{job.names.met}: the photostationary balance needs the sunlight. Add the column solar_radiation, "
            f"or give {lacking} to estimate it."
        )
    shift = timedelta(hours=(met.clock.offset or 0) + 0.5)
    middles = np.array([end - shift for end in ends], "datetime64[s]")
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
    """The columns that the `chemistry` needs: for the hours with these `ends`, or for `count` rows of weather."""
    balanced = isinstance(chemistry, Photostationary)
    species = ("nox", "no2", "ozone") if balanced else ("concentration",) if chemistry is None else ("no2",)
    return read_background(0.0 if background is None else background, species, ends, count, clock, pollutant)


@jax.jit
def _no2(chemistry: Any, *columns: jax.Array) -> jax.Array:
    return chemistry.no2(*columns)


@jax.jit
def _sunlight(day: Any, hour: Any, longitude: float, latitude: float, cloud_cover: Any) -> jax.Array:
    return solar_radiation(sine_of_elevation(day, hour, longitude, latitude), cloud_cover)


def _described(chemistry: Chemistry | None) -> dict[str, Any]:
    if chemistry is None:
        return {}
    if not isinstance(chemistry, Arm2 | Photostationary):
        raise InputError(f"no2 is {chemistry!r}. Give Arm2() or Photostationary(primary_share).")
    shares = {name: float(value) for name, value in chemistry.leaves().items()}
    if not all(0 <= share <= 1 for share in shares.values()) or sorted(shares.values()) != list(shares.values()):
        raise InputError(f"The shares of NO2 are {shares}. Give them from 0 to 1, and the lowest first.")
    return {"no2_method": type(chemistry).__name__.lower(), **{f"no2_{name}": share for name, share in shares.items()}}
