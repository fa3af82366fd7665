"""From plain weather to all that the models need."""

from functools import partial
from math import nan

import jax
import jax.numpy as jnp
from jax import Array

from jaxplume.physics.fluxes.periods import LEAST_LAPSE_RATE, fluxes_and_heights, measured_scales
from jaxplume.physics.weather import Weather
from jaxplume.runtime.devices import cpu_device
from jaxplume.runtime.pytree import Numbers, as_floats, require_kind
from jaxplume.runtime.tracing import computing_now, is_traced

DEFAULTS = {
    "bowen_ratio": 1.0,
    "albedo": 0.2,
    "pressure": 101325.0,
    "lapse_rate": LEAST_LAPSE_RATE,
    "temperature_height": 2.0,
}
"""What stands in for a field of `Weather` that is absent or negative, in that field's unit."""

ESTIMATED_W_STAR = 8
"""What an estimated w* adds to `Weather.estimated`."""

_MEASURABLE = ("friction_velocity", "obukhov_length", "mixing_height")
"""The fields whose estimates add 1, 2 and 4 to `Weather.estimated`."""


def estimate_fluxes(
    met: Weather,
    *,
    heat_flux: Numbers = nan,
    friction_velocity: Numbers = nan,
    obukhov_length: Numbers = nan,
    mixing_height: Numbers = nan,
) -> Weather:
    """`met` with u*, L, w* and the mixing heights estimated anew, as AERMET does. It works under `jit` and `grad`.

    `read_met` calls it for a table without fluxes. Call it yourself to change or differentiate by the roughness, the
    Bowen ratio or the cloud. A period that is calm, or lacks what is needed, gets NaN.

    Args:
        met: It needs the wind, `temperature`, `roughness`, `cloud_cover` or `solar_radiation`, `latitude`,
            `longitude`, `stamps` and `clock`. Its `bowen_ratio` is 1 by default, its `albedo` 0.2, and its `pressure`
            101325 Pa. An `adjusted_friction_velocity` of 1 chooses AERMET's option ADJ_U*.
        heat_flux: The measured flux of sensible heat [W/m2], positive upwards. NaN means that it is estimated.
        friction_velocity: The measured u* [m/s], likewise.
        obukhov_length: The measured L [m], likewise.
        mixing_height: The measured depth of the mixed layer [m], likewise.

    Raises:
        ValueError: If `met` lacks a field that is needed.
    """
    require_kind("met", met, Weather)
    needed = ("temperature", "latitude", "longitude", "stamps", "clock")
    if lacking := [name for name in needed if getattr(met, name) is None]:
        raise ValueError(f"Fluxes need the weather's {', '.join(lacking)}. Give them to read_met(), or met.replace().")
    measured = {
        "heat_flux": heat_flux,
        "friction_velocity": friction_velocity,
        "obukhov_length": obukhov_length,
        "mixing_height": mixing_height,
    }
    absent = {"cloud_cover": nan, "solar_radiation": nan, "adjusted_friction_velocity": 0.0} | DEFAULTS
    times = {name: getattr(met.stamps, name) for name in ("ordinal", "second", "day_of_year")}
    fields = absent | met.leaves() | measured | times
    offset = met.clock.offset or 0.0  # type: ignore[union-attr]
    if is_traced(fields):
        return met.replace(**_estimated(as_floats(fields), offset))
    # Each hour follows from the last, which suits a CPU. By way of NumPy, no array is tied to a device.
    with computing_now(), jax.default_device(cpu_device()):
        found = _estimated(as_floats(jax.device_get(fields)), offset)
    return met.replace(**as_floats(jax.device_get(found)))


def estimated_again(met: Weather) -> Weather:
    """The weather after a change to its site. What was measured stays, and so do periods with no estimate."""
    assert met.estimated is not None
    assert met.heat_flux is not None
    code = jnp.nan_to_num(met.estimated).astype(int)
    measured = {name: jnp.where(code >> bit & 1, nan, getattr(met, name)) for bit, name in enumerate(_MEASURABLE)}
    again = estimate_fluxes(met, heat_flux=met.heat_flux, **measured)
    renewed = dict.fromkeys((*_MEASURABLE, "convective_height", "mechanical_height"), code > 0)
    renewed["convective_velocity"] = code >= ESTIMATED_W_STAR
    changes = {name: jnp.where(where, getattr(again, name), getattr(met, name)) for name, where in renewed.items()}
    return met.replace(**changes)


@partial(jax.jit, static_argnums=1)
def _estimated(fields: dict[str, Array], offset: float) -> dict[str, Array]:
    """The fields of `Weather` that change. The periods are sorted for the work, and then put back."""
    times = 24 * (fields["ordinal"] - fields["ordinal"][0]) + fields["second"] / 3600 - offset
    times = jax.lax.stop_gradient(times)
    order = jnp.argsort(times)
    given = {name: jnp.broadcast_to(values, times.shape)[order] for name, values in fields.items()}
    given |= {name: jnp.where(given[name] >= 0, given[name], default) for name, default in DEFAULTS.items()}
    found = fluxes_and_heights(given, times[order], offset)
    found |= {name: given[name] for name in (*DEFAULTS, "adjusted_friction_velocity", "heat_flux")}
    code = sum(2**bit * ~measured for bit, measured in enumerate(measured_scales(given)))
    found["estimated"] = jnp.zeros_like(times) + code + ESTIMATED_W_STAR
    return {name: values[jnp.argsort(order)] for name, values in found.items()}
