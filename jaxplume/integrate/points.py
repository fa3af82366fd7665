"""Point sources as their receptors see them."""

import numpy as np

from jaxplume.integrate.geometry import localise
from jaxplume.physics.model import Spot
from jaxplume.physics.site import Points, Receptors


def spots_of(points: Points, receptors: Receptors) -> tuple[Spot, np.ndarray, np.ndarray]:
    """Every receptor with every source, in order of receptors, and the indices of both."""
    xp, local, receptors = localise(points, receptors)
    assert isinstance(local, Points)
    receptor, source = np.indices((len(receptors), len(local)), np.int32).reshape(2, -1)
    own = {name: values[source] for name, values in local.leaves().items() if name not in ("x", "y", "emission")}
    terrain = None if receptors.elevation is None else receptors.elevation[receptor] - own.get("elevation", 0.0)
    if xp is np and not np.any(terrain):
        terrain = None
    east, north = local.x[source] - receptors.x[receptor], local.y[source] - receptors.y[receptor]
    return Spot(east, north, receptors.z[receptor], terrain=terrain, **own), receptor, source
