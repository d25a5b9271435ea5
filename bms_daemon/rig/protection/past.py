"""What a start must know of each controlled channel's past, from the interlock file and the journal together."""

from collections.abc import Mapping

from bms_daemon.journal.database import SavedState
from bms_daemon.rig.config import RigConfig
from bms_daemon.rig.protection.identity import identify_controlled
from bms_daemon.rig.protection.interlock_file import InterlockFile, Memory, unknown_past
from bms_daemon.rig.saved_state import control_of

_DAMAGED = unknown_past("the channel's saved state is damaged")


async def read_memories(
    config: RigConfig, states: Mapping[str, SavedState] | None, file: InterlockFile
) -> dict[str, Memory]:
    """`states` is None if the journal could not be read. A channel whose past is unknown comes back tripped."""
    journalled = None if states is None else [_memory_in(name, saved) for name, saved in states.items()]
    memories = await file.open(identify_controlled(config), journalled)
    for name, memory in memories.items():
        if states is None:
            memory.trip = memory.trip or unknown_past("the journal could not be read")
        elif name in states and control_of(states[name].text) is None:
            memory.trip = memory.trip or _DAMAGED
    await file.save()  # before the journal's own record of a trip is replaced
    return memories


def _memory_in(channel: str, saved: SavedState) -> Memory:
    control = control_of(saved.text)
    if control is None:
        return Memory(channel=channel, trip=_DAMAGED)
    return Memory(channel=channel, trip=control.trip, launched=control.launched)
