"""The payloads as the dashboard takes them. Anyone may have published them, so each is bounded in size and range."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from bms_daemon.core.records import Record, TripReading
from bms_daemon.history import packing
from bms_daemon.history.checks import MAX_CHECKS, Check
from bms_daemon.history.events import MAX_EVENTS
from bms_daemon.history.intake import MAX_MAGNITUDE, LatestTest
from bms_daemon.mqtt.payloads import ChannelInfo
from bms_drivers.device import MAX_CELLS

MAX_PAYLOAD_BYTES = 128 * 2**10

Number = Annotated[float, Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)]
Size = Annotated[float, Field(ge=0, le=MAX_MAGNITUDE)]
Soc = Annotated[float, Field(ge=-1, le=2)]  # coulomb counting can run past either end

_UNTRUSTED = ConfigDict(allow_inf_nan=False, coerce_numbers_to_str=True, str_max_length=2000)


class SeenRecord(Record):
    model_config = _UNTRUSTED

    time_unix_s: Number
    time_s: Number
    current_a: Number
    voltage_v: Number | None = None
    temperature_c: Number | None = None
    soc: Soc
    soc_sigma: Size
    innovation_v: Number | None = None
    innovation_sigma_v: Size | None = None
    nis: float | None = None
    r0_ohm: Number | None = None
    capacity_ah: Number | None = None
    cell_voltage_v: list[Number | None] | None = Field(default=None, max_length=MAX_CELLS)
    cell_soc: list[Number] | None = Field(default=None, max_length=MAX_CELLS)
    polls: int | None = Field(default=None, ge=0, le=int(MAX_MAGNITUDE))


class SeenTripReading(TripReading):
    model_config = _UNTRUSTED


class SeenInfo(ChannelInfo):
    model_config = _UNTRUSTED

    stale_after_s: Size
    test_start_unix_s: Number | None = None
    trip_unix_s: Number | None = None
    trip_reading: SeenTripReading | None = None


class SeenEvent(BaseModel):
    """Only the kind and the message are sure to be there."""

    model_config = _UNTRUSTED

    kind: str = Field(max_length=64)
    message: str = Field(max_length=MAX_PAYLOAD_BYTES)
    boot: str | None = Field(default=None, max_length=128)
    seq: Number | None = None
    time_unix_s: Number | None = None


class SeenHistory(BaseModel):
    model_config = _UNTRUSTED

    columns: list[str] = Field(max_length=64)
    samples: str = Field(max_length=MAX_PAYLOAD_BYTES)
    test: LatestTest | None = None
    events: list[SeenEvent] = Field(default=[], max_length=10 * MAX_EVENTS)
    record: SeenRecord | None = None
    checks: list[Check] = Field(default=[], max_length=MAX_CHECKS)
    is_rebuilding: bool = False

    @model_validator(mode="after")
    def _check_samples(self) -> Self:
        packing.unpack(self.samples, self.columns)
        return self


class SeenTruth(BaseModel):
    model_config = _UNTRUSTED

    soc: Soc
    capacity_ah: Number | None = None
    cell_soc: list[Number] | None = Field(default=None, max_length=MAX_CELLS)


class SeenChannelHealth(BaseModel):
    online: bool
    records: int


class SeenHealth(BaseModel):
    model_config = _UNTRUSTED

    backlog: Size
    journal_ok: bool
    boot: str | None = None
    time_unix_s: Number | None = None
    channels: dict[str, SeenChannelHealth] = {}
