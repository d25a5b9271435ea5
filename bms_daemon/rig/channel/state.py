"""The one value that holds a channel's state. All else that a channel says of itself is derived from it."""

import json
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, Field

from bms_daemon.core.records import Record
from bms_daemon.rig.channel.timebase import TimeAnchor
from bms_daemon.rig.clock import Clock, Moment
from bms_daemon.rig.procedures.place import Place, Throughput
from bms_daemon.rig.procedures.procedure import Procedure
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
    launched_as: str | None = None  # likewise, by its `written`
    launch_is_done: bool = False
    probe_of: str | None = None  # the devices that have given a temperature, and so must go on doing so
    # These follow the channel's name. Their times are on the monotonic clock that `saved_at` shows.
    procedure: Place | None = None
    queue: tuple[Place, ...] = ()  # each starts when the one before it is done
    auto_resumes_s: list[float] = Field(default_factory=list)  # those of the last day
    stop_due_s: float | None = None  # a cycler's test that had begun by then is still to be stopped
    saved_at: Moment | None = None

    def progress(self) -> tuple[object, ...] | None:
        """How far the step has come follows from this, the records and the time."""
        place = self.procedure
        if place is None:
            return None
        return place, place.steps_done, place.intent, place.timed_to_s is None, place.has_called_operator

    def decisions(self) -> tuple[object, ...]:
        """A change of any of these is saved at once."""
        launch = self.launched, self.launched_as, self.launch_is_done
        return self.trip, self.progress(), self.queue, launch, self.probe_of, self.auto_resumes_s, self.stop_due_s

    def abandon(self) -> None:
        self.procedure, self.queue = None, ()

    def has_launched(self, own: Procedure) -> bool:
        return self.launched in (own.fingerprint, own.earlier_fingerprint) or own.written == self.launched_as

    def move_to(self, clock: Clock) -> bool:
        """Put its times on this daemon's clock. Returns false if the time since it was saved is not known."""
        since_s = clock.since_s(self.saved_at) if self.saved_at else 0.0
        shift_s = clock.monotonic_s() - max(since_s, 0.0) - self.saved_at.monotonic_s if self.saved_at else 0.0
        self.saved_at, self.auto_resumes_s = clock.moment(), [each + shift_s for each in self.auto_resumes_s]
        if self.stop_due_s is not None:
            self.stop_due_s += shift_s
        if place := self.procedure:
            place.metered_to_s += shift_s
            place.timed_to_s = None if place.timed_to_s is None else place.timed_to_s + shift_s
        return since_s >= 0


class FilterState(BaseModel):
    cells: int
    initial_soc: float | None  # as configured: a new value asks for a new start
    snapshot: dict[str, Any]


class LabelState(BaseModel):
    cell_id: str | None = None
    configured_cell_id: str | None = None  # a new one overrules what a command gave
    moved: Throughput = Throughput()  # in a test that no procedure drives


class ChannelState(BaseModel):
    """`time`, `filter` and `held_back` are filled in as it is written."""

    version: int = STATE_VERSION
    time: TimeAnchor | None = None
    filter: FilterState | None = None
    held_back: list[Record] = []  # by a period, for the next start to journal if this daemon is killed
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
