"""The quantities that ensembles and sensitivities vary, and how each changes a job."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.scenes.scene import Scene
from jaxplume.io.errors import InputError
from jaxplume.job.job import Job
from jaxplume.physics.model import Model
from jaxplume.physics.site import Roads
from jaxplume.physics.stack.model import STACK_FIELDS, Aermod
from jaxplume.physics.stack.profiles import TOP
from jaxplume.physics.surface_layer import crosswind_turbulence
from jaxplume.physics.weather import Weather
from jaxplume.runtime.pytree import Numbers

TURN = "wind_direction_offset"
HEIGHTS = ("height", "sigma_z0", "receptor_height")
_PROFILE = ("wind_speed", "wind_height", "friction_velocity", "obukhov_length", "roughness")
_LIDS = ("convective_height", "mechanical_height")
_NO_AMOUNTS = ("stability_class", "adjusted_friction_velocity")


class Quantity(NamedTuple):
    """Something that can vary.

    Attributes:
        parameter: Its name in a sensitivity.
        usual: Its value in the job as it is given.
    """

    parameter: str
    kind: Literal["constants", "weather", "sources", "emissions"]
    usual: float = 1.0


def quantities(job: Job) -> dict[str, Quantity]:
    """All that the job's model looks at, by their names in an ensemble."""
    model, uses = job.model, job.model.uses
    weather = [*_PROFILE, *(name for name in job.met.leaves() if name in uses and name not in _NO_AMOUNTS)]
    weather += ["mixing_height"] * (_LIDS[0] in uses)
    sources = [name for name in (*HEIGHTS, *STACK_FIELDS) if name in (*uses, "height", "receptor_height")]
    emissions = ["emission", *(f"emission_{group}" for group in job.sources.groups)]
    factors: dict[Any, Any] = {
        "constants": model.leaves(),
        "weather": weather,
        "sources": sources,
        "emissions": emissions,
    }
    return {
        **{f"{name}_factor": Quantity(name, kind) for kind, names in factors.items() for name in names},
        **{name: Quantity(name, "constants", float(value)) for name, value in model.leaves().items()},
        TURN: Quantity("wind_direction", "weather", 0.0),
    }


def check_members(job: Job, members: Mapping[str, np.ndarray], named: Callable[[int], str]) -> None:
    """Refuse the first member with a value that is impossible. `named` says which one a row is."""
    known, met = quantities(job), job.usable_met
    for name, values in members.items():
        may_vanish = known[name].kind in ("sources", "emissions") and name != "diameter_factor"
        wrong = ~(np.abs(values) < 1e20) | (name != TURN) & ((values < 0) if may_vanish else (values < 1e-20))
        cure = "Give a finite number" + ("" if name == TURN else " of 0 or more" if may_vanish else " above 0")
        if not wrong.any() and known[name].kind == "weather" and name != TURN:
            for row in (values.argmin(), values.argmax()):
                valid = job.model.requirements(_varied_weather(met, {name: values[row]}))
                for field in (field for field, hours in valid.items() if not np.all(hours)):
                    wrong[row], cure = True, f"That puts the {field} of some hours out of range. Give a value nearer 1"
        if not wrong.any() and isinstance(job.model, Aermod) and name in ("height_factor", "receptor_height_factor"):
            wrong = values * (job.sources.height if name == "height_factor" else job.receptors.z).max() >= TOP
            cure = f"Keep heights below {TOP:,.0f} m"
        if wrong.any():
            raise InputError(f"{named(int(wrong.argmax()))}: {name} is {values[wrong.argmax()]:g}. {cure}.")


def stretch(job: Job, members: Mapping[str, np.ndarray]) -> float:
    """By how much the members scale heights, as `Trial` takes it. A mere derivative counts as a little."""
    factors = [members[f"{name}_factor"] for name in HEIGHTS if f"{name}_factor" in members]
    if not factors or not isinstance(job.sources, Roads):
        return 1.0
    shrinking = 1 / max(np.min(members.get("sigma_z0_factor", 1.0)), 0.25)
    return float(max(np.max(factors), 1.1) * max(shrinking, 1.0))


def group_factors(
    job: Job, members: Mapping[str, np.ndarray], directions: Mapping[str, np.ndarray] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The factors on the emissions, and their derivatives along the `directions`, with the axes (member, group)."""
    names = ["emission_factor", *(f"emission_{group}_factor" for group in job.sources.groups)]
    one = np.ones(len(next(iter(members.values()))))
    value = np.stack([members.get(name, one) for name in names], axis=1)
    change = np.stack([(directions or {}).get(name, 0 * one) for name in names], axis=1)
    return value[:, :1] * value[:, 1:], value[:, :1] * change[:, 1:] + change[:, :1] * value[:, 1:]


def member_means(scene: Scene, model: Model, met: Weather, factors: Array, member: Mapping[str, Numbers]) -> Array:
    """`Scene.mean` with one member's constants, weather and heights. All hours of `met` must be usable."""
    constants = model.leaves().items()
    model = model.replace(
        **{name: member.get(name, value) * member.get(f"{name}_factor", 1) for name, value in constants}
    )
    fields = {name: f"{name}_factor" for name in ("height", "sigma_z0", *STACK_FIELDS)} | {
        "z": "receptor_height_factor"
    }
    scene = scene.scaled({field: member[name] for field, name in fields.items() if name in member})
    return scene.mean(model, _varied_weather(met, member), factors)


def _varied_weather(met: Weather, member: Mapping[str, Numbers]) -> Weather:
    changed = {"wind_direction": (met.wind_direction + member[TURN]) % 360} if TURN in member else {}
    for name, values in met.leaves().items():
        keys = [f"{name}_factor", *["mixing_height_factor"] * (name in _LIDS)]
        for key in (key for key in keys if key in member and name != "sigma_v"):
            finite = jnp.isfinite(values)  # No lid stays no lid, and its derivative stays finite.
            changed[name] = values = jnp.where(finite, jnp.where(finite, values, 0.0) * member[key], values)
    met = met.replace(**changed)
    return (
        met.replace(sigma_v=crosswind_turbulence(met) * member["sigma_v_factor"]) if "sigma_v_factor" in member else met
    )
