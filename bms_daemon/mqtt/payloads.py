"""What is published. Fields are only ever added; a number that is not known is null, never NaN."""

from collections.abc import Callable
from typing import Literal, get_args

from pydantic import BaseModel, ConfigDict, Field

EventKind = Literal[
    "trip", "limits_ok", "output_off", "output_off_failed", "set_point_missed", "command",
    "device_lost", "device_back", "implausible_reading",
    "filter_inconsistent", "current_sign_wrong", "state_set_aside",
    "procedure_started", "procedure_resumed", "step_done", "procedure_done",
    "procedure_paused", "procedure_refused", "procedure_skipped",
    "journal_nearly_full", "journal_full", "journal_failed", "journal_recovered", "journal_damaged",
]  # fmt: skip
EVENT_KINDS: tuple[EventKind, ...] = get_args(EventKind)
Report = Callable[[EventKind, str], None]  # raises an event with its message


class Payload(BaseModel):
    model_config = ConfigDict(serialize_by_alias=True, validate_by_name=True, ser_json_inf_nan="null")

    schema_version: Literal[1] = Field(default=1, alias="schema", description="Version of the payload format")

    def to_json(self) -> bytes:
        return self.__pydantic_serializer__.to_json(self)


class Record(Payload):
    """One sample and its estimate, on `state` and `backfill`."""

    boot: str = Field(description="Differs for each start of the daemon")
    seq: int = Field(description="Counts the channel's records of this boot from 0, without a gap")
    time_unix_s: float = Field(description="Wall clock; a label only")
    time_s: float = Field(description="The time that the filter used; it never falls, across restarts too")
    current_a: float = Field(description="Positive on discharge")
    voltage_v: float | None = Field(description="Across the whole cell or string")
    temperature_c: float | None
    soc: float = Field(description="0 to 1; for a string, its usable share")
    soc_sigma: float
    innovation_v: float | None = Field(description="Measured less predicted voltage")
    innovation_sigma_v: float | None
    nis: float | None = Field(description="Normalised innovation squared")
    r0_ohm: float | None = None
    capacity_ah: float | None = None
    soh: float | None = Field(default=None, description="Identified capacity over the cell file's")
    current_offset_a: float | None = None
    time_to_empty_s: float | None = Field(default=None, description="Null unless discharging")
    cell_voltage_v: list[float | None] | None = Field(default=None, description="Strings only")
    cell_soc: list[float] | None = Field(default=None, description="Strings only")
    step: str | None = Field(default=None, description="The procedure step that drove this sample")
    step_index: int | None = Field(default=None, description="Counts the procedure's steps from 0, repeats included")
    tripped: bool = False
    simulated: bool = False


class Event(Payload):
    """Something that happened on a channel, on `event`."""

    boot: str
    seq: int = Field(description="Counts the channel's events of this boot, apart from its records")
    time_unix_s: float
    kind: str
    message: str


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
    activity: Literal["idle", "current", "running", "paused"]


class Reply(Payload):
    """The answer to a command, on `reply`."""

    id: str | int | None
    ok: bool
    error: str | None = None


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
