"""What all devices that answer requests have in common, and the rules that their outputs keep."""

import contextlib
import math
from abc import ABC, abstractmethod
from asyncio import sleep

from bms_drivers.device import ControlRange, Output, SafeWindow
from bms_drivers.errors import DeviceError, OutputOffError, SetPointError
from bms_drivers.figures import told_apart
from bms_drivers.links.session import Session

BARE_SWITCH = ControlRange(max_discharge_a=0.0, max_charge_a=0.0)
TRIP_MARGIN = 1.02  # an over-voltage trip set at the ceiling itself would fire in every constant-voltage phase
FLOOR_MARGIN = 0.98  # a load that lets go at the cut-off itself would keep a discharge from reaching it
READ_BACKS = 4
READ_BACK_PAUSE_S = 0.05  # relays and FETs take a moment


class PolledDevice:
    streams = False
    has_thermometer: bool | None = None

    def __init__(self, session: Session, output: Output | None) -> None:
        self.output = output
        self._session = session

    async def close(self) -> None:
        self._session.close()


class GuardedOutput(ABC):
    """Subclasses speak the protocol; each of their methods runs during a turn on the bus."""

    def __init__(self, session: Session, shows_state: bool) -> None:
        self._session = session
        self._shows_state = shows_state  # `_is_on` is sure to be answered
        self._window: dict[str, float] = {}
        self._armed_at_fault: int | None = None

    async def arm(self, window: SafeWindow) -> ControlRange:
        values = {
            "min_voltage_v": window.min_voltage_v,
            "max_voltage_v": window.max_voltage_v,
            "floor_voltage_v": window.min_voltage_v * FLOOR_MARGIN,
            "trip_voltage_v": window.max_voltage_v * TRIP_MARGIN,
            "watchdog_s": math.ceil(window.watchdog_s),
        }
        async with self._session.control_turn():
            if values != self._window:
                self._window, self._armed_at_fault = values, None
            is_armed = await self._is_armed()
            control_range = await self._read_range(is_armed)
            if not is_armed:  # setting up again may disturb an output that is on
                await self._arm()
        return control_range

    async def set_current(self, current_a: float) -> None:
        if not self._window:
            raise SetPointError(f"{self._session.name}: not armed, so no current was set.")
        async with self._session.control_turn():
            await self._start(current_a)

    async def adjust_current(self, current_a: float) -> None:
        async with self._session.control_turn():
            if self._may_cut_itself_off:
                await self._start(current_a)
            elif await self._session.twice(self._read_state) is False:
                raise OutputOffError(f"{self._session.name}: the output is off.")
            else:
                await self._set(current_a, is_armed=self._armed_at_fault == self._session.faults)

    async def is_on(self) -> bool | None:
        await self._session.await_sequence()
        async with self._session:
            is_on = await self._read_state()
        return self._may_cut_itself_off or is_on

    async def switch_off(self) -> None:
        async with self._session.control_turn(urgent=True):
            self._armed_at_fault = None  # while it is off, anyone may change it at the panel
            await self._switch_off()

    @property
    def _may_cut_itself_off(self) -> bool:
        """Whether it is meant to be on, at so small a current that its going off says nothing."""
        return False

    async def _start(self, current_a: float) -> None:
        self._session.refuse_if_overtaken()
        await self._set(current_a, await self._is_armed())
        self._session.refuse_if_overtaken()
        await self._switch_on()
        if not self._shows_state:
            with contextlib.suppress(DeviceError):
                await self._read_state()

    async def _set(self, current_a: float, is_armed: bool) -> None:
        self._refuse_if_outside(await self._read_range(is_armed), current_a)
        if not is_armed:
            await self._arm()
        await self._write_set_point(current_a)

    async def _read_state(self) -> bool | None:
        return await self._is_on() if self._shows_state else None

    async def _read_range(self, is_armed: bool) -> ControlRange:
        return BARE_SWITCH

    async def _write_guards(self) -> None:
        """Take remote control, and set what the instrument enforces by itself. A bare switch has nothing to set."""
        return

    async def _write_set_point(self, current_a: float) -> None:
        return

    @abstractmethod
    async def _is_on(self) -> bool: ...

    @abstractmethod
    async def _switch_on(self) -> None: ...

    @abstractmethod
    async def _switch_off(self) -> None: ...

    async def _is_armed(self) -> bool:
        """An output that went off by itself may have restarted, in a mode that would harm the cell."""
        is_unbroken = self._armed_at_fault == self._session.faults
        return is_unbroken and (not self._shows_state or await self._session.twice(self._is_on))

    async def _arm(self) -> None:
        self._armed_at_fault = None
        await self._write_guards()
        self._armed_at_fault = self._session.faults

    async def _confirm(self, wanted: bool) -> None:
        for pause_s in (0, *[READ_BACK_PAUSE_S] * (READ_BACKS - 1)):
            await sleep(pause_s)
            if await self._session.twice(self._is_on) == wanted:
                return
        if wanted:
            raise DeviceError(f"{self._session.name}: the output stays off. Look for an alarm on the instrument.")
        raise DeviceError(f"{self._session.name}: the output is still on. Is the instrument's panel in local mode?")

    def _refuse_if_outside(self, allowed: ControlRange, current_a: float) -> None:
        if -allowed.max_charge_a <= current_a <= allowed.max_discharge_a:
            return
        if allowed == BARE_SWITCH:
            raise SetPointError(f"{self._session.name}: this device is only a switch, and cannot set a current.")
        shown, _ = told_apart(current_a, allowed.max_discharge_a if current_a > 0 else -allowed.max_charge_a, 6)
        raise SetPointError(
            f"{self._session.name}: {shown} A is outside the instrument's range, which is "
            f"{allowed.max_charge_a:g} A of charge to {allowed.max_discharge_a:g} A of discharge."
        )
