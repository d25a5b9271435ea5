"""What a controlled channel must know of its past as it starts, from the interlock file and the journal together."""

import asyncio
from collections.abc import Collection, Mapping

from bms_daemon.journal.database import SavedState
from bms_daemon.rig.channels.saved_state import control_of
from bms_daemon.rig.config import RigConfig
from bms_daemon.rig.protection.identity import identify_controlled
from bms_daemon.rig.protection.interlock_file import InterlockFile, Memory, unknown_past

_DAMAGED = unknown_past("the channel's saved state is damaged")


class Past:
    def __init__(self, file: InterlockFile) -> None:
        self._file = file
        self._journal_was_read = False
        self._controlled: set[str] = set()  # every name of each channel and instrument, since the daemon started

    async def open(self, states: Mapping[str, SavedState] | None) -> None:
        """`states` is None if the journal could not be read."""
        self._journal_was_read = states is not None
        await self._file.open(None if states is None else [_memory_in(name, saved) for name, saved in states.items()])

    async def claim(
        self, config: RigConfig, starting: Collection[str], states: Mapping[str, SavedState]
    ) -> dict[str, Memory]:
        """A channel whose past is unknown comes back tripped, but a reload does not undo the reset that follows."""
        identities = await asyncio.to_thread(identify_controlled, config)
        saved = {name: states[name] for name in starting if name in states and name in identities}
        damaged = await asyncio.to_thread(lambda: [name for name in saved if control_of(saved[name].text) is None])
        known_as = {name: identity | {f"channel {name}"} for name, identity in identities.items()}
        memories = self._file.claim(identities, starting)
        for name, memory in memories.items():
            if not (self._journal_was_read or known_as[name] & self._controlled):
                memory.trip = memory.trip or unknown_past("the journal could not be read")
            elif name in damaged:
                memory.trip = memory.trip or _DAMAGED
        self._controlled.update(*known_as.values())
        await self._file.save()  # before the journal's own record of a trip is replaced
        return memories


def _memory_in(channel: str, saved: SavedState) -> Memory:
    control = control_of(saved.text)
    if control is None:
        return Memory(channel=channel, trip=_DAMAGED)
    return Memory(channel=channel, trip=control.trip, launched=control.launched)
