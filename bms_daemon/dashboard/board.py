"""Every rig and channel that the broker has told of, kept up to date from its messages."""

import math
import re
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from bms_daemon.dashboard.channel import Channel, ShownEvent
from bms_daemon.dashboard.messages import (
    MAX_PAYLOAD_BYTES,
    SeenEvent,
    SeenHealth,
    SeenHistory,
    SeenInfo,
    SeenRecord,
    SeenTruth,
)
from bms_daemon.mqtt.topics import NAME_PATTERN, OFFLINE, ONLINE

MAX_CHANNELS = 1024
MAX_RIGS = 1024
MAX_EVENTS = 50  # of all channels together

_NAME = re.compile(NAME_PATTERN)

ChannelKey = tuple[str, str]


@dataclass
class RigState:
    online: bool | None = None
    health: SeenHealth | None = None
    heard_s = -math.inf  # when its daemon last published, as against what the broker had kept


class Board:
    def __init__(self, broker_address: str, monotonic_s: Callable[[], float] = time.monotonic) -> None:
        self.broker_address = broker_address
        self.broker_problem: str | None = "still connecting"
        self.monotonic_s = monotonic_s
        self.rigs: dict[str, RigState] = {}
        self.channels: dict[ChannelKey, Channel] = {}
        self.events: list[tuple[ChannelKey, ShownEvent]] = []
        self.ignored = 0
        self.last_ignored = ""

    @property
    def listed(self) -> dict[ChannelKey, Channel]:
        now_s = self.monotonic_s()
        return {key: each for key, each in self.channels.items() if each.is_listed or each.is_fresh(now_s)}

    def expect(self, rig: str, channels: Iterable[str]) -> None:
        """List a config's channels, of which the broker may know nothing."""
        for name in channels:
            if len(self.channels) < MAX_CHANNELS:
                self._channel((rig, name))

    def forget_who_is_online(self) -> None:
        """That is retained, so it comes again on each connection. What does not was lost by the broker.

        An `offline` may be lost with it, so no record from before is live.
        """
        self.rigs.clear()
        for channel in self.channels.values():
            channel.online, channel.arrived_s = None, -math.inf

    def take(self, topic: str, payload: bytes, *, retained: bool = False) -> None:
        """Take any message at all. One that cannot be used is counted and changes nothing."""
        try:
            if len(payload) > MAX_PAYLOAD_BYTES:
                raise _UnusableError("too large")
            match topic.split("/"):
                case [_, rig, leaf] if _NAME.fullmatch(rig):
                    self._take_rig_message(rig, leaf, payload, retained)
                case [_, rig, name, leaf] if _NAME.fullmatch(rig) and _NAME.fullmatch(name):
                    self._take_channel_message((rig, name), leaf, payload, retained)
                    if (rig, name) in self.channels:
                        self._rig(rig)
                case _:
                    raise _UnusableError("not a valid name")
            if rig in self.rigs and not retained:
                self.rigs[rig].heard_s = self.monotonic_s()
        except ValueError as error:
            self.ignored += 1
            self.last_ignored = f"{topic[:160]}: {error if isinstance(error, _UnusableError) else 'malformed'}"

    def _take_rig_message(self, rig: str, leaf: str, payload: bytes, retained: bool) -> None:
        if leaf == "health":
            health = SeenHealth.model_validate_json(payload)
            self._rig(rig).health = health
            for name in () if retained else health.channels:
                if channel := self.channels.get((rig, name)):
                    channel.take_health(name, health, self.monotonic_s())
        elif payload:
            online = _is_online(payload)
            self._rig(rig).online = online
        else:
            self.rigs.pop(rig, None)

    def _take_channel_message(self, key: ChannelKey, leaf: str, payload: bytes, retained: bool) -> None:
        # Each payload is parsed before its channel is looked up, so that a bad one makes no channel.
        now_s = self.monotonic_s()
        match leaf:
            case "state" | "backfill":
                self._take_record(key, SeenRecord.model_validate_json(payload), leaf, retained)
            case "availability" | "info" if not payload:  # how a retained message is deleted
                if key in self.channels and not self.channels[key].is_fresh(now_s):
                    del self.channels[key]
                elif key in self.channels:
                    self.channels[key].is_listed = False  # so it goes unless more records come
            case "availability":
                online = _is_online(payload)
                self._channel(key).online = online
            case "info":
                info = SeenInfo.model_validate_json(payload)
                self._channel(key).take_info(info)
            case "event":
                event = SeenEvent.model_validate_json(payload)
                channel = self._channel(key, lists_it=False)
                self._note_events(key, channel.take_event(event, time.time(), retained=retained))
            case "history" | "recent" if not payload:
                if key in self.channels:
                    self.channels[key].history.keep(leaf, None)
            case "history" | "recent":
                history = SeenHistory.model_validate_json(payload)
                channel = self._channel(key, lists_it=False)
                self._note_events(key, channel.take_history(leaf, history, now_s, time.time()))
            case "truth" if not retained:
                truth = SeenTruth.model_validate_json(payload)
                self._channel(key).take_truth(truth, now_s)

    def _note_events(self, key: ChannelKey, events: list[ShownEvent]) -> None:
        """A history may bring an event again that its channel has since let go."""
        merged = dict.fromkeys([*self.events, *((key, event) for event in events)])
        self.events = sorted(merged, key=lambda each: each[1].time_unix_s)[-MAX_EVENTS:]

    def _take_record(self, key: ChannelKey, record: SeenRecord, leaf: str, retained: bool) -> None:
        if leaf == "backfill":
            self._channel(key).take_backfill(record, self.monotonic_s())
        elif retained:
            self._channel(key).take_retained(record)
        else:
            self._channel(key, may_displace=True).take_live(record, self.monotonic_s(), time.time())

    def _rig(self, name: str) -> RigState:
        if name not in self.rigs and len(self.rigs) >= MAX_RIGS:
            shown = {rig for rig, _ in self.channels}
            self.rigs = {rig: state for rig, state in self.rigs.items() if rig in shown}
        return self.rigs.setdefault(name, RigState())

    def _channel(self, key: ChannelKey, *, may_displace: bool = False, lists_it: bool = True) -> Channel:
        if key not in self.channels:
            if may_displace and len(self.channels) >= MAX_CHANNELS:
                self._drop_longest_silent()
            if len(self.channels) >= MAX_CHANNELS:
                raise _UnusableError(f"past the limit of {MAX_CHANNELS} channels")
            self.channels[key] = Channel()
        self.channels[key].is_listed |= lists_it
        return self.channels[key]

    def _drop_longest_silent(self) -> None:
        key, channel = min(self.channels.items(), key=lambda item: item[1].arrived_s)
        if not channel.is_fresh(self.monotonic_s()):
            del self.channels[key]


class _UnusableError(ValueError):
    """Its message is shown on the page."""


def _is_online(payload: bytes) -> bool:
    if payload not in (ONLINE.encode(), OFFLINE.encode()):
        raise _UnusableError(f"neither {ONLINE} nor {OFFLINE}")
    return payload == ONLINE.encode()
