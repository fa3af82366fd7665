"""Fluxes from a tower's profiles of wind and temperature, by Monin-Obukhov similarity."""

import jax
import numpy as np

from jaxplume.physics.surface_layer import KARMAN, WIND_FLOOR, psi, psi_heat
from jaxplume.runtime.devices import cpu_device

_GRAVITY = 9.81
"""The acceleration of gravity [m/s2]."""

_DRY_LAPSE_RATE = 0.0098
"""The cooling of dry air with height [K/m], which turns a temperature into a potential one."""

_DISPLACEMENT_RATIO = 5.0
"""The displacement height in roughness lengths, as the model has it by default."""

_INVERSE_LENGTHS = 1e-4 * np.sinh(np.linspace(-10.5, 10.5, 4001))[:, None]
"""The values of 1/L [1/m] that are tried, up to about 2 on either side."""


def fit_tower(z: np.ndarray, wind: np.ndarray, temperature: np.ndarray, roughness: float) -> dict[str, float]:
    r"""u* [m/s] and L [m], and the fitted wind at the middle level, from levels `z` [m]. NaN is a gap.

    For each trial L, least squares give $u_*$ from $U = u_* F(z) / \kappa$, with the model's own F, and
    $\theta_*$ from $\theta = \theta_0 + \theta_* (\ln h - \psi_h(h/L)) / \kappa$, where $h = z - 5 z_0$.
    The result is the trial nearest to neutral for which $L = u_*^2 T / \kappa g \theta_*$.

    Raises:
        ValueError: With the fault and the cure.
    """
    above = np.maximum(z - _DISPLACEMENT_RATIO * roughness, WIND_FLOOR * roughness)
    has_wind = wind > 0
    has_heat = ~np.isnan(temperature)
    if not has_wind.any() or len(np.unique(above[has_heat])) < 2:
        raise ValueError("the run lacks a profile. Give it a wind, and temperatures at two heights or more.")
    zeta = _INVERSE_LENGTHS * np.append(above, roughness)
    with jax.enable_x64(), jax.default_device(cpu_device()):
        momentum, heat = map(np.asarray, _corrections(zeta))
    wind_shape = (np.log(above / roughness) - momentum[:, :-1] + momentum[:, -1:])[:, has_wind] / KARMAN
    heat_shape = (np.log(above) - heat[:, :-1])[:, has_heat] / KARMAN
    heat_shape -= heat_shape.mean(axis=1, keepdims=True)
    ustar = wind_shape @ wind[has_wind] / (wind_shape**2).sum(axis=1)
    theta_star = heat_shape @ (temperature + _DRY_LAPSE_RATE * z)[has_heat] / (heat_shape**2).sum(axis=1)
    trial = _INVERSE_LENGTHS[:, 0]
    mismatch = trial - KARMAN * _GRAVITY * theta_star / (np.nanmean(temperature) * ustar**2)
    roots = np.flatnonzero((mismatch[:-1] <= 0) & (mismatch[1:] > 0))
    if not len(roots):
        raise ValueError("no Obukhov length beyond 0.5 m fits the profile. Give the fluxes, or remove the run.")
    root = roots[np.argmin(np.abs(trial[roots]))]
    pair = slice(root, root + 2)
    middle = np.argsort(z[has_wind])[has_wind.sum() // 2]

    def at_root(values: np.ndarray) -> float:
        return float(np.interp(0.0, mismatch[pair], values[pair]))

    return {
        "friction_velocity": at_root(ustar),
        "obukhov_length": 1 / at_root(trial) if abs(at_root(trial)) > 1e-4 else np.copysign(1e4, at_root(trial)),
        "wind_speed": at_root(ustar * wind_shape[:, middle]),
        "wind_height": float(z[has_wind][middle]),
    }


@jax.jit
def _corrections(zeta: np.ndarray) -> tuple[jax.Array, jax.Array]:
    return psi(zeta), psi_heat(zeta)
