"""What must never be forgotten about an instrument and its cell: a trip, and a procedure that has already started.

It is a small file beside the journal, so that it outlives a damaged journal, a read-only run and a renamed channel.
"""

import asyncio
import logging
import os
from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count
from pathlib import Path

from pydantic import BaseModel, Field, ValidationError

from bms_drivers import InputError
from bms_drivers.versions import format_version

FILE_NAME = "interlock.json"
VERSION = 1
RETRY_S = 1.0

Identity = frozenset[str]  # the names of one instrument

log = logging.getLogger(__name__)


class Memory(BaseModel):
    """One with no `instruments` may be any new channel's."""

    channel: str | None = None
    instruments: list[str] = Field(default_factory=list)
    trip: str | None = None
    launched: str | None = None  # the config's own procedure, once started, so that a restart does not repeat it
    launch_is_done: bool = False
    probe_of: str | None = None  # the devices that have given a temperature, and so must go on doing so


class _Content(BaseModel):
    version: int
    memories: list[Memory]

    _check_version = format_version(VERSION)


def unknown_past(why: str) -> str:
    return f"the past is unknown, as {why}. Inspect the cell"


class InterlockFile:
    """A new trip first renames the file to `.unsaved`. That needs no free disk, and warns the next start."""

    def __init__(self, state_dir: Path) -> None:
        self._path = state_dir / FILE_NAME
        self._unsaved_path = state_dir / f"{FILE_NAME}.unsaved"
        self._memories: list[Memory] = []
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="interlock")
        self._changed = asyncio.Event()
        self._turn = asyncio.Lock()
        self._has_new_trip = False
        self._is_failing = False
        self._saved_text: str | None = None

    async def open(self, journalled: list[Memory] | None) -> None:
        """`journalled` stands in for a missing file, and is None if unknown."""
        self._memories = await asyncio.get_running_loop().run_in_executor(self._thread, self._read, journalled)

    def claim(self, identities: Mapping[str, Identity], starting: Collection[str]) -> dict[str, Memory]:
        """The memory of each controlled channel that is `starting`. The others of `identities` hold theirs already."""
        new = {name: identity for name, identity in identities.items() if name in starting}
        running = identities.keys() - new.keys()
        held = {memory.channel: memory for memory in self._memories if memory.channel in running}
        for name in running:
            held[name].instruments = sorted(identities[name])  # a neighbour on its port may have come or gone
        stored = [memory for memory in self._memories if memory.channel not in running]
        claimed = {name: _claim(name, identity, stored, identities) for name, identity in new.items()}
        left = filter(None, (_leftover(memory, new) for memory in stored))
        self._memories = [*held.values(), *claimed.values(), *left]
        self.note_change()
        return claimed

    def note_change(self, is_trip: bool = False) -> None:
        """Call after changing a memory. Never waits."""
        self._has_new_trip |= is_trip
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
        async with self._turn:
            self._changed.clear()
            text = _Content(version=VERSION, memories=self._memories).model_dump_json(indent=1)
            is_trip, self._has_new_trip = self._has_new_trip, False
            if text == self._saved_text:
                return True
            self._saved_text = None
            try:
                await asyncio.get_running_loop().run_in_executor(self._thread, self._write, text, is_trip)
            except OSError as error:
                if not self._is_failing:
                    log.warning("%s cannot be written (%s). Free some disk.", self._path, error.strerror)
                self._is_failing = True
                self.note_change(is_trip)
            else:
                self._is_failing, self._saved_text = False, text
            return not self._is_failing

    def _write(self, text: str, is_trip: bool) -> None:
        if is_trip:
            with suppress(FileNotFoundError):
                self._path.rename(self._unsaved_path)
        scratch = self._path.with_name(f".{FILE_NAME}.part")
        with scratch.open("w") as file:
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

    def _read(self, journalled: list[Memory] | None) -> list[Memory]:
        path = next((path for path in (self._path, self._unsaved_path) if os.path.lexists(path)), None)
        if path is None:
            if journalled is None or any(self._path.parent.glob("journal-damaged-*")):
                return [Memory(trip=unknown_past("the journal could not be read"))]
            return journalled
        try:
            memories = _Content.model_validate_json(path.read_bytes()).memories
        except (OSError, ValidationError) as error:
            if isinstance(error, ValidationError) and isinstance(newer := _cause_of(error), InputError):
                raise InputError(f"{path}: {newer}") from None
            return [Memory(trip=unknown_past(f"{FILE_NAME} could not be read; it is kept as {self._set_aside(path)}"))]
        if path == self._path:
            return memories
        lost = unknown_past("a trip could not be saved")
        return [*(memory.model_copy(update={"trip": memory.trip or lost}) for memory in memories), Memory(trip=lost)]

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


def _cause_of(error: ValidationError) -> object:
    return error.errors()[0].get("ctx", {}).get("error")


def _claim(name: str, identity: Identity, stored: list[Memory], identities: Mapping[str, Identity]) -> Memory:
    """A trip is taken from every memory that may be this channel's; the rest from the likeliest."""
    own = [memory for memory in stored if identity & set(memory.instruments)]
    own += [memory for memory in stored if memory.channel == name]
    unowned = [memory for memory in stored if not memory.instruments and memory.channel not in identities]
    trip = next((memory.trip for memory in own or unowned if memory.trip), None)
    likeliest = own[0] if own else Memory()
    return likeliest.model_copy(update={"channel": name, "instruments": sorted(identity), "trip": trip})


def _leftover(memory: Memory, identities: Mapping[str, Identity]) -> Memory | None:
    """What stays on file for an instrument that is not controlled now."""
    if any(identity & set(memory.instruments) for identity in identities.values()):
        return None
    if memory.channel in identities:
        return memory.model_copy(update={"channel": None}) if memory.instruments else None
    return memory if memory.channel or memory.instruments or not identities else None
