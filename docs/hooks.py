"""For MkDocs: equations as MathML, so that pages load nothing from elsewhere, and the commands' own help."""

import html
import re
from collections.abc import Iterator
from typing import Any

import typer
from latex2mathml.converter import convert

from jaxplume.cli.app import build_app


def on_page_markdown(markdown: str, **_: Any) -> str:
    return (
        markdown.replace("<!-- commands -->", "\n".join(_commands())) if "<!-- commands -->" in markdown else markdown
    )


def on_page_content(content: str, **_: Any) -> str:
    def as_mathml(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', as_mathml, content, flags=re.DOTALL)


def _commands() -> Iterator[str]:
    """An option that several commands share stands under the first."""
    group: Any = typer.main.get_command(build_app())
    seen: dict[tuple[str, str], str] = {}
    for name, command in group.commands.items():
        shared = {f"`{each.opts[0]}`" for each in command.params if (each.name, each.help) in seen}
        yield f"\n## `jaxplume {name}`\n\n{command.help}\n"
        yield f"As above: {', '.join(sorted(shared))}.\n" if shared else ""
        yield "| Option | Meaning | Default |\n|---|---|---|"
        for each in (each for each in command.params if seen.setdefault((each.name, each.help), name) == name):
            default = each.show_default if isinstance(each.show_default, str) else each.default
            flags = " ".join([*each.opts, *each.secondary_opts, *([each.metavar] if each.metavar else [])])
            yield f"| `{flags}` | {each.help or ''} | {'' if default in (None, False) else default} |"
