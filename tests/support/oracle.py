"""An independent implementation of the model in float64: bisection for the state, SciPy for the integral.

It shares no code with jaxplume. Weather is a dict of one hour's numbers, by the names of `Weather`.
"""

import numpy as np
from scipy import integrate, special

PUBLISHED = {"a": 0.57, "b_s": 3.0, "b_u": 1.5, "c": 1.6, "d_s": 2.5, "d_u": 1.0}


def psi(zeta):
    mu = np.sqrt(np.sqrt(1 - 16 * np.minimum(zeta, 0)))
    unstable = np.log((1 + mu) ** 2 * (1 + mu**2) / 8) - 2 * np.arctan(mu) + np.pi / 2
    return np.where(zeta > 0, -17 * (1 - np.exp(-0.29 * np.maximum(zeta, 0))), unstable)


def profile(hour):
    """The wind as a function of height."""
    z0, length = hour["roughness"], hour["obukhov_length"]
    at_ground = psi(z0 / length)

    def shape(z):
        h = np.maximum(z - 5 * z0, 2 * z0)
        return np.log(h / z0) - psi(h / length) + at_ground

    scale = hour["wind_speed"] / shape(hour["wind_height"])
    return lambda z: scale * shape(z)


def wind(hour, z):
    return profile(hour)(z)


def state(hour, x, height, sigma_z0, k=PUBLISHED):
    """U_e, sigma_z, sigma_yt and f."""
    ustar, length = hour["friction_velocity"], hour["obukhov_length"]
    sigma_v = hour.get("sigma_v", np.nan)
    estimate = np.maximum(0.2, np.hypot(0.6 * np.maximum(hour["convective_velocity"], 0), 1.9 * ustar))
    sigma_v = np.where(np.isnan(sigma_v), estimate, sigma_v)
    cap = np.maximum(np.sqrt(2 / np.pi) * hour["mixing_height"], np.hypot(sigma_z0, 1))
    wind_at, damping = profile(hour), k["b_s"] * (x / abs(length)) ** (2 / 3)

    def sigma_z(speed):
        r = ustar / speed
        stable = 1 / (1 + damping * r)
        grown = k["a"] * r * x * np.where(length > 0, stable, 1 + k["b_u"] * r * x / abs(length))
        return np.minimum(np.hypot(grown, sigma_z0), cap)

    def mapped(speed):
        s = sigma_z(speed)
        mean = np.sqrt(2 / np.pi) * s * np.exp(-(height**2) / (2 * s**2))
        mean = mean + height * special.erf(height / (np.sqrt(2) * s))
        return np.sqrt(2 * sigma_v**2 + wind_at(mean) ** 2)

    low = np.sqrt(2) * sigma_v
    high = mapped(low)
    for _ in range(34):
        speed = np.sqrt(low * high)
        too_fast = mapped(speed) < speed
        low, high = np.where(too_fast, low, speed), np.where(too_fast, speed, high)
    g = np.sqrt(sigma_z(speed) ** 2 - sigma_z0**2)
    factor = np.where(length > 0, 1 + k["d_s"] * g / length, (1 + k["d_u"] * g / abs(length)) ** -0.5)
    return speed, sigma_z(speed), k["c"] * sigma_v / ustar * g * factor, 2 * sigma_v**2 / speed**2


def gauss(a, sigma):
    return np.exp(-(a**2) / (2 * sigma**2)) / (np.sqrt(2 * np.pi) * sigma)


def point(hour, x, y, z, height, sigma_z0, sigma_y0=0.0, k=PUBLISHED):
    """C/Q at x downwind and y across the wind."""
    radius = np.maximum(1, np.hypot(x, y))
    both = np.stack(np.broadcast_arrays(np.maximum(1, np.abs(x)), radius))
    speed, sigma_z, sigma_y, f = state(hour, both, height, sigma_z0, k)
    vertical = (gauss(z - height, sigma_z) + gauss(z + height, sigma_z)) / speed
    plume = (x >= 1e-4) * vertical[0] * gauss(y, np.hypot(sigma_y[0], sigma_y0))
    return (1 - f[0]) * plume + f[0] * vertical[1] / (2 * np.pi * radius)


def wind_frame(hour, east, north):
    """Downwind and crosswind parts of a displacement."""
    bearing = np.radians(hour["wind_direction"])
    return -east * np.sin(bearing) - north * np.cos(bearing), east * np.cos(bearing) - north * np.sin(bearing)


def network_integral(hour, links, emission, receptor, rtol=1e-6):
    """The concentration at a receptor (x, y, z) from rows of (x1, y1, z1, x2, y2, z2, sigma_z0, width)."""
    x1, y1, z1, x2, y2, z2, sigma_z0, width = np.transpose(links)
    x0, y0 = wind_frame(hour, receptor[0] - x1, receptor[1] - y1)
    dx, dy = wind_frame(hour, x1 - x2, y1 - y2)
    flat = np.hypot(dx, dy)

    # Cut at the sharp places, and ever more coarsely away from them, so that no peak is overlooked.
    with np.errstate(divide="ignore", invalid="ignore"):
        sharp = np.array([-(x0 * dx + y0 * dy) / flat**2, -y0 / dy, (1e-4 - x0) / dx, (1 - x0) / dx])
    away = 4.0 ** np.arange(-1, 8)[:, None] / flat
    around = (sharp[:3, None] + np.concatenate([away, -away])).reshape(-1, len(flat))
    cuts = np.concatenate([[0 * flat, 0 * flat + 1], sharp, around])
    cuts = np.sort(np.clip(np.nan_to_num(cuts), 0, 1), axis=0)
    panel, k = np.nonzero(np.diff(cuts, axis=0))
    start, span = cuts[panel, k], np.diff(cuts, axis=0)[panel, k]
    weight = span * (emission * np.hypot(flat, z2 - z1))[k]

    def integrand(u):  # All panels at once, each mapped to the unit interval.
        t = start + u * span
        height, sigma_y0 = z1[k] + t * (z2 - z1)[k], (width / 2 * dx / flat)[k]
        x, y = x0[k] + t * dx[k], y0[k] + t * dy[k]
        return point(hour, x, y, receptor[2], height, sigma_z0[k], sigma_y0) @ weight

    result = integrate.cubature(integrand, [0.0], [1.0], rtol=rtol, atol=1e-14)
    assert result.status == "converged"
    return float(result.estimate)
