"""Figures as PNG, with users' text left as text."""

import base64
import io
import warnings
from pathlib import Path

from matplotlib.figure import Figure


def literal(text: object, most: int = 60) -> str:
    """The `text` for a label: at `most` so many letters, on one line, and never read as mathematics."""
    words = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return (words if len(words) <= most else words[: most - 1] + "\N{HORIZONTAL ELLIPSIS}").replace("$", r"\$")


def write_png(path: Path, figure: Figure) -> None:
    """Write the `figure` as PNG, whatever the extension of the `path`."""
    path.write_bytes(_png(figure))


def embedded(figure: Figure, cropped: bool = True) -> str:
    """The `figure` as the source of an image in a page. It is drawn sooner if it is not `cropped`."""
    return "data:image/png;base64," + base64.b64encode(_png(figure, cropped)).decode()


def _png(figure: Figure, cropped: bool = True) -> bytes:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # Tables show such a name in full.
        figure.savefig(
            image, format="png", dpi=110, bbox_inches="tight" if cropped else None, metadata={"Software": None}
        )
    return image.getvalue()
