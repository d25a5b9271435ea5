"""Leaves a cell emulator off, however its run ends: by itself, by an error, a cancellation, a signal or a kill."""

import asyncio
import contextlib
import logging
import signal
import threading
from collections.abc import AsyncIterator, Iterator

from bms_daemon.core.errors import RunError
from bms_daemon.core.signals import STOP_SIGNALS
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.config.output_list import ListedOutput, OutputList
from bms_daemon.rig.safety.guard import GuardProcess
from bms_daemon.rig.safety.outputs import still_on_warning, switch_off_at_last
from bms_drivers import DeviceError
from bms_drivers.cell_emulator.device import CellEmulator
from bms_drivers.settings import Takeover

log = logging.getLogger(__name__)


class StillOnError(RunError):
    """The outputs could not be read back as off."""


class WaysOut:
    """With `guarded`, the daemon's guard process watches over that output."""

    def __init__(self, guarded: ListedOutput | None) -> None:
        self._guarded = guarded
        self._guard = GuardProcess()
        self._guard_loss: str | None = None
        self.takeover = Takeover(on_connect=self._guard.share)

    def require_guard(self) -> None:
        if self._guard_loss:
            raise DeviceError(f"{self._guard_loss.partition('.')[0]}, so the run ends.")

    @contextlib.asynccontextmanager
    async def leaving_off(self, emulator: CellEmulator) -> AsyncIterator[None]:
        with _signals_deferred():
            watching = None
            if self._guarded:
                await self._guard.start(OutputList(state_dir=self._guarded.config_path.parent, outputs=[self._guarded]))
                watching = asyncio.create_task(self._guard.watch({}, Clock(), self._note_guard_loss))
            try:
                yield
            finally:
                await _in_spite_of_cancellation(asyncio.create_task(self._switch_off(emulator, watching)))

    def _note_guard_loss(self, _kind: object, message: str) -> None:
        self._guard_loss = self._guard_loss or message

    async def _switch_off(self, emulator: CellEmulator, watching: asyncio.Task[None] | None) -> None:
        problem: str | None = "switching off was interrupted"
        try:
            problem = await switch_off_at_last(emulator, insist=emulator.may_be_on)
        finally:
            # An instrument that was never reached was never switched on, and the error that says so should stand.
            warning = still_on_warning("the cell emulator", problem) if problem and emulator.may_be_on else None
            if warning:
                log.critical("%s%s", warning, " The guard process keeps trying for a minute." if watching else "")
            await emulator.close()
            if watching:
                watching.cancel()
                await asyncio.wait([watching])
            await self._guard.close(all_are_off=not warning)
        if warning:
            raise StillOnError(warning)


async def _in_spite_of_cancellation(task: asyncio.Task[None]) -> None:
    cancellation = None
    while not task.done():
        try:
            await asyncio.wait([task])
        except asyncio.CancelledError as error:
            cancellation = error
    task.result()
    if cancellation:
        raise cancellation


@contextlib.contextmanager
def _signals_deferred() -> Iterator[None]:
    """A signal that nobody else handles cancels this task, and has its usual effect once the block is left."""
    loop, task = asyncio.get_running_loop(), asyncio.current_task()
    unhandled = (signal.SIG_DFL, signal.default_int_handler)
    is_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in STOP_SIGNALS if is_main and signal.getsignal(number) in unhandled]
    received: list[int] = []

    def defer(number: int) -> None:
        if task and not received:
            task.cancel()
        received.append(number)

    for number in taken:
        loop.add_signal_handler(number, defer, number)
    try:
        yield
    finally:
        for number in taken:
            loop.remove_signal_handler(number)
        if received:
            signal.raise_signal(received[0])
