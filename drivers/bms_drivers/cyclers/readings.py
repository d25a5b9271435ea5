"""The kinds of reading of a cycler whose logged rows are followed."""

from dataclasses import dataclass
from typing import NamedTuple

from bms_drivers.device import Reading
from bms_drivers.errors import NoNewSampleError


class Bookmark(NamedTuple):
    """A row of a cycler's log."""

    test: int
    row: int
    time_s: float


@dataclass(frozen=True, slots=True)
class LoggedRow(Reading):
    """A new sample by its number, even if it repeats the row before it."""

    test: int = 0
    row: int = 0
    follows_on: bool = False  # no row is missing before it
    age_s: float | None = None  # of a row that was logged while nobody watched, and says nothing of the present


@dataclass(frozen=True, slots=True)
class LiveValue(Reading):
    """A look at the cell between two rows. It is good enough for the limits, but too coarse for a record."""


class NoTestError(NoNewSampleError):
    """The channel's test has ended, or is paused."""


class AwaitingRowError(NoNewSampleError):
    """The test is seen to run, and its next row is not logged yet. Nothing is being missed."""
