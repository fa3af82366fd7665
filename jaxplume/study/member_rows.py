"""The rows of a report for many members, as the studies ask for them."""

import numpy as np

from jaxplume.execution.accumulator import ROWS
from jaxplume.execution.driver import Runner, drive
from jaxplume.execution.workload import MEMORY, Workload
from jaxplume.io.results.result import Average
from jaxplume.members.members import Members
from jaxplume.members.variation import Table, quantities
from jaxplume.reporting.report import Report


def member_rows(
    report: Report,
    runner: Runner,
    values: Table,
    directions: Table | None = None,
    *,
    row: int | None,
    average: Average = "period",
    memory: float = MEMORY,
) -> np.ndarray:
    """One stage of a study, in memory. The axes are (value or derivative, member, receptor, row).

    The rows are the sources' mean and this `row`. With none, each usable hour has a row for each group.
    """
    members = Members(quantities(report), values, directions)
    if row is None:
        reduction = report.reduction((), is_period=False)
        choices: list[object] = [None, None]
    else:
        reduction = report.of_all_groups(average).replace(picked=np.array([0, row]))
        choices = [average, (0, row)]
    work = Workload(report.job, reduction, members, memory)
    rows = drive(work, runner.next_stage(), *members.tables, *report.choices, *choices)[ROWS]
    return np.moveaxis(np.asarray(rows[:], float).reshape(*rows.shape[:2], len(members.tables), -1), 2, 0)
