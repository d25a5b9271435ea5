"""Lines of SCPI replies. With no checksum to go by, only a line that is wholly of the expected form is taken."""

import re
from typing import NamedTuple

from bms_drivers.links.framing import Framing, Owed, Reply
from bms_drivers.profile import NOT_A_NUMBER

NUMBERS, WORD, IDENTITY, ERROR = "numbers", "word", "identity", "error"
MAX_NUMBER_CHARS = 64
NAMED_NUMBERS = {"ON": 1.0, "OFF": 0.0, "NAN": None, "INF": None, "NINF": None}
PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6}

_LINE_END = re.compile(rb"[\r\n]")
_BLANKS = re.compile(rb"[\s\0]*")
_SEPARATOR = re.compile(r"[,;]")
_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[Ee][+-]?\d+)?) ?(?:([kmu]?)(V|A|W|C|s|%)(?:DC)?)?", re.ASCII)
_WORD = re.compile(rb"[A-Za-z]+")
_ERROR = re.compile(rb'[+-]?\d{1,9} ?, ?["A-Za-z][ -~]{0,255}')
_IDENTITY = re.compile(rb"[A-Za-z][ -+\-->@-~]*(?:,[ -+\-->@-~]*){2,}")  # three fields or more, and no query


class Number(NamedTuple):
    value: float | None
    unit: str | None = None


def parse_numbers(line: bytes) -> list[Number] | None:
    """None unless each item of the line is a number."""
    numbers = []
    for item in _SEPARATOR.split(line.decode("latin-1")):
        text = item.strip(" \t")
        if text.upper() in NAMED_NUMBERS:
            numbers.append(Number(NAMED_NUMBERS[text.upper()]))
        elif len(text) <= MAX_NUMBER_CHARS and (match := _NUMBER.fullmatch(text)):
            value = float(match[1])
            numbers.append(Number(value * PREFIXES[match[2] or ""] if abs(value) < NOT_A_NUMBER else None, match[3]))
        else:
            return None
    return numbers


def take_line(buffer: bytearray, owed: Owed) -> Reply | None:
    while True:
        if blanks := _BLANKS.match(buffer):
            del buffer[: blanks.end()]
        if (end := _line_end(buffer)) is None:
            return None
        line = bytes(buffer[:end]).rstrip(b" \t\v\f\0")
        del buffer[: end + 1]
        if parse_numbers(line):
            return Reply(0, NUMBERS, line)
        if _WORD.fullmatch(line):
            return Reply(0, WORD, line)
        if _IDENTITY.fullmatch(line):
            return Reply(0, IDENTITY, line)
        if _ERROR.fullmatch(line):
            return Reply(0, ERROR, line)


def _line_end(buffer: bytearray) -> int | None:
    """Some instruments end a reply with NUL alone. Inside a line it is noise, and must not cut a number short."""
    if end := _LINE_END.search(buffer):
        return end.start()
    return buffer.index(0) if buffer.endswith(b"\0") else None


SCPI = Framing("SCPI", take_line)
