"""The one value that holds a channel's state. All else that a channel says of itself is derived from it."""

import json
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, Field

from bms_daemon.rig.channel.timebase import TimeAnchor
from bms_daemon.rig.procedures.place import Place, Throughput
from bms_daemon.rig.safety.interlock import Trip
from bms_drivers.versions import refuse_newer

STATE_VERSION = 3


def _from_bare_reason(trip: object) -> object:
    return {"reason": trip} if isinstance(trip, str) else trip


class LatchedState(BaseModel):
    """What decides whether current flows. It is kept both in the journal and in the interlock file."""

    channel: str | None = None
    instruments: list[str] = Field(default_factory=list)  # with none, it may be any new channel's
    revision: int = 0  # tells the later of the two copies
    # These follow the instrument.
    trip: Annotated[Trip | None, BeforeValidator(_from_bare_reason)] = None
    launched: str | None = None  # the config's own procedure, once started, so that a restart does not repeat it
    launch_is_done: bool = False
    probe_of: str | None = None  # the devices that have given a temperature, and so must go on doing so
    # This follows the channel's name.
    procedure: Place | None = None

    def decisions(self) -> tuple[object, ...]:
        """A change of any of these is saved at once. Progress inside a step follows from them and the records."""
        place = self.procedure
        progress = place and (place, place.index, place.intent)
        return self.trip, self.launched, self.launch_is_done, self.probe_of, progress


class FilterState(BaseModel):
    cells: int
    initial_soc: float | None  # as configured: a new value asks for a new start
    snapshot: dict[str, Any]


class LabelState(BaseModel):
    cell_id: str | None = None
    configured_cell_id: str | None = None  # a new one overrules what a command gave
    moved: Throughput = Throughput()  # in a test that no procedure drives


class ChannelState(BaseModel):
    """`time` and `filter` are filled in as it is written."""

    version: int = STATE_VERSION
    time: TimeAnchor | None = None
    filter: FilterState | None = None
    control: LatchedState = LatchedState()
    labels: LabelState = LabelState()


def parse_state(text: str) -> ChannelState:
    """Raises `InputError` for a later release's state, and another `ValueError` for a damaged one."""
    data = json.loads(text)
    if isinstance(data, dict):
        refuse_newer(data.get("version"), STATE_VERSION, "state_dir: its saved state")
    state = ChannelState.model_validate(data)
    # Version 2 kept a trip's time and reading with the labels.
    if (details := data.get("labels", {}).get("trip")) and state.control.trip:
        earlier = LatchedState(trip=details).trip
        if earlier and earlier.reason == state.control.trip.reason:
            state.control.trip = earlier
    state.version = STATE_VERSION
    return state
