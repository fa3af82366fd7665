"""Sources that carry factors in time of their own, as those of an AERMOD deck do."""

import numpy as np

from jaxplume.physics.site import Sources, labels_of
from jaxplume.physics.stamps import Calendar

_DIGITS = 11
"""Profiles that agree in so many decimals differ only by rounding."""


def split_by_timing(sources: Sources, calendar: Calendar) -> tuple[Sources, np.ndarray, dict[str, str]]:
    """Steady sources in finer groups, the factors of those by (hour, group), and the group that each is a part of.

    A source's mean factor goes into its emission, so all that rise and fall together share a group.
    """
    timings = sources.timing or ()
    profiles: list[np.ndarray] = []
    numbers: dict[bytes, int] = {}
    mean_of = {}
    profile_of = {}
    for timing in dict.fromkeys(timings):
        factors = np.ones(len(calendar.starts)) if timing is None else timing(calendar)
        mean_of[timing] = float(factors.mean())
        profile = factors / mean_of[timing] if mean_of[timing] else np.ones(len(factors))
        profile_of[timing] = numbers.setdefault(profile.round(_DIGITS).tobytes(), len(profiles))
        if profile_of[timing] == len(profiles):
            profiles.append(profile)
    pairs = [(group, profile_of[timing]) for group, timing in zip(labels_of(sources), timings, strict=True)]
    parts = {(group, number): f"{number} {group}" for group, number in pairs}
    emission = sources.emission * [mean_of[timing] for timing in timings]
    steady = sources.replace(emission=emission, group=tuple(map(parts.get, pairs)), timing=None)
    activity = np.column_stack([profiles[number] for _, number in parts])
    return steady, activity, {name: group for (group, _), name in parts.items()}
