"""Sources that carry factors in time of their own, as those of an AERMOD deck do."""

import numpy as np

from jaxplume.physics.site import Sources, labels_of
from jaxplume.physics.stamps import Calendar


def split_by_timing(sources: Sources, calendar: Calendar) -> tuple[Sources, np.ndarray, dict[str, str]]:
    """Steady sources in finer groups, the factors of those by (hour, group), and the group that each is a part of.

    A source's mean factor goes into its emission, so all that rise and fall together share a group.
    """
    courses, numbers, columns = dict[object, tuple[float, int]](), dict[bytes, int](), list[np.ndarray]()
    for timing in dict.fromkeys(sources.timing or ()):
        factors = np.ones(len(calendar.starts)) if timing is None else timing(calendar)
        column = factors / mean if (mean := float(factors.mean())) else factors + 1
        if (number := numbers.setdefault(column.round(11).tobytes(), len(columns))) == len(columns):
            columns.append(column)
        courses[timing] = mean, number
    means, followed = zip(*(courses[timing] for timing in sources.timing or ()), strict=True)
    pairs = list(zip(labels_of(sources), followed, strict=True))
    parts = {pair: f"{pair[1]} {pair[0]}" for pair in pairs}
    steady = sources.replace(emission=sources.emission * means, group=tuple(map(parts.get, pairs)), timing=None)
    activity = np.column_stack([columns[number] for _, number in parts])
    return steady, activity, {name: group for (group, _), name in parts.items()}
