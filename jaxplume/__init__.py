"""Gaussian plume dispersion near the ground, as pure JAX functions.

The names in `__all__` are the public interface. They load on first use, so the command starts at once.
"""

from typing import TYPE_CHECKING

from jaxplume._lazy import lazy_exports
from jaxplume._version import __version__

if TYPE_CHECKING:
    from jaxplume.integrate.details import plume_details
    from jaxplume.integrate.scenes.preparation import concentration, prepare
    from jaxplume.integrate.scenes.scene import Scene
    from jaxplume.io.aermod.deck import Deck, read_deck
    from jaxplume.io.errors import InputError, InputWarning
    from jaxplume.io.models.constants import load_model
    from jaxplume.io.text.columns import TableFile
    from jaxplume.job.grids import receptor_grid
    from jaxplume.job.readers import read_met, read_receptors, read_sources
    from jaxplume.physics.aermod.model import Aermod
    from jaxplume.physics.fluxes.estimate import estimate_fluxes
    from jaxplume.physics.model import PlumeModel
    from jaxplume.physics.no2 import Arm2, Photostationary
    from jaxplume.physics.shear import Shear, sheared_plume
    from jaxplume.physics.site import Points, Receptors, Roads, on_one_plane
    from jaxplume.physics.spreads.briggs import BriggsRural, BriggsUrban
    from jaxplume.physics.spreads.near_surface import NearSurface
    from jaxplume.physics.state import plume_state
    from jaxplume.physics.van_ulden import VanUlden, power_law_plume
    from jaxplume.physics.weather import Weather
    from jaxplume.runtime.cache import enable_compilation_cache
    from jaxplume.study.comparison import compare
    from jaxplume.study.ensemble import ensemble
    from jaxplume.study.inversion import invert
    from jaxplume.study.run import run
    from jaxplume.study.sensitivity import sensitivity

__all__ = [
    "Aermod",
    "Arm2",
    "BriggsRural",
    "BriggsUrban",
    "Deck",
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
    "TableFile",
    "VanUlden",
    "Weather",
    "__version__",
    "compare",
    "concentration",
    "enable_compilation_cache",
    "ensemble",
    "estimate_fluxes",
    "invert",
    "load_model",
    "on_one_plane",
    "plume_details",
    "plume_state",
    "power_law_plume",
    "prepare",
    "read_deck",
    "read_met",
    "read_receptors",
    "read_sources",
    "receptor_grid",
    "run",
    "sensitivity",
    "sheared_plume",
]

__getattr__, __dir__ = lazy_exports(__name__)
