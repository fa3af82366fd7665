"""Users' text in the cells of a CSV file."""

import re

from jaxplume.io.numbers import is_number


def spreadsheet_text(text: str) -> str:
    """`text`, with an apostrophe before it if a spreadsheet would run it as a formula."""
    return "'" + text if re.match(r"\s*[=+\-@]|[\t\r]", text) and not is_number(text) else text


def text_cell(text: str) -> str:
    """`spreadsheet_text`, in quotes if it needs them."""
    text = spreadsheet_text(text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text
