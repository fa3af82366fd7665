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
_LISTS = ("percentiles", "ranks", "hour_limits", "day_limits", "design_ranks")


@dataclass(frozen=True)
class Totals:
    """What is added to the sources' part, and how that becomes NO2."""

    background: str | None = option(
        "UG_M3_OR_FILE",
        "The background, as a number or a table in time. Write it as nox=N,no2=N,ozone=N for photostationary.",
        _TOTALS,
    )
    background_column: Words = option(
        "OURS=YOURS", "Read a column of the background from yours, as in time_start=date or 'no2=Value (ppb)'.", _TOTALS
    )
    background_rows: Words = option("COLUMN=CELL", "Read only these rows of it, as in Pollutant=NO2.", _TOTALS)
    local_background: str | None = option(
        "COLUMN", "Take each receptor's mean background from this column. Any --background is scaled to it.", _TOTALS
    )
    no2: Literal["arm2", "photostationary"] | None = option(
        "METHOD", "Convert NOx to NO2 by the method arm2 or photostationary.", _TOTALS
    )
    no2_ratios: str | None = option(
        "LOW,HIGH", "The least and the greatest ratio of NO2 to NOx in arm2.", _TOTALS, show_default="0.5,0.9"
    )
    primary_share: float | None = option("SHARE", "The share of NOx emitted as NO2, for photostationary.", _TOTALS)
    pollutant: str | None = option("NAME", "What the sources emit, such as PM2.5, for files and titles.", _TOTALS)

    def __post_init__(self) -> None:
        if (self.primary_share is None) == (self.no2 == "photostationary"):
            raise InputError(
                "--no2 photostationary and --primary-share, such as 0.15, go together. Give both or neither."
            )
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
        ratios = numbers("--no2-ratios", [self.no2_ratios or ""])
        balance = None if self.primary_share is None else jp.Photostationary(self.primary_share)
        chemistry = jp.Arm2(*ratios) if self.no2 == "arm2" else balance
        return {"background": background, "local_background": self.local_background, "no2": chemistry}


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
