"""Messages on standard error, and the options that commands share."""

import re
import sys
from typing import Annotated

import typer

ModelOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="The family of spreads.", show_default="near-surface")
]
ConstantsOption = Annotated[
    str | None,
    typer.Option(
        metavar="NAME_OR_FIT_FILE",
        help="venkatram2013, aermod2023, refit, or a fit.json.",
        show_default="venkatram2013",
    ),
]


def say(message: object) -> None:
    """Print to standard error. Control characters from users' files cannot steer the terminal."""
    print(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", str(message)), file=sys.stderr)
