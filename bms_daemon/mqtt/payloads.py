"""What is published beside records and events. Fields are only ever added."""

from typing import Literal

from pydantic import BaseModel, Field

from bms_daemon.core.records import Payload, TripReading, is_none

Activity = Literal["idle", "current", "running", "paused"]
ProblemKind = Literal["no_answer", "implausible", "idle"]
OutputState = Literal["on", "off", "unknown"]


class ChannelInfo(Payload):
    """What a channel is and does, on `info`; retained, and sent again on each change."""

    cell: str
    filter: str
    cells: int | None = Field(description="Null until the first reading, unless the config says")
    period_s: float
    stale_after_s: float = Field(description="With no record for this long, the last one is not live")
    control: bool
    simulated: bool
    min_cell_v: float
    max_cell_v: float
    trip: str | None = Field(description="Why the channel is tripped, or null")
    procedure: str | None
    activity: Activity
    output: OutputState | None = Field(
        default=None, description="`unknown` until an off is confirmed; null if the daemon does not drive it"
    )
    steps: int | None = Field(default=None, description="Of the procedure, repeats included")
    cycles: int | None = None
    test: str | None = Field(default=None, description="The name of the test that is running or paused")
    test_start_unix_s: float | None = None
    cell_id: str | None = None
    trip_unix_s: float | None = None
    trip_reading: TripReading | None = Field(default=None, description="Null unless a reading caused the trip")
    problem: str | None = Field(default=None, description="Why no record comes, while none does")
    problem_kind: ProblemKind | None = Field(
        default=None, description="The device is silent; its readings are not believed; it has nothing new"
    )
    done_share: float | None = Field(
        default=None, description="Of the procedure, 0 to 1: by its steps, or by the capacity that is to end it"
    )
    retention: dict[str, float] = Field(
        default_factory=dict, description="The last capacity of each named block that has one, over its first"
    )
    awaits_operator: str | None = Field(
        default=None, description="The step that has asked for somebody, until `resume`"
    )
    queue: list[str] = Field(default_factory=list, description="The procedures that are to follow")


class Reply(Payload):
    """The answer to a command, on `reply`."""

    id: str | int | None
    ok: bool
    error: str | None = None
    time_unix_s: float | None = Field(
        default=None, exclude_if=is_none, description="The daemon's clock, in answer to `ping`"
    )
    test: str | None = Field(default=None, exclude_if=is_none, description="The name of the test that this has begun")


class ChannelHealth(BaseModel):
    online: bool
    polls: int
    records: int
    late_polls: int = Field(description="Polls that began a period or more after their deadline")
    max_lateness_s: float = Field(description="Since the previous report")
    device_errors: int
    implausible_readings: int


class Health(Payload):
    """The daemon's own state, on `health`. Counts run from its start."""

    boot: str
    time_unix_s: float
    uptime_s: float
    backlog: int = Field(description="Journalled records and events that the broker has yet to acknowledge")
    journal_ok: bool
    journal_bytes: int
    disk_free_bytes: int | None
    unjournalled: int = Field(description="Records and events that could not be written to the journal")
    broker_disconnects: int
    channels: dict[str, ChannelHealth]


class Truth(Payload):
    """A simulated plant's real state, on `truth`."""

    time_unix_s: float
    time_s: float
    soc: float
    current_a: float
    voltage_v: float
    temperature_c: float
    capacity_ah: float
    output_on: bool
    cell_soc: list[float] | None = None
