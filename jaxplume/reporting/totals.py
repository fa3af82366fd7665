"""What is compared with a limit: all sources plus the background, as it is or as NO2."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

import jax
import numpy as np

from jaxplume.io.errors import InputError, counted, noting, spelled, warn
from jaxplume.io.series.measurements import read_background
from jaxplume.io.text.in_memory import TableLike
from jaxplume.job.job import Job
from jaxplume.physics.no2 import Arm2, Photostationary
from jaxplume.physics.stamps import Clock
from jaxplume.physics.sun import sine_of_elevation, solar_radiation

Chemistry = Arm2 | Photostationary


class Total:
    """Turns each hour's sum over the sources into the total.

    Attributes:
        name, meaning: Of its variable in a result.
        background: In each hour, the total with no sources.
        gaps: The hours that lack something, by what they lack.
        attributes: For a result.
    """

    def __init__(self, job: Job, background: TableLike | None, chemistry: Chemistry | None) -> None:
        self._chemistry, self.gaps = chemistry, dict[str, np.ndarray]()
        self.name, self.meaning = ("total", "all sources and the background") if chemistry is None else ("no2", "NO2")
        self.attributes: dict[str, Any] = _described(chemistry)
        count = len(job.good)
        given = background_for(background, chemistry, job.ends, len(job.met), job.met.clock)
        given = {name: own if len(own) == count else job.hours.mean(own) for name, own in given.items()}
        self.gaps["background"] = np.isnan(np.sum(list(given.values()), axis=0))
        self.background = next(iter(given.values()))
        self.columns = [self.background]
        if isinstance(chemistry, Photostationary):
            nox, no2, ozone = (np.maximum(column, 0) for column in given.values())
            if above := int(np.sum(no2 > nox)):
                warn(f"In {counted(above, 'hour')} the background's NO2 is above its NOx, which is raised to it.")
            self.columns = [np.maximum(nox, no2), no2, ozone, self._temperature(job), self._radiation(job)]
            self.background = self.of(np.arange(count), np.zeros((count, 1), np.float32))[:, 0].astype(float)

    @property
    def linear(self) -> bool:
        """Whether a sum of hours may stand for the hours."""
        return self._chemistry is None

    def of(self, hours: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """From and with the axes (hour, receptor). If it is `linear`, one row may hold the sum of the `hours`."""
        if isinstance(self._chemistry, Photostationary):
            return np.asarray(_no2(self._chemistry, sources, *(column[hours, None] for column in self.columns)))
        own = sources if self._chemistry is None else np.asarray(_no2(self._chemistry, sources))
        return own + self.background[hours].reshape(len(sources), -1).sum(axis=1, keepdims=True).astype(own.dtype)

    def _temperature(self, job: Job) -> np.ndarray:
        if job.met.temperature is None:
            raise InputError(
                f"{job.names.met}: the photostationary balance needs the column temperature. Add it, in kelvins."
            )
        temperature = job.hours.mean(job.met.temperature)
        self.gaps["temperature"] = ~((temperature > 150) & (temperature < 350))
        return temperature

    def _radiation(self, job: Job) -> np.ndarray:
        met, frame, ends = job.met, job.sources.frame, job.ends
        site = frame and frame.centre if met.longitude is None else np.nanmedian([met.longitude, met.latitude], axis=1)
        if met.solar_radiation is not None:
            self.attributes["solar_radiation"] = "from the weather"
            radiation = job.hours.mean(met.solar_radiation)
            self.gaps["solar radiation"] = ~((radiation > -50) & (radiation < 2000))
            return radiation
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
        self.attributes["solar_radiation"] = "estimated from the sun's height and the cloud cover"
        self.gaps["cloud cover"] = np.isnan(radiation)
        return radiation


def with_total(job: Job, background: TableLike | None, no2: Chemistry | None) -> tuple[Job, Total | None]:
    """Hours that lack what the total needs become missing."""
    if background is None and no2 is None:
        return job, None
    with noting() as notes:
        total = Total(job, background, no2)
    return job.without(total.gaps).noting(notes), total


def background_for(
    background: TableLike | None,
    chemistry: Chemistry | None,
    ends: Sequence[datetime] | None,
    count: int,
    clock: Clock | None,
) -> dict[str, np.ndarray]:
    """The columns that the `chemistry` needs: for the hours with these `ends`, or for `count` rows of weather."""
    balanced = isinstance(chemistry, Photostationary)
    species = ("nox", "no2", "ozone") if balanced else ("concentration",) if chemistry is None else ("no2",)
    return read_background(0.0 if background is None else background, species, ends, count, clock)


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
