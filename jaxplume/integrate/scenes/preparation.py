"""From sources and receptors to a scene."""

from typing import Literal

from jax import Array

from jaxplume.integrate.geometry import has_traced_geometry
from jaxplume.integrate.maps.atlas import Atlas, atlas_for
from jaxplume.integrate.matrices.prototypes import Trial
from jaxplume.integrate.scenes.aermod import AermodPlan
from jaxplume.integrate.scenes.plan import ScenePlan
from jaxplume.integrate.scenes.scene import Scene, require_suited
from jaxplume.physics.aermod.model import Aermod
from jaxplume.physics.model import Model, PlumeModel
from jaxplume.physics.site import Points, Receptors, Roads, RoadsAndStacks, Sources
from jaxplume.physics.spreads.near_surface import NearSurface
from jaxplume.physics.weather import Weather
from jaxplume.runtime.tracing import computing_now, is_traced

_YEAR = 8760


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
            Its constants do not matter.
        met: The site's weather, if it is known. Where releases differ in height, the scene is then several times
            smaller and quicker. It keeps its accuracy in weather like this, over ground that is no rougher.
        hours: About how many periods the scene will compute, over all calls. Matrices pay only for many.
        average: "period" promises that the scene need give only means. With `met`, those at very many receptors are
            then found by convolution.
    """
    trial, model = None, NearSurface() if model is None else model
    if isinstance(model, PlumeModel | Aermod):
        # The scene must not depend on the constants, since they may be traced.
        trial = Trial(type(model)(**model.options()), None if is_traced(met) else met)  # type: ignore[arg-type]
    require_suited(model, roads=not isinstance(sources, Points), for_aermod=isinstance(model, Aermod))
    if sources.timing is not None:
        raise ValueError(
            "These sources have a deck's factors in time, which only run() and the studies apply. For steady rates, "
            "give sources.replace(timing=None)."
        )
    if average not in ("hour", "period"):
        raise ValueError(f"average is {average!r}; choose from hour and period.")
    atlas = None
    if (
        average == "period"
        and method == "fast"
        and trial
        and isinstance(sources, Roads)
        and isinstance(model, PlumeModel)
    ):
        with computing_now():
            atlas = None if has_traced_geometry(sources, receptors) else atlas_for(sources, receptors, trial)
    return plan_for(sources, receptors, method, hours, trial, average == "period", atlas).build()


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
        method: "exact" integrates along every link. "fast" uses matrices for roads, and tables for stacks, where that
            is quicker. It is the same as "exact" for other points and for small jobs. So it is, with a warning, when
            anything about roads or receptors but the emission is traced. "horst-venkatram" and "briant" are
            closed-form approximations for roads.
    """
    return prepare(sources, receptors, method=method, model=model, met=met, hours=len(met)).concentration(model, met)


def plan_for(
    sources: Sources,
    receptors: Receptors,
    method: str,
    hours: int,
    trial: Trial | None,
    summed: bool,
    atlas: Atlas | None,
) -> ScenePlan:
    """The arguments are those of `ScenePlan`."""
    if trial is not None and isinstance(trial.model, Aermod) and isinstance(sources, Roads):
        return AermodPlan(sources, receptors, method, hours, trial, summed)
    if isinstance(sources, RoadsAndStacks):
        raise ValueError("Only the model Aermod takes roads and stacks together.")
    return ScenePlan(sources, receptors, method, hours, trial, summed, atlas)
