"""For MkDocs: notebooks as pages, and equations as MathML, so that pages load nothing from elsewhere."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter


def on_files(files: Files, config: Any) -> Files:
    """Each notebook becomes a page, with the outputs that it has stored."""
    for path in sorted(Path(config.config_file_path).parent.glob("notebooks/*.ipynb")):
        text, resources = MarkdownExporter().from_filename(path, {"unique_key": path.stem})
        text = re.sub(r"<style.*?</style>", "", text.replace("](../docs/", "](../"), flags=re.DOTALL)
        text += f"\n\nTo run this page yourself, open `notebooks/{path.name}`.\n"
        for name, content in {f"{path.stem}.md": text, **resources["outputs"]}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Links to notebooks are written so that they work in a checkout too."""
    return re.sub(r"\]\(\.\./(notebooks/[\w-]+)\.ipynb\)", r"](\1.md)", markdown)


def on_page_content(content: str, **_: Any) -> str:
    def as_mathml(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', as_mathml, content, flags=re.DOTALL)
