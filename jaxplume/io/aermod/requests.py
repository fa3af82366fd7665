"""The pathway OU."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxplume.io.aermod.cards import Card, DeckReading
from jaxplume.io.aermod.settings import LONG, DeckSettings, Period, period_in
from jaxplume.io.errors import quoted

_RANKS = ("FIRST", "SECOND", "THIRD", "FOURTH", "FIFTH", "SIXTH", "SEVENTH", "EIGHTH", "NINTH", "TENTH")
_FILES = ("MAXIFILE", "POSTFILE", "PLOTFILE", "SEASONHR", "RANKFILE", "MAXDAILY", "MXDYBYYR", "MAXDCONT")


class DeckOutput(NamedTuple):
    """What one line asks to be written.

    Attributes:
        kind: Its keyword, or UNFORM.
        group: A place among the deck's groups.
        unit: Fortran's number for the file, if the line gives one.
    """

    card: Card
    path: Path
    kind: str
    period: Period
    group: int
    rank: int = 0
    threshold: float = 0.0
    unit: float | None = None
    has_header: bool = True


def read_requests(
    reading: DeckReading, cards: Sequence[Card], settings: DeckSettings, groups: Collection[str]
) -> tuple[list[DeckOutput], bool]:
    """The requests, and whether their values have an exponent. A rank needs no RECTABLE here."""
    found = list[DeckOutput]()
    exponent = False
    headerless = set[str]()
    places = {name: index for index, name in enumerate(groups)}
    first_in_file = dict[Path, DeckOutput]()
    for card in cards:
        with reading.going_on():
            if card.keyword == "FILEFORM":
                card.counted("FIX|EXP")
                exponent = card._replace(words=(card.words[0][:3],)).choice(0, ("FIX", "EXP")) == "EXP"
            elif card.keyword == "NOHEADER":
                headerless |= {card.choice(index, ("ALL", *_FILES)) for index in range(max(len(card.words), 1))}
            elif card.keyword == "RECTABLE":
                for end in (end for word in card.words[1:] for end in word.split("-")):
                    _rank(card, end)
            elif settings.periods and groups:
                found.append(request := _request(reading, card, settings, places))
                _check_shared(request, first_in_file.setdefault(request.path, request))
    # AERMOD keeps the headers of PERIOD and ANNUAL in any case.
    found = [each._replace(has_header=each.period in LONG or not headerless & {"ALL", each.kind}) for each in found]
    return found, exponent


def _check_shared(request: DeckOutput, first: DeckOutput) -> None:
    """Refuse a shared file, unless its lines are of one kind and give it the same unit."""
    fault = f"line {first.card.line} writes this file too"
    if request.kind != first.kind:
        raise request.card.fault(f"{fault}, in another layout. Give each its own file.")
    if request is not first and (request.unit is None or request.unit != first.unit):
        raise request.card.fault(f"{fault}. Give each its own file, or end both with the same unit, such as 31.")


def _request(reading: DeckReading, card: Card, settings: DeckSettings, groups: Mapping[str, int]) -> DeckOutput:
    period = period_in(card, 0, [span for span in settings.periods if span not in LONG or card.keyword != "MAXIFILE"])
    choice = {"PLOTFILE": "" if period in LONG else "rank", "POSTFILE": "PLOT|UNFORM", "MAXIFILE": "threshold"}
    card.counted(f"period group {choice[card.keyword]} file [unit]".replace("  ", " "))
    index = 3 if choice[card.keyword] else 2
    unit = next(iter(card.amounts(index + 1)), None)
    path = reading.folder / reading.named(card, index)
    request = DeckOutput(card, path, card.keyword, period, groups[card.choice(1, groups)], unit=unit)
    if card.keyword == "MAXIFILE":
        return request._replace(threshold=card.amounts(2, 3)[0])
    if card.keyword == "POSTFILE":
        return request._replace(kind="UNFORM") if card.choice(2, ("PLOT", "UNFORM")) == "UNFORM" else request
    return request if period in LONG else request._replace(rank=_rank(card, card.words[2]))


def _rank(card: Card, word: str) -> int:
    if word.upper() in _RANKS:
        return _RANKS.index(word.upper()) + 1
    if not (found := re.fullmatch(r"(?i)0*([1-9][0-9]{0,2})(ST|ND|RD|TH)?", word)):
        raise card.fault(f"{quoted(word)} is no rank. Write FIRST to TENTH, or a number from 1 to 999.")
    return int(found[1])
