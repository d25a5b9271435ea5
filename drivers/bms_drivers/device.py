"""What a driver gives the daemon. Current is positive on discharge throughout."""

from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

MAX_CELLS = 1024
SOC_ROUNDING = 1e-6  # 255 counts of 0.392157 % are still full
PLAUSIBLE_TEMPERATURES_C = (-80.0, 200.0)  # beyond these, a probe is unplugged or misread


@dataclass(frozen=True, slots=True)
class Reading:
    """One sample. A value that the device lacks, or marked as not available, is None."""

    current_a: float | None = None
    voltage_v: float | None = None  # across the whole cell or string
    temperature_c: float | None = None  # of the hottest probe
    time_s: float | None = None  # the device's own clock
    cell_voltage_v: tuple[float | None, ...] = ()
    coldest_c: float | None = field(default=None, compare=False)  # where another probe is colder
    reported_soc: float | None = field(default=None, compare=False, kw_only=True)  # the device's own, 0 to 1

    def __post_init__(self) -> None:
        """Devices mark an unknown SOC in many ways, such as 255 %, so whatever is no SOC is absent."""
        if (soc := self.reported_soc) is not None and not 0 <= soc <= 1:
            object.__setattr__(self, "reported_soc", float(soc > 1) if abs(soc - 0.5) < 0.5 + SOC_ROUNDING else None)


@dataclass(frozen=True, slots=True)
class ControlRange:
    """The currents that an output can be set to, as magnitudes. Both are 0 for a bare switch, such as a BMS's FETs."""

    max_discharge_a: float
    max_charge_a: float


@dataclass(frozen=True, slots=True)
class SafeWindow:
    """What the instrument should enforce by itself, as far as it can."""

    min_voltage_v: float  # across the whole cell or string
    max_voltage_v: float
    watchdog_s: float


class Output(Protocol):
    """The controlling side of an instrument. Calls are bounded in time and safe beside a running `read`."""

    async def arm(self, window: SafeWindow) -> ControlRange:
        """Take remote control and set the instrument's own guards. The output is not switched on."""

    async def set_current(self, current_a: float) -> None:
        """Set the current and switch the output on. A bare switch takes only 0, which closes it."""

    async def switch_off(self) -> None:
        """Switch off, and read the state back where the device allows. Needs no `arm`; raises unless it is off."""


@runtime_checkable
class WatchedOutput(Output, Protocol):
    """An output that lets the daemon respect an "off" from the panel or from the instrument's own protection."""

    async def is_on(self) -> bool | None:
        """None where the instrument does not tell."""

    async def adjust_current(self, current_a: float) -> None:
        """Change the current, but never switch on. Raises `OutputOffError` if the output is found off."""


class Device(Protocol):
    """An instrument. It connects on first use and again after a fault, and raises `DeviceError` meanwhile."""

    @property
    def streams(self) -> bool:
        """Whether the device sends by itself. `read` then waits for its next sample, and none is skipped."""

    @property
    def output(self) -> Output | None:
        """None for a device that can only be read."""

    async def read(self) -> Reading:
        """Return a fresh sample within the device's time-out. Changes nothing on the instrument."""

    async def close(self) -> None:
        """Release the link. Never raises."""


def has_thermometer(device: Device) -> bool | None:
    """A device's optional attribute of this name. None where only a reading can show it."""
    known: bool | None = getattr(device, "has_thermometer", None)
    return known


def runs_own_schedule(output: Output | None) -> bool:
    """An output's optional attribute of this name. Of such a one only `switch_off` is called, and only for a cause."""
    return bool(getattr(output, "runs_own_schedule", False))


def can_charge(output: Output) -> bool:
    """An output's optional attribute of this name. False only where its profile shows that it cannot."""
    return bool(getattr(output, "can_charge", True))


async def channel_list(device: Device) -> list[str]:
    """From a device's optional method `list_channels`: a line about each channel of its instrument."""
    list_channels = getattr(device, "list_channels", None)
    return list(await list_channels()) if list_channels else []
