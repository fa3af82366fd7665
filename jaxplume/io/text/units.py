"""Units as the headers of tables spell them, such as "m s-1", "kg/(km*h)", "0.1 m/s" or "Parts per billion".

Those are the dialects of loggers and agencies, which no library of units reads as they are.
"""

import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

_BASES = ("m", "s", "g", "K", "deg", "ppb")


class Unit(NamedTuple):
    """A value times `scale`, plus `offset`, is in the product of the `powers` of the base units."""

    scale: float = 1.0
    powers: tuple[int, ...] = (0,) * len(_BASES)
    offset: float = 0.0

    def times(self, other: "Unit", power: int = 1) -> "Unit":
        """The product with a `power` of the `other`. It has no offset, since a gradient of temperature has none."""
        powers = tuple(ours + power * theirs for ours, theirs in zip(self.powers, other.powers, strict=True))
        return Unit(self.scale * other.scale**power, powers)

    def equals(self, other: "Unit") -> bool:
        """Whether both are the same, apart from rounding."""
        return self[1:] == other[1:] and math.isclose(self.scale, other.scale, rel_tol=1e-9)

    def lacks_time_of(self, other: "Unit") -> bool:
        """Whether this is the `other` without its time, as g/m is of g/m/day."""
        return any(self.times(_WORDS[span], -1).equals(other) for span in ("s", "min", "h", "day", "year"))


def _words(scale: float, words: str, offset: float = 0.0, **powers: int) -> dict[str, Unit]:
    return dict.fromkeys(words.split(), Unit(scale, tuple(powers.get(base, 0) for base in _BASES), offset))


_WORDS = {
    **_words(1, "veh vehicle vehicles kfz pcu fraction"),
    **_words(0.1, "tenth tenths"),
    **_words(0.125, "okta oktas octa octas eighths achtel"),
    **_words(0.01, "% percent pct"),
    **_words(1, "m meter meters metre metres", m=1),
    **_words(1e-3, "mm", m=1),
    **_words(1e-2, "cm", m=1),
    **_words(1e3, "km kilometer kilometers kilometre kilometres", m=1),
    **_words(0.0254, "in inch inches", m=1),
    **_words(0.3048, "ft foot feet", m=1),
    **_words(1200 / 3937, "ftus", m=1),
    **_words(1609.344, "mi mile miles", m=1),
    **_words(1, "s sec second seconds", s=1),
    **_words(60, "min minute", s=1),
    **_words(3600, "h hr hour", s=1),
    **_words(86400, "d day", s=1),
    **_words(365 * 86400, "a y yr year", s=1),
    **_words(1e-9, "ng nanograms", g=1),
    **_words(1e-6, "ug microgram micrograms", g=1),
    **_words(1e-3, "mg milligram milligrams", g=1),
    **_words(1, "g gram grams", g=1),
    **_words(1e3, "kg", g=1),
    **_words(1e6, "t tonne tonnes", g=1),
    **_words(453.59237, "lb lbs", g=1),
    **_words(1, "mps", m=1, s=-1),
    **_words(1 / 3.6, "kmh kph kmph", m=1, s=-1),
    **_words(0.44704, "mph", m=1, s=-1),
    **_words(1852 / 3600, "kn kt kts knot knots", m=1, s=-1),
    **_words(1, "k kelvin kelvins", K=1),
    **_words(1, "c celsius", 273.15, K=1),
    **_words(5 / 9, "f fahrenheit", 459.67 * 5 / 9, K=1),
    **_words(1, "deg degree degrees grad", deg=1),
    **_words(180 / math.pi, "rad radian radians", deg=1),
    **_words(1e3, "pa", g=1, m=-1, s=-2),
    **_words(1e5, "hpa mb mbar millibar millibars", g=1, m=-1, s=-2),
    **_words(1e6, "kpa", g=1, m=-1, s=-2),
    **_words(3386389, "inhg", g=1, m=-1, s=-2),
    **_words(133322.4, "mmhg", g=1, m=-1, s=-2),
    **_words(1e3, "w watt watts", g=1, m=2, s=-3),
    **_words(1e6, "kw", g=1, m=2, s=-3),
    **_words(1e3, "j", g=1, m=2, s=-2),
    **_words(1e6, "kj", g=1, m=2, s=-2),
    **_words(1e9, "mj", g=1, m=2, s=-2),
    **_words(3.6e6, "wh", g=1, m=2, s=-2),
    **_words(1, "ppb ppbv", ppb=1),
    **_words(1e3, "ppm ppmv", ppb=1),
    **_words(10, "pphm", ppb=1),
}

MOLAR_MASSES = {"no2": 46.0055, "nox": 46.0055, "o3": 47.998, "ozone": 47.998, "so2": 64.066, "co": 28.01, "no": 30.006}
"""The molar mass of each gas [g/mol]. NOx counts as NO2."""

_PHRASES = (
    # Local or standard conditions are the monitor's own affair.
    (r"\(\s*(2[05] ?(deg)? ?c|lc)\s*\)|\(?\bas no2\)?|(?<=3) (lc|sc|stp)$", " "),
    (r"\b([umn]g)[-. ]?m3", r"\1/m3"),
    (r"\bmp/h\b", "mph"),
    (rf"\b({'|'.join(MOLAR_MASSES)}|of|from north|from n|north|true|compass|east|agl|asl)\b", " "),
    (r"(?<=m-3|/m3) +\([a-z][\w. -]*\)$", ""),  # Some networks add the instrument.
    (r"^\W*0 ?(-|to|\.\.) ?1\W*$|^\W*-\W*$", "1"),
    (r"parts per billion|nmol ?(/ ?mol|mol-1)", "ppb"),
    (r"parts per million|umol ?(/ ?mol|mol-1)", "ppm"),
    (r"\bdeg(?:rees?)? ?(c|f|k|celsius|fahrenheit|kelvin)\b", r"\1"),
    (r"\bcubic met(er|re)s?", "m3"),
    (r"\bsquare met(er|re)s?", "m2"),
    (r"\bper\b", "/"),
    (r"\b(m)(s-1)|\b([umn]?g|w|j)(m-[23])", r"\1\3 \2\4"),
    (r"/ ?24 ?h\b", "/d"),
    (r"\bus ?(survey )?(ft|foot|feet)", "ftus"),
)
_FACTOR = re.compile(r"[\s*.()\xb7]*(/?)[\s(]*([a-z%]+)([+-]?[1-4](?![0-9]))?[\s)]*")


@lru_cache(4096)
def parse_unit(text: str) -> Unit | None:
    """The unit that the `text` spells, or None if it is not known. All that follows a slash divides."""
    text = unicodedata.normalize("NFKC", text[:80].replace("\xba", "\xb0")).strip("[] ")
    if re.search(r"\bM[gG]\b", text):  # It could be a tonne.
        return None
    text = re.sub(r"\*\*|\^", "", text.lower().translate({0x3BC: "u", 0x2212: "-", 0xB0: " deg", ord("_"): " "}))
    for pattern, plain in _PHRASES:
        text = re.sub(pattern, plain, text)
    number = re.match(r"\s*(0[.,]0{0,2}1|10{0,3})(?![0-9])", text)
    unit = Unit(float(number[1].replace(",", "."))) if number else Unit()
    text = text[number.end() if number else 0 :].strip()
    sign = 1
    offset = 0.0
    if not (number or text):
        return None
    while text:
        if not (factor := _FACTOR.match(text)) or factor[2] not in _WORDS:
            return None
        sign = -1 if factor[1] else sign
        power = int(factor[3] or 1)
        unit = unit.times(_WORDS[factor[2]], min(power, sign * power))
        offset = offset + _WORDS[factor[2]].offset
        text = text[factor.end() :]
    return unit._replace(offset=offset) if unit.powers == _WORDS["k"].powers else unit


def unit_called(text: str) -> Unit:
    """The unit of one of our own spellings, which are always known."""
    unit = parse_unit(text)
    assert unit is not None
    return unit
