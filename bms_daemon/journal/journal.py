"""The journal as the service sees it: appending never waits, and a failing disk never raises."""

import asyncio
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import ParamSpec, TypeVar

from pydantic import Field

from bms_daemon.core.errors import InputError
from bms_daemon.core.records import Event, EventKind, Record, Report
from bms_daemon.core.toml_file import Table
from bms_daemon.journal.cell_tests import CellTest
from bms_daemon.journal.database import (
    FAILURES,
    IDS_KEPT_WITHOUT_ROOM,
    Batch,
    Database,
    Entry,
    SavedState,
    is_damage,
    is_held,
)
from bms_daemon.journal.room import room_for
from bms_daemon.journal.schema import FILE_NAME, event_to_row, record_to_row

MAX_UNWRITTEN = 20_000  # held in memory while the disk fails
MAX_BATCH = 2000
RETRY_PERIOD_S = 1.0
LOOK_PERIOD_S = 1.0  # for whether the files are still there
# A restart replays the records since the state was saved, so these bound that work and not what is lost.
STATE_PERIOD_S, LONGEST_STATE_PERIOD_S = 10.0, 30.0
STATES_PER_S = 2.0  # in a large rig: a string's state costs as much as ten of its samples
WARNING_SHARE, CLEARED_SHARE = 0.9, 0.8
DROPPED_SHARE = 0.02
HELD_CURE = "Another program holds a transaction open on the journal. End that transaction, or close the program"

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class JournalSettings(Table):
    max_size_mb: float | None = Field(default=None, ge=0.25)
    commit_period_s: float = Field(default=0.075, ge=0.01, le=3600)


class Journal:
    def __init__(
        self,
        state_dir: Path,
        settings: JournalSettings,
        report: Report,
        track_delivery: bool = True,
    ) -> None:
        """`report(kind, message)` raises an event about the journal itself."""
        self.ok = True
        self.dropped = 0
        self.next_id = 0
        self._settings = settings
        self._report = report
        self._track_delivery = track_delivery
        self._database = Database(state_dir / FILE_NAME, settings.max_size_mb)
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="journal")
        self._turn = asyncio.Lock()
        self._work = asyncio.Event()
        self._hurry = asyncio.Event()
        self._closing = False
        self._unwritten: dict[int, Entry] = {}
        self._undelivered: set[int] = set()
        self._delivered: set[int] = set()
        self._state_makers: dict[str, Callable[[], str]] = {}
        self._state_due_s: dict[str, float] = {}
        self._retired_states: list[tuple[str, str]] = []
        self._tests: dict[int, CellTest] = {}
        # Each channel's latest, for a file that has to be made again.
        self._last_state_makers: dict[str, Callable[[], str]] = {}
        self._last_tests: dict[str, CellTest] = {}
        self._urgent = False
        self._was_held = False
        self._look_due_s = 0.0
        self._reported: set[str] = set()

    @property
    def backlog(self) -> int:
        return max(self._database.backlog + len(self._undelivered) - len(self._delivered), 0)

    @property
    def used_bytes(self) -> int:
        return self._database.used_bytes + self._database.held_bytes

    @property
    def first_stored_id(self) -> int | None:
        """The id in the file of this start's entry 0, once the file has been opened."""
        return self._database.first_id

    async def read_states(self) -> dict[str, SavedState] | None:
        """Open the journal. None if what it held is not known, because it is damaged or the disk fails."""
        return await self._attempt(self._database.read_states)

    def append(self, channel: str, payload: Record | Event) -> int:
        entry_id = self.next_id
        self.next_id += 1
        # Made one at a time here, as a batch of them on the thread would keep the interpreter from the polls.
        row = record_to_row(payload) if isinstance(payload, Record) else event_to_row(payload)
        self._unwritten[entry_id] = Entry(entry_id, channel, payload, row)
        if self._track_delivery:
            self._undelivered.add(entry_id)
        self._work.set()
        if len(self._unwritten) > MAX_UNWRITTEN:
            self._drop_unwritten()
        elif self.ok and len(self._unwritten) >= MAX_BATCH:
            self._commit_soon()
        return entry_id

    def _drop_unwritten(self) -> None:
        for entry_id in list(islice(self._unwritten, MAX_UNWRITTEN // 20)):
            del self._unwritten[entry_id]
            self._undelivered.discard(entry_id)
            self.dropped += 1

    def keep_state(self, channel: str, make_state: Callable[[], str], urgent: bool = False) -> None:
        """Note that a channel's state has changed. It is made when it is written."""
        self._state_makers[channel] = self._last_state_makers[channel] = make_state
        if urgent:
            self._state_due_s.pop(channel, None)
            self._urgent = True
            self._commit_soon()
        elif not self._work.is_set() and asyncio.get_running_loop().time() >= self._state_due_s.get(channel, 0.0):
            self._work.set()  # in a step with a period, no record may come for hours

    def retire_state(self, channel: str, text: str) -> None:
        self._retired_states.append((channel, text))

    def keep_test(self, test: CellTest) -> None:
        """A new test or a changed one. Its ids are those that `append` gave."""
        self._tests[test.first_id] = self._last_tests[test.channel] = test
        self._commit_soon()

    def mark_delivered(self, entry_id: int) -> None:
        if entry_id in self._undelivered:
            self._undelivered.remove(entry_id)
        elif len(self._delivered) < MAX_UNWRITTEN:  # forgetting one only sends it twice
            self._delivered.add(entry_id)
            self._work.set()

    def mark_undelivered(self, entry_ids: Iterable[int]) -> None:
        self._undelivered.update(entry_ids)
        self._delivered -= self._undelivered
        self._work.set()

    async def read_undelivered(self, after: int | None, before: int, limit: int) -> list[Entry]:
        """The oldest entries between two ids that the broker has not acknowledged."""
        if self.ok:
            # The caller is cancelled with its connection, which must not cut a commit in two.
            await asyncio.shield(self._commit())
        async with self._turn:
            stored = await self._attempt(self._database.read_undelivered, after, before, limit) or []
            held = (
                entry
                for entry in self._unwritten.values()
                if entry.id in self._undelivered and (after is None or entry.id > after) and entry.id < before
            )
            return sorted([*stored, *islice(held, limit)], key=lambda entry: entry.id)[:limit]

    async def run(self) -> None:
        """Commit until `close`, and once more after it."""
        watcher = asyncio.create_task(self._watch(), name="journal's files")
        try:
            while not self._closing:
                await self._work.wait()
                with suppress(TimeoutError):
                    async with asyncio.timeout(self._settings.commit_period_s if self.ok else RETRY_PERIOD_S):
                        await self._hurry.wait()
                self._work.clear()
                self._hurry.clear()
                await self._commit()
                if watcher.done():
                    watcher.result()
            watcher.cancel()
            await self._look()
            self._state_due_s.clear()
            await self._commit()
            while self.ok and self._unwritten:
                await self._commit()
        finally:
            watcher.cancel()
            await asyncio.get_running_loop().run_in_executor(self._thread, self._database.close)
            self._thread.shutdown()

    def close(self) -> None:
        self._closing = True
        self._commit_soon()

    async def _watch(self) -> None:
        """Commits may be an hour apart. In virtual time it leaves the looking to them, so as not to slow the run."""
        looked_s = time.monotonic()
        while True:
            await asyncio.sleep(LOOK_PERIOD_S)
            if time.monotonic() - looked_s > LOOK_PERIOD_S / 2:
                looked_s = time.monotonic()
                await self._look()

    async def _look(self) -> None:
        self._look_due_s = asyncio.get_running_loop().time() + LOOK_PERIOD_S
        async with self._turn:
            await self._attempt(self._database.look)

    def _report_losses(self) -> None:
        database = self._database
        if database.was_lost:
            database.was_lost = False
            self._write_anew()
            self._report(
                "state_dir_lost",
                f"{database.path.parent}, or the journal in it, was deleted or replaced. The daemon is putting back "
                "the journal that it had open. Stop the daemon before you clear or restore state_dir.",
            )
        if database.was_cut_short:
            database.was_cut_short = False
            self._report(
                "journal_full",
                f"The disk had no room to put the whole journal back: its newest {IDS_KEPT_WITHOUT_ROOM} entries "
                "are kept, with every state and the list of tests.",
            )

    def _write_anew(self) -> None:
        self._state_makers = self._last_state_makers.copy()
        self._state_due_s.clear()
        self._tests = {test.first_id: test for test in self._last_tests.values()} | self._tests
        self._urgent = True
        self._commit_soon()

    def _commit_soon(self) -> None:
        self._work.set()
        self._hurry.set()

    async def _commit(self) -> None:
        if asyncio.get_running_loop().time() >= self._look_due_s:
            await self._look()
        async with self._turn:
            batch, makers = self._take_batch()
            if await self._attempt(self._database.write, batch):
                self._after_commit(batch)
            else:
                await self._put_back(batch, makers)
            if self._unwritten or not self.ok:
                self._work.set()
            if self.ok:
                await self._hold_size_cap()

    def _take_batch(self) -> tuple[Batch, dict[str, Callable[[], str]]]:
        now_s = asyncio.get_running_loop().time()
        due = [channel for channel in self._state_makers if now_s >= self._state_due_s.get(channel, now_s)]
        makers = {channel: self._state_makers.pop(channel) for channel in due}
        period_s = min(max(STATE_PERIOD_S, len(self._state_due_s) / STATES_PER_S), LONGEST_STATE_PERIOD_S)
        for place, channel in enumerate(due):
            # Spread out, so that many channels do not all pay for their snapshots in one turn of the loop.
            self._state_due_s[channel] = now_s + period_s * (1 - place / len(due) / 2)
        entries = list(islice(self._unwritten.values(), MAX_BATCH))
        last_written_id = entries[-1].id if entries else self.next_id
        undelivered = {entry_id for entry_id in self._undelivered if entry_id <= last_written_id}
        states = {channel: make_state() for channel, make_state in makers.items()}
        batch = Batch(
            self.next_id - 1, entries, undelivered, self._delivered, states, self._retired_states, self._urgent
        )
        batch.tests, self._tests = self._tests, {}
        batch.cannot_wait = self._closing
        self._undelivered -= undelivered
        self._delivered, self._retired_states, self._urgent = set(), [], False
        return batch, makers

    def _after_commit(self, batch: Batch) -> None:
        for entry in batch.entries:
            self._unwritten.pop(entry.id, None)
        if not self.ok:
            self.ok = True
            self._report("journal_recovered", f"The journal is being written again; {self.dropped} entries were lost.")

    async def _put_back(self, batch: Batch, makers: dict[str, Callable[[], str]]) -> None:
        self._undelivered |= batch.undelivered
        acknowledged = self._undelivered & self._delivered
        self._undelivered -= acknowledged
        self._delivered = (self._delivered | batch.delivered) - acknowledged - self._undelivered
        self._retired_states += batch.retired_states
        self._tests = batch.tests | self._tests
        self._state_makers = makers | self._state_makers
        for channel in makers:
            self._state_due_s.pop(channel, None)
        if batch.urgent:
            # A latched trip may still fit where the records do not.
            states = Batch(batch.last_id, states=batch.states, urgent=True, cannot_wait=True)
            if not await self._attempt(self._database.write, states):
                self._urgent = True

    async def _hold_size_cap(self) -> None:
        was_held, self._was_held = self._was_held, bool(self._database.held_bytes)
        if self._was_held:
            if not was_held:
                self._report("journal_held", f"{HELD_CURE}: until then the write-ahead log grows with every commit.")
            return
        room = room_for(self._settings.max_size_mb, self._database.disk_bytes)
        share = self.used_bytes / room.size_bytes
        if share >= 1 and "journal_full" in self._reported:
            while self.ok and self.used_bytes >= room.size_bytes and not self._database.held_bytes:
                before_bytes = self.used_bytes
                await self._attempt(self._database.drop_oldest, DROPPED_SHARE)
                if self.used_bytes >= before_bytes or len(self._unwritten) >= MAX_BATCH:
                    break
        elif share >= 1:
            self._reported.add("journal_nearly_full")
            self._report_once(
                "journal_full", f"The journal has reached {room.name}: its oldest entries will go. {room.cure}"
            )
        elif share >= WARNING_SHARE:
            self._report_once("journal_nearly_full", f"The journal is near {room.name}. {room.cure}")
        elif share < CLEARED_SHARE:
            self._reported.clear()

    def _report_once(self, kind: EventKind, message: str) -> None:
        if kind not in self._reported:
            self._reported.add(kind)
            self._report(kind, message)

    async def _attempt(
        self, job: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result | None:
        loop = asyncio.get_running_loop()
        try:
            return await loop.run_in_executor(self._thread, lambda: job(*args, **kwargs))
        except InputError:
            raise
        except FAILURES as error:
            failure: Exception = error
        finally:
            self._report_losses()
        if is_damage(failure):
            try:
                kept = await loop.run_in_executor(self._thread, self._database.set_aside)
            except OSError as error:
                failure = error
            else:
                self._write_anew()
                self._report("journal_damaged", f"The journal is damaged ({failure}). It is kept as {kept.name}.")
                return None
        if self.ok:
            self.ok = False
            cure = HELD_CURE if is_held(failure) else "Free some disk, or see that state_dir can be written"
            self._report(
                "journal_failed",
                f"The journal cannot be written ({failure}). {cure}: the last {MAX_UNWRITTEN} entries "
                "wait in memory, and older ones will be dropped. Limits and MQTT carry on.",
            )
        return None
