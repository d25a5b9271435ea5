"""`open_journal`: a rig's tests and records, whether or not its daemon runs."""

import difflib
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from bms_daemon.api.selection import Selection
from bms_daemon.api.times import Time, span_unix_s
from bms_daemon.core.errors import DataWarning, InputError
from bms_daemon.core.paths import as_path
from bms_daemon.core.wording import option, worded
from bms_daemon.journal.cell_tests import CellTest
from bms_daemon.journal.reading import RecordRange, read_channels, read_channels_of_cell, read_tests
from bms_daemon.journal.schema import FILE_NAME
from bms_daemon.logs.options import ReadKeywords, ReadOptions
from bms_daemon.rig.config import RigConfig, load_config
from bms_daemon.rig.config.salvage import salvage_config
from bms_daemon.rig.links.local_socket import ask_daemon, daemon_listens

if TYPE_CHECKING:
    import polars as pl

    from bms_daemon.logs import Log
    from bms_daemon.results import Results

Test = CellTest | str | None

CELLS_SHOWN = 8


def open_journal(source: str | Path | RigConfig, journal: str | Path | None = None) -> "RigJournal":
    """`source` is a rig's config, a state folder or a journal's file. `journal` stands in for a config's own."""
    if not isinstance(source, RigConfig):
        path = as_path(source, "source", "the path of a config, a state folder or a journal")
        if path.suffix.lower() != ".toml":
            if journal is not None:
                raise InputError(f"{path}: is not a config. Give a .toml file, or leave out {option('journal')}.")
            return RigJournal(_file_at(path), None)
        source = load_config(path.absolute())
    own = source.state_dir / FILE_NAME
    return RigJournal(own if journal is None else _file_at(as_path(journal, "journal")), source)


def _file_at(path: Path) -> Path:
    file = path / FILE_NAME if os.path.isdir(path) else path  # noqa: PTH112 (never raises)
    if not os.path.isfile(file):  # noqa: PTH113 (likewise)
        raise InputError(f"{file}: there is no journal. Give a state folder, or the {FILE_NAME} in one.")
    return file.absolute()


def _require_one(channels: list[str], what: str) -> None:
    if len(distinct := dict.fromkeys(channels)) > 1:
        raise InputError(f"{what} on {', '.join(distinct)}. Choose one with {option('channel')}.")


class RigJournal:
    """It holds nothing open: each call reads the journal as it then stands.

    `test` is a name, or one of `tests()`. `since` and `until` are datetimes, dates, ISO texts or Unix seconds.
    """

    def __init__(self, path: Path, config: RigConfig | None) -> None:
        self.path = path
        self._config = config

    def __repr__(self) -> str:
        return f"<journal {self.path}>"

    @property
    def channels(self) -> list[str]:
        return list(self._config.channels) if self._config else read_channels(self.path)

    def tests(
        self,
        *,
        cell_id: str | int | None = None,
        channel: str | None = None,
        name: str | None = None,
        since: Time = None,
        until: Time = None,
    ) -> list[CellTest]:
        """Oldest first. A time chooses the tests that were open at any moment from `since` up to `until`."""
        since_unix_s, until_unix_s = span_unix_s(since, until)
        found = [
            test
            for test in (self._tests_on(channel) if self.path.exists() else ())
            if (name is None or test.name == str(name))
            and (cell_id is None or str(cell_id) in {part.cell_id for part in (*test.earlier_parts, test)})
            and test.start_unix_s < until_unix_s
            and (test.end_unix_s is None or test.end_unix_s >= since_unix_s)
        ]
        unfinished = self._unattended([test for test in found if test.status == "running"])
        return [replace(test, status="unfinished") if test in unfinished else test for test in found]

    def records(
        self, test: Test = None, *, channel: str | None = None, since: Time = None, until: Time = None
    ) -> "pl.DataFrame":
        """The rows and columns of an export."""
        return self.select_one(test, channel, since, until).table()

    def export(
        self, out: str | Path, test: Test = None, *, channel: str | None = None, since: Time = None, until: Time = None
    ) -> int:
        """Write the records to a .csv, .bdf.csv or .parquet file in bounded memory, and return their number."""
        return self.select_one(test, channel, since, until).export(as_path(out, "out"))

    def log(
        self,
        test: Test = None,
        *,
        channel: str | None = None,
        since: Time = None,
        until: Time = None,
        **reading: Unpack[ReadKeywords],
    ) -> "Log":
        """The measurements, for `replay`, `fit_cell` or `analyse`."""
        options = ReadOptions().with_keywords(reading)
        return self.select_one(test, channel, since, until, options.id).log(options)

    def results(
        self,
        test: Test = None,
        *,
        channel: str | None = None,
        since: Time = None,
        until: Time = None,
        rest_current_a: float | None = None,
        reference_cycle: int | None = None,
        empty_v: float | None = None,
        full_v: float | None = None,
        **reading: Unpack[ReadKeywords],
    ) -> "Results":
        """As `analyse` gives them, with a warning if the test did not run to its end."""
        options = ReadOptions().with_keywords(reading)
        selection = self.select_one(test, channel, since, until, options.id)
        log = selection.log(options)
        return selection.analyse(
            log, rest_current_a=rest_current_a, reference_cycle=reference_cycle, empty_v=empty_v, full_v=full_v
        )

    def find_test(self, test: CellTest | str, channel: str | None = None) -> list[CellTest]:
        """On each channel that ran it. One that is given whole is looked up too, as it may have ended since."""
        tests = self._tests_on(channel)
        name = test.name if isinstance(test, CellTest) else str(test)
        named = [each for each in tests if each.name == name]
        if found := [each for each in named if not isinstance(test, CellTest) or each.first_id == test.first_id]:
            return found
        like = [] if named else difflib.get_close_matches(name, {each.name for each in tests}, 1)
        raise InputError(
            f"{self.path}: there is no test {name!r}{f' on {channel}' if channel else ''}. "
            + (f"Is it {like[0]!r}? " if like else "")
            + f"`{worded(command='bms-daemon tests', python='tests()')}` lists them."
        )

    def select(
        self, test: Test, channel: str | None, since: Time, until: Time, name: str | None = None
    ) -> list[Selection]:
        """One for each channel that ran the test or held the cell, or else for the one channel.

        `name` is a reader's `id`: as in a file, that of a cell, or else of a test.
        """
        if name is not None:
            return self._select_named(name, test, channel, since, until)
        if test is not None:
            return [self._select(each.channel, each, since, until) for each in self.find_test(test, channel)]
        channels = self.channels if channel is None else [channel]
        if len(channels) != 1:
            cure = f"give {option('test')}, or choose with {option('channel')} among {', '.join(channels)}"
            raise InputError(f"{self._source}: {cure if channels else 'it holds nothing. Run the daemon first'}.")
        return [self._select(channels[0], None, since, until)]

    def select_one(
        self, test: Test, channel: str | None, since: Time, until: Time, name: str | None = None
    ) -> Selection:
        if test is not None and name is None:  # not all of them need have records
            *_, last = tests = self.find_test(test, channel)
            _require_one([each.channel for each in tests], f"{option('test')}: {last.name!r} ran")
            return self._select(last.channel, last, since, until)
        found = self.select(test, channel, since, until, name)
        _require_one([each.channel for each in found], f"{option('id')}: {name!r} was")
        return found[-1]

    def _select_named(self, name: str, test: Test, channel: str | None, since: Time, until: Time) -> list[Selection]:
        tests = self._tests_on(channel) if test is None else self.find_test(test, channel)
        cells = {(part.cell_id, each.channel) for each in tests for part in (*each.earlier_parts, each)}
        places: list[tuple[str, CellTest | None]] = [(each.channel, each) for each in tests]
        if test is None:
            channels = {channel} if channel is not None else read_channels_of_cell(self.path, name)
            places = [(each, None) for each in sorted(channels | {at for cell, at in cells if cell == name})]
        ranges = (RecordRange(self.path, at, *span_unix_s(since, until), each, name) for at, each in places)
        if found := [self._warned(Selection(each, self._config), each) for each in ranges if not each.is_empty]:
            return found
        if any(each.name == name for each in tests):
            return self.select(name if test is None else test, channel, since, until)
        known = sorted({cell for cell, _ in cells if cell is not None})
        cure = f"Leave out {option('id')}."
        if name in known:
            cure = f"Widen {option('since')} and {option('until')}."
        elif known:
            cure = f"Give {option('id', *difflib.get_close_matches(name, known, CELLS_SHOWN, 0))}."
        raise InputError(f"{self._source}: none of the chosen records is of a cell or a test {name!r}. {cure}")

    @property
    def _source(self) -> Path:
        return self._config.path if self._config else self.path

    def _select(self, channel: str, test: CellTest | None, since: Time, until: Time) -> Selection:
        records = RecordRange(self.path, channel, *span_unix_s(since, until), test)
        selection = Selection(records, self._config)
        if records.is_empty:
            if test is None:
                self._require_channel(channel)  # only now: a channel that has left the config can still be read
            cure = "See `bms-daemon status`." if test else "Run the daemon first."
            cure = cure if since is None and until is None else f"Widen {option('since')} and {option('until')}."
            raise InputError(f"{self.path}: there is no record of {selection.title}. {cure}")
        return self._warned(selection, records)

    @staticmethod
    def _warned(selection: Selection, records: RecordRange) -> Selection:
        if records.has_lost_its_start:
            warnings.warn(f"the full journal has deleted the start of {selection.title}.", DataWarning, stacklevel=5)
        return selection

    def _tests_on(self, channel: str | None) -> list[CellTest]:
        tests = [test for test in read_tests(self.path) if channel in (None, test.channel)]
        if channel is not None and not tests:
            self._require_channel(channel)
        return tests

    def _require_channel(self, channel: str) -> None:
        if channel not in (channels := self.channels):
            raise InputError(f"{self._source}: there is no channel {channel!r}. Give one of {', '.join(channels)}.")

    def _unattended(self, running: list[CellTest]) -> list[CellTest]:
        """The journal does not show that a test's daemon has died."""
        if running and self._config and self.path == self._config.state_dir / FILE_NAME:
            live = ask_daemon(salvage_config(self._config.path), "status").get("channels", {})
            return [test for test in running if live.get(test.channel, {}).get("test") != test.name]
        return [] if running and self.path.name == FILE_NAME and daemon_listens(self.path.parent) else running
