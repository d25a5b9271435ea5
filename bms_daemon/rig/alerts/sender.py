"""A rig's alerts, whose settings and addresses may change while it runs."""

import asyncio
from collections.abc import Sequence

from bms_daemon.core.records import Event
from bms_daemon.rig.alerts.digest import Digest, sending
from bms_daemon.rig.alerts.recipients import Recipient
from bms_daemon.rig.alerts.settings import AlertSettings
from bms_daemon.rig.tasks import Tasks


class AlertSender:
    def __init__(self, rig: str, tasks: Tasks, is_silent: bool) -> None:
        self._rig = rig
        self._tasks = tasks
        self._is_silent = is_silent
        self._in_use: tuple[AlertSettings | None, list[bytes]] = None, []
        self._digests: list[Digest] = []
        self._superseded = asyncio.Event()

    def use(self, settings: AlertSettings | None, recipients: Sequence[Recipient]) -> bool:
        """Returns whether that is a change. What waits for the earlier addresses is still sent to them."""
        wanted = settings, [recipient.url_digest for recipient in recipients]
        if self._is_silent or wanted == self._in_use:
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
        async with sending(digests, Tasks(self._tasks.fail)):
            await superseded.wait()
