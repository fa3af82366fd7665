"""From sources and receptors to a scene."""

import warnings
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from jax import Array

from jaxplume.integrate.scenes.plan import plan_for
from jaxplume.integrate.scenes.scene import Scene, require_roads_taken
from jaxplume.integrate.scope import TRIAL_HOURS, Scope, Variant, made_up_weather, usable_weather
from jaxplume.physics.model import Model, require_arguments
from jaxplume.physics.site import Points, Receptors, Sources
from jaxplume.physics.spreads.near_surface import NearSurface
from jaxplume.physics.weather import Weather
from jaxplume.runtime.devices import device_memory
from jaxplume.runtime.tracing import computing_now, is_traced

_YEAR = 8760
"""The hours of a year."""

_CORNERS = 64
_INNER_VARIANTS = 16
"""At most so many variants at its corners, and at least so many within, stand for a range of constants."""

_INNER_CASES = 2**14
"""Where the weather has few hours, there are more within, to make up so many hours of all of them."""

_RANGE_WITH_WEATHER = 2.0
_RANGE_WITHOUT_WEATHER = 1.5
"""A scene is designed for constants within this factor of their values."""


def prepare(
    sources: Sources,
    receptors: Receptors,
    *,
    method: str = "fast",
    model: Model | None = None,
    met: Weather | None = None,
    hours: int = _YEAR,
    average: Literal["hour", "period"] = "hour",
) -> Scene:
    """Do all the work that depends on neither weather nor constants. Call it outside `jit`, and pass the scene in.

    Args:
        sources: The roads, points or stacks.
        receptors: The places at which to compute.
        method: How to integrate, as for `concentration`.
        model: The family of spreads and its options, or `Aermod()`, if it is not `NearSurface()`.
        met: The site's weather, if it is known. The scene then covers it or warns, and is designed for constants from
            half to twice their values. Otherwise it is designed for the weather of an airport in whole degrees, and
            for constants from 2/3 to 3/2 of their values.
        hours: About how many periods the scene will compute, over all calls. A table pays only for many.
        average: "period" promises that the scene need give only means. With `met`, those at very many receptors are
            then found by convolution.
    """
    model = NearSurface() if model is None else model
    require_arguments(model=model, sources=sources, receptors=receptors)
    if met is not None:
        require_arguments(met=met)
    if average not in ("hour", "period"):
        raise ValueError(f"average is {average!r}; choose from hour and period.")
    known = None if met is None or is_traced(met) else met
    scope = _scope(model, known, hours)
    if scope:
        scope = _widened(scope, _RANGE_WITHOUT_WEATHER if known is None else _RANGE_WITH_WEATHER)
        scope = replace(scope, means_only=average == "period" and known is not None)
    scene = _scene(sources, receptors, model, method, scope)
    if known is not None and scene.fallback and not is_traced(scene, model):
        with computing_now():
            left = np.count_nonzero(~np.asarray(scene.covers(model, known)))
        if left:
            warnings.warn(
                f"The scene's table does not cover {left:,} of these {len(known):,} periods. With known values they "
                "take far longer, and under jit they are NaN. scene.covers() says which they are.",
                stacklevel=2,
            )
    return scene


def concentration(model: Model, sources: Sources, receptors: Receptors, met: Weather, method: str = "fast") -> Array:
    """Concentrations [micrograms/m3] with the axes (time, receptor, group).

    It is a pure function, for `jit`, `vmap`, `grad`, `jacfwd` and `hessian`. Calm and missing periods are NaN
    and add nothing to a gradient. Values are not checked here; the readers and `run` do that.
    It prepares a scene in every call. To do that once, use `prepare`.

    Args:
        model: The model with its constants, such as `NearSurface()`.
        sources: The roads, points or stacks.
        receptors: The places at which to compute.
        met: The weather.
        method: "exact" integrates along every link. "fast" uses tables for roads, areas and stacks where that
            is quicker. It is the same as "exact" for other points and for small jobs. So it is, with a warning, when
            anything about roads or receptors but the emission is traced. "horst-venkatram" and "briant" are
            closed-form approximations for roads.
    """
    require_arguments(model=model, sources=sources, receptors=receptors, met=met)
    scope = _scope(model, None if is_traced(met) else met, len(met))
    if scope and is_traced(model, met):  # The plumes that will come are not known.
        scope = _widened(scope, _RANGE_WITHOUT_WEATHER if is_traced(met) else _RANGE_WITH_WEATHER)
    return _scene(sources, receptors, model, method, scope).concentration(model, met)


def _scene(sources: Sources, receptors: Receptors, model: Model, method: str, scope: Scope | None) -> Scene:
    if not isinstance(sources, Points):
        require_roads_taken(model)
    if sources.timing is not None:
        raise ValueError(
            "These sources have a deck's factors in time, which only run() and the studies apply. For steady rates, "
            "give sources.replace(timing=None)."
        )
    plan = plan_for(sources, receptors, model, method, scope)
    size = plan.receptor_bytes * len(receptors)
    if size > device_memory():
        raise MemoryError(
            f"This scene would take {size / 1e9:,.0f} GB, and the device has {device_memory() / 1e9:,.0f} GB. Prepare "
            "fewer receptors at a time, or use run(), which takes them in blocks."
        )
    return plan.scene(receptors)


def _scope(model: Any, met: Weather | None, hours: int) -> Scope | None:
    """The scope of this `model` in its usable weather, or None if no table could serve it."""
    if not model.takes_roads:
        return None
    model = type(model)(**model.options()) if is_traced(model) else model
    weather = made_up_weather() if met is None else met
    with computing_now():
        weather = usable_weather(model.for_roads(), weather)
    return Scope([Variant(model, weather, {})], hours) if np.size(weather.wind_speed) else None


def _widened(scope: Scope, factor: float) -> Scope:
    """A scope that also serves derivatives, and constants within this `factor` of their values."""
    model, weather, _ = scope.variants[0]
    within = max(_INNER_CASES // max(len(weather), TRIAL_HOURS), _INNER_VARIANTS)
    variants = [Variant(each, weather, {}) for each in _models_around(model, factor, within)]
    return replace(scope, variants=variants, slopes=True, others_optional=True)


def _models_around(model: Any, factor: float, within: int) -> list[Any]:
    """The `model`, and then others at the corners of a range of constants and `within` it. A `factor` spans that."""
    constants = model.leaves()
    generator = np.random.default_rng(0)
    corners = np.unique(generator.choice([-1, 1], (16 * _CORNERS, len(constants))), axis=0)
    inner = generator.uniform(-1, 1, (within, len(constants)))
    exponents = np.vstack([np.zeros(len(constants)), generator.permutation(corners)[:_CORNERS], inner])
    rows = factor**exponents * [*map(float, constants.values())]
    return [model.replace(**dict(zip(constants, row, strict=True))) for row in rows]
