"""The real sources of a campaign, and its samplers among them."""

import os

import numpy as np

from jaxplume.integrate.geometry import Network, spots_of
from jaxplume.io.errors import InputError, place
from jaxplume.io.site.positions import refuse_degrees
from jaxplume.io.text.in_memory import TableLike
from jaxplume.job.readers import read_sources
from jaxplume.job.value_checks import check_records
from jaxplume.physics.site import EXITS, OBSTACLES, Points, Receptors, Roads, Sources


def campaign_sources(given: TableLike | Sources) -> Sources:
    """Open roads or plain points, from a record or from whatever `read_sources` takes."""
    where = place(given) if isinstance(given, str | os.PathLike) else "sources"
    if isinstance(given, Sources):
        sources = given
    else:
        sources = read_sources(given)
        refuse_degrees(sources, where, None)
    check_records(sources=sources)
    fields = sources.leaves()
    beyond = [name for name in (*OBSTACLES, *EXITS, "sigma_y0", "decay_rate") if np.any(fields.get(name, 0))]
    if beyond or type(sources) not in (Roads, Points) or sources.timing is not None:
        what = ", ".join(beyond) or "stacks, areas or factors in time"
        raise InputError(f"{where}: a campaign takes open roads or plain points, and these have {what}. Remove that.")
    if not np.any(sources.emission):
        raise InputError(f"{where}: these sources emit nothing. Give their emissions.")
    return sources.replace(**{name: None for name in (*OBSTACLES, *EXITS) if name in fields})


def samplers_at(sources: Sources, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Receptors:
    """Samplers whose `x` and `y` are in the coordinates of the `sources`' own file."""
    if sources.frame is None:
        return Receptors(x, y, z)
    east, north = sources.frame.from_map(x, y)
    return Receptors(east, north, z, frame=sources.frame)


def distance_to(sources: Sources, samplers: Receptors) -> np.ndarray:
    """From each of the `samplers` to the nearest point or axis of a link [m]."""
    if isinstance(sources, Points):
        spots, _, _ = spots_of(sources, samplers)
        distances = np.hypot(spots.east, spots.north)
    else:
        network = Network(sources, samplers)
        distances, _ = network.distances(network.pairs())
    return distances.reshape(len(samplers), -1).min(axis=1)
