"""What the broker says of a rig and one of its channels, gathered on one thread for a reader that blocks on another."""

import asyncio
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

import aiomqtt

from bms_daemon.core.errors import RunError
from bms_daemon.mqtt.payloads import ChannelInfo, Health
from bms_daemon.mqtt.topics import OFFLINE, ONLINE, channel_topic, rig_topic
from bms_drivers.broker import Connector, handing_to

MAX_WAITING_BYTES = 64 * 2**20


class Feed:
    """It does not connect again, as what it had missed would be lost. Its end is told after all that came before."""

    def __init__(self, connector: Connector, rig: str, channel: str | None = None, has_records: bool = False) -> None:
        self.name = f"{rig}/{channel}" if channel else rig
        self.info: ChannelInfo | None = None
        self._connector, self._channel = connector, channel
        self._takers: dict[str, Callable[[bytes], None]] = {rig_topic(rig, "status"): self._take_status}
        if channel:
            self._takers[channel_topic(rig, channel, "info")] = self._take_info
        if channel and has_records:
            self._takers[channel_topic(rig, channel, "state")] = self._take_record
            self._takers[rig_topic(rig, "health")] = self._take_health
        self._changed = threading.Condition()
        self._is_subscribed = self._is_online = False
        self._waiting: deque[bytes] = deque()
        self._waiting_bytes = 0
        self._live_s = -math.inf  # when the daemon last said that the channel is online
        self._ending: str | None = None
        self._task: asyncio.Task[None] | None = None

    async def run(self) -> None:
        self._task, address = asyncio.current_task(), self._connector.address
        try:
            async with self._connector.client(queue_type=handing_to(self._take)) as client:
                if refused := await client.listen(self._takers):
                    return self.end(f"the broker at {address} does not let this login read {refused[0]}. See its ACL.")
                with self._changed:
                    self._is_subscribed = True
                    self._changed.notify_all()
                await client.watch()
        except aiomqtt.MqttError as error:
            self.end(f"no broker at {address} ({error}). Is the daemon running, and is [mqtt] right?")

    def end(self, why: str) -> None:
        with self._changed:
            self._ending = self._ending or why
            self._changed.notify_all()

    def await_daemon(self, timeout_s: float) -> None:
        """Until it is known to be online, with the channel if there is one."""

        def is_known() -> bool:
            return self._is_subscribed and self._is_online and (self.info is not None or self._channel is None)

        with self._changed:
            self._changed.wait_for(lambda: self._ending or is_known(), timeout_s)
            if self._ending or not is_known():
                cure = "Has it been reloaded with this channel?" if self._is_online else "Is the daemon running?"
                silence = f"no word of {self.name} at {self._connector.address} in {timeout_s:g} s. {cure}"
                raise RunError(self._ending or silence)

    def next_record(self, timeout_s: float) -> bytes:
        """Records may be an hour apart, so it waits for as long as the daemon's `health` vouches for the channel."""
        asked_s = time.monotonic()
        with self._changed:
            while not self._waiting:
                if self._ending:
                    raise RunError(self._ending)
                if (left_s := max(asked_s, self._live_s) + timeout_s - time.monotonic()) <= 0:
                    why = self.info and self.info.problem
                    cure = f"It is offline: {why.rstrip('.')}." if why else "See `bms-daemon status`."
                    raise RunError(f"no record from {self.name} in {timeout_s:g} s. {cure}")
                self._changed.wait(left_s)
            self._waiting_bytes -= len(payload := self._waiting.popleft())
            return payload

    def _take(self, message: aiomqtt.Message) -> None:
        with self._changed, suppress(ValueError):  # anybody may publish there
            if not self._ending and (take := self._takers.get(message.topic.value)):
                take(message.payload)
                self._changed.notify_all()
        if self._ending and self._task:
            self._task.cancel()

    def _take_status(self, payload: bytes) -> None:
        self._is_online = payload == ONLINE.encode()
        if payload == OFFLINE.encode():
            self.end(f"{self.name} is offline: its daemon has ended, or has lost the broker. See `bms-daemon status`.")

    def _take_info(self, payload: bytes) -> None:
        self.info = ChannelInfo.model_validate_json(payload) if payload else None

    def _take_health(self, payload: bytes) -> None:
        if (channel := Health.model_validate_json(payload).channels.get(self._channel or "")) and channel.online:
            self._live_s = time.monotonic()

    def _take_record(self, payload: bytes) -> None:
        if self._waiting_bytes + len(payload) > MAX_WAITING_BYTES:
            behind = f"{len(self._waiting):,} records of {self.name} were waiting to be read, so no more were kept"
            return self.end(f"{behind}. The journal has the rest: see open_journal().")
        self._waiting.append(payload)
        self._waiting_bytes += len(payload)
        return None
