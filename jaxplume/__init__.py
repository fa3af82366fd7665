"""Gaussian plume dispersion near the ground, as pure JAX functions.

The names in `__all__` are the public interface. They load on first use, so the command starts at once.
"""

from typing import TYPE_CHECKING

from jaxplume._lazy import lazy_exports
from jaxplume._version import __version__

if TYPE_CHECKING:
    from jaxplume.integrate.preparation import concentration, prepare
    from jaxplume.integrate.scene import Scene
    from jaxplume.io.constants import load_model
    from jaxplume.io.errors import InputError, InputWarning
    from jaxplume.io.inputs import read_met, read_receptors, read_sources
    from jaxplume.physics.model import PlumeModel
    from jaxplume.physics.no2 import Arm2, Photostationary
    from jaxplume.physics.shear import Shear, sheared_plume
    from jaxplume.physics.site import Points, Receptors, Roads, on_one_plane
    from jaxplume.physics.spreads.briggs import BriggsRural, BriggsUrban
    from jaxplume.physics.spreads.near_surface import NearSurface
    from jaxplume.physics.stack.model import Aermod
    from jaxplume.physics.state import plume_state
    from jaxplume.physics.van_ulden import VanUlden, power_law_plume
    from jaxplume.physics.weather import Weather
    from jaxplume.study.details import plume_details
    from jaxplume.study.ensemble import ensemble
    from jaxplume.study.grids import receptor_grid
    from jaxplume.study.inversion import invert
    from jaxplume.study.run import run
    from jaxplume.study.sensitivity import sensitivity

__all__ = [
    "Aermod",
    "Arm2",
    "BriggsRural",
    "BriggsUrban",
    "InputError",
    "InputWarning",
    "NearSurface",
    "Photostationary",
    "PlumeModel",
    "Points",
    "Receptors",
    "Roads",
    "Scene",
    "Shear",
    "VanUlden",
    "Weather",
    "__version__",
    "concentration",
    "ensemble",
    "invert",
    "load_model",
    "on_one_plane",
    "plume_details",
    "plume_state",
    "power_law_plume",
    "prepare",
    "read_met",
    "read_receptors",
    "read_sources",
    "receptor_grid",
    "run",
    "sensitivity",
    "sheared_plume",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "integrate.preparation": ("concentration", "prepare"),
        "integrate.scene": ("Scene",),
        "io.constants": ("load_model",),
        "io.errors": ("InputError", "InputWarning"),
        "io.inputs": ("read_met", "read_receptors", "read_sources"),
        "physics.model": ("PlumeModel",),
        "physics.site": ("Points", "Receptors", "Roads", "on_one_plane"),
        "physics.no2": ("Arm2", "Photostationary"),
        "study.grids": ("receptor_grid",),
        "physics.spreads.near_surface": ("NearSurface",),
        "physics.state": ("plume_state",),
        "physics.weather": ("Weather",),
        "physics.spreads.briggs": ("BriggsRural", "BriggsUrban"),
        "physics.stack.model": ("Aermod",),
        "physics.shear": ("Shear", "sheared_plume"),
        "physics.van_ulden": ("VanUlden", "power_law_plume"),
        "study.details": ("plume_details",),
        "study.ensemble": ("ensemble",),
        "study.inversion": ("invert",),
        "study.run": ("run",),
        "study.sensitivity": ("sensitivity",),
    },
)
