"""systemd's notify protocol. Outside a `Type=notify` unit it does nothing."""

import asyncio
import logging
import os
import socket
from collections.abc import Callable

PINGS_PER_TIMEOUT = 4

log = logging.getLogger(__name__)


def notify(message: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
            link.setblocking(False)
            link.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)
    except OSError as error:
        log.warning("cannot notify systemd: %s", error)


async def feed_watchdog(longest_poll_s: Callable[[], float]) -> None:
    """Ping while no poll has been under way for as long as the watchdog's own time-out."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    if not microseconds.isdecimal() or os.environ.get("WATCHDOG_PID", str(os.getpid())) != str(os.getpid()):
        return
    timeout_s = int(microseconds) / 1e6
    while timeout_s > 0:
        if longest_poll_s() < timeout_s:
            notify("WATCHDOG=1")
        else:
            log.error("a poll has hung for %.0f s; leaving the watchdog unfed", longest_poll_s())
        await asyncio.sleep(timeout_s / PINGS_PER_TIMEOUT)
