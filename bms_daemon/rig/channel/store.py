"""Where the channels' states are kept.

The journal has the whole of each. The interlock file has the latched parts again, so that they outlive a damaged
journal, a read-only run and a renamed channel.
"""

import asyncio
import logging
import os
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

from pydantic import BaseModel, ValidationError

from bms_daemon.journal.database import SavedState
from bms_daemon.journal.journal import Journal
from bms_daemon.rig.channel.state import ChannelState, LatchedState, parse_state
from bms_daemon.rig.config.output_list import Mark, leave_mark, marks_of, remove_marks
from bms_daemon.rig.procedures.place import Throughput
from bms_daemon.rig.safety.interlock import Trip
from bms_drivers import InputError
from bms_drivers.versions import format_version

FILE_NAME = "interlock.json"
VERSION = 2
RETRY_S = 1.0

Identity = frozenset[str]  # the names of one instrument

log = logging.getLogger(__name__)


class Stored(NamedTuple):
    state: ChannelState
    saved: SavedState = SavedState("", [])  # what that was read from, and the records and tests beside it
    is_damaged: bool = False
    marks: Mapping[Mark, float] = {}


class _Content(BaseModel):
    version: int
    memories: list[LatchedState]

    _check_version = format_version(VERSION)


class Store:
    def __init__(self, state_dir: Path, journal: Journal) -> None:
        self.journal = journal
        self.resting: dict[str, Stored] = {}  # of the channels that do not run now
        self._path = state_dir / FILE_NAME
        self._unsaved_path = state_dir / f"{FILE_NAME}.unsaved"
        self._entries: list[LatchedState] = []  # a running channel's is its own object
        self._journal_was_read = False
        self._controlled: set[str] = set()  # every name of each channel and instrument, since the daemon started
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="interlock")
        self._changed = asyncio.Event()
        self._turn = asyncio.Lock()
        self._has_new_trip = self._is_failing = False
        self._unsaved: dict[str, int] = {}  # the revision in which each channel's procedure last moved on
        self._settled: set[str] = set()
        self._saved_text: str | None = None

    async def open(self) -> None:
        states = await self.journal.read_states()
        self._journal_was_read = states is not None
        self.resting = await asyncio.to_thread(lambda: {name: _parse(each) for name, each in (states or {}).items()})
        self._entries = await asyncio.get_running_loop().run_in_executor(self._thread, self._read)

    async def hand_out(self, names: Collection[str], identities: Mapping[str, Identity]) -> dict[str, Stored]:
        """The states of channels that start now. `identities` has every controlled channel, running or not."""
        marks = await asyncio.to_thread(lambda: {name: self.marks_of(name) for name in names})
        starting = {name: identity for name, identity in identities.items() if name in names}
        held = [entry for entry in self._entries if entry.channel in identities.keys() - starting.keys()]
        others = [entry for entry in self._entries if entry.channel not in identities.keys() - starting.keys()]
        for entry in held:
            entry.instruments = sorted(identities[str(entry.channel)])  # a neighbour on its port may have come or gone
        stored = {name: self.resting.pop(name, Stored(ChannelState()))._replace(marks=marks[name]) for name in names}
        for name, (state, _, is_damaged, _) in stored.items():
            copies = [state.control, *(entry for entry in others if entry.channel == name)]
            state.control = max(copies, key=lambda each: each.revision).model_copy(deep=True)
            if name in starting:
                _follow_instrument(state.control, name, others, identities)
                state.control.trip = state.control.trip or self._unknown_past_of(name, starting[name], is_damaged)
        self._controlled.update(*identities.values(), (f"channel {name}" for name in identities))
        left = filter(None, (_leftover(entry, starting) for entry in others))
        self._entries = [*held, *(stored[name].state.control for name in starting), *left]
        await self.save()  # before the journal's own record of a trip is replaced
        return stored

    def commit(
        self, name: str, make_text: Callable[[], str], revision: int, is_trip: bool, has_progressed: bool
    ) -> None:
        """Have both copies written at once. Never waits."""
        self.journal.keep_state(name, make_text, urgent=True)
        self._has_new_trip |= is_trip
        if has_progressed:
            self._unsaved[name] = revision
        self._changed.set()

    def marks_of(self, name: str) -> dict[Mark, float]:
        return marks_of(self._path.parent, name)

    def settle_marks(self, name: str) -> None:
        """The channel's state says all that its marks do, so they go once that is saved."""
        self._settled.add(name)
        self._changed.set()

    def write_anew(self) -> None:
        self._saved_text = None
        self._changed.set()

    async def run(self) -> None:
        while True:
            await self._changed.wait()
            if not await asyncio.shield(self.save()):
                await asyncio.sleep(RETRY_S)

    async def close(self) -> None:
        if self._changed.is_set() or self._turn.locked():
            await self.save()
        self._thread.shutdown(wait=False)

    async def save(self) -> bool:
        """Write the interlock file now. Returns whether that worked."""
        async with self._turn:
            self._changed.clear()
            text = _Content(version=VERSION, memories=self._entries).model_dump_json(indent=1)
            is_trip, unsaved, settled = self._has_new_trip, self._unsaved, self._settled
            self._has_new_trip, self._unsaved, self._settled = False, {}, set()
            if text == self._saved_text and not settled:
                return True
            self._saved_text, loop = None, asyncio.get_running_loop()
            try:
                await loop.run_in_executor(self._thread, self._write, text, is_trip, unsaved, settled)
            except OSError as error:
                if not self._is_failing:
                    log.warning("%s cannot be written (%s). Free some disk.", self._path, error.strerror)
                self._is_failing, self._has_new_trip = True, self._has_new_trip or is_trip
                self._unsaved, self._settled = unsaved | self._unsaved, settled | self._settled
                self._changed.set()
            else:
                self._is_failing, self._saved_text = False, text
            return not self._is_failing

    def _unknown_past_of(self, name: str, identity: Identity, is_damaged: bool) -> Trip | None:
        """A reload does not undo the reset that follows."""
        if not (self._journal_was_read or self._controlled & {*identity, f"channel {name}"}):
            return _unknown_past("the journal could not be read")
        return _unknown_past("the channel's saved state is damaged") if is_damaged else None

    def _write(self, text: str, is_trip: bool, unsaved: Mapping[str, int], settled: Collection[str]) -> None:
        """Neither a renamed file nor a mark needs free disk. They tell the next start what could not be saved."""
        folder = self._path.parent
        if is_trip:
            with suppress(FileNotFoundError):
                self._path.rename(self._unsaved_path)
        try:
            self._replace_file(text)
        except OSError:
            for name, revision in unsaved.items():
                leave_mark(folder, "unsaved", name, revision)
            raise
        for name in settled:
            remove_marks(folder, name)

    def _replace_file(self, text: str) -> None:
        scratch = self._path.with_name(f".{FILE_NAME}.part")
        with scratch.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(self._path)
        self._unsaved_path.unlink(missing_ok=True)
        folder = os.open(self._path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

    def _read(self) -> list[LatchedState]:
        path = next((path for path in (self._path, self._unsaved_path) if os.path.lexists(path)), None)
        journalled = [each.state.control.model_copy(update={"channel": name}) for name, each in self.resting.items()]
        if path is None:
            is_whole = self._journal_was_read and not any(self._path.parent.glob("journal-damaged-*"))
            return journalled if is_whole else _all_tripped(journalled, "the journal could not be read")
        try:
            entries = _Content.model_validate_json(path.read_bytes()).memories
        except (OSError, ValidationError) as error:
            cause = error.errors()[0].get("ctx", {}).get("error") if isinstance(error, ValidationError) else None
            if isinstance(cause, InputError):
                raise InputError(f"{path}: {cause}") from None
            return _all_tripped(journalled, f"{FILE_NAME} could not be read; it is kept as {self._set_aside(path)}")
        return entries if path == self._path else _all_tripped(entries, "a trip could not be saved")

    def _set_aside(self, path: Path) -> str:
        names = (path.with_name(f"interlock-damaged-{number}.json") for number in count(1))
        kept = next(name for name in names if not os.path.lexists(name))
        try:
            path.rename(kept)
            self._unsaved_path.write_text(_Content(version=VERSION, memories=[]).model_dump_json())
        except OSError as error:
            if os.path.lexists(path):
                raise InputError(f"{path}: can be neither read nor renamed: {error.strerror}. Mend that.") from None
        return kept.name


def _unknown_past(why: str) -> Trip:
    return Trip(f"the past is unknown, as {why}. Inspect the cell")


def _all_tripped(entries: list[LatchedState], why: str) -> list[LatchedState]:
    """With one more, for any channel that has none."""
    return [each.model_copy(update={"trip": each.trip or _unknown_past(why)}) for each in (*entries, LatchedState())]


def _parse(saved: SavedState) -> Stored:
    """The state as of the channel's last record."""
    try:
        state = parse_state(saved.text)
    except InputError:
        raise
    except ValueError:
        trip = _unknown_past("the channel's saved state is damaged")
        return Stored(ChannelState(control=LatchedState(trip=trip)), saved, is_damaged=True)
    if state.time and saved.later_records:  # a period may have held a sample back until after the state that has it
        state.held_back = [each for each in state.held_back if each.time_s > saved.later_records[-1].time_s]
        saved = saved._replace(later_records=[each for each in saved.later_records if each.time_s >= state.time.time_s])
    if state.time and saved.later_records:
        place, last = state.control.procedure, saved.later_records[-1]
        moved = Throughput(last.step_ah or 0.0, last.step_wh or 0.0)
        if place is None:
            state.labels.moved = moved
        elif last.step_index == place.index:
            later_s = last.time_s - state.time.time_s
            place.moved, place.metered_to_s = moved, state.time.monotonic_s + later_s
            place.driven_a = last.set_point_a or 0.0
            if place.timed_to_s is None:  # before version 3, no state told of a clock that ran
                place.elapsed_s += later_s
            place.time(place.metered_to_s)
    return Stored(state, saved)


def _follow_instrument(
    latched: LatchedState, name: str, entries: list[LatchedState], identities: Mapping[str, Identity]
) -> None:
    """A trip is taken from every entry that may be this channel's; the rest from the likeliest."""
    own = [entry for entry in entries if identities[name] & set(entry.instruments)]
    own = sorted(own, key=lambda entry: entry.channel != name) + [each for each in entries if each.channel == name]
    unowned = [entry for entry in entries if not entry.instruments and entry.channel not in identities]
    trip = next((entry.trip for entry in own or unowned if entry.trip), None)
    if not (trip and latched.trip and trip.reason == latched.trip.reason):  # version 1 of the file has no details
        latched.trip = trip
    likeliest = own[0] if own else LatchedState()
    if latched.procedure and likeliest.channel != name:
        latched.procedure.intent = "wait"  # its instrument has since served another channel
    latched.channel, latched.instruments = name, sorted(identities[name])
    for field in ("launched", "launched_as", "launch_is_done", "probe_of"):
        setattr(latched, field, getattr(likeliest, field))


def _leftover(entry: LatchedState, starting: Mapping[str, Identity]) -> LatchedState | None:
    """What stays on file for an instrument that is not controlled now."""
    if any(identity & set(entry.instruments) for identity in starting.values()):
        return None
    if entry.channel in starting:
        return entry.model_copy(update={"channel": None, "procedure": None, "queue": ()}) if entry.instruments else None
    return entry if entry.channel or entry.instruments or not starting else None
