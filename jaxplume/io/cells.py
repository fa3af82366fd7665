"""Users' text in the cells of a CSV file."""

import re

from jaxplume.io.numbers import is_number


def text_cell(text: str) -> str:
    """`text` as one cell. An apostrophe goes before anything that a spreadsheet would run as a formula."""
    if re.match(r"\s*[=+\-@]|[\t\r]", text) and not is_number(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text
