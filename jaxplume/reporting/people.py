"""Each person's mean over all of their addresses."""

import numpy as np

from jaxplume.io.errors import InputError, counted, quoted, spelled, warn
from jaxplume.io.site.carried import named_column
from jaxplume.physics.site import Columns, Receptors
from jaxplume.reporting.arrays import added, divided, namespace
from jaxplume.runtime.pytree import AnyArray, Pytree, static

_GAPS = ("", "nan", "None", "<NA>")
"""What an empty cell becomes as text."""


class People(Pytree):
    """Who lives at each receptor.

    Attributes:
        owner: The number of each receptor's person, of whom there are `count`.
        hours: The usable hours of each receptor's window.
        divisor: Those of all addresses of its person. Where it is 0 there is no mean.
    """

    owner: AnyArray
    hours: AnyArray
    divisor: AnyArray
    count: int = static()

    def mean(self, values: AnyArray) -> AnyArray:
        """At each receptor, its person's mean of the windows' `values`, whose last axis is the receptors."""
        xp = namespace(self, values)
        weighted = (xp.where(self.hours > 0, values, 0) * self.hours).T
        sums = added(xp.zeros((self.count, *weighted.shape[1:])), self.owner, weighted)
        return divided(sums[self.owner], self.divisor).T.astype(values.dtype)


def people_of(receptors: Receptors, column: str, window: np.ndarray, hours: np.ndarray, is_short: np.ndarray) -> People:
    """Those that a `column` names. A person has no mean if the `window` of an address `is_short` of usable `hours`."""
    people, owner = np.unique(_names(receptors, column), return_inverse=True)
    order = np.lexsort([window[0], owner])
    starts, ends = window[:, order]
    overlaps = (np.diff(owner[order]) == 0) & (starts[1:] < ends[:-1])
    if len(twice := np.unique(owner[order][1:][overlaps])):
        warn(
            f"{spelled('--person')}: the windows of {counted(len(twice), 'person')} overlap, as those of "
            f"{quoted(str(people[twice[0]]))} do. Such hours count at each address. A window includes its last date."
        )
    divisor = np.where(np.bincount(owner, is_short) > 0, 0, np.bincount(owner, hours))
    return People(owner, hours, divisor[owner], count=len(people))


def _names(receptors: Receptors, column: str) -> np.ndarray:
    """Each receptor's person, as a number or as text."""
    option = spelled("--person")
    if not isinstance(column, str):
        raise InputError(f"{option} takes the name of a column of the receptors.")
    # A column's faults are those of amounts, and any text can name a person.
    columns = ({"name": receptors.name} if receptors.name else {}) | dict(receptors.columns or {})
    names = named_column(receptors.replace(columns=Columns(columns)), column, option)
    if names.dtype.kind in "iuf":
        is_gap = np.isnan(names)
    else:
        names = np.char.strip(names.astype(str))
        is_gap = np.isin(names, _GAPS)
    if is_gap.any():
        fault = f"receptor number {is_gap.argmax() + 1} has no value in the column {quoted(column)}"
        raise InputError(f"{option}: {fault}. Give each row a person, and run any grid apart.")
    return names
