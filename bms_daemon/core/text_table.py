"""A table of results, the same on a terminal and in a report."""

import math
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class TextTable:
    """The first column names each row; the others hold numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    ends_in_text: bool = False  # the last column holds words, and is set to the left

    def __str__(self) -> str:
        lines = [self.header, *self.rows]
        first_width, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        if self.ends_in_text:
            widths[-1] = 0
        return "\n".join(
            "  ".join([name.ljust(first_width), *map(str.rjust, rest, widths)]).rstrip() for name, *rest in lines
        )


def number(value: float | None, decimals: int) -> str:
    """A table's entry: a dash where the value is not known."""
    return "-" if value is None or not math.isfinite(value) else f"{value:z.{decimals}f}"


def printable(text: str) -> str:
    """With nothing in it that a terminal would act on."""
    return "".join(" " if is_control(letter) else letter for letter in text)


def is_control(letter: str) -> bool:
    """Line breaks, escapes and overrides of direction are. Wide spaces, and what joins emoji or letters, are not."""
    if letter.isprintable() or letter in "\u200c\u200d\u200e\u200f\xad" or "\U000e0020" <= letter <= "\U000e007f":
        return False
    return unicodedata.category(letter) not in ("Zs", "Cn", "Co")  # Cn: it may be an emoji newer than Python
