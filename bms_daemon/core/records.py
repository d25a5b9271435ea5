"""What a channel produces: records and events. Fields are only ever added; an unknown number is null, never NaN."""

from collections.abc import Callable
from typing import Literal, get_args

from pydantic import BaseModel, ConfigDict, Field

EventKind = Literal[
    "trip", "limits_ok", "output_off", "output_off_failed", "set_point_missed", "command",
    "still_tripped", "limit_not_enforced", "guard_lost", "broker_drops", "rig_name_taken", "procedure_changed",
    "chamber_set", "chamber_waiting", "chamber_failed", "reloaded", "subscription_refused",
    "device_lost", "device_back", "implausible_reading",
    "filter_inconsistent", "current_sign_wrong", "state_set_aside", "state_carried_over",
    "model_mismatch",
    "procedure_started", "procedure_resumed", "step_done", "procedure_done",
    "procedure_paused", "procedure_refused", "procedure_skipped",
    "test_started", "test_ended", "cycler_idle",
    "journal_nearly_full", "journal_full", "journal_failed", "journal_recovered", "journal_damaged",
    "journal_held", "state_dir_lost", "output_found_on", "auto_resumed",
    "operator_needed", "block_done", "procedure_queued", "note", "cell_id_corrected",
]  # fmt: skip
EVENT_KINDS: tuple[EventKind, ...] = get_args(EventKind)
Report = Callable[[EventKind, str], None]  # raises an event with its message
StepEnd = Literal[
    "voltage", "block_voltage", "current", "time", "charge", "energy", "soc", "temperature", "chamber", "operator",
    "skip",
]  # fmt: skip


def is_none(value: object) -> bool:
    return value is None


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
    time_to_cutoff_s: float | None = Field(
        default=None,
        description="Until the first cell reaches its cut-off or the step's voltage; null outside a discharge",
    )
    discharge_limit_a: float | None = Field(default=None, description="What can be held for 10 s inside the limits")
    charge_limit_a: float | None = Field(default=None, description="Likewise, as a positive number")
    discharge_limit_w: float | None = None
    charge_limit_w: float | None = None
    capacity_sigma_ah: float | None = None
    cell_voltage_v: list[float | None] | None = Field(default=None, description="Strings only")
    cell_soc: list[float] | None = Field(default=None, description="Strings only")
    step: str | None = Field(default=None, description="The procedure step that drove this sample")
    step_index: int | None = Field(default=None, description="Counts the procedure's steps from 0, repeats included")
    tripped: bool = False
    simulated: bool = False
    test: str | None = Field(default=None, description="The name of the test that is running or paused")
    cell_id: str | None = Field(default=None, description="The user's name for the cell")
    cycle: int | None = Field(default=None, description="Counts the procedure's cycles from 1")
    step_ah: float | None = Field(default=None, description="Moved by this step so far; positive on discharge")
    step_wh: float | None = None
    set_point_a: float | None = Field(default=None, description="What drove this sample; null if the daemon did not")
    reported_soc: float | None = Field(default=None, description="The device's own SOC, 0 to 1; never used to estimate")
    block: str | None = Field(default=None, description="The innermost named block that the procedure is in")
    # Most records have none of these, and a slow link is the better for their absence.
    block_path: str | None = Field(
        default=None,
        exclude_if=is_none,
        description="Each named block that it is in, outermost first, with its pass: rpt#2/check#2",
    )
    block_capacity_ah: float | None = Field(
        default=None,
        exclude_if=is_none,
        description="On the last record of a discharge that has measured one; 0 withdraws those of its block",
    )
    polls: int | None = Field(
        default=None,
        exclude_if=is_none,
        description="In a step with a period: how many samples it stands for; `current_a` is their mean",
    )


class TripReading(BaseModel):
    """What the device gave, believed or not."""

    model_config = ConfigDict(ser_json_inf_nan="null")

    current_a: float | None = None
    voltage_v: float | None = None
    temperature_c: float | None = None
    cell_voltage_v: list[float | None] | None = None
    is_recorded: bool = Field(default=False, description="Whether the channel's next record has these values")


class Event(Payload):
    """Something that happened on a channel, on `event`."""

    boot: str
    seq: int = Field(description="Counts the channel's events of this boot, apart from its records")
    time_unix_s: float
    kind: str
    message: str
    reading: TripReading | None = Field(
        default=None, exclude_if=is_none, description="Of a `trip`, if a reading caused it"
    )
    step_end: str | None = Field(
        default=None, exclude_if=is_none, description=f"Why a `step_done` came: {', '.join(get_args(StepEnd))}"
    )
    step_index: int | None = Field(default=None, exclude_if=is_none, description="Of the step of a `step_done`")
