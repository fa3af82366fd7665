"""The options that say what a job reports, which `run` and the studies share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import jaxplume as jp
from jaxplume.cli.inputs import Words, table_file
from jaxplume.cli.options import option
from jaxplume.cli.terminal import assignments, numbers
from jaxplume.io.errors import InputError
from jaxplume.io.text.numbers import is_number

_TOTALS = "Background, NO2 and limits"
_LISTS = ("percentiles", "ranks", "hour_limits", "day_limits", "design_ranks", "day_percentiles")


@dataclass(frozen=True)
class Totals:
    """What is added to the sources' part, and how that becomes NO2."""

    background: str | None = option(
        "UG_M3_OR_FILE",
        "The background, as a number or a table in time. Write it as nox=N,no2=N,ozone=N for photostationary, "
        "and as no2=N,ozone=N for dutch.",
        _TOTALS,
    )
    background_column: Words = option(
        "OURS=YOURS", "Read a column of the background from yours, as in time_start=date or 'no2=Value (ppb)'.", _TOTALS
    )
    background_rows: Words = option("COLUMN=CELL", "Read only these rows of it, as in Pollutant=NO2.", _TOTALS)
    local_background: str | None = option(
        "COLUMN", "Take each receptor's mean background from this column. Any --background is scaled to it.", _TOTALS
    )
    no2: Literal["arm2", "photostationary", "dutch"] | None = option(
        "METHOD", "Convert NOx to NO2 in each hour by arm2 or photostationary, or in the annual mean by dutch.", _TOTALS
    )
    no2_ratios: str | None = option(
        "LOW,HIGH", "The least and the greatest ratio of NO2 to NOx in arm2.", _TOTALS, show_default="0.5,0.9"
    )
    primary_share: float | None = option(
        "SHARE", "The share of NOx emitted as NO2, for photostationary and dutch.", _TOTALS
    )
    pollutant: str | None = option("NAME", "What the sources emit, such as PM2.5, for files and titles.", _TOTALS)
    dutch_constants: str | None = option("BETA,K", "The constants of the method dutch.", _TOTALS, show_default="1,100")

    def __post_init__(self) -> None:
        if (self.primary_share is None) == (self.no2 in ("photostationary", "dutch")):
            method = "dutch" if self.no2 == "dutch" else "photostationary"
            raise InputError(f"--no2 {method} and --primary-share, such as 0.15, go together. Give both or neither.")
        if self.dutch_constants and (self.no2 != "dutch" or len(self._dutch_constants) != 2):
            raise InputError("--dutch-constants takes two numbers, such as 0.45,30, and goes with --no2 dutch.")
        if self.no2_ratios and (self.no2 != "arm2" or len(numbers("--no2-ratios", [self.no2_ratios])) != 2):
            raise InputError("--no2-ratios takes two numbers, such as 0.5,0.9, and goes with --no2 arm2.")

    @property
    def file(self) -> Path | None:
        """The background, if it is one."""
        text = self.background
        return Path(text) if text and (Path(text).exists() or not (is_number(text) or "=" in text)) else None

    def arguments(self) -> dict[str, Any]:
        """The background and the chemistry, as `run` takes them."""
        background: Any = table_file("background", self.file, self.background_column, self.background_rows)
        background = background or self.background
        if isinstance(background, str) and "=" in background:
            background = {name.lower(): value for name, (value,) in assignments("--background", [background]).items()}
        elif isinstance(background, str):
            (background,) = assignments("--background", [f"background={background}"])["background"]
        return {"background": background, "local_background": self.local_background, "no2": self._chemistry()}

    @property
    def _dutch_constants(self) -> list[float]:
        return numbers("--dutch-constants", [self.dutch_constants or ""])

    def _chemistry(self) -> Any:
        if self.primary_share is None:
            return jp.Arm2(*numbers("--no2-ratios", [self.no2_ratios or ""])) if self.no2 else None
        if self.no2 == "dutch":
            return jp.Dutch(self.primary_share, *self._dutch_constants)
        return jp.Photostationary(self.primary_share)


@dataclass(frozen=True)
class Limits:
    """The extremes to report."""

    percentiles: Words = option("LEVELS", "Report these percentiles of the hours, such as 98,99.79.", _TOTALS)
    ranks: Words = option("RANKS", "Report the highest hours and days of these ranks, such as 1,19.", _TOTALS)
    hour_limits: Words = option("UG_M3", "Count the hours above each of these concentrations.", _TOTALS)
    day_limits: Words = option("UG_M3", "Count the days above each of these concentrations.", _TOTALS)
    day_hours: int = option("N", "A day needs this many usable hours to be ranked or counted.", _TOTALS, 18)
    design_ranks: Words = option(
        "RANKS",
        "Report US design values: each year's days of these ranks, such as 8, averaged over the years.",
        _TOTALS,
    )
    day_percentiles: Words = option("LEVELS", "Report these percentiles of the daily means, such as 90.4.", _TOTALS)

    def __bool__(self) -> bool:
        return any(self.arguments()[name] for name in _LISTS)

    def arguments(self) -> dict[str, Any]:
        """The arguments of `run` that ask for them."""
        lists = {name: numbers(f"--{name.replace('_', '-')}", getattr(self, name)) for name in _LISTS}
        return {**lists, "day_hours": self.day_hours}


Span = Literal["hour", "day", "month", "year", "period", "window"]
SPANS = "each hour, day, month or year, the whole period, or each receptor's window from its start to its end"
CAPTURE = option("SHARE", "Leave a mean empty unless this share of its hours is usable, such as 0.75.", default=0.0)
PERSON = option("COLUMN", "With windows, add the mean over all addresses of each person that this column names.")
WIDE = option(
    None,
    "Give a CSV file a row for each receptor and time, and a column for each variable.",
    None,
    False,
    names=["--wide"],
)
LIMIT_NAMES = ["--thresholds", "--limit"]
INVERSION = option("FILE", "Apply the factors, constants and background of a result of invert.", _TOTALS)
