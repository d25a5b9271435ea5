"""A table of results, the same on a terminal and in a report."""

import math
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
    return "".join(letter if letter.isprintable() else " " for letter in text)
