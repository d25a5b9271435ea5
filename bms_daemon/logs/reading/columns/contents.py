"""What a column holds, judged from its first rows, where its heading does not say."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from bms_daemon.logs.reading.columns.headings import Meaning
from bms_daemon.logs.reading.columns.vocabulary import DERIVED, MAY_BE_TEMPERATURE, SENSOR_ALONE

ROWS_LOOKED_AT = 200
MOST_GUESSED_IDS = 3
MOST_LABELS = 16
ROOM_TO_WARM_C = (10.0, 60.0)  # unlike a cell's volts or a probe's ohms
SENSOR_RANK = 2

_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_TIME_OF_DAY = re.compile(r"\d:\d\d|\d{8}[T_ -]\d{6}|(^|\d{2}[\sT_-]+)\d\d\.\d\d\.\d\d(?!\d)|\d[\sT_]\d\d-\d\d-\d\d$")
_DATE = re.compile(r"\d[/.-]\d\d?[/.-]\d|[A-Za-z]{3}.*\d\d.*\d\d:|\d-[A-Za-z]{3}-\d|\d{8}[T_ -]|\d年")
_DATE_AS_NUMBER = re.compile(r"[12]\d{9}(\d{3})?(\.\d*)?|[45]\d{4}\.\d{4,}")  # Unix time, or a spreadsheet's days


@dataclass(frozen=True)
class Content:
    fields: Sequence[str]  # some of a column's, and none blank

    def mostly(self, pattern: re.Pattern[str], *, whole: bool = False) -> bool:
        some = self.fields[:: len(self.fields) // 10 + 1]
        return 2 * sum(1 for text in some if (pattern.fullmatch if whole else pattern.search)(text[:80])) > len(some)

    @cached_property
    def is_numbers(self) -> bool:
        return self.mostly(_NUMBER, whole=True) and not self.mostly(_DATE)

    @cached_property
    def is_clock(self) -> bool:
        """Unlike the test's start or a date alone, it moves on."""
        return len(set(self.fields)) > 2 and (self.mostly(_TIME_OF_DAY) or self.mostly(_DATE_AS_NUMBER, whole=True))

    @cached_property
    def is_label(self) -> bool:
        is_name = not self.mostly(_DATE) and not self.mostly(_TIME_OF_DAY)
        is_name &= not self.is_numbers or all(map(str.isdecimal, self.fields))
        return is_name and 0 < len(set(self.fields)) <= MOST_LABELS

    @cached_property
    def is_reading(self) -> bool:
        """Numbers, but for the zeros of an input with nothing on it."""
        return self.is_numbers and any(text.strip("0.,+-eE") for text in self.fields)

    def starts_within(self, low: float, high: float) -> bool:
        start = re.fullmatch(r"(\d{1,9})([.,]\d*)?", self.fields[0]) if self.fields else None
        return bool(start and low <= int(start[1]) < high)


def survey(rows: Sequence[Sequence[str]], width: int) -> list[Content]:
    """Each column's content, from an odd stride of rows so that two cells in turn both show."""
    some = rows[:: len(rows) // ROWS_LOOKED_AT | 1]
    return [Content([text for row in some if at < len(row) and (text := row[at].strip())]) for at in range(width)]


def guess_clock(contents: Sequence[Content], clock: int | None, free: Collection[int]) -> int | None:
    """The column with the time of day, unless the known `clock` has it. One that has the date too is the best."""
    if clock is not None and (contents[clock].is_clock or contents[clock].is_numbers):
        return None
    clocks = [at for at in free if contents[at].is_clock]
    return min(clocks, key=lambda at: (not contents[at].mostly(_DATE), contents[at].is_numbers), default=None)


def guess_others(
    headings: Sequence[str], contents: Sequence[Content], unknown: Collection[int], *, is_cycler: bool
) -> Mapping[int, Meaning]:
    """Probes that are headed by the sensor alone, and labels that may tell cells apart."""
    guesses = {}
    labels = []
    for at in unknown:
        heading, content = headings[at].casefold(), contents[at]
        if re.fullmatch(SENSOR_ALONE, re.sub(r"[\W_]", "", heading)) and content.starts_within(*ROOM_TO_WARM_C):
            guesses[at] = Meaning("temperature", SENSOR_RANK)
        elif heading and content.is_label and not re.search(rf"[(\[/]|{DERIVED}|{MAY_BE_TEMPERATURE}", heading):
            labels += [] if is_cycler and content.is_numbers else [at]  # a cycler has many flags and counts
    labels.sort(key=lambda at: contents[at].is_numbers)
    return guesses | dict.fromkeys(labels[:MOST_GUESSED_IDS], Meaning("id", 0))


def is_worth_naming(heading: str, content: Content) -> bool:
    """Whether the user should hear that the column was not used."""
    if re.search(MAY_BE_TEMPERATURE, heading.casefold()):
        return bool(content.fields)
    return bool(heading) and (content.is_reading or content.is_clock) and not re.search(DERIVED, heading.casefold())


def twin_of(position: int, headings: Sequence[str], contents: Sequence[Content]) -> int | None:
    """A column of readings whose heading differs only by a number, as 'Current 2 (A)' and 'Current (A).1' do."""
    letters = [re.sub(r"[\W\d_]", "", heading.casefold()) for heading in headings]
    twins = (at for at, text in enumerate(letters) if text == letters[position] and headings[at] != headings[position])
    return next((at for at in twins if contents[at].is_reading), None)
