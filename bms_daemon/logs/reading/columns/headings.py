"""What a column holds, judged from its heading."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from bms_daemon.core.text_table import printable
from bms_daemon.logs.reading.columns.units import Unit, find_unit, says_no_unit
from bms_daemon.logs.reading.columns.vocabulary import BARE_UNITS, COLUMNS, CYCLERS, NEEDS_UNIT, POWER, Quantity

LONGEST_HEADING = 80
_LOST_CHARACTER_IN_CP1252 = "\ufffd".encode().decode("cp1252")

_PATTERNS = [
    (quantity, rank, re.compile(pattern))
    for quantity, names in COLUMNS.items()
    for rank, pattern in enumerate(names.ranked)
]
_BRACKETED_UNIT = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]][\s_]*(\d*)")
_TRAILING_UNIT = re.compile(r"(.+?)(?:\s+in\s+|\s*[/#,_\s]\s*)([^/#,_\s]+)")


@dataclass(frozen=True)
class Meaning:
    quantity: Quantity
    rank: int
    unit: Unit | None = None
    unknown_unit: str = ""  # what stands where a unit should
    cell: int = 0  # which cell of a string, as the file numbers them


def tidy(text: str) -> str:
    """A heading as it is shown to the user: one short line, with nothing in it that a terminal would act on."""
    text = text[: 4 * LONGEST_HEADING].replace(_LOST_CHARACTER_IN_CP1252, "?")
    return " ".join(printable(text).split()).strip("~\"' ")[:LONGEST_HEADING]


@lru_cache(maxsize=16384)
def recognise(heading: str, unit_below: str = "") -> Meaning | None:
    """`unit_below` is what a units row says of the column."""
    text = unicodedata.normalize("NFKC", tidy(heading))
    if not text or text[0] in "0123456789-+.|":  # BioLogic's |I| has no sign
        return None
    for quantity, pattern in BARE_UNITS.items():
        if re.fullmatch(pattern, text.casefold()):
            return Meaning(quantity, 0, find_unit(COLUMNS[quantity].dimension, text))
    meanings = [meaning for name, unit in _splits(text) for meaning in _meanings(name, unit or unit_below, unit)]
    if text == "T":  # by custom, t is time
        meanings.reverse()
    return min(meanings, key=lambda meaning: bool(meaning.unknown_unit), default=None)


def with_unit(quantity: Quantity, heading: str, unit_below: str) -> Meaning:
    """The meaning of a column that the user says is `quantity`: its heading can still give the unit."""
    dimension = COLUMNS[quantity].dimension
    known = recognise(heading, unit_below)
    if known and COLUMNS[known.quantity].dimension == dimension:
        return Meaning(quantity, 0, known.unit, known.unknown_unit)
    spellings = [*(unit for _, unit in _splits(unicodedata.normalize("NFKC", tidy(heading))) if unit), unit_below]
    return Meaning(quantity, 0, next(filter(None, (find_unit(dimension, unit) for unit in spellings)), None))


def power_unit(heading: str, unit_below: str) -> Unit | None:
    """None unless the column holds a power."""
    for name, unit in _splits(unicodedata.normalize("NFKC", tidy(heading))):
        if re.fullmatch(POWER, _key(name)):
            return find_unit("power", unit or unit_below or "W")
    return None


def cycler_of(headings: Sequence[str]) -> str | None:
    names = set()
    for heading in headings:
        text = unicodedata.normalize("NFKC", tidy(heading))
        names |= {_key(name) for name, _ in _splits(text)} | {text.casefold().replace(" ", "")}
    return next((cycler for cycler, sets in CYCLERS.items() if any(set(s.split()) <= names for s in sets)), None)


def _key(name: str) -> str:
    return re.sub(r"^sensor\.|[^\w<>]|_", "", name.casefold())  # Home Assistant's names begin so


def _splits(text: str) -> Iterator[tuple[str, str]]:
    """Each way to take a heading apart into a name and a unit."""
    if match := _BRACKETED_UNIT.fullmatch(text):
        yield match[1] + match[3], match[2].strip() and f"({match[2]})"
        if match[2].isalpha() and len(match[2]) > 3:  # Temperature (Cell)
            yield text, ""
        return
    text = re.sub(r"(?<=V) vs\b.*", "", text)  # Ewe/V vs. SCE
    yield text, ""
    if match := _TRAILING_UNIT.fullmatch(text):
        yield match[1], match[2]
    if match := re.fullmatch(r"([^/]+)/(.+/.+)", text):  # I/mA/cm2
        yield match[1], f"({match[2]})"


def _meanings(name: str, unit_text: str, own_unit_text: str) -> Iterator[Meaning]:
    key = _key(name)
    for quantity, rank, pattern in _PATTERNS:
        if not (match := pattern.fullmatch(key)):
            continue
        dimension = COLUMNS[quantity].dimension
        unit = find_unit(dimension, unit_text)
        # A last word that is no unit is part of some other name, as in "Current Limit".
        is_other_name = own_unit_text and not own_unit_text.startswith("(") and own_unit_text != "1"
        if unit is None and (is_other_name or (dimension and (re.fullmatch(NEEDS_UNIT, key) or own_unit_text == "1"))):
            continue
        if quantity == "id" and own_unit_text:  # such as Cell (V)
            continue
        is_unknown = dimension and unit is None and not says_no_unit(dimension, unit_text)
        cell = int(next(filter(None, match.groups()))) if quantity == "cell" else 0
        yield Meaning(quantity, rank, unit, unit_text.strip("()[] ") if is_unknown else "", cell)
