"""A command to a running daemon, for `bms-daemon send` and for `connect`."""

import json
import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bms_daemon.core.background import Background
from bms_daemon.core.errors import InputError, RunError
from bms_daemon.mqtt.commands import decode_object, parse_command
from bms_daemon.mqtt.payloads import Reply
from bms_daemon.mqtt.request import request
from bms_daemon.rig.config.salvage import Salvage, salvage_config
from bms_daemon.rig.stopping import stop_through_daemon

if TYPE_CHECKING:
    from bms_daemon.rig.config import RigConfig


class RefusedError(RunError):
    """The daemon did not obey a command. `reply.error` says why."""

    def __init__(self, command: str, reply: Reply) -> None:
        super().__init__(command, reply)
        self.command, self.reply = command, reply

    def __str__(self) -> str:
        return f"{self.command} was refused: {self.reply.error}"


class Sender:
    def __init__(self, config_path: Path) -> None:
        self._path = config_path
        self._salvage: Salvage = salvage_config(config_path)

    @cached_property
    def config(self) -> "RigConfig":
        """Read only once it is needed, as a stop must get past a mistake in it."""
        from bms_daemon.rig.config import load_config

        return load_config(self._path)

    def require_channel(self, channel: str) -> None:
        if channel not in (channels := self.config.channels):
            raise InputError(f"{self._path}: there is no channel {channel!r}. Give one of {', '.join(channels)}.")

    def send(self, channel: str, command: str, fields: Mapping[str, Any], timeout_s: float) -> Reply:
        reply = self._stop_locally(channel) if command == "stop" else None
        reply = reply or self._send_through_broker(channel, {**fields, "command": command}, timeout_s)
        if not reply.ok:
            raise RefusedError(command, reply)
        return reply

    def _stop_locally(self, channel: str) -> Reply | None:
        warnings = stop_through_daemon(self._salvage, "stop", channel)
        return Reply(id=None, ok=warnings[channel] is None, error=warnings[channel]) if warnings else None

    def _send_through_broker(self, channel: str, given: Mapping[str, Any], timeout_s: float) -> Reply:
        self.require_channel(channel)
        # Judged here as the daemon would, which cannot address its reply to a command that it cannot decode.
        fields = decode_object(json.dumps(given, default=_plain, ensure_ascii=False).encode(errors="surrogatepass"))
        parse_command({"id": "unsent"} | fields)
        return Background(request(self.config.mqtt.connector(), self.config.rig, channel, fields, timeout_s)).result()


def _plain(value: Any) -> Any:
    """A path, or numpy's numbers."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise InputError(f"a command's field cannot be a {type(value).__name__}. Give a number, a text or a list.")
