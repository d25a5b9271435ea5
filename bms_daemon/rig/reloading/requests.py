"""Runs reloads one after another, in tasks of the daemon's own, so that no caller can cut one short."""

import asyncio

from bms_daemon.core.errors import RunError
from bms_daemon.rig.channels.channel_set import ChannelSet
from bms_daemon.rig.config import RigConfig
from bms_daemon.rig.reloading.changes import Changes
from bms_daemon.rig.reloading.reloader import ENDING, Reloader
from bms_daemon.rig.tasks import Tasks


class Reloads:
    def __init__(self, running: ChannelSet, working: Tasks) -> None:
        self._running = running
        self._working = working
        self._reloader: Reloader | None = None
        self._has_begun = asyncio.Event()
        self._turn = asyncio.Lock()

    @property
    def config(self) -> RigConfig | None:
        return self._reloader.config if self._reloader else None

    def begin(self, reloader: Reloader) -> None:
        """Once the rig has started. What was asked for earlier has waited."""
        self._reloader = reloader
        self._has_begun.set()

    async def ask(self, config: RigConfig | None) -> Changes:
        outcome: Changes | Exception = RunError(ENDING)
        stops = self._running.stops

        async def reload() -> None:
            nonlocal outcome
            await self._has_begun.wait()
            async with self._turn:
                assert self._reloader
                outcome = await self._reloader.reload(config, stops)

        if not self._running.is_closed:
            await asyncio.wait([self._working.spawn(reload())])
        if isinstance(outcome, Exception):
            raise outcome
        return outcome
