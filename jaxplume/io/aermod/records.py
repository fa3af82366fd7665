"""From a deck's sources to our records."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxplume.io.aermod.cards import DeckReading
from jaxplume.io.aermod.cycles import Cycle
from jaxplume.io.aermod.hourly import Series
from jaxplume.io.aermod.polygons import place_of
from jaxplume.io.aermod.sources import LINKS, Inventory, Source
from jaxplume.io.errors import InputError, place, quoted
from jaxplume.io.rline.deck import offset_direction
from jaxplume.physics.site import EXITS, MixedSources, Overlay, Roads, Sources, points_in, row_kinds

_MOST_STATES = 200
"""Each exit or height that an hourly file gives a source is computed in all hours."""

_OF_OUTLINES = ("width", "x_side", "y_side", "angle", "corners", "radius")
"""The parameters of areas that their outlines have taken up."""


def sources_from(
    reading: DeckReading, inventory: Inventory, ground: np.ndarray | None, scale: float, wind_limits: tuple[float, ...]
) -> Sources:
    """The sources in the deck's coordinates. The receptors' `ground` is None without terrain.

    `scale` is a factor on the emissions.
    """
    rows = list[dict[str, float]]()
    timing = list[Cycle | Series | None]()
    names = list[str]()
    for source in inventory.sources.values():
        level = ground is None or source.values["flat"] or (ground == source.values["elevation"]).all()
        for keyword, card in source.cards.items():
            if keyword in ("RBARRIER", "RDEPRESS") and not level:
                reading.faults.append(str(card.fault("this needs flat ground. Write FLAT for the link's elevation.")))
        with reading.going_on():
            for values, factors in _states(source, wind_limits):
                rows.append(_fields(source.kind, values, scale))
                timing.append(factors)
                names.append(source.name)
    reading.stop_if_faulty()
    keys = dict.fromkeys(key for row in rows for key in row)
    fields = {key: np.array([row.get(key, 1.0 if key == "urban_roughness" else 0.0) for row in rows]) for key in keys}
    is_idle = {
        "elevation": ground is None,
        "flat": ground is None or not fields["flat"].any(),
        "is_volume": not fields["is_volume"].any(),
        "height2": (fields["height"] == fields["height2"]).all(),
    }
    given: dict[str, Any] = {key: column for key, column in fields.items() if not is_idle.get(key)} | _groups(
        inventory, names
    )
    given["timing"] = tuple(timing) if any(timing) else None
    if all(source.kind in LINKS for source in inventory.sources.values()):
        return Roads(**{key: column for key, column in given.items() if key != "is_stack"})
    outlines = tuple(inventory.sources[name].outline for name in names)
    mixed = MixedSources(**given, outline=outlines if any(outlines) else None)
    return points_in(mixed, np.arange(len(rows))) if any(map(np.all, row_kinds(mixed))) else mixed


def _states(source: Source, wind_limits: tuple[float, ...]) -> Iterator[tuple[dict[str, float], Cycle | Series | None]]:
    """A source with its factors in time. One whose exit or height changes becomes one for each that it has."""
    if (series := source.hourly) is None:
        yield source.values, source.factors.finished(wind_limits) if source.factors else None
        return
    rates = series.values[:, 0]
    names = source.hourly_fields
    states = np.unique(series.values[rates > 0, 1:], axis=0) if series.values[rates > 0, 1:].size else [()]
    if len(states) > _MOST_STATES:
        raise InputError(
            f"{place(series.path)}: HOUREMIS gives {quoted(source.name)} {len(states):,} sets of "
            f"{' and '.join(names)}, and each is computed as a source. Round them, to {_MOST_STATES} sets at most."
        )
    for state in states:
        in_state = rates * (series.values[:, 1:] == state).all(axis=1) if len(state) else rates
        values = source.values | dict(zip(names, state, strict=False)) | {"emission": in_state.mean()}
        if len(state):
            values["height2"] = values["height"]
        yield values, replace(series, values=in_state / (in_state.mean() or 1))


def _fields(kind: str, given: dict[str, float], scale: float) -> dict[str, float]:
    """One row's fields. The deck's offsets count to the east, and ours to the right of the moved link."""
    if kind not in LINKS:
        x, y = place_of(given)
        given = {key: value for key, value in given.items() if key not in _OF_OUTLINES}
        given |= {"x1": x, "y1": y, "x2": x, "y2": y}
    fields = {"height2": given["height"], "sigma_z0": 0.0} | given
    fields |= {
        "emission": scale * fields["emission"] * (fields["width"] if kind == "RLINE" else 1),
        "is_stack": kind == "POINT",
        "is_volume": kind == "VOLUME",
    }
    if kind == "POINT":
        return fields | {name: max(fields[name], 1e-5) for name in EXITS[1:]}
    if kind not in LINKS:
        return fields
    dx = fields["x2"] - fields["x1"]
    dy = fields["y2"] - fields["y1"]
    offset = fields.pop("offset", 0.0)
    east, north = map(float, offset_direction(np.array(dx), np.array(dy)))
    right = math.copysign(1, east * dy - north * dx)
    fields |= {key: fields[key] + offset * (east if key[0] == "x" else north) for key in ("x1", "y1", "x2", "y2")}
    fields |= {key: right * (fields[key] - offset) for key in ("barrier_offset", "barrier2_offset") if key in fields}
    return fields | ({"cutting_offset": right * offset} if "cutting_depth" in fields else {})


def _groups(inventory: Inventory, sources: list[str]) -> dict[str, Any]:
    """Our groups: one for the sources that share their groups in the deck, named after those that are not the whole."""
    groups = inventory.groups.values()
    memberships = {name: list[str]() for name in inventory.sources}
    for group in groups:
        for name in group.sources:
            memberships[name].append(group.name)
    each = [tuple(memberships[name]) for name in sources]
    whole = {group.name for group in groups if len(group.sources) == len(inventory.sources)}
    labels = dict[tuple[str, ...], str]()
    taken = set[str]()
    parts = {group.name: list[str]() for group in groups}
    for membership in (kinds := dict.fromkeys(each)):
        label = (
            membership[0]
            if len(kinds) == 1 and membership
            else "+".join(name for name in membership if name not in whole) or "others"
        )
        while label in taken:
            label += "_"
        labels[membership] = label
        taken.add(label)
        for name in membership:
            parts[name].append(label)
    overlays = tuple(Overlay(group.name, tuple(parts[group.name]), group.background) for group in groups)
    return {"group": tuple(labels[membership] for membership in each), "overlays": overlays}
