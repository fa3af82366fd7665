"""Estimates the fluxes of a table that has none, and says what was estimated."""

import jax
import numpy as np

from jaxplume.io.errors import InputError, counted, note, spelled, warn
from jaxplume.physics.fluxes.energy import sun_elevation
from jaxplume.physics.fluxes.estimate import DEFAULTS, ESTIMATED_W_STAR, estimate_fluxes
from jaxplume.physics.weather import Weather
from jaxplume.runtime.devices import cpu_device

_STATED = {"bowen_ratio": "a Bowen ratio of {:g}", "albedo": "an albedo of {:g}", "pressure": "a pressure of {:g} Pa"}


def with_fluxes(
    met: Weather, columns: dict[str, np.ndarray], site: tuple[float | None, float | None], where: str
) -> Weather:
    """The weather with estimated fluxes, for which further `columns` serve. The `site` is (longitude, latitude)."""
    columns = {name: values for name, values in columns.items() if not np.isnan(values).all()}
    named = zip(("longitude", "latitude"), site, strict=True)
    columns |= {name: np.full(len(met), float(value)) for name, value in named if value is not None}
    needs = {spelled(f"--{name}"): name in columns for name in ("latitude", "longitude")}
    if lacking := [flag for flag, there in (needs | {spelled("--time-zone"): met.clock}).items() if not there]:
        raise InputError(f"{where}: with no fluxes, the weather needs the sun's place. Give {' and '.join(lacking)}.")
    lid = np.where(np.isinf(met.mixing_height).all(), np.nan, met.mixing_height)
    measured = {"heat_flux": columns.pop("heat_flux", np.full(len(met), np.nan)), "mixing_height": lid}
    measured |= {"friction_velocity": met.friction_velocity, "obukhov_length": met.obukhov_length}
    # These change slowly, so a gap need not cost its hour.
    met = met.replace(
        **{name: np.where(np.isnan(values), np.nanmedian(values), values) for name, values in columns.items()}
    )
    with jax.enable_x64(), jax.default_device(cpu_device()):
        _check_daylight(met, where)
        found = estimate_fluxes(met, **measured)
        found = found.replace(**{name: np.asarray(values) for name, values in found.leaves().items()})
    assert found.adjusted_friction_velocity is not None
    assert found.estimated is not None
    if np.any(low := met.wind_height <= np.where(found.adjusted_friction_velocity, 7, 2) * met.roughness):
        warn(f"{where}: in {counted(int(low.sum()), 'hour')} the wind is measured among the roughness elements.")
    _say(met, measured, columns)
    given = met.convective_velocity > 0
    return found.replace(
        convective_velocity=np.where(given, met.convective_velocity, found.convective_velocity),
        estimated=found.estimated - ESTIMATED_W_STAR * given,
    )


def _check_daylight(met: Weather, where: str) -> None:
    """Object to sunlight at night, which shows a wrong zone or place, or sums that run through the day."""
    if met.solar_radiation is None or met.stamps is None or met.clock is None:
        return
    hours = np.array([stamp.end.hour + stamp.end.minute / 60 for stamp in met.stamps]) - (met.clock.offset or 0) - 0.5
    days = np.array([stamp.day_of_year for stamp in met.stamps], float)
    dark = np.asarray(jax.jit(sun_elevation)(hours, days, met.longitude, met.latitude)) < -10
    if (lit := int(np.sum(dark & (met.solar_radiation > 50)))) > 0.02 * dark.sum():
        fault = f"{where}: the sun shines in {counted(lit, 'hour')} of the night."
        cure = "Check the time zone, the longitude, and that each value is its own hour's and no running sum."
        if lit > 0.3 * dark.sum() and lit > 3:
            raise InputError(f"{fault} {cure}")
        warn(f"{fault} {cure}")


def _say(met: Weather, measured: dict[str, np.ndarray], columns: dict[str, np.ndarray]) -> None:
    """Note what was estimated, and from what."""
    names = {"friction_velocity": "u*", "obukhov_length": "L", "mixing_height": "the mixing height"}
    estimated = [word for name, word in names.items() if np.isnan(measured[name]).any()]
    sky = {"heat flux": measured["heat_flux"], "sunlight": met.solar_radiation, "cloud": met.cloud_cover}
    used = [word for word, values in sky.items() if values is not None and not np.isnan(values).all()]
    option = " with ADJ_U*" if np.any(columns.get("adjusted_friction_velocity", 0)) else ""
    assert met.latitude is not None
    assert met.longitude is not None
    place = f"the sun at {met.latitude[0]:.2f} north and {met.longitude[0]:.2f} east"
    basis = ", ".join(["wind", "temperature", *used])
    note(f"Estimated by AERMET's scheme{option}: {', '.join(estimated)} and w*, from {basis} and {place}.")
    if assumed := [words.format(DEFAULTS[name]) for name, words in _STATED.items() if name not in columns]:
        note(f"That takes {', '.join(assumed)}.")
    if "sunlight" in used and "cloud" not in used:
        note("The cloud at night is taken from the sunlight of the days on each side.")
