"""`connect`: a running daemon, from blocking code."""

import warnings
import weakref
from contextlib import closing
from pathlib import Path
from typing import Any, Self

from bms_daemon.api.sending import Sender
from bms_daemon.core.background import Background
from bms_daemon.core.errors import DataWarning, InputError, RunError
from bms_daemon.core.paths import as_path
from bms_daemon.core.records import Record
from bms_daemon.core.wording import option
from bms_daemon.mqtt.feed import Feed
from bms_daemon.mqtt.payloads import ChannelInfo, Reply

LONGEST_TIMEOUT_S = 3600.0  # no command lives longer


def connect(config: str | Path, *, timeout_s: float = 10.0) -> "RigClient":
    """Reach the daemon that runs `config` through its broker. Raises `RunError` if there is none."""
    return RigClient(as_path(config, "config", "the path of the rig's TOML file").absolute(), _checked(timeout_s))


class RigClient:
    """Each call connects to the broker by itself, so the client outlasts a restart of either."""

    def __init__(self, config_path: Path, timeout_s: float) -> None:
        self._sender = Sender(config_path)
        self._timeout_s = timeout_s
        self._connector = self._sender.config.mqtt.connector()
        self._streams: weakref.WeakSet[RecordStream] = weakref.WeakSet()
        self.channels = list(self._sender.config.channels)
        _Following(Feed(self._connector, self._sender.config.rig), timeout_s).close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the streams of records. Whatever the daemon was told to do goes on."""
        for stream in list(self._streams):
            stream.close()

    def send(self, channel: str, command: str, *, timeout_s: float | None = None, **fields: Any) -> Reply:
        """Returns once the command has been obeyed, and raises `RefusedError` if it is not."""
        return self._sender.send(channel, command, fields, self._or_usual(timeout_s))

    def info(self, channel: str) -> ChannelInfo:
        with closing(_Following(self._feed(channel), self._timeout_s)) as following:
            return following.info

    def records(self, channel: str, *, timeout_s: float | None = None) -> "RecordStream":
        """Every live record from this call on. `timeout_s` is for how long the channel may be offline or unheard of."""
        waiting_s = self._or_usual(timeout_s)
        stream = RecordStream(_Following(self._feed(channel, has_records=True), self._timeout_s), waiting_s)
        self._streams.add(stream)
        return stream

    def _feed(self, channel: str, has_records: bool = False) -> Feed:
        self._sender.require_channel(channel)
        return Feed(self._connector, self._sender.config.rig, channel, has_records)

    def _or_usual(self, timeout_s: float | None) -> float:
        return self._timeout_s if timeout_s is None else _checked(timeout_s)


class _Following:
    """A feed that runs until this is closed or forgotten, as after a `break`."""

    def __init__(self, feed: Feed, timeout_s: float) -> None:
        self.feed = feed
        self.close = weakref.finalize(self, Background(feed.run()).cancel)
        try:
            feed.await_daemon(timeout_s)
        except BaseException:
            self.close()
            raise

    @property
    def info(self) -> ChannelInfo:
        if self.feed.info is None:
            raise InputError(f"{self.feed.name} has just been removed from the daemon. Give another channel.")
        return self.feed.info


class RecordStream:
    def __init__(self, following: _Following, timeout_s: float) -> None:
        self._following, self._feed, self._timeout_s = following, following.feed, timeout_s
        self._last: Record | None = None

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Record:
        while self._following.close.alive:
            try:
                record = Record.model_validate_json(self._feed.next_record(self._timeout_s))
            except ValueError:  # somebody else's message
                continue
            except RunError:
                if self._following.close.alive:
                    raise
                break  # another thread has closed it
            steps = record.seq - self._last.seq if self._last and self._last.boot == record.boot else 1
            if steps > 1:
                missed = f"{steps - 1:,} record(s) before seq {record.seq} were not sent live. The journal has them."
                warnings.warn(f"{self._feed.name}: {missed}", DataWarning, stacklevel=2)
            if steps > 0:  # else the broker has repeated it
                self._last = record
                return record
        raise StopIteration

    def close(self) -> None:
        self._following.close()
        self._feed.end("closed")


def _checked(timeout_s: float) -> float:
    if not (isinstance(timeout_s, int | float) and 0 < timeout_s <= LONGEST_TIMEOUT_S):
        raise InputError(f"{option('timeout_s', timeout_s)}: give seconds, above 0 and up to {LONGEST_TIMEOUT_S:g}.")
    return timeout_s
