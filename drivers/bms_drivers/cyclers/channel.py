"""One channel of a cycler, as a device that can be read and stopped."""

import asyncio
import logging
import math
from collections.abc import Sequence
from typing import Any, Generic

from bms_drivers.cyclers.cycler import Cycler, Key, Poll, Status
from bms_drivers.cyclers.readings import NoTestError
from bms_drivers.device import ControlRange, Reading, SafeWindow
from bms_drivers.errors import DeviceError, NoNewSampleError, SetPointError
from bms_drivers.front_end import hottest_and_coldest_c
from bms_drivers.settings import DeviceContext

READ_BACK_PAUSES_S = (0.0, 0.05, 0.15, 0.3, 0.5, 1.0)
HUNG_AFTER_S = 60.0
MAX_SUM_MISMATCH = 0.05

log = logging.getLogger(__name__)


class ChannelStop(Generic[Key]):
    """All that the daemon ever does to a cycler."""

    runs_own_schedule = True

    def __init__(self, cycler: Cycler[Key, Any], channel: Key, name: str) -> None:
        self._cycler: Cycler[Key, Any] = cycler
        self._channel: Key = channel
        self._name = name
        self.has_test = False  # as last polled
        self._began_s: float | None = None  # that test, on our clock
        self._begun_by_s: float | None = None  # the test that a pending stop is meant for
        self._is_first_try = self._must_look = False
        self._stopped_s = -math.inf
        self._stopped_at_s: float | None = None  # the clock of a test that is still shown as running

    def __str__(self) -> str:
        return self._name

    async def arm(self, window: SafeWindow) -> ControlRange:
        raise self._no_set_point()

    async def set_current(self, current_a: float) -> None:
        raise self._no_set_point()

    def see(self, poll: Poll[Key], status: Status) -> None:
        """A poll from before the last stop, or a clock that has stood since, shows the test that was stopped."""
        if poll.started_s >= self._stopped_s:
            shown_s = status.test_time_s
            self.has_test = status.is_running and (shown_s is None or shown_s != self._stopped_at_s)
            self._began_s = poll.ended_s - shown_s if self.has_test and shown_s is not None else None

    def aim(self, begun_by_s: float | None = None) -> float:
        """Mean the stop for the test that runs now, or for one that had begun by an earlier answer of this."""
        now_s, lag_s = asyncio.get_running_loop().time(), self._cycler.clock_lag_s
        self._must_look = begun_by_s is not None or self._began_s is not None
        if begun_by_s is None:
            begun_by_s = now_s + lag_s if self._began_s is None else max(now_s, self._began_s + lag_s)
        self._begun_by_s, self._is_first_try = begun_by_s, True
        return begun_by_s

    async def switch_off(self) -> None:
        cycler, channel, now_s = self._cycler, self._channel, asyncio.get_running_loop().time
        cycler.link.users.add(self)
        if self._begun_by_s is None:
            self.aim()
        # A stop that is refused again and again must not keep the other channels from being read.
        interrupts, must_look, self._is_first_try, self._must_look = self._is_first_try, self._must_look, False, True
        async with cycler.link.turn(urgent=True, interrupts=interrupts):
            if channel not in cycler.channels():
                raise DeviceError(cycler.why_missing(channel))
            # Also so that no stop is sent into a link that is cut, which may deliver it to a later test.
            if must_look and self._is_later_test(await cycler.read_one(channel), now_s()):
                log.warning("%s: the test that was to be stopped is over. The new one is left running.", self._name)
                self._begun_by_s = None
                return
            refusal = await cycler.stop(channel)
        self._stopped_at_s = await self._confirm(refusal)
        self._begun_by_s, self._began_s, self._stopped_s, self.has_test = None, None, now_s(), False

    def _is_later_test(self, status: Status | str, now_s: float) -> bool:
        if isinstance(status, str) or not status.is_running or status.test_time_s is None or self._begun_by_s is None:
            return False
        return now_s - status.test_time_s > self._begun_by_s

    async def _confirm(self, refusal: str | None) -> float | None:
        """Returns the test's clock, if that is still shown. A refusal to stop what is not running is as good."""
        clock_readings_s = set()
        for pause_s in READ_BACK_PAUSES_S:
            await asyncio.sleep(pause_s)
            async with self._cycler.link.turn(urgent=True):
                status = await self._cycler.read_one(self._channel)
            if isinstance(status, str):
                raise DeviceError(status)
            if not status.is_running:
                return None
            if refusal:
                raise DeviceError(f"{self._name}: the cycler refused to stop it: {refusal}.")
            clock_readings_s.add(status.test_time_s)
        if not (self._cycler.state_lags and len(clock_readings_s) == 1):
            raise DeviceError(f"{self._name}: the cycler took the stop, but the test still runs. Stop it there.")
        return clock_readings_s.pop()

    def _no_set_point(self) -> SetPointError:
        return SetPointError(f"{self._name}: this cycler runs its own schedule, so it takes no set point.")


class CyclerChannel(Generic[Key]):
    """Gives the live values, once each time that the cycler refreshes them."""

    streams = False

    def __init__(self, cycler: Cycler[Key, Any], channel: Key, context: DeviceContext) -> None:
        self.name = f"{cycler.name}, channel {channel}"
        self.output: ChannelStop[Key] = ChannelStop(cycler, channel, self.name)
        self._cycler: Cycler[Key, Any] = cycler
        self._channel: Key = channel
        self._period_s = context.period_s
        self._cells = context.cells
        self._seen: Poll[Key] | None = None
        self._live_values: tuple[float | None, ...] | None = None
        self._refreshed_s = 0.0
        self._has_warned_of_taps = False
        if channel not in cycler.watched:
            cycler.watched.append(channel)

    async def read(self) -> Reading:
        status, is_refreshed = await self._poll(self._period_s / 2)
        if not (status.is_running and is_refreshed):
            raise self._why_no_sample(status)
        hottest_c, coldest_c = hottest_and_coldest_c(status.temperatures_c)
        return Reading(
            status.current_a, status.voltage_v, hottest_c, status.test_time_s, self._cell_voltages_v(status), coldest_c
        )

    async def list_channels(self) -> list[str]:
        self._cycler.link.users.add(self)
        statuses = await self._cycler.survey()
        return [f"channel {channel}: {_describe(status)}" for channel, status in statuses.items()]

    async def close(self) -> None:
        if self._channel in self._cycler.watched:
            self._cycler.watched.remove(self._channel)
        self._cycler.link.users.discard(self.output)
        self._cycler.link.leave(self)

    async def _poll(self, max_age_s: float) -> tuple[Status, bool]:
        """The channel's status, and whether the cycler has refreshed it."""
        self._cycler.link.users.add(self)
        poll = self._seen = await self._cycler.poll(self._channel, self._seen, max_age_s)
        status = poll.statuses[self._channel]
        if isinstance(status, str):
            raise DeviceError(status)
        values = (status.test_time_s, status.voltage_v, status.current_a) if status.is_running else None
        self.output.see(poll, status)
        is_refreshed, self._live_values = values != self._live_values, values
        if is_refreshed:
            self._refreshed_s = poll.ended_s
        return status, is_refreshed

    def _unrefreshed_s(self) -> float:
        return self._seen.ended_s - self._refreshed_s if self._seen else 0.0

    def _why_no_sample(self, status: Status) -> DeviceError:
        if not status.is_running:
            return NoTestError(f"{self.name}: no test is running ({_describe(status)}).")
        if self._unrefreshed_s() > HUNG_AFTER_S:
            return DeviceError(
                f"{self.name}: its test is shown as running, but nothing has moved for {HUNG_AFTER_S:g} s. "
                "Look at the cycler's program."
            )
        return NoNewSampleError(f"{self.name}: the cycler has not refreshed its values.")

    def _cell_voltages_v(self, status: Status) -> tuple[float | None, ...]:
        """An auxiliary voltage may as well be a reference electrode's, so it needs a reason to count as a cell's."""
        aux_v = status.aux_voltages_v
        if self._cells is None and len(aux_v) > 1 and _add_up_to(aux_v, status.voltage_v):
            self._cells = len(aux_v)
        cells = self._cells or 1
        if cells > len(aux_v) > 0 and not self._has_warned_of_taps:
            self._has_warned_of_taps = True
            log.warning("%s: its %d auxiliary voltages are not used, as cells = %d", self.name, len(aux_v), cells)
        return tuple(aux_v[:cells]) if 1 < cells <= len(aux_v) else ()


def _add_up_to(parts_v: Sequence[float | None], whole_v: float | None) -> bool:
    """As cells in series do. The two electrodes of one cell add up too, but are far from alike."""
    known_v = [part_v for part_v in parts_v if part_v is not None]
    if not whole_v or len(known_v) < len(parts_v) or min(known_v) < max(known_v) / 2:
        return False
    return abs(sum(known_v) - whole_v) < MAX_SUM_MISMATCH * whole_v


def _describe(status: Status | str) -> str:
    if isinstance(status, str):
        return status
    parts = [status.state]
    if status.voltage_v is not None:
        parts.append(f"{status.voltage_v:.4f} V")
    if status.is_running and status.current_a is not None:
        parts.append(f"{status.current_a + 0.0:+.4f} A")
    parts += [f"{temperature_c:.1f} degC" for temperature_c in status.temperatures_c]
    parts += [f"aux {aux_v:.4f} V" for aux_v in status.aux_voltages_v if aux_v is not None]
    return ", ".join(filter(None, [*parts, status.doubt]))
