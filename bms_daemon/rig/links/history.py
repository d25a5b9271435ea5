"""Keeps each channel's history retained on the broker, for a dashboard that starts long after the test did."""

import asyncio
import logging
import math
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress

from bms_daemon.core.records import Event, Record
from bms_daemon.history.cache import Cached
from bms_daemon.history.past import Past
from bms_daemon.history.track import Track
from bms_daemon.journal.journal import Journal
from bms_daemon.mqtt.outbox import Outbox
from bms_daemon.mqtt.payloads import ChannelInfo
from bms_daemon.mqtt.topics import HISTORY_LEAVES, channel_topic
from bms_daemon.rig.config.tables import RigConfig
from bms_drivers.tasks import cancel_tasks

# One channel has its turn in each tick, or more if a round would take too long. These times ration CPU and traffic, so
# they are real ones even in a sped-up run.
TICK_S = 1.0
SHORTEST_ROUND_S, LONGEST_ROUND_S = 5.0, 64.0

log = logging.getLogger(__name__)


class HistoryKeeper:
    """No failure of it stops the daemon: the history is only a view of the journal."""

    def __init__(self, config: RigConfig, boot: str, journal: Journal, outbox: Outbox) -> None:
        self._config = config
        self._boot = boot
        self._journal = journal
        self._outbox = outbox
        self._tracks: dict[str, Track] = {}
        self._due_s: dict[Track, float] = {}
        self._to_rebuild: asyncio.Queue[Track] = asyncio.Queue()
        self._removed_at: dict[str, int] = {}  # the journal's `next_id` then
        self._uncached: set[Track] = set()  # their rebuild failed, so the next start must try again
        self._turn = asyncio.Lock()
        self._has_failed = False
        for channel in config.channels:
            self._begin(channel)

    def hear(self, channel: str, payload: Record | Event | ChannelInfo) -> None:
        if type(payload) is Record:
            (self._tracks.get(channel) or self._begin(channel)).add_record(payload)
        elif type(payload) is Event:
            track = self._tracks.get(channel) or self._begin(channel)
            track.add_event(payload)
            self._due_s[track] = min(self._due_s[track], time.monotonic())

    def remove(self, channel: str) -> None:
        """Clear the retained history of a channel that has left the rig. It is rebuilt if the channel comes back."""
        if track := self._tracks.pop(channel, None):
            del self._due_s[track]
            self._removed_at[channel] = self._journal.next_id
        for leaf in HISTORY_LEAVES:
            self._outbox.retain(channel_topic(self._config.rig, channel, leaf), b"")

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Enter it once the journal is open, and leave it before the broker."""
        tasks = [asyncio.create_task(self._take_turns()), asyncio.create_task(self._rebuild_all())]
        try:
            yield
        finally:
            await cancel_tasks(tasks)
            await self._publish(list(self._tracks.values()))

    def _begin(self, channel: str) -> Track:
        track = self._tracks[channel] = Track(channel, self._config.state_dir, self._boot)
        self._due_s[track] = time.monotonic() + SHORTEST_ROUND_S
        self._to_rebuild.put_nowait(track)
        return track

    async def _take_turns(self) -> None:
        ticked_s = time.monotonic()
        while True:
            await asyncio.sleep(TICK_S)
            now_s = time.monotonic()
            if now_s - ticked_s < TICK_S / 2:
                continue
            ticked_s = now_s
            due = sorted((track for track, due_s in self._due_s.items() if due_s <= now_s), key=self._due_s.__getitem__)
            chosen = due[: math.ceil(len(self._tracks) * TICK_S / LONGEST_ROUND_S)]
            round_s = min(max(len(self._tracks) * TICK_S, SHORTEST_ROUND_S), LONGEST_ROUND_S)
            self._due_s |= dict.fromkeys(chosen, now_s + round_s)
            if chosen:
                await asyncio.shield(self._publish(chosen))  # a stop must not lose a batch that has been taken

    async def _publish(self, tracks: list[Track]) -> None:
        async with self._turn:
            tracks = [track for track in tracks if track in self._due_s]
            last_id = self._last_id(self._journal.next_id)
            batches = [track.take(None if track in self._uncached else last_id) for track in tracks]
            try:
                digested = await asyncio.to_thread(lambda: list(map(Track.digest, tracks, batches)))
            except Exception:
                if not self._has_failed:
                    log.exception("some samples are missing from the dashboard's history; the journal has them")
                self._has_failed = True
                return
            for track, messages in zip(tracks, digested, strict=True):
                for leaf, payload in messages.items() if track in self._due_s else ():
                    self._outbox.retain(channel_topic(self._config.rig, track.channel, leaf), payload, is_bulky=True)

    def _last_id(self, next_id: int) -> int | None:
        first_id = self._journal.first_stored_id
        return None if first_id is None else first_id + next_id - 1

    async def _rebuild_all(self) -> None:
        while True:
            tracks = [await self._to_rebuild.get()]
            tracks += [self._to_rebuild.get_nowait() for _ in range(self._to_rebuild.qsize())]
            # Every later row has been heard, so none is read twice.
            by_last_id: dict[int | None, dict[str, Track]] = {}
            for track in tracks:
                last_id = self._last_id(self._removed_at.get(track.channel, 0))
                by_last_id.setdefault(last_id, {})[track.channel] = track
            for last_id, waiting in by_last_id.items():
                if last_id:
                    await self._rebuild(waiting, last_id)
                for track in waiting.values():
                    if last_id != 0:
                        self._uncached.add(track)
                    track.rebuilt = Cached(channel=track.channel, last_id=0, boots=[], history=Past().to_history())
                await asyncio.shield(self._publish(list(waiting.values())))

    async def _rebuild(self, waiting: dict[str, Track], last_id: int) -> None:
        """Publish each channel as it is finished, and take it from `waiting`."""
        try:
            async with _rebuilder([str(self._config.state_dir), str(last_id), *waiting]) as child:
                assert child.stdout
                while waiting and (line := await asyncio.to_thread(child.stdout.readline)):
                    rebuilt = Cached.model_validate_json(line)
                    track = waiting.pop(rebuilt.channel)
                    track.rebuilt = rebuilt
                    await asyncio.shield(self._publish([track]))
        except (OSError, ValueError) as error:
            log.warning("the journal could not be read for the dashboard: %s", error)
        if waiting:
            log.warning("the dashboard's history of %s reaches back only to this start", ", ".join(waiting))


@asynccontextmanager
async def _rebuilder(arguments: Iterable[str]) -> AsyncIterator[subprocess.Popen[bytes]]:
    """It ends when its standard input closes, so it cannot outlive even a killed daemon."""
    command = [sys.executable, "-P", "-m", "bms_daemon.history.rebuild", *arguments]
    child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True)
    try:
        yield child
    finally:
        child.kill()
        with suppress(OSError):
            await asyncio.to_thread(child.__exit__, None, None, None)
