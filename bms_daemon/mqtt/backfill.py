"""Sends what the broker missed, paced so that subscribers and live records keep up."""

import asyncio
import math

from bms_daemon.core.records import Record
from bms_daemon.journal.database import Entry
from bms_daemon.journal.journal import Journal
from bms_daemon.mqtt.client import Client
from bms_daemon.mqtt.delivery import Delivery
from bms_daemon.mqtt.outbox import Outbox
from bms_daemon.mqtt.topics import channel_topic

BURST_S = 0.1
MAX_BURST = 200
IDLE_S = 0.5


class Backfill:
    def __init__(self, rig: str, journal: Journal, outbox: Outbox, delivery: Delivery, per_s: float) -> None:
        self._rig = rig
        self._journal = journal
        self._outbox = outbox
        self._delivery = delivery
        self._per_s = per_s

    async def serve(self, client: Client) -> None:
        loop = asyncio.get_running_loop()
        burst, most = 1, min(max(int(self._per_s * BURST_S), 1), MAX_BURST)
        round_trip_s = math.inf
        await asyncio.sleep(self._delivery.trusted_from_s - loop.time())
        last_sent_id = None
        while True:
            started_s = loop.time()
            entries = []
            if self._journal.backlog:
                entries = await self._journal.read_undelivered(last_sent_id, self._outbox.oldest_live_id, burst)
            if unsent := [entry for entry in entries if entry.id not in self._delivery.awaiting_echo]:
                sent_s = loop.time()
                async with asyncio.TaskGroup() as tasks:
                    for entry in unsent:
                        tasks.create_task(self._send(client, entry, sent_s))
                # What a burst takes beyond one record's round trip, a live record has had to wait behind it.
                took_s = loop.time() - sent_s
                round_trip_s = took_s if len(unsent) == 1 else min(round_trip_s, took_s)
                burst = min(2 * burst, most) if took_s - round_trip_s < BURST_S else max(burst // 2, 1)
            if entries:
                last_sent_id = entries[-1].id
            elif self._journal.ok and not self._delivery.is_dropping:
                last_sent_id = None  # else what was sent still counts as undelivered, and would be sent without end
            await asyncio.sleep(started_s + (len(entries) / self._per_s or IDLE_S) - loop.time())

    async def _send(self, client: Client, entry: Entry, sent_s: float) -> None:
        topic = channel_topic(self._rig, entry.channel, "backfill" if isinstance(entry.payload, Record) else "event")
        await client.publish(topic, entry.payload.to_json())
        self._delivery.acknowledge(topic, entry.id, sent_s)
