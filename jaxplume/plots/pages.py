"""HTML pages, in which users' text is escaped."""

import math
from typing import Any

import jinja2

from jaxplume._version import __version__
from jaxplume.io.results.provenance import job_attributes


def page(template: str, package: str = "jaxplume.plots", **values: Any) -> str:
    """A `template` of the `package`, which may extend `base.html`."""
    loader = jinja2.ChoiceLoader([jinja2.PackageLoader(name) for name in (package, "jaxplume.plots")])
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["number"] = _number
    return environment.get_template(template).render(version=__version__, stored_job=job_attributes(), **values)


def _number(value: float, layout: str = ".3g") -> str:
    """A `value` for a table. A gap is empty, thousands are written out, and millions get an exponent."""
    if math.isnan(value):
        return ""
    if math.isinf(value):
        return "\N{INFINITY}"
    if abs(value) >= 1e6:
        return format(value, ".3g")
    return format(value, ",.0f" if abs(value) >= 999.5 else layout)
