"""What the user says about a file, beyond its path."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Reading:
    """The keywords of `read_sources`, which the other readers share as far as they apply."""

    crs: str | None = None
    layer: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    values: Mapping[str, str | float] = field(default_factory=dict)
    metres: bool = False
    emission_unit: str | None = None
    traffic_per: str | None = None
    lane_width: float | None = None
