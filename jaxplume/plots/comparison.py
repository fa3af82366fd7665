"""A comparison's maps, and its page."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from jaxplume.io.results.fields import Field, further_fields
from jaxplume.io.results.layout import Layout
from jaxplume.job.job import Job
from jaxplume.physics.site import Sources
from jaxplume.plots.images import embedded, literal, write_picture
from jaxplume.plots.maps import Panel, maps, title_of, unit_of
from jaxplume.plots.pages import page
from jaxplume.plots.report import MOST_ROWS, provenance
from jaxplume.plots.studies import values_of


class _Extremes(NamedTuple):
    """One scenario's highest value, the range of its changes, and how many receptors are above each limit."""

    highest: float
    least_change: float
    greatest_change: float
    counts_above: list[int]


class Comparison:
    """Draws a comparison. The `layout` is that of the whole period, and each scenario has its own `sources`."""

    def __init__(self, job: Job, sources: Sequence[Sources], layout: Layout, of: Field) -> None:
        self._job = job
        self._sources = sources
        self._layout = layout
        self._unit = unit_of(of)
        self._title = title_of(of, job.pollutant)
        self._values = values_of(layout)
        self._limits = tuple(self._values.get("threshold", ()))
        self._names = [literal(name, 30) for name in self._values["scenario"]]
        self._named_rows = [row for row, name in enumerate(job.receptors.name or ()) if name]

    def write(self, path: Path, kind: str, inputs: Sequence[Path], warnings: Sequence[str]) -> None:
        """Write the maps alone unless the `kind` is ".html", which gives the page."""
        if kind != ".html":
            write_picture(path, self._figure(self._scenario_panels() + self._change_panels()), kind)
            return
        text = page(
            "comparison.html",
            title=self._title,
            unit=self._unit,
            result=self._values,
            rows=self._named_rows or self._most_changed_rows(),
            named=bool(self._named_rows),
            extremes=self._extremes(),
            ranges=self._weighted_change_ranges(),
            further=self._further_fields(),
            shares=self._group_shares(),
            changes=embedded(self._figure(self._change_panels())),
            maps=embedded(self._figure(self._scenario_panels())),
            **provenance(self._job, self._layout.attributes, inputs, warnings),
        )
        path.write_text(text, "utf-8", "backslashreplace")

    def _scenario_panels(self) -> list[Panel]:
        return [
            Panel(name, values, self._unit, limits=self._limits, sources=sources, scale="values")
            for name, values, sources in zip(self._names, self._values["compared"], self._sources, strict=True)
        ]

    def _change_panels(self) -> list[Panel]:
        first, *others = self._names
        return [
            Panel(f"Change from {first} to {name}", change, self._unit, "change", sources=sources, scale="changes")
            for name, change, sources in zip(others, self._values["change"][1:], self._sources[1:], strict=True)
        ]

    def _figure(self, panels: list[Panel]) -> Figure:
        figure = maps(panels, self._job.sources, self._job.receptors)
        figure.suptitle(literal(self._title, 100))
        return figure

    def _most_changed_rows(self) -> list[int]:
        largest_change = np.nan_to_num(np.abs(self._values["change"])).max(axis=0)
        return np.argsort(-largest_change)[:MOST_ROWS].tolist()

    def _extremes(self) -> list[_Extremes]:
        """A grid has points on the roads, so the extremes are those of the named receptors, if there are any."""
        chosen = self._named_rows or slice(None)
        found = []
        for values, change in zip(self._values["compared"][:, chosen], self._values["change"][:, chosen], strict=True):
            counts_above = [int(np.sum(values > limit)) for limit in self._limits]
            found.append(_Extremes(np.nanmax(values), np.nanmin(change), np.nanmax(change), counts_above))
        return found

    def _weighted_change_ranges(self) -> np.ndarray | None:
        """The outermost quantiles of the members' changes in the weighted mean, with the axes (end, scenario)."""
        if "member_weighted_change" not in self._values:
            return None
        return np.quantile(self._values["member_weighted_change"], self._values["quantile"][[0, -1]], axis=0)

    def _further_fields(self) -> list[Sequence[Field]]:
        """Each other reported quantity, with a field for each scenario."""
        compared = self._layout.attributes["of"]
        return [
            fields
            for fields in further_fields(self._layout)
            if fields[0].name != compared and not fields[0].name.startswith("change_quantile")
        ]

    def _group_shares(self) -> np.ndarray:
        """Each group's share of the mean, with the axes (scenario, group).

        The mean is the weighted one if there are weights, and else that of the named receptors, or of all.
        """
        weights = self._values.get("weight")
        if weights is None:
            weights = np.zeros(len(self._job.receptors))
            weights[self._named_rows or slice(None)] = 1.0
        by_group = np.tensordot(np.nan_to_num(self._values["concentration"]), weights, (1, 0))
        return by_group / np.maximum(by_group.sum(axis=1, keepdims=True), 1e-300)
