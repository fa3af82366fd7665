"""The lines of AERMOD's control file, and the faults that are found in them."""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager
from itertools import groupby, islice
from pathlib import Path
from typing import NamedTuple

from jaxplume.io.aermod.keywords import IGNORED, KEYWORDS, NEEDED, ONCE, PATHWAYS, READ, REFUSED
from jaxplume.io.errors import InputError, counted, gathering, place, quoted, warn
from jaxplume.io.text.lines import any_case, read_lines, require_file
from jaxplume.io.text.numbers import LARGEST, PLAIN_NUMBER

_WORD = re.compile(r'"([^"]*)"|(\S+)')
_LINE = re.compile(r", line ([0-9]+): ")
_COLUMNS = 512
"""AERMOD reads so many characters of a line."""

_MOST_REPEATS = 10**5
"""A line's repeats are expanded up to so many values, so that a slip cannot fill the memory."""

_MOST_LISTED = 100
"""A message lists so many faults or choices."""


def number_in(word: str) -> float:
    """The number in a `word`, with no decimal comma or separator of thousands. A `ValueError` says what is wrong."""
    if not PLAIN_NUMBER.fullmatch(word):
        raise ValueError(f"{quoted(word)} is no number. Write one such as 1.5 or 2.0E-3, with a point and no unit.")
    if not abs(value := float(word.upper().replace("D", "E"))) < LARGEST:
        raise ValueError(f"{quoted(word)} is too large to compute with. Check its exponent.")
    return value


class Card(NamedTuple):
    """A line with its `keyword`, the `words` after it as they were typed, and the `text` that holds those."""

    path: Path
    line: int
    keyword: str
    words: tuple[str, ...]
    text: str

    @property
    def where(self) -> str:
        """The line's place, for a message."""
        return place(self.path, self.line)

    def fault(self, message: str) -> InputError:
        """An error with this line's place and keyword."""
        return InputError(f"{self.where}: {self.keyword}: {message}")

    def refusal(self, word: str, known: Collection[str] = ()) -> InputError:
        """The error for a word that is not modelled, or is none of the `known` ones."""
        if word.upper() in REFUSED:
            return InputError(f"{self.where}: {REFUSED[word.upper()]}")
        more = " and more" if len(known) > _MOST_LISTED else ""
        return self.fault(
            f"{quoted(word)} is unknown here. Write one of {', '.join(islice(known, _MOST_LISTED))}{more}."
        )

    def counted(self, layout: str, *counts: int) -> None:
        """Refuse any other count of words. With no `counts`, the `layout` has one for each, or in brackets may."""
        most = len(layout.split())
        if len(self.words) not in (counts or range(most - layout.count("["), most + 1)):
            raise self.fault(f"this has {counted(len(self.words), 'value')}. Write: {self.keyword} {layout}".rstrip())

    def choice(self, index: int, known: Collection[str]) -> str:
        """The word at an `index` in capitals, which must be one of the `known` ones."""
        if (word := "".join(self.words[index : index + 1])).upper() not in known:
            raise self.refusal(word, known)
        return word.upper()

    def numbers(self, start: int = 0, stop: int | None = None, repeats: bool = False) -> list[float]:
        """The words from `start` to `stop` as numbers. With `repeats`, 3*0.5 stands for three."""
        found = list[float]()
        for word in self.words[start:stop]:
            times = re.fullmatch(r"([0-9]{1,5})\*(.*)", word) if repeats and len(found) < _MOST_REPEATS else None
            try:
                found += [number_in(times[2])] * int(times[1]) if times else [number_in(word)]
            except ValueError as error:
                raise self.fault(str(error)) from None
        return found

    def amounts(self, start: int = 0, stop: int | None = None, repeats: bool = False) -> list[float]:
        """The same `numbers`, none of which may be negative."""
        if min(found := self.numbers(start, stop, repeats), default=0) < 0:
            raise self.fault(f"{min(found):g} is negative. Give 0 or more.")
        return found


class DeckReading:
    """What is found while a deck is read.

    Attributes:
        files: All files that were opened.
        ignored: The words that change no number.
        folder: The folder from which the deck's paths count.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.folder = path.parent
        self.files = [path]
        self.ignored = dict[str, None]()
        self.faults = list[str]()

    def going_on(self) -> AbstractContextManager[None]:
        """A block that a fault ends, while the reading goes on."""
        return gathering(self.faults)

    def stop_if_faulty(self) -> None:
        """Raise one error with all faults. Lines that have the same one are listed together."""
        alike = dict[str, list[str]]()
        for fault in dict.fromkeys(self.faults):
            alike.setdefault(_LINE.sub(": ", fault, count=1), []).append(fault)
        faults = [first + _others(others) for first, *others in alike.values()]
        if len(faults) > 1:
            more = [f"and {len(faults) - _MOST_LISTED:,} more."] if len(faults) > _MOST_LISTED else []
            head = f"{place(self.path)}: the deck has {counted(len(faults), 'fault')}."
            raise InputError("\n  ".join([head, *faults[:_MOST_LISTED], *more]))
        if faults:
            raise InputError(faults[0])

    def named(self, card: Card, index: int) -> Path:
        """A path as Windows or Unix writes it."""
        word = card.words[index].replace("\\", "/")
        if not word.isprintable() or not word.strip() or max(map(len, word.encode().split(b"/"))) > 250:
            raise card.fault(f"{quoted(word)} cannot be the name of a file. Give another.")
        if os.name != "nt" and re.match("[A-Za-z]:|//", word):
            raise card.fault(f"{quoted(card.words[index])} is on a drive of Windows. Give it from the deck's folder.")
        return Path(word)

    def input(self, card: Card, index: int) -> Path:
        """A file to read: in the deck's folder, or else in the working folder, where AERMOD looks."""
        beside, here = (any_case(folder / self.named(card, index)) for folder in (self.path.parent, Path()))
        if beside.exists() and here.exists() and not beside.samefile(here):
            warn(f"{card.where}: the file beside the deck is read, and not {place(here)} of the working folder.")
        if (found := here if here.exists() and not beside.exists() else beside) != beside:
            self.folder = Path()
        require_file(found, card.where)
        self.files.append(found)
        return found


def _others(faults: Sequence[str]) -> str:
    """A sentence that lists the lines of further like `faults`, with runs of lines as ranges."""
    lines = sorted(int(found[1]) for found in map(_LINE.search, faults) if found)
    runs = [[line for _, line in run] for _, run in groupby(enumerate(lines), lambda pair: pair[1] - pair[0])]
    words = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:20]]
    if len(runs) > 20:
        words.append("more")
    return f" The same holds on {'lines' if len(lines) > 1 else 'line'} {', '.join(words)}." if lines else ""


def read_cards(reading: DeckReading, lines: Sequence[str]) -> dict[str, list[Card]]:
    """The cards of each pathway that are to be read, with the lines of included files in their places."""
    found = dict[str, list[Card]]()
    current = None
    seen = dict[str, Card]()
    shift = indent if (indent := len(lines[0]) - len(lines[0].lstrip(" "))) <= 3 else 0
    for pathway, card in _cards(reading, reading.path, lines, shift):
        due = current or PATHWAYS[len(found)]
        if (pathway or due) != due or (card.keyword == "STARTING") == bool(current):
            cure = f"{due} FINISHED" if current else f"{due} STARTING"
            said = "the pathway EV, for events, is not modelled. " if pathway == "EV" else ""
            reading.faults.append(f"{card.where}: {said}{cure} must come first. The order is {', '.join(PATHWAYS)}.")
            reading.stop_if_faulty()
        if card.keyword == "STARTING":
            current = due
            found[due] = []
        elif card.keyword == "FINISHED":
            lacking = [word for word in NEEDED.get(due, ()) if word not in seen]
            reading.faults += [f"{card.where}: the pathway {due} lacks {word}. Add it." for word in lacking]
            if due == PATHWAYS[-1]:
                return found
            current = None
        else:
            for each in _included(reading, card, due, shift) if card.keyword == "INCLUDED" else [card]:
                with reading.going_on():
                    found[due] += _checked(reading, each, due, seen)
    end = f"{current} FINISHED" if current else f"{PATHWAYS[len(found)]} STARTING"
    reading.faults.append(f"{place(reading.path, len(lines))}: the deck ends before {end}. It may be cut off.")
    reading.stop_if_faulty()
    return found


def _checked(reading: DeckReading, card: Card, pathway: str, seen: dict[str, Card]) -> list[Card]:
    if card.keyword in IGNORED:
        reading.ignored[card.keyword] = None
        return []
    if card.keyword in REFUSED:
        raise card.refusal(card.keyword)
    if card.keyword not in READ[pathway]:
        cure = "Check its spelling. A line that continues another starts in column 13, and a comment with **."
        raise InputError(f"{card.where}: {quoted(card.keyword)} is no keyword of the pathway {pathway}. {cure}")
    if card.keyword in ONCE and seen.setdefault(card.keyword, card) is not card:
        raise card.fault(f"line {seen[card.keyword].line} has this keyword already. Keep one of them.")
    return [card]


def _included(reading: DeckReading, card: Card, pathway: str, shift: int) -> list[Card]:
    cards = []
    with reading.going_on():
        card.counted("file")
        if pathway not in ("SO", "RE"):
            raise card.fault("only the pathways SO and RE include files. Put its lines here.")
        if (path := reading.input(card, 0)).samefile(reading.path):
            raise card.fault("the deck includes itself. Name a file with sources or receptors alone.")
        for named, each in _cards(reading, path, read_lines(path), shift):
            if each.keyword == "INCLUDED":
                raise each.fault("an included file cannot include itself or another. Include that from the deck.")
            if (named or pathway) != pathway or each.keyword in ("STARTING", "FINISHED"):
                raise each.fault(f"an included file holds only lines from inside the pathway {pathway}. Remove this.")
            cards.append(each)
    return cards


def _cards(reading: DeckReading, path: Path, lines: Sequence[str], shift: int) -> Iterator[tuple[str | None, Card]]:
    """Each card, with its pathway if the line names it. A keyword is found in any column, since editors move those."""
    keyword = ""
    for number, line in enumerate(lines, 1):
        line = line.expandtabs().rstrip()
        if not line or line.lstrip().startswith("**") or line.upper().split()[:2] == ["NO", "ECHO"]:
            continue
        if len(line) > _COLUMNS:
            reading.faults.append(f"{place(path, number)}: AERMOD reads {_COLUMNS} columns alone. Split this line.")
            continue
        words = list(_WORD.finditer(line))
        pathway = None
        start = 12 + shift
        if words[0].start() < 11 + shift and words[0][0].upper() in (*PATHWAYS, "EV"):
            pathway = words.pop(0)[0].upper()
        if words and (words[0].start() < 11 + shift or not keyword or words[0][0].upper() in KEYWORDS):
            keyword = words[0][0].upper()
            start = words.pop(0).end() + 1
        yield pathway, Card(path, number, keyword, tuple(word[2] or word[1] for word in words), line[start:])
