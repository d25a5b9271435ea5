"""A chamber and the channels in it. It moves only when every one of them asks for the same temperature."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress

from bms_daemon.core.records import EventKind, Report
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.safety.outputs import DEVICE_FAILURES
from bms_daemon.rig.tasks import Tasks
from bms_drivers import InputError, Reading
from bms_drivers.chamber import Chamber, ChamberState

POLL_PERIOD_S = 10.0  # while a channel waits for it; otherwise it is left alone
FAILURES_REPORTED_AT = 3
# A chamber may settle a little off its set point, and is then taken as it is.
SETTLED_WITHIN_C, SETTLED_FOR_S = 2.0, 600.0


class SharedChamber:
    def __init__(self, name: str, device: Chamber, clock: Clock, tasks: Tasks) -> None:
        self.device = device
        self.tasks = tasks
        self._name = name
        self._clock = clock
        self._reports: dict[str, Report] = {}  # for each channel in the chamber
        self._are_empty: dict[str, Callable[[], bool]] = {}
        self._asked_c: dict[str, float] = {}
        self._watchers: set[str] = set()
        self._told_of_change: set[str] = set()
        self._state: ChamberState | None = None  # None unless it is fresh
        self._near_since_s = math.inf
        self._needed = asyncio.Event()
        self._awaited: list[str] | None = None

    def join(self, channel: str, report: Report, is_empty: Callable[[], bool]) -> None:
        """A channel has no say while its holder `is_empty`."""
        self._reports[channel], self._are_empty[channel] = report, is_empty

    def leave(self, channel: str) -> None:
        self.withdraw(channel)
        del self._reports[channel], self._are_empty[channel]
        self._needed.set()  # the others may have been waiting for it

    def ask(self, channel: str, temperature_c: float) -> bool:
        """Returns whether the chamber is set to that. The request holds until `withdraw`."""
        if self._asked_c.get(channel) != temperature_c:
            self._asked_c[channel] = temperature_c
            self._needed.set()
        return self._state is not None and self._state.is_set_to(temperature_c)

    def has_reached(self, channel: str, reading: Reading, within_c: float, asked_c: float | None) -> bool:
        """Whether every probe of a cell has come to the chamber's temperature, and that is still the one asked for."""
        if channel not in self._watchers:
            self._watchers.add(channel)
            self._needed.set()
        if self._state and asked_c is not None and not self._state.is_set_to(asked_c):
            if channel not in self._told_of_change:  # it is not set back, as someone may have had a reason
                self._told_of_change.add(channel)
                self._reports[channel](
                    "chamber_waiting",
                    f"Chamber {self._name}: It is set to {self._state.set_point_c:g} degC, but the procedure asked for "
                    f"{asked_c:g}. Set it back at its panel.",
                )
            return False
        probes_c = [value for value in (reading.temperature_c, reading.coldest_c) if value is not None]
        if self._state is None or not probes_c:
            return False
        is_settled = self._clock.monotonic_s() >= self._near_since_s + SETTLED_FOR_S
        targets_c = [self._state.set_point_c, *[self._state.temperature_c] * is_settled]
        return any(all(abs(probe_c - target_c) <= within_c for probe_c in probes_c) for target_c in targets_c)

    async def require(self, asked_c: float, reading: Reading, has_waited: bool) -> None:
        """Raises unless the chamber is still as a paused procedure left it."""
        state, where = await self.device.read_state(), f"the procedure had set chamber {self._name} to {asked_c:g} degC"
        if not state.is_set_to(asked_c):
            raise InputError(f"{where}, but it is set to {state.set_point_c:g}. Set it back at its panel.")
        probes_c = [each for each in (state.temperature_c, reading.temperature_c) if each is not None]
        if has_waited and all(abs(each - asked_c) > SETTLED_WITHIN_C for each in probes_c):
            raise InputError(f"{where}, but it is at {state.temperature_c:.1f}. Send resume once it is back there.")

    def withdraw(self, channel: str) -> None:
        self._asked_c.pop(channel, None)
        self._watchers.discard(channel)
        self._told_of_change.discard(channel)

    def start(self) -> None:
        self.tasks.spawn(self._run())

    async def retire(self) -> None:
        await self.tasks.cancel()

    async def _run(self) -> None:
        failures = 0
        while True:
            if not (self._asked_c or self._watchers):
                self._state, self._awaited, self._near_since_s = None, None, math.inf
                await self._needed.wait()
            self._needed.clear()
            try:
                await self._tend()
                failures = 0
            except DEVICE_FAILURES as error:
                self._state, failures = None, failures + 1
                if failures == FAILURES_REPORTED_AT:
                    self._report_to_waiting("chamber_failed", f"{str(error).rstrip('.')}. Still trying.")
            with suppress(TimeoutError):
                async with asyncio.timeout(POLL_PERIOD_S):
                    await self._needed.wait()

    async def _tend(self) -> None:
        state = await self.device.read_state()
        if wanted_c := {
            temperature_c for temperature_c in self._asked_c.values() if not state.is_set_to(temperature_c)
        }:
            first_c = min(wanted_c)
            awaited = [
                name
                for name, is_empty in self._are_empty.items()
                if self._asked_c.get(name) != first_c and not is_empty()
            ]
            if not awaited:
                self._state = None
                state, self._near_since_s = await self.device.set_temperature(first_c), math.inf
                self._report_to_waiting("chamber_set", f"It is set to {first_c:g} degC.")
            elif awaited != self._awaited:
                self._report_to_waiting(
                    "chamber_waiting",
                    f"It moves to {first_c:g} degC once these ask for that too: {', '.join(awaited)}.",
                )
            self._awaited = awaited
        is_near = abs(state.temperature_c - state.set_point_c) <= SETTLED_WITHIN_C
        self._near_since_s = min(self._near_since_s, self._clock.monotonic_s()) if is_near else math.inf
        self._state = state

    def _report_to_waiting(self, kind: EventKind, message: str) -> None:
        for channel in self._asked_c.keys() | self._watchers:
            self._reports[channel](kind, f"Chamber {self._name}: {message}")
