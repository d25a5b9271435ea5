"""Tells people of the events that need them, through apprise: at most one alert a period for each recipient.

No message here holds an address, as most have a secret in them.
"""

import asyncio
import hashlib
import logging
import os
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path

from bms_daemon.core.errors import InputError, RunError
from bms_daemon.core.records import Event
from bms_daemon.rig.config.tables import AlertSettings
from bms_daemon.rig.tasks import Tasks
from bms_drivers.toml_file import read_text

MAX_ADDRESSES = 20
TRIAL_S = 30.0
LOGGERS_THAT_SHOW_ADDRESSES = ("apprise", "urllib3", "requests_oauthlib", "oauthlib")
GATHER_S = 1.0  # one fault often shows on many channels at once
LAST_CHANCE_S = 5.0
MAX_WAITING = 2000  # lines; a rig can have more only if nearly all kinds are asked for, or tests are very short
MAX_LINES = 20
MAX_LINE_CHARACTERS = 300
FIRST_KINDS = ("output_off_failed", "trip")

log = logging.getLogger(__name__)

# By channel, kind and subject: the first event, and how many came.
Waiting = dict[tuple[str, str, str], tuple[Event, int]]


class Recipient:
    def __init__(self, url: str, name: str) -> None:
        try:
            from apprise import Apprise, AppriseAsset
        except ImportError:
            raise InputError(f"{name}: alerts need an extra. Run pip install 'bms-daemon[alerts]'.") from None
        for logger in map(logging.getLogger, LOGGERS_THAT_SHOW_ADDRESSES):
            logger.addHandler(logging.NullHandler())
            logger.propagate = False
        self.name = name
        self.url_digest = hashlib.sha256(url.encode(errors="replace")).digest()
        # Otherwise apprise works in a pool of threads, for which Python waits at its exit.
        self._service = Apprise(asset=AppriseAsset(async_mode=False, service_timeout=0))
        with suppress(Exception):  # each service parses its own
            self._service.add(url)
        if not len(self._service):
            raise InputError(f"{name}: apprise does not know this address. Write it like json://HOST/PATH.")

    async def send(self, title: str, body: str) -> bool:
        """On a thread that neither a cancellation nor the daemon's end waits for."""
        outcome: Future[bool] = Future()
        outcome.set_running_or_notify_cancel()

        def notify() -> None:
            is_sent = False
            with suppress(Exception):  # its text may hold the address
                is_sent = bool(self._service.notify(body, title, body_format="text"))
            outcome.set_result(is_sent)

        threading.Thread(target=notify, name="alert", daemon=True).start()
        return await asyncio.wrap_future(outcome)


def open_recipients(settings: AlertSettings, config_path: Path) -> list[Recipient]:
    """Contacts nobody."""
    if settings.urls_file:
        source = f"{config_path}: alerts.urls_file"
        try:
            text = read_text(settings.urls_file)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
    else:
        source, text = f"{config_path}: alerts.urls_env", os.environ.get(settings.urls_env or "", "")
    urls = [url for line in text.splitlines() if not line.lstrip().startswith("#") for url in line.split()]
    if not 0 < len(urls) <= MAX_ADDRESSES:
        raise InputError(f"{source}: it holds {len(urls)} addresses. Give 1 to {MAX_ADDRESSES}, one to a line.")
    return [Recipient(url, f"{source}, address {number}") for number, url in enumerate(urls, 1)]


async def send_trial(rig: str, recipients: Sequence[Recipient]) -> None:
    if not recipients:
        raise InputError("--alert: the config has no [alerts] table. Add one.")
    trials = (asyncio.wait_for(each.send(f"{rig}: a trial", "Alerts reach you."), TRIAL_S) for each in recipients)
    outcomes = await asyncio.gather(*trials, return_exceptions=True)
    if failed := [each.name for each, outcome in zip(recipients, outcomes, strict=True) if outcome is not True]:
        raise RunError("\n".join(f"{name}: the alert was not taken. Check the address." for name in failed))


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
        self.hurry = asyncio.Event()

    def hear(self, channel: str, event: Event) -> None:
        if event.kind in self._settings.events:
            self._add(channel, event, 1)

    async def run(self) -> None:
        is_failing = False
        while True:
            await self._has_news.wait()
            await self._pause(GATHER_S)
            self._has_news.clear()
            is_last_try = self.hurry.is_set()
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
            await asyncio.wait_for(self.hurry.wait(), duration_s)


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


class AlertSender:
    """Its settings and addresses may change while it runs."""

    def __init__(self, rig: str, tasks: Tasks) -> None:
        self._rig = rig
        self._tasks = tasks
        self._in_use: tuple[AlertSettings | None, list[bytes]] = None, []
        self._digests: list[Digest] = []
        self._superseded = asyncio.Event()

    def use(self, settings: AlertSettings | None, recipients: Sequence[Recipient]) -> bool:
        """Returns whether that is a change. What waits for the earlier addresses is still sent to them."""
        wanted = settings, [recipient.url_digest for recipient in recipients]
        if wanted == self._in_use:
            return False
        self._superseded.set()
        self._in_use, self._superseded = wanted, asyncio.Event()
        self._digests = [Digest(self._rig, settings, recipient) for recipient in recipients] if settings else []
        self._tasks.spawn(self._send(self._digests, self._superseded))
        return True

    def hear(self, channel: str, event: Event) -> None:
        for digest in self._digests:
            digest.hear(channel, event)

    async def close(self) -> None:
        self._superseded.set()
        await self._tasks.join()

    async def _send(self, digests: Sequence[Digest], superseded: asyncio.Event) -> None:
        """What waits at the end still goes out, as it may say why the daemon ends."""
        tasks = Tasks(self._tasks.fail)
        for digest in digests:
            tasks.spawn(digest.run())
        await superseded.wait()
        for digest in digests:
            digest.hurry.set()
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.gather(*(digest.is_told.wait() for digest in digests)), LAST_CHANCE_S)
        await tasks.cancel()
