"""The pathway CO."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from jaxplume.io.aermod.cards import Card, DeckReading
from jaxplume.io.aermod.keywords import APPROXIMATIONS, IGNORED_OPTIONS, OPTIONS, OVERRIDDEN
from jaxplume.io.errors import quoted, warn

Period: TypeAlias = int | Literal["MONTH", "PERIOD", "ANNUAL"]
"""A block of so many hours, or one of AERMOD's longer means."""

LONG = ("PERIOD", "ANNUAL")
_PERIODS = (*(str(hours) for hours in range(1, 25) if 24 % hours == 0), "MONTH", *LONG)
_FINE_PARTICLES = ("PM25", "PM2.5", "PM-25", "PM-2.5")


def period_in(card: Card, index: int, known: Sequence[Period] = _PERIODS) -> Period:  # type: ignore[assignment]
    """The period at an `index`, which must be one of the `known` ones."""
    tidy = card._replace(words=tuple(word.lstrip("0").removesuffix(".0").removesuffix(".") for word in card.words))
    word = tidy.choice(index, [*map(str, known)])
    return int(word) if word.isdecimal() else word  # type: ignore[return-value]


@dataclass
class DeckSettings:
    """What holds for a whole deck.

    Attributes:
        options: The options of MODELOPT that are in force.
        flagpole: The receptors' usual height [m]. None means that all heights are ignored.
        cities: Each one's population and roughness [m], by its ID. A single city has an empty one.
        design: Whether ranks are design values, which are taken in each year and averaged.
    """

    titles: list[str] = field(default_factory=lambda: ["", ""])
    options: tuple[str, ...] = ()
    periods: tuple[Period, ...] = ()
    pollutant: str = ""
    flagpole: float | None = None
    ratios: tuple[float, float] = (0.5, 0.9)
    cities: dict[str, tuple[float, float]] = field(default_factory=dict)
    design: bool = False
    runs: bool = True

    @property
    def terrain(self) -> bool:
        """Whether elevations count."""
        return "FLAT" not in self.options or "ELEV" in self.options


def read_settings(reading: DeckReading, cards: Sequence[Card]) -> DeckSettings:
    """The settings of the pathway CO, whose keywords may come in any order."""
    found = DeckSettings()
    several = sum(card.keyword == "URBANOPT" for card in cards) > 1
    last = {card.keyword: card for card in cards}
    for card in sorted(cards, key=lambda card: card.keyword != "MODELOPT"):
        with reading.going_on():
            match card.keyword:
                case "TITLEONE" | "TITLETWO":
                    found.titles[card.keyword == "TITLETWO"] = card.text
                case "MODELOPT":
                    found.options = _options(reading, card)
                case "AVERTIME":
                    found.periods = tuple(period_in(card, index) for index in range(max(len(card.words), 1)))
                    if {*LONG} <= {*found.periods}:
                        raise card.fault("PERIOD and ANNUAL exclude each other. Keep one.")
                case "POLLUTID":
                    card.counted("name [H1H|H2H|INC]")
                    found.pollutant = card.words[0].upper()
                    if card.words[1:]:
                        card.choice(1, ("H1H", "H2H", "INC"))
                case "RUNORNOT":
                    card.counted("RUN|NOT")
                    found.runs = card.choice(0, ("RUN", "NOT")) == "RUN"
                case "FLAGPOLE":
                    found.flagpole = 0.0
                    card.counted("[height]")
                    found.flagpole = sum(card.amounts(), 0.0)
                case "ARMRATIO":
                    card.counted("least greatest")
                    low, high = found.ratios = tuple(card.amounts())  # type: ignore[assignment]
                    if not low <= high <= 1 or "ARM2" not in found.options:
                        raise card.fault("give two ratios from 0 to 1, the least first, and the option ARM2.")
                case "URBANOPT":
                    _add_city(found, card, several)
    with reading.going_on():
        if found.pollutant and found.periods:
            found.design = _has_design_values(found, last)
    with reading.going_on():
        if "ARM2" in found.options and found.pollutant not in ("NO2", ""):
            raise last["POLLUTID"].fault("the option ARM2 is for the pollutant NO2. Write that, or remove ARM2.")
    return found


def _options(reading: DeckReading, card: Card) -> tuple[str, ...]:
    options = ["DFAULT" if word == "DEFAULT" else word for word in map(str.upper, card.words)]
    if "DFAULT" in options and (overridden := sorted(OVERRIDDEN.intersection(options))):
        effect = ", so the elevations count" if "FLAT" in overridden else ""
        warn(f"{card.where}: DFAULT overrides {' and '.join(overridden)}, as in AERMOD{effect}.")
        options = [word for word in options if word not in overridden]
    for word in options:
        if word in IGNORED_OPTIONS:
            reading.ignored[word] = None
        elif word in APPROXIMATIONS:
            warn(f"{card.where}: {word} is ignored. It approximates in AERMOD, whose results may differ by a fifth.")
        elif word not in OPTIONS:
            reading.faults.append(str(card.refusal(word, sorted(OPTIONS))))
    return tuple(options)


def _add_city(found: DeckSettings, card: Card, several: bool) -> None:
    """Take the city of an URBANOPT. If the deck has `several`, each starts with an ID."""
    card.counted(("id " if several else "") + "population [name] [roughness]")
    name = card.words[0].upper() if several else ""
    start = 1 if several else 0
    (population,) = card.amounts(start, start + 1)
    (roughness,) = card.amounts(start + 2) or [1.0]
    if name in found.cities:
        raise card.fault(f"the city {quoted(name)} is given twice. Give each its own ID.")
    if "DFAULT" in found.options and roughness != 1:
        warn(f"{card.where}: DFAULT overrides the city's roughness with 1 m, as in AERMOD.")
    found.cities[name] = population, 1.0 if "DFAULT" in found.options else roughness
    if population < 100 or not 0 < found.cities[name][1] < 5:
        raise card.fault("give at least 100 people, and a roughness above 0 and below 5 m.")


def _has_design_values(found: DeckSettings, cards: dict[str, Card]) -> bool:
    if cards["POLLUTID"].words[1:] or {"NOCHKD", "WARNCHKD"} & {*found.options}:
        return False
    if found.pollutant in _FINE_PARTICLES:
        if not {*found.periods} <= {24, "ANNUAL"}:
            cure = f"For other periods, write POLLUTID {found.pollutant} H1H."
            raise cards["AVERTIME"].fault(f"the design values of PM2.5 allow only 24 and ANNUAL. {cure}")
        return True
    return found.pollutant in ("NO2", "SO2") and {*found.periods} - {*LONG} == {1}
