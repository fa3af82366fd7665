"""A comparison's maps, and its page."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jaxplume.io.results.fields import Field, further_fields
from jaxplume.io.results.layout import Layout
from jaxplume.job.job import Job
from jaxplume.physics.site import Sources
from jaxplume.plots.images import embedded, literal, write_png
from jaxplume.plots.maps import Panel, maps, title_of, unit_of
from jaxplume.plots.pages import page
from jaxplume.plots.report import provenance

_HIGHEST = 10


class Comparison:
    """The `layout` is of the whole period, and each scenario has its own `sources`."""

    def __init__(self, job: Job, sources: Sequence[Sources], layout: Layout, of: Field) -> None:
        self._job, self._sources, self._layout, self._unit = job, sources, layout, unit_of(of)
        self._values = {name: variable.values for name, variable in layout.variables.items()}
        self._title = title_of(of, job.pollutant)

    def write(
        self, path: Path, kind: str, inputs: Sequence[Path], options: Mapping[str, str], warnings: Sequence[str]
    ) -> None:
        """The maps alone if the `kind` is ".png", and else the page."""
        values, names = self._values, [literal(name, 30) for name in self._values["scenario"]]
        limits = tuple(values.get("threshold", ()))
        each = [
            Panel(name, own, self._unit, limits=limits, sources=sources, scale="values")
            for name, own, sources in zip(names, values["compared"], self._sources, strict=True)
        ]
        changes = [
            Panel(f"Change from {names[0]} to {name}", own, self._unit, "change", sources=sources, scale="changes")
            for name, own, sources in zip(names[1:], values["change"][1:], self._sources[1:], strict=True)
        ]
        if kind == ".png":
            write_png(path, self._figure(each + changes))
            return
        named = [row for row, name in enumerate(self._job.receptors.name or ()) if name]
        rows = named or np.argsort(-np.nan_to_num(np.abs(values["change"])).max(axis=0))[:_HIGHEST].tolist()
        # A grid has points on the roads, so the summary is of the places that someone has chosen.
        chosen, weights = named or slice(None), values.get("weight", np.ones(len(self._job.receptors)))
        weights = weights * np.isin(np.arange(len(weights)), named) if named and "weight" not in values else weights
        parts = np.tensordot(np.nan_to_num(values["concentration"]), weights, (1, 0))
        text = page(
            "comparison.html",
            title=self._title,
            unit=self._unit,
            v=values,
            rows=rows,
            named=bool(named),
            extremes=[
                (np.nanmax(own), np.nanmin(change), np.nanmax(change), [int(np.sum(own > limit)) for limit in limits])
                for own, change in zip(values["compared"][:, chosen], values["change"][:, chosen], strict=True)
            ],
            ranges=np.quantile(values["member_weighted_change"], values["quantile"][[0, -1]], axis=0)
            if "member_weighted_change" in values
            else None,
            further=[
                each
                for each in further_fields(self._layout)
                if each[0].name != self._layout.attributes["of"] and not each[0].name.startswith("change_quantile")
            ],
            shares=parts / np.maximum(parts.sum(axis=1, keepdims=True), 1e-300),
            changes=embedded(self._figure(changes)),
            maps=embedded(self._figure(each)),
            **provenance(self._job, self._layout.attributes, inputs, options, warnings),
        )
        path.write_text(text, "utf-8", "backslashreplace")

    def _figure(self, panels: list[Panel]) -> Figure:
        figure = maps(panels, self._job.sources, self._job.receptors)
        figure.suptitle(literal(self._title, 100))
        return figure
