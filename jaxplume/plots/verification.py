"""The page of a fit to monitors."""

from collections.abc import Sequence
from pathlib import Path

from jaxplume.io.results.inversion_file import read_inversion
from jaxplume.io.results.layout import Layout
from jaxplume.io.results.netcdf import to_dataset
from jaxplume.job.job import Job
from jaxplume.plots.images import embedded
from jaxplume.plots.pages import page
from jaxplume.plots.report import provenance
from jaxplume.plots.studies import inversion_figure


def inversion_page(job: Job, layout: Layout, account: str, inputs: Sequence[Path], warnings: Sequence[str]) -> str:
    """Its summary is the one that the pages of later jobs repeat. The `account` counts the readings in words."""
    return page(
        "inversion.html",
        fit=read_inversion(to_dataset(layout)),
        account=account,
        scatter=embedded(inversion_figure(layout)),
        **provenance(job, layout.attributes, inputs, warnings),
    )
