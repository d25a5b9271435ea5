"""Gathers events into at most one alert a period for each recipient."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress

from bms_daemon.core.records import Event
from bms_daemon.rig.alerts.recipients import Recipient
from bms_daemon.rig.alerts.settings import AlertSettings
from bms_daemon.rig.tasks import Tasks

GATHER_S = 1.0  # one fault often shows on many channels at once
LAST_CHANCE_S = 5.0
MAX_WAITING = 2000  # lines; a rig can have more only if nearly all kinds are asked for, or tests are very short
MAX_LINES = 20
MAX_LINE_CHARACTERS = 300
FIRST_KINDS = ("output_off_failed", "trip")

log = logging.getLogger(__name__)

# By channel, kind and subject: the first event, and how many came.
Waiting = dict[tuple[str, str, str], tuple[Event, int]]


class Digest:
    """What one recipient has yet to be told. A recipient that hangs holds up no other."""

    def __init__(self, rig: str, settings: AlertSettings, recipient: Recipient) -> None:
        self.is_told = asyncio.Event()
        self.is_told.set()
        self._rig = rig
        self._settings = settings
        self._recipient = recipient
        self._waiting: Waiting = {}
        self._has_news = asyncio.Event()
        self._hurry = asyncio.Event()

    def hear(self, channel: str, event: Event) -> None:
        if event.kind in self._settings.events:
            self._add(channel, event, 1)

    def hurry(self) -> None:
        self._hurry.set()

    async def run(self) -> None:
        is_failing = False
        while True:
            await self._has_news.wait()
            await self._pause(GATHER_S)
            self._has_news.clear()
            is_last_try = self._hurry.is_set()
            told, self._waiting = self._waiting, {}
            is_sent = await self._recipient.send(*_compose(self._rig, told))
            if not is_sent and not is_failing:
                log.warning("%s: an alert was not taken. It is tried again each period.", self._recipient.name)
            is_failing = not is_sent
            if is_failing and not is_last_try:
                for (channel, *_), (event, count) in told.items():
                    self._add(channel, event, count)
            if not self._waiting:
                self.is_told.set()
            await self._pause(self._settings.period_s - GATHER_S)

    def _add(self, channel: str, event: Event, count: int) -> None:
        key = channel, event.kind, event.message if event.kind == "test_ended" else ""  # each test is news of its own
        first, earlier = self._waiting.get(key, (event, 0))
        if earlier or len(self._waiting) < MAX_WAITING:
            self._waiting[key] = min(first, event, key=lambda each: each.seq), earlier + count
        self.is_told.clear()
        self._has_news.set()

    async def _pause(self, duration_s: float) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._hurry.wait(), duration_s)


def _compose(rig: str, waiting: Waiting) -> tuple[str, str]:
    """The title and the body, with what is most urgent first."""
    rank = {kind: place for place, kind in enumerate(FIRST_KINDS)}
    keys = sorted(waiting, key=lambda key: (rank.get(key[1], len(rank)), waiting[key][0].time_unix_s))
    lines = []
    for channel, kind, subject in keys[:MAX_LINES]:
        event, count = waiting[channel, kind, subject]
        when = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(event.time_unix_s))
        repeats = f" ({count} times)" if count > 1 else ""
        lines.append(f"{when} {channel}: {kind}{repeats}: {event.message}"[:MAX_LINE_CHARACTERS])
    if len(keys) > MAX_LINES:
        lines.append(f"And {len(keys) - MAX_LINES} more: see bms-daemon status.")
    channel, kind, _ = keys[0]
    return f"{rig}: {kind} on {channel}" + (f", and {len(keys) - 1} more" if len(keys) > 1 else ""), "\n".join(lines)


@asynccontextmanager
async def sending(digests: Sequence[Digest], tasks: Tasks) -> AsyncIterator[None]:
    """What waits at the end still goes out, as it may say why the daemon ends."""
    for digest in digests:
        tasks.spawn(digest.run())
    try:
        yield
    finally:
        for digest in digests:
            digest.hurry()
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.gather(*(digest.is_told.wait() for digest in digests)), LAST_CHANCE_S)
        await tasks.cancel()
