"""The pages of several pollutants as one. It has each section once, with a part for each pollutant.

The pages are cut at their own tags. Users' text is escaped in them, so it holds none.
"""

import re
from collections.abc import Iterable, Mapping

from markupsafe import Markup

from jaxplume.plots.pages import page

_WARNING = re.compile(r'<p class="warning">.*?</p>', re.DOTALL)


def joined_page(pages: Mapping[str, str]) -> str:
    """The `pages` go by their pollutants' headings. A section that is the same in all is shown once."""
    titles = {_within("h1", text) for text in pages.values()}
    bodies = {name: _within("main", text) for name, text in pages.items()}
    warnings = dict.fromkeys(found for body in bodies.values() for found in _WARNING.findall(body))
    each = {name: _sections(_WARNING.sub("", body)) for name, body in bodies.items()}
    sections = {}
    for heading in _in_order(each.values()):
        parts = {name: Markup(own[heading]) for name, own in each.items() if heading in own}
        is_shared = len(parts) == len(pages) and len(set(parts.values())) == 1
        sections[Markup(heading)] = {"": next(iter(parts.values()))} if is_shared else parts
    return page(
        "pollutants.html",
        shared_title=Markup(titles.pop()) if len(titles) == 1 else None,
        pollutants=list(pages),
        warnings=list(map(Markup, warnings)),
        sections=sections,
    )


def _within(tag: str, text: str) -> str:
    return text.partition(f"<{tag}>")[2].partition(f"</{tag}>")[0]


def _sections(body: str) -> dict[str, str]:
    """The text under each heading. What comes before the first has an empty one."""
    start, *rest = re.split(r"</?h2>", body)
    return {"": start.strip()} | {heading: text.strip() for heading, text in zip(rest[::2], rest[1::2], strict=True)}


def _in_order(headings: Iterable[Iterable[str]]) -> list[str]:
    """Those of all pages. One that the earlier pages lack follows the one before it on its own."""
    found: list[str] = []
    for own in headings:
        position = 0
        for heading in own:
            if heading not in found:
                found.insert(position, heading)
            position = found.index(heading) + 1
    return found
