"""A straight line under Briggs's spreads, from formulas written out here, for the closed-form methods."""

import numpy as np
from scipy import special

import jaxplume as jp

RURAL = {"B": (0.16, 0.12, 0, 0), "D": (0.08, 0.06, 1.5e-3, -0.5), "F": (0.04, 0.016, 3e-4, -1)}


def scene(length=200.0, step=5.0):
    """A line along the y axis at 2 m, and receptors beside it and beyond its ends."""
    x, y = np.meshgrid([2.0, 5, 10, 20, 50, 100], np.arange(-47.5, length + 200, step))
    return jp.Roads(0.0, 0.0, 0.0, length, 2.0, 1.4, 1e-6), jp.Receptors(x.ravel(), y.ravel(), 2.0)


def weather(angles, letter):
    """1 m/s at 2 m, blowing at these angles to the line's normal. So concentrations are C u / q."""
    return jp.Weather(
        1.0, 270.0 - np.asarray(angles, float), 2.0, 0.1, 50.0, 0.01, stability_class=float("ABCDEF".index(letter))
    )


def spreads(letter, distance):
    a_y, a_z, b_z, c_z = RURAL[letter]
    return a_y * distance / np.sqrt(1 + 1e-4 * distance), np.hypot(a_z * distance * (1 + b_z * distance) ** c_z, 1.4)


def by_midpoints(roads, receptors, angle, letter):
    """The integral from elements of 5 cm, against a narrowest plume of 8 cm."""
    cos, sin, along = (
        special.cosdg(angle),
        special.sindg(angle),
        receptors.y[:, None] - np.arange(0.025, roads.y2, 0.05),
    )
    distance, aside = receptors.x[:, None] * cos + along * sin, along * cos - receptors.x[:, None] * sin
    sigma_y, sigma_z = spreads(letter, np.maximum(distance, 1e-6))
    values = np.exp(-((aside / sigma_y) ** 2) / 2) * (1 + np.exp(-8 / sigma_z**2)) / (2 * np.pi * sigma_y * sigma_z)
    return 0.05 * values.sum(axis=1)


def summed_error(values, reference):
    """In percent, along the last axis."""
    return 100 * np.abs(np.squeeze(values) - reference).sum(axis=-1) / reference.sum(axis=-1)
