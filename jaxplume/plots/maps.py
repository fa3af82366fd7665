"""A map of concentrations."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from jaxplume.physics.site import Roads, Sources


def grid_map(x: np.ndarray, y: np.ndarray, values: np.ndarray, roads: Sources, title: str) -> Figure:
    """`values` [micrograms/m3] with the axes (`y`, `x`) [m], on a logarithmic scale, under the roads."""
    figure = Figure(figsize=(8.5, 5.2), layout="constrained")
    axes = figure.add_subplot(title=title, xlabel="easting [m]", ylabel="northing [m]", aspect="equal")
    scale = LogNorm(max(values.min(), 1e-3 * values.max()), values.max(), clip=True)
    mesh = axes.pcolormesh(x, y, values, norm=scale, cmap="YlOrRd", shading="gouraud")
    if isinstance(roads, Roads):
        ends = np.stack([roads.x1, roads.y1, roads.x2, roads.y2], axis=1).reshape(-1, 2, 2) + roads.origin
        axes.add_collection(LineCollection(list(ends), colors="black", linewidths=0.6), autolim=False)
    axes.ticklabel_format(useOffset=False, style="plain")
    bar = figure.colorbar(mesh, label="µg/m³", shrink=0.8, ticks=LogLocator(subs=(1, 2, 5)))
    bar.ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    return figure
