"""Choosing records from a rig's journal, for `export`, `fit` and `results`."""

import difflib
import math
import sys
import tempfile
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bms_daemon.cli.rig_arguments import require_channel
from bms_drivers import InputError

if TYPE_CHECKING:
    from bms_daemon.journal.cell_tests import CellTest
    from bms_daemon.journal.reading import RecordRange
    from bms_daemon.logs import Log
    from bms_daemon.rig.config import RigConfig

_TIME_HELP = "Unix seconds, or a time such as 2026-03-01T14:30 (local unless it has a zone)."

ChannelName = Annotated[
    str | None, typer.Option("--channel", metavar="NAME", help="The channel, where there is more than one to choose.")
]
TestName = Annotated[
    str | None, typer.Option("--test", metavar="NAME", help="Only this test, as `bms-daemon tests` lists it.")
]
Since = Annotated[str | None, typer.Option(metavar="TIME", help=_TIME_HELP)]
Until = Annotated[str | None, typer.Option(metavar="TIME", help="As --since; this moment is left out.")]
JournalFile = Annotated[
    Path | None,
    typer.Option("--journal", metavar="FILE", help="Another journal than that in state_dir, such as a backup."),
]


@dataclass(frozen=True)
class Choice:
    """The options above, as given."""

    channel: str | None = None
    test: str | None = None
    since: str | None = None
    until: str | None = None
    journal: Path | None = None

    def require_config(self) -> None:
        """For a command that was given only logs."""
        if given := [f"--{name}" for name, value in vars(self).items() if value is not None]:
            raise InputError(f"{', '.join(given)}: this chooses from a journal. Give the rig's config as well.")

    def journal_of(self, rig: "RigConfig") -> Path:
        from bms_daemon.journal.schema import FILE_NAME

        path = self.journal or rig.state_dir
        return path / FILE_NAME if self.journal is None or path.is_dir() else path

    def tests(self, rig: "RigConfig") -> list["CellTest"]:
        from bms_daemon.journal.reading import read_tests

        tests = [test for test in read_tests(self.journal_of(rig)) if self.channel in (None, test.channel)]
        if self.channel is not None and not tests:
            require_channel(rig, self.channel)
        if self.test is None:
            return tests
        if named := [test for test in tests if test.name == self.test]:
            return named
        like = difflib.get_close_matches(self.test, {test.name for test in tests}, 1)
        raise InputError(
            f"{self.journal_of(rig)}: there is no test {self.test!r}{f' on {self.channel}' if self.channel else ''}. "
            + (f"Is it {like[0]!r}? " if like else "")
            + "`bms-daemon tests` lists them."
        )

    def ranges(self, rig: "RigConfig") -> list["RecordRange"]:
        """One for each channel that ran the test, or else for the one channel."""
        if self.test is not None:
            return [self._range(rig, test.channel, test) for test in self.tests(rig)]
        if self.channel is None and len(rig.channels) > 1:
            raise InputError(f"{rig.path}: give --test, or choose with --channel among {', '.join(rig.channels)}.")
        return [self._range(rig, self.channel or next(iter(rig.channels)), None)]

    def one_range(self, rig: "RigConfig") -> "RecordRange":
        if self.test is not None and len(channels := dict.fromkeys(test.channel for test in self.tests(rig))) > 1:
            raise InputError(f"--test: {self.test!r} ran on {', '.join(channels)}. Choose one with --channel.")
        return self.ranges(rig)[-1]

    def _range(self, rig: "RigConfig", channel: str, test: "CellTest | None") -> "RecordRange":
        from bms_daemon.journal.reading import RecordRange

        since_unix_s, until_unix_s = _unix_s("--since", self.since, -math.inf), _unix_s("--until", self.until, math.inf)
        records = RecordRange(journal := self.journal_of(rig), channel, since_unix_s, until_unix_s, test)
        if records.is_empty:
            if test is None:
                require_channel(rig, channel)  # only now: a channel that has left the config can still be read
            cure = "See `bms-daemon status`." if test else "Run the daemon first."
            cure = "Widen --since and --until." if self.since or self.until else cure
            raise InputError(f"{journal}: there is no record of {describe(records)}. {cure}")
        if records.has_lost_its_start:
            print(f"Warning: the full journal has deleted the start of {describe(records)}.", file=sys.stderr)
        return records


def is_config(path: Path) -> bool:
    """Among the logs that a command is given."""
    return path.suffix.lower() == ".toml"


def describe(records: "RecordRange") -> str:
    return f"the test {records.test.name} on {records.channel}" if records.test else records.channel


def as_log(rig: "RigConfig", records: "RecordRange", labels: bool = False) -> "Log":
    from bms_daemon.logs import read_log
    from bms_daemon.logs.writing import MEASUREMENTS, write_measurements

    with tempfile.TemporaryDirectory(prefix="bms-log-") as folder:
        # Through a file, so that the records are screened just as an export of them would be.
        exported = Path(folder, f"{rig.rig}.parquet")
        write_measurements(exported, records.columns(MEASUREMENTS), records.cells)
        try:
            log = read_log(exported, labels=labels)
        except InputError as error:
            raise InputError(str(error).replace(str(exported), f"{rig.path}, {describe(records)}")) from None
    return replace(log, name=f"{records.test.name if records.test else rig.rig}/{records.channel}")


def _unix_s(option: str, text: str | None, default: float) -> float:
    if text is None:
        return default
    try:
        # Eight digits alone are a date, such as 20260301.
        is_number = text.replace(".", "", 1).isdecimal() and len(text) != 8
        return float(text) if is_number else datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError):
        raise InputError(f"{option}: {text!r} is not a time. Give {_TIME_HELP}") from None
