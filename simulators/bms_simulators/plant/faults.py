"""The kinds of fault, and the schedule that says which are active."""

import bisect
import math
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, model_validator

from bms_drivers import InputError
from bms_drivers.device import MAX_CELLS
from bms_drivers.toml_file import Table
from bms_simulators.wiring import LinkFaults

MAX_FAULTS = 1000
MAX_TIME_S = 1e9
TIME_TOLERANCE_S = 1e-6  # times this close are the same instant, whatever the rounding

Seconds = Annotated[float, Field(ge=0, le=MAX_TIME_S)]
Celsius = Annotated[float, Field(ge=-80, le=300)]
Error = Annotated[float, Field(ge=-1e6, le=1e6)]
Role = Literal["device", "current_device", "temperature_device", "control_device", "charge_device"]


class BaseFault(Table):
    at_s: Seconds = 0.0
    duration_s: Seconds | None = None  # for good, unless given
    channel: str | None = None  # all, unless given

    @property
    def end_s(self) -> float:
        return math.inf if self.duration_s is None else self.at_s + self.duration_s


class PlacedFault(BaseFault):
    cell: int | None = Field(default=None, ge=1, le=MAX_CELLS)  # every cell, unless given

    def reaches(self, index: int) -> bool:
        return self.cell is None or self.cell == index + 1


class CellFault(PlacedFault):
    """Changes the battery itself."""


class InternalShort(CellFault):
    kind: Literal["internal_short"]
    resistance_ohm: float | None = Field(default=None, ge=1e-6)  # one that draws 1C, unless given


class CapacityLoss(CellFault):
    kind: Literal["capacity_loss"]
    share: float = Field(default=0.2, gt=0, le=0.99)


class ResistanceRise(CellFault):
    kind: Literal["resistance_rise"]
    share: float = Field(default=0.5, gt=0, le=1000)


class SocStep(CellFault):
    """Charge that was put in or taken out while nobody measured, as when a pack is swapped."""

    kind: Literal["soc_step"]
    change: float = Field(ge=-1, le=1)


class VoltageStep(CellFault):
    """Shifts the true voltage at any current, as a cell emulator does to try a cut-off."""

    kind: Literal["voltage_step"]
    change_v: Error


class Overheating(CellFault):
    kind: Literal["overheating"]
    temperature_c: Celsius = 90.0
    rate_c_per_s: float = Field(default=0.5, gt=0, le=1000)


class SensorError(PlacedFault):
    """Adds to what the sensors read."""

    current_a: Error = 0.0
    voltage_v: Error = 0.0
    temperature_c: Error = 0.0

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if not (self.current_a or self.voltage_v or self.temperature_c):
            raise ValueError("give the error's size as current_a, voltage_v or temperature_c")
        return self


class SensorOffset(SensorError):
    kind: Literal["sensor_offset"]


class SensorDrift(SensorError):
    kind: Literal["sensor_drift"]
    over_s: float = Field(default=3600.0, ge=0.001)  # the error grows by its size in this time


class SensorSpike(SensorError):
    """Spoils the first reading that is taken while it is active."""

    kind: Literal["sensor_spike"]


class SensorStuck(PlacedFault):
    kind: Literal["sensor_stuck"]
    sensor: Literal["all", "current", "voltage", "temperature"] = "all"


class OpenSenseLead(PlacedFault):
    """With no `cell`, the main lead is open; with one, the tap above that cell."""

    kind: Literal["open_sense_lead"]


class ReversedPolarity(BaseFault):
    kind: Literal["reversed_polarity"]
    sensor: Literal["current", "voltage"] = "current"


class LinkFault(BaseFault):
    device: Role | None = None  # each of the channel's, unless given


class LinkSilence(LinkFault):
    kind: Literal["link_silence"]


class LinkDelay(LinkFault):
    kind: Literal["link_delay"]
    delay_s: float = Field(default=0.2, gt=0, le=3600)


class LinkCorruption(LinkFault):
    kind: Literal["link_corruption"]
    share: float = Field(default=0.3, gt=0, le=1)


class LinkDisconnect(LinkFault):
    kind: Literal["link_disconnect"]


SensorFault = SensorOffset | SensorDrift | SensorSpike | SensorStuck | OpenSenseLead | ReversedPolarity
Fault = Annotated[
    InternalShort
    | CapacityLoss
    | ResistanceRise
    | SocStep
    | VoltageStep
    | Overheating
    | SensorFault
    | LinkSilence
    | LinkDelay
    | LinkCorruption
    | LinkDisconnect,
    Field(discriminator="kind"),
]
FAULT_KINDS: list[str] = [get_args(each.model_fields["kind"].annotation)[0] for each in get_args(get_args(Fault)[0])]


class FaultSchedule:
    """Keeps `active` and `links` true to the time last given to `update`."""

    def __init__(self, cells: int) -> None:
        self._cells = cells
        self.links: dict[str, LinkFaults] = {role: LinkFaults() for role in get_args(Role)}
        self.link = self.links["device"]
        self.active: list[Fault] = []
        self.next_change_s = math.inf
        self._waiting: list[Fault] = []

    def add(self, fault: Fault) -> None:
        if isinstance(fault, PlacedFault) and (fault.cell or 1) > self._cells:
            raise InputError(f"{fault.kind}: cell {fault.cell} is beyond the plant's {self._cells}. Count from 1.")
        if len(self.active) + len(self._waiting) >= MAX_FAULTS:
            raise InputError(f"{fault.kind}: more than the limit of {MAX_FAULTS} faults at a time. Clear some.")
        bisect.insort(self._waiting, fault, key=lambda waiting: waiting.at_s)
        self.next_change_s = min(self.next_change_s, fault.at_s)

    def clear(self, kind: str | None, time_s: float) -> None:
        """End the active faults, or those of one kind. What is scheduled for later stays."""
        self.active = [fault for fault in self.active if kind not in (None, fault.kind)]
        self.next_change_s = time_s

    def update(self, time_s: float) -> bool:
        """Return whether anything fell due."""
        time_s += TIME_TOLERANCE_S
        if time_s < self.next_change_s:
            return False
        due = bisect.bisect(self._waiting, time_s, key=lambda waiting: waiting.at_s)
        self.active = [fault for fault in self.active + self._waiting[:due] if fault.end_s > time_s]
        del self._waiting[:due]
        changes_s = [fault.end_s for fault in self.active] + [fault.at_s for fault in self._waiting[:1]]
        self.next_change_s = min(changes_s, default=math.inf)
        for role, link in self.links.items():
            faults = [fault for fault in self.active if isinstance(fault, LinkFault) and fault.device in (None, role)]
            link.silent = any(isinstance(fault, LinkSilence) for fault in faults)
            link.disconnected = any(isinstance(fault, LinkDisconnect) for fault in faults)
            link.delay_s = sum(fault.delay_s for fault in faults if isinstance(fault, LinkDelay))
            link.corrupt_share = max((fault.share for fault in faults if isinstance(fault, LinkCorruption)), default=0)
        return True
