"""Keeps a rig's outputs listed with its guard and in `outputs.json`, as channels come and go."""

import asyncio
from collections.abc import Iterable

from bms_daemon.core.records import Report
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.protection.guard.link import Guard, Standby
from bms_daemon.rig.protection.interlock import Interlock
from bms_daemon.rig.protection.outputs import OutputList, forget_outputs
from bms_daemon.rig.tasks import Tasks
from bms_drivers.settings import Takeover


class GuardCover:
    """The guard is started only once there is an output that the daemon can switch on."""

    def __init__(self, guard: Guard | None, clock: Clock, tasks: Tasks, report: Report) -> None:
        self.takeover = Takeover(on_connect=guard.share if guard else None)
        self._guard = guard
        self._clock = clock
        self._tasks = tasks
        self._report = report
        self._outputs: OutputList | None = None  # None until the guard is needed
        self._interlocks: dict[str, Interlock] = {}
        self._is_watching = False

    async def start(self, outputs: OutputList) -> None:
        if self._guard:
            self._outputs = outputs
            await self.save()
            await self._guard.start(outputs)

    def watch(self) -> None:
        """Begin the heartbeats. From here on the loop must not stall."""
        if self._guard and self._outputs and not self._is_watching:
            self._is_watching = True
            self._tasks.spawn(self._guard.watch(self._interlocks, self._clock, self._report))

    def cover(self, name: str, interlock: Interlock) -> None:
        """Call it before the output may go on."""
        if self._guard:
            self._interlocks[name] = interlock
            if not self._guard.is_alive:
                interlock.lose_guard("the guard process is not running")

    async def stand_by(self, outputs: OutputList, drives: bool) -> Standby | None:
        """Start a second guard, if these outputs need one. The first goes on guarding meanwhile."""
        if self._guard and outputs != self._outputs and (drives or self._outputs):
            return await self._guard.stand_by(outputs)
        return None

    def take_over(self, standby: Standby | None, leaving: Iterable[str]) -> None:
        for name in leaving:
            self._interlocks.pop(name, None)
        if standby:
            standby.take_over()
            self._outputs = standby.outputs
            self.watch()

    async def save(self) -> None:
        if self._outputs:
            await asyncio.to_thread(self._outputs.save)

    async def close(self, all_are_off: bool) -> None:
        if self._guard and self._outputs:
            await self._guard.close(all_are_off)
            if all_are_off:
                await asyncio.to_thread(forget_outputs, self._outputs.state_dir)
