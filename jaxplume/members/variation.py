"""The quantities that can vary in a problem, and how each changes it."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Literal, NamedTuple, TypeAlias, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.part import Factors
from jaxplume.io.errors import InputError, quoted
from jaxplume.io.models.samples import require_known
from jaxplume.job.job import Job
from jaxplume.physics.fluxes.estimate import estimated_again
from jaxplume.physics.model import Model
from jaxplume.physics.site import EXITS, Roads, row_kinds
from jaxplume.physics.surface_layer import crosswind_turbulence
from jaxplume.physics.weather import Weather
from jaxplume.reporting.report import Report
from jaxplume.reporting.totals import NITROGEN, Chemistry, Total
from jaxplume.runtime.pytree import AnyArray

TURN = "wind_direction_offset"
SITE_EFFECT = "site_factor"
FITTED_BACKGROUND = "fitted_background"
"""The background, in a job that takes it from a fit to monitors."""

_SITE = ("roughness", "bowen_ratio", "albedo")
"""Where the weather's fluxes were estimated, a change in these estimates them again."""

_PROFILE = ("wind_speed", "wind_height", "friction_velocity", "obukhov_length", "roughness")
_LIDS = ("convective_height", "mechanical_height")
_NO_AMOUNTS = ("stability_class", "adjusted_friction_velocity")
_SHARES = {"lowest": "lowest_ratio", "highest": "highest_ratio", "primary_share": "primary_share"}
_POSITIVE = ("diameter", "temperature")

_LARGEST = 1e20
"""A member's values stay within this factor of 1, so that float32 holds their products."""

Table: TypeAlias = Mapping[str, np.ndarray]
"""Each varied quantity's values in all members."""

Member: TypeAlias = Mapping[str, AnyArray]
Kind: TypeAlias = Literal["constants", "weather", "sources", "emissions", "background", "chemistry"]
Constants = TypeVar("Constants", bound=Model | Chemistry)


class Quantity(NamedTuple):
    """Something that can vary. Its `parameter` is its name in a sensitivity."""

    parameter: str
    kind: Kind

    @property
    def is_physical(self) -> bool:
        """Whether it changes the plumes, and not only what is made of them."""
        return self.kind in ("constants", "weather", "sources")


def quantities(report: Report) -> dict[str, Quantity]:
    """All that the report looks at, by their names in an ensemble."""
    job = report.job
    total = report.total
    uses = (*job.model.uses, *job.model.columns)
    site = _SITE if job.met.estimated is not None else _SITE[:1]
    weather = [*_PROFILE, *(name for name in job.met.leaves() if name in uses and name not in _NO_AMOUNTS)]
    if _LIDS[0] in uses:
        weather.append("mixing_height")
    has_spread = isinstance(job.sources, Roads) or ("sigma_y0" in uses and not row_kinds(job.sources).point.any())
    spread = ["sigma_z0"] if "sigma_z0" in uses or has_spread else []
    exits = [name for name in EXITS if name in uses and name in job.sources.leaves()]
    columns = [name for name in (total.columns if total else ()) if name not in weather]
    background = [name for name in columns if name not in ("temperature", "solar_radiation")]
    shares = [_SHARES[name] for name in total.chemistry.leaves()] if total and total.chemistry else []
    has_fitted_background = job.fit is not None and job.fit.background is not None
    with_factors: dict[Kind, Iterable[str]] = {
        "constants": job.model.leaves(),
        "weather": [*weather, *site[1:]],
        "sources": ["height", *spread, "receptor_height", *exits],
        "emissions": ["emission", *(f"emission_{group}" for group in job.groups)],
        "background": ["background", *background] if background else [],
        "chemistry": [*shares, *(name for name in columns if name not in background)],
    }
    with_values: dict[Kind, Iterable[str]] = {
        "constants": job.model.leaves(),
        "weather": site,
        "background": background,
        "chemistry": shares,
    }
    others = [name for kind, names in with_factors.items() if kind != "weather" for name in names]
    if twice := {*(job.met.columns or ())} & {*others, *(total.columns if total else ()), "site"}:
        raise InputError(f"The weather's column {quoted(min(twice))} has the name of another quantity. Rename it.")
    return {
        SITE_EFFECT: Quantity("emission", "emissions"),
        **{f"{name}_factor": Quantity(name, kind) for kind, names in with_factors.items() for name in names},
        **{name: Quantity(name, kind) for kind, names in with_values.items() for name in names},
        **({FITTED_BACKGROUND: Quantity("background", "background")} if has_fitted_background else {}),
        TURN: Quantity("wind_direction", "weather"),
    }


def require_variable(name: str, known: Collection[str], where: str) -> None:
    """As `require_known`, with the cure for a quantity that other inputs would have."""
    if name not in known and name.removesuffix("_factor") in _SITE:
        cure = "Give weather without u* and L, so that they are estimated from the site."
        raise InputError(f"{where}: this weather has its own fluxes, so {quoted(name)} would change nothing. {cure}")
    require_known(name, known, where)


def check_members(report: Report, members: Table, named: Callable[[int], str]) -> None:
    """Refuse the first member with a value that is impossible. `named` says what a member is called."""
    known = quantities(report)
    for name, values in members.items():
        for wrong, cure in _faults(report, members, name, known[name]):
            if wrong.any():
                raise InputError(f"{named(int(wrong.argmax()))}: {name} is {values[wrong.argmax()]:g}. {cure}.")


def _faults(report: Report, members: Table, name: str, quantity: Quantity) -> Iterable[tuple[np.ndarray, str]]:
    """The members that fail each test of one quantity, with its cure. A test may rely on those before it."""
    job = report.job
    values = members[name]
    is_huge = ~(np.abs(values) < _LARGEST)
    if name == TURN:
        yield is_huge, "Give a finite number"
        return
    if quantity.kind in ("constants", "weather") or quantity.parameter in _POSITIVE:
        yield is_huge | (values < 1 / _LARGEST), "Give a finite number above 0"
    else:
        yield is_huge | (values < 0), "Give a finite number of 0 or more"
    if quantity.kind == "weather":
        for extreme in (values.min(), values.max()):
            met = varied_weather(weather_of(job), {name: extreme})[job.usable_periods]
            valid = job.model.requirements(met) | {
                "albedo": quantity.parameter != "albedo" or met.leaves()["albedo"] < 1
            }
            for field, hours in valid.items():
                if not np.all(hours):
                    yield values == extreme, f"That puts the {field} of some hours out of range. Give a milder value"
    heights = {"height": job.sources.height, "receptor_height": job.receptors.z}
    if quantity.kind == "sources" and quantity.parameter in heights:
        ceiling = job.model.ceiling
        yield values * heights[quantity.parameter].max() >= ceiling, f"Keep heights below {ceiling:,.0f} m"
    if quantity.parameter in _SHARES.values() and report.total and report.total.chemistry:
        shares = np.broadcast_arrays(*varied_model(report.total.chemistry, members, _SHARES).leaves().values())
        yield (shares[0] > shares[-1]) | (shares[-1] > 1), "Keep shares of NO2 up to 1, and in their order"


def _varied(name: str, usual: AnyArray, member: Member) -> AnyArray:
    """The `usual` values, or the one that the `member` has in their place, times any factor that it has."""
    value = member[name] + np.zeros(np.shape(usual), np.float32) if name in member else usual
    return value * member[f"{name}_factor"] if f"{name}_factor" in member else value


def varied_model(model: Constants, member: Member, names: Mapping[str, str] = {}) -> Constants:
    """A model or a chemistry with one member's constants, which may have other `names` in the member."""
    constants = {name: _varied(names.get(name, name), value, member) for name, value in model.leaves().items()}
    return cast(Constants, model.replace(**constants))


def site_factors(member: Member) -> Factors:
    """One member's factors on heights and exits."""
    names = {field: f"{field}_factor" for field in ("height", "sigma_z0", *EXITS)} | {"z": "receptor_height_factor"}
    return {field: member[name] for field, name in names.items() if name in member}


def weather_of(job: Job) -> Weather:
    """All its periods. They have their times only if a member could estimate their fluxes again."""
    return job.met if job.met.estimated is None else job.met.replace(stamps=job.period_stamps)


def varied_weather(met: Weather, member: Member) -> Weather:
    """One member's weather, from `weather_of`. The site changes first, and each other factor then its field alone."""
    if any(name.removesuffix("_factor") in _SITE for name in member):
        met = met.replace(**{name: _varied(name, each, member) for name, each in met.leaves().items() if name in _SITE})
        met = met if met.stamps is None else estimated_again(met)
    changed = {"wind_direction": (met.wind_direction + member[TURN]) % 360} if TURN in member else {}
    for name, values in met.leaves().items():
        factors = [f"{name}_factor", "mixing_height_factor"] if name in _LIDS else [f"{name}_factor"]
        for factor in factors:
            if factor in member and name not in ("sigma_v", *_SITE):
                finite = jnp.isfinite(values)  # No lid stays no lid, and its derivative stays finite.
                changed[name] = values = jnp.where(finite, jnp.where(finite, values, 0.0) * member[factor], values)
    met = met.replace(**changed, stamps=None)
    if "sigma_v_factor" in member:
        return met.replace(sigma_v=crosswind_turbulence(met) * member["sigma_v_factor"])
    return met


def varied_total(total: Total, member: Member) -> Total:
    """The total with one member's background and chemistry."""
    if FITTED_BACKGROUND in member:
        member = {"background": member[FITTED_BACKGROUND], **member}
    columns = {name: _varied(name, column, member) for name, column in total.columns.items()}
    columns |= {name: columns[name] * member.get("background_factor", 1) for name in NITROGEN if name in columns}
    return total.replace(chemistry=total.chemistry and varied_model(total.chemistry, member, _SHARES), columns=columns)


def group_factors(groups: tuple[str, ...], member: Member) -> Array:
    """One member's factors on the emissions of these `groups`."""
    factors = jnp.asarray([member.get(f"emission_{group}_factor", 1.0) for group in groups])
    return factors * member.get("emission_factor", 1.0) * member.get(SITE_EFFECT, 1.0)
