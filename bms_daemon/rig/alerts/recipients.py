"""The addresses that alerts go to. No message here holds one, as most have a secret in them."""

import asyncio
import hashlib
import logging
import os
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path

from bms_daemon.core.errors import InputError, RunError
from bms_daemon.rig.alerts.settings import AlertSettings
from bms_drivers.toml_file import read_text

MAX_ADDRESSES = 20
TRIAL_S = 30.0
LOGGERS_THAT_SHOW_ADDRESSES = ("apprise", "urllib3", "requests_oauthlib", "oauthlib")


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
