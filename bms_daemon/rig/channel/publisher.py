"""Where a channel's records, events and status go: the journal, the broker, and a listener in this process."""

import logging
import math
from collections.abc import Callable
from itertools import count
from typing import Any

from bms_daemon.core.records import Event, EventKind, Record
from bms_daemon.core.text_table import printable
from bms_daemon.journal.journal import Journal
from bms_daemon.mqtt.discovery import discovery_message, discovery_topic
from bms_daemon.mqtt.outbox import Outbox
from bms_daemon.mqtt.payloads import ChannelInfo, Reply
from bms_daemon.mqtt.topics import OFFLINE, ONLINE, ChannelLeaf, channel_topic
from bms_daemon.rig.channel.thinning import Thinner
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.config.tables import RigConfig
from bms_daemon.rig.procedures.quantities import Period

Listener = Callable[[str, Record | Event | ChannelInfo], None]

ROUTINE_EVENTS = {
    "device_back", "output_off", "limits_ok", "command", "reloaded", "chamber_set", "cycler_idle",
    "procedure_started", "procedure_resumed", "step_done", "procedure_done", "test_started", "test_ended",
    "block_done", "procedure_queued", "note", "cell_id_corrected",
}  # fmt: skip

log = logging.getLogger(__name__)


class Publisher:
    def __init__(
        self,
        config: RigConfig,
        channel: str,
        boot: str,
        clock: Clock,
        journal: Journal,
        outbox: Outbox | None,
        listener: Listener,
    ) -> None:
        self.boot = boot
        self.records = 0
        self._config = config
        self._channel = channel
        self._clock = clock
        self._journal = journal
        self._outbox = outbox
        self._listener = listener
        self._event_numbers = count()
        self._state_topic = self._topic("state")
        self._info: ChannelInfo | None = None
        self._summary_due_s = -math.inf
        self._thinner = Thinner()

    def _topic(self, leaf: ChannelLeaf) -> str:
        return channel_topic(self._config.rig, self._channel, leaf)

    def begin(self) -> None:
        """For a new channel of this name."""
        self._info = None
        self.availability(False)

    def sample(self, sample: Record, is_live: bool, period: Period | None) -> None:
        """One that is not live is left to `backfill`. With a period, only some become records."""
        for record in self._thinner.take(sample, period):
            self._record(record, is_live)
        home_assistant = self._config.home_assistant
        if self._outbox and is_live and home_assistant and (now_s := self._clock.monotonic_s()) >= self._summary_due_s:
            self._summary_due_s = now_s + home_assistant.period_s
            self._outbox.send(self._topic("summary"), sample.to_json())

    def flush(self) -> None:
        """Record the last sample, if a period has held it back."""
        for record in self._thinner.flush():
            self._record(record, True)

    def held_back(self) -> list[Record]:
        """As `flush` would number them, to be saved with the channel's state."""
        return [each.model_copy(update={"seq": seq}) for seq, each in enumerate(self._thinner.peek(), self.records)]

    def _record(self, record: Record, is_live: bool) -> None:
        if record.seq != self.records:  # only one that was held back; a model's setter is slow
            record.seq = self.records
        entry_id = self._journal.append(self._channel, record)
        self.records += 1
        if self._outbox and is_live:
            self._outbox.send(self._state_topic, record.to_json(), entry_id)
        self._listener(self._channel, record)

    def event(self, kind: EventKind, message: str, **fields: Any) -> None:
        """`fields` are those of `Event` that only some kinds have."""
        self.flush()  # so that a step's end, a trip or a silence follows the sample that came before it
        shown = printable(message)  # a note is a user's text
        log.log(logging.INFO if kind in ROUTINE_EVENTS else logging.WARNING, "%s: %s: %s", self._channel, kind, shown)
        seq = next(self._event_numbers)
        event = Event(boot=self.boot, seq=seq, time_unix_s=self._clock.unix_s(), kind=kind, message=message, **fields)
        entry_id = self._journal.append(self._channel, event)
        if self._outbox:
            self._outbox.send(self._topic("event"), event.to_json(), entry_id)
        self._listener(self._channel, event)

    def availability(self, online: bool) -> None:
        self.flush()
        if self._outbox:
            self._outbox.retain(self._topic("availability"), (ONLINE if online else OFFLINE).encode())

    def info(self, info: ChannelInfo) -> None:
        previous, self._info = self._info, info
        if info == previous:
            return
        if self._outbox:
            self._outbox.retain(self._topic("info"), info.to_json())
        if previous is None or previous.cells != info.cells:
            self.discovery()
        self._listener(self._channel, info)

    def discovery(self) -> None:
        if self._outbox and self._config.home_assistant and self._info:
            self._outbox.retain(
                *discovery_message(self._config.home_assistant, self._config.rig, self._channel, self._info)
            )

    def clear_retained(self) -> None:
        """So that no dashboard goes on showing a channel that has been removed."""
        if self._outbox:
            self._outbox.clear_retained(self._state_topic.removesuffix("state"))
            if self._config.home_assistant:
                self._outbox.retain(discovery_topic(self._config.home_assistant, self._config.rig, self._channel), b"")

    def reply(self, reply: Reply) -> None:
        if self._outbox:
            self._outbox.send_reply(self._topic("reply"), reply.to_json())
