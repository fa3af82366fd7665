"""Figures as files or within pages, with users' text left as text."""

import base64
import io
import warnings
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from jaxplume.io.results.provenance import job_attributes

_NO_DATES = {".png": {"Software": None}, ".pdf": {"CreationDate": None}, ".svg": {"Date": None}}
"""Metadata with which the same figure gives the same file."""


def literal(text: object, most: int = 60) -> str:
    """The `text` for a label: at `most` so many letters, on one line, and never read as mathematics."""
    words = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return (words if len(words) <= most else words[: most - 1] + "\N{HORIZONTAL ELLIPSIS}").replace("$", r"\$")


def write_picture(path: Path, figure: Figure, kind: str = ".png") -> None:
    """Write the `figure` in the format whose extension is the `kind`, whatever that of the `path`.

    A command's PNG holds its job.
    """
    kind = kind.lower()
    path.write_bytes(_rendered(figure, kind, True, **job_attributes() if kind == ".png" else {}))


def embedded(figure: Figure, cropped: bool = True) -> str:
    """The `figure` as the source of an image in a page. It is drawn sooner if it is not `cropped`."""
    return "data:image/png;base64," + base64.b64encode(_rendered(figure, ".png", cropped)).decode()


def _rendered(figure: Figure, kind: str, cropped: bool = True, **texts: str) -> bytes:
    """A PDF gets TrueType fonts, which journals ask for. Surfaces in it and in an SVG are pixels at 300 dpi."""
    image = io.BytesIO()
    with warnings.catch_warnings(), rc_context({"pdf.fonttype": 42, "svg.hashsalt": "jaxplume"}):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # Tables show such a name in full.
        figure.savefig(
            image,
            format=kind[1:],
            dpi=110 if kind == ".png" else 300,
            bbox_inches="tight" if cropped else None,
            metadata={**_NO_DATES[kind], **texts},
        )
    return image.getvalue()
