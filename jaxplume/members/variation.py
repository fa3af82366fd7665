"""The quantities that ensembles and sensitivities vary, and how each changes a job."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.part import Factors
from jaxplume.io.errors import InputError, quoted
from jaxplume.io.models.samples import require_known
from jaxplume.job.job import Job
from jaxplume.physics.aermod.model import STACK_FIELDS, Aermod
from jaxplume.physics.aermod.profiles import TOP
from jaxplume.physics.fluxes.estimate import estimated_again
from jaxplume.physics.site import Roads
from jaxplume.physics.surface_layer import crosswind_turbulence
from jaxplume.physics.weather import Weather
from jaxplume.reporting.report import Report
from jaxplume.reporting.totals import Total
from jaxplume.runtime.pytree import Numbers

TURN = "wind_direction_offset"
SITE_EFFECT = "site_factor"
HEIGHTS = ("height", "sigma_z0", "receptor_height")
SITE = ("roughness", "bowen_ratio", "albedo")
"""Where the weather's fluxes were estimated, a change in these estimates them again."""

_PROFILE = ("wind_speed", "wind_height", "friction_velocity", "obukhov_length", "roughness")
_LIDS = ("convective_height", "mechanical_height")
_NO_AMOUNTS = ("stability_class", "adjusted_friction_velocity")
_SHARES = {"lowest": "lowest_ratio", "highest": "highest_ratio", "primary_share": "primary_share"}
_POSITIVE = ("diameter", "temperature")
_NITROGEN = ("background_nox", "background_no2")

Table = Mapping[str, np.ndarray]
"""A column for each varied quantity, and a row for each member."""

Member = Mapping[str, Numbers]


class Quantity(NamedTuple):
    """Something that can vary. Its `parameter` is its name in a sensitivity."""

    parameter: str
    kind: Literal["constants", "weather", "sources", "emissions", "background", "chemistry"]

    @property
    def is_physical(self) -> bool:
        """Whether it changes the plumes, and not only what is made of them."""
        return self.kind in ("constants", "weather", "sources")


def quantities(report: Report) -> dict[str, Quantity]:
    """All that the report looks at, by their names in an ensemble."""
    job, total = report.job, report.total
    model, uses, site = job.model, job.model.uses, SITE if job.met.estimated is not None else SITE[:1]
    weather = [*_PROFILE, *(name for name in job.met.leaves() if name in uses and name not in _NO_AMOUNTS)]
    weather += ["mixing_height"] * (_LIDS[0] in uses) + list(site[1:])
    columns = [name for name in (total.columns if total else ()) if name not in weather]
    background = [name for name in columns if name not in ("temperature", "solar_radiation")]
    shares = [_SHARES[name] for name in total.chemistry.leaves()] if total and total.chemistry else []
    own = [name for name in (*uses, *["sigma_z0"] * isinstance(job.sources, Roads)) if name in job.sources.leaves()]
    factors: dict[Any, Any] = {
        "constants": model.leaves(),
        "weather": weather,
        "sources": [name for name in (*HEIGHTS, *STACK_FIELDS) if name in (*own, "height", "receptor_height")],
        "emissions": ["emission", *(f"emission_{group}" for group in job.groups)],
        "background": ["background", *background] if background else [],
        "chemistry": [*shares, *(name for name in columns if name not in background)],
    }
    values: dict[Any, Any] = {
        "constants": model.leaves(),
        "weather": site,
        "background": background,
        "chemistry": shares,
    }
    return {
        SITE_EFFECT: Quantity("emission", "emissions"),
        **{f"{name}_factor": Quantity(name, kind) for kind, names in factors.items() for name in names},
        **{name: Quantity(name, kind) for kind, names in values.items() for name in names},
        TURN: Quantity("wind_direction", "weather"),
    }


def require_variable(name: str, known: Collection[str], where: str) -> None:
    """`require_known`, with the cure for a quantity that other inputs would have."""
    if name not in known and name.removesuffix("_factor") in SITE:
        cure = "Give weather without u* and L, so that they are estimated from the site."
        raise InputError(f"{where}: this weather has its own fluxes, so {quoted(name)} would change nothing. {cure}")
    require_known(name, known, where)


def check_members(report: Report, members: Table, named: Callable[[int], str]) -> None:
    """Refuse the first member with a value that is impossible. `named` says which one a row is."""
    known, job = quantities(report), report.job
    for name, values in members.items():
        may_vanish = known[name].kind not in ("constants", "weather") and known[name].parameter not in _POSITIVE
        wrong = ~(np.abs(values) < 1e20) | (name != TURN) & ((values < 0) if may_vanish else (values < 1e-20))
        cure = "Give a finite number" + ("" if name == TURN else " of 0 or more" if may_vanish else " above 0")
        if not wrong.any() and known[name].kind == "weather" and name != TURN:
            for row in (values.argmin(), values.argmax()):
                met = varied_weather(weather_for(job, [name]), {name: values[row]})[job.usable_rows()[0]]
                valid = job.model.requirements(met) | {"albedo": name[:6] != "albedo" or met.albedo < 1}
                for field in (field for field, hours in valid.items() if not np.all(hours)):
                    wrong[row], cure = True, f"That puts the {field} of some hours out of range. Give a milder value"
        if not wrong.any() and isinstance(job.model, Aermod) and name in ("height_factor", "receptor_height_factor"):
            wrong = values * (job.sources.height if name == "height_factor" else job.receptors.z).max() >= TOP
            cure = f"Keep heights below {TOP:,.0f} m"
        if not wrong.any() and known[name].parameter in _SHARES.values():
            shares = np.broadcast_arrays(*_varied_chemistry(report.total.chemistry, members).leaves().values())  # type: ignore[union-attr]
            wrong, cure = (shares[0] > shares[-1]) | (shares[-1] > 1), "Keep shares of NO2 up to 1, and in their order"
        if wrong.any():
            raise InputError(f"{named(int(wrong.argmax()))}: {name} is {values[wrong.argmax()]:g}. {cure}.")


def weather_for(job: Job, names: Collection[str]) -> Weather:
    """All rows. They have their times only if the quantities with these `names` will estimate the fluxes again."""
    again = job.met.estimated is not None and any(name.removesuffix("_factor") in SITE for name in names)
    return job.met.replace(stamps=job.row_stamps if again else None)


def _varied(name: str, usual: Numbers, member: Member) -> Numbers:
    value = member[name] + np.zeros(np.shape(usual), np.float32) if name in member else usual
    return value * member[f"{name}_factor"] if f"{name}_factor" in member else value


def varied_model(model: Any, member: Member) -> Any:
    """With one member's constants."""
    return model.replace(**{name: _varied(name, value, member) for name, value in model.leaves().items()})


def site_factors(member: Member) -> Factors:
    """One member's, on heights and exits."""
    names = {field: f"{field}_factor" for field in ("height", "sigma_z0", *STACK_FIELDS)}
    names["z"] = "receptor_height_factor"
    return {field: member[name] for field, name in names.items() if name in member}


def varied_weather(met: Weather, member: Member) -> Weather:
    """One member's, from `weather_for`. The site changes first, and each other factor then its own field alone."""
    met = met.replace(**{name: _varied(name, own, member) for name, own in met.leaves().items() if name in SITE})
    met = met if met.stamps is None else estimated_again(met).replace(stamps=None)
    changed = {"wind_direction": (met.wind_direction + member[TURN]) % 360} if TURN in member else {}
    for name, values in met.leaves().items():
        keys = [f"{name}_factor", *["mixing_height_factor"] * (name in _LIDS)]
        for key in (key for key in keys if key in member and name not in ("sigma_v", *SITE)):
            finite = jnp.isfinite(values)  # No lid stays no lid, and its derivative stays finite.
            changed[name] = values = jnp.where(finite, jnp.where(finite, values, 0.0) * member[key], values)
    met = met.replace(**changed)
    return (
        met.replace(sigma_v=crosswind_turbulence(met) * member["sigma_v_factor"]) if "sigma_v_factor" in member else met
    )


def varied_total(total: Total, member: Member) -> Total:
    """With one member's background and chemistry."""
    columns = {name: _varied(name, column, member) for name, column in total.columns.items()}
    columns |= {name: columns[name] * member.get("background_factor", 1) for name in _NITROGEN if name in columns}
    return total.replace(chemistry=total.chemistry and _varied_chemistry(total.chemistry, member), columns=columns)


def _varied_chemistry(chemistry: Any, member: Member) -> Any:
    return chemistry.replace(**{name: _varied(_SHARES[name], own, member) for name, own in chemistry.leaves().items()})


def group_factors(groups: tuple[str, ...], member: Member) -> Array:
    """One member's, on the emissions."""
    own = jnp.asarray([member.get(f"emission_{group}_factor", 1.0) for group in groups])
    return own * member.get("emission_factor", 1.0) * member.get(SITE_EFFECT, 1.0)
