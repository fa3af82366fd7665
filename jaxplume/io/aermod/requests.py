"""The pathway OU."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxplume.io.aermod.cards import Card, Reading
from jaxplume.io.aermod.settings import LONG, Period, Settings, period_in
from jaxplume.io.errors import quoted

_RANKS = ("FIRST", "SECOND", "THIRD", "FOURTH", "FIFTH", "SIXTH", "SEVENTH", "EIGHTH", "NINTH", "TENTH")


class Request(NamedTuple):
    """One of AERMOD's files. Its `kind` is its keyword, or UNFORM. Its `group` is a place among the deck's."""

    card: Card
    path: Path
    kind: str
    period: Period
    group: int
    rank: int = 0
    threshold: float = 0.0


def read_requests(
    reading: Reading, cards: Sequence[Card], settings: Settings, groups: Collection[str]
) -> tuple[list[Request], bool]:
    """With whether their values have an exponent. A rank needs no RECTABLE here."""
    found, exponent = list[Request](), False
    for card in cards:
        with reading.going_on():
            if card.keyword == "FILEFORM":
                card.counted("FIX|EXP")
                exponent = card.choice(0, ("FIX", "EXP", "FIXED", "EXPONENTIAL")).startswith("EXP")
            elif card.keyword == "RECTABLE":
                for end in (end for word in card.words[1:] for end in word.split("-")):
                    _rank(card, end)
            elif settings.periods and groups:
                found.append(request := _request(reading, card, settings, list(groups)))
                if any(other.path == request.path for other in found[:-1]):
                    raise card.fault("another line writes this file too. Give each its own.")
    return found, exponent


def _request(reading: Reading, card: Card, settings: Settings, groups: list[str]) -> Request:
    period = period_in(card, 0, [own for own in settings.periods if own not in LONG or card.keyword != "MAXIFILE"])
    choice = {"PLOTFILE": "rank" * (period not in LONG), "POSTFILE": "PLOT|UNFORM", "MAXIFILE": "threshold"}
    card.counted(f"period group {choice[card.keyword]} file [unit]".replace("  ", " "))
    card.amounts((index := 2 + bool(choice[card.keyword])) + 1)
    path, group = reading.folder / reading.named(card, index), groups.index(card.choice(1, groups))
    request = Request(card, path, card.keyword, period, group)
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
