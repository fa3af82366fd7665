"""Units of emissions."""

import re
from typing import Literal, TypeAlias

from jaxplume.io.errors import InputError, quoted, spelled

Span: TypeAlias = Literal["hour", "day", "year"]

_GRAMS = {"ug": 1e-6, "\xb5g": 1e-6, "\u03bcg": 1e-6, "mg": 1e-3, "g": 1.0, "kg": 1e3, "t": 1e6, "lb": 453.59237}
_METRES = {"m": 1.0, "km": 1e3, "ft": 0.3048, "mi": 1609.344, "mile": 1609.344}
_SECONDS = {"s": 1.0, "min": 60.0} | dict.fromkeys(("h", "hr", "hour"), 3600.0) | dict.fromkeys(("d", "day"), 86400.0)
_SECONDS |= dict.fromkeys(("a", "yr", "year"), 365 * 86400.0)


def emission_scale(unit: str, line: bool, traffic_per: str | None = None) -> float:
    """What turns a number in this `unit` into g/m/s for a `line`, or else into g/s.

    With `traffic_per`, the unit is that of one vehicle's factor, and the number is traffic times that factor.
    """
    if traffic_per not in (None, "hour", "day", "year"):
        raise InputError(f"The traffic is counted per {quoted(str(traffic_per))}. Choose hour, day or year.")
    mass, *per = [word for word in re.split(r"[\s/()*\xb7.]+", unit.replace("-1", "")) if word] or [""]
    per = [word.lower() for word in per if not (traffic_per and word.lower() in ("veh", "vehicle"))]
    per += [traffic_per] if traffic_per else []
    lengths, times = ([known[word] for word in per if word in known] for known in (_METRES, _SECONDS))
    # Mg is not mg.
    grams = None if mass in ("Mg", "MG") else _GRAMS.get(mass.lower())
    if grams is None or (len(lengths), len(times), len(per)) != (line, 1, line + 1):
        kind, such = ("roads", "g/m/s, g/km/h or t/km/year") if line else ("points", "g/s, kg/h or t/year")
        if traffic_per:
            kind, such = "one vehicle", "g/km or g/mi" if line else "g"
        cure = f"Give {spelled('--emission-unit')}, such as {such}."
        raise InputError(f"{quoted(unit)} is no unit of emission for {kind}. {cure}")
    return grams / times[0] / (lengths[0] if line else 1.0)
