"""What the daemon does for a request on its local socket."""

import asyncio
import os
from collections.abc import Mapping
from typing import Any

from bms_daemon.rig.channel import Channel
from bms_daemon.rig.config import RigConfig
from bms_daemon.rig.control.controller import Controller
from bms_daemon.rig.protection.switching_off import DEVICE_FAILURES


class LocalRequests:
    def __init__(self, config: RigConfig, channels: Mapping[str, Channel]) -> None:
        self._rig = config.rig
        self._config_path = os.path.realpath(config.path)
        self._channels = channels

    async def answer(self, request: dict[str, Any]) -> dict[str, Any]:
        # Two configs in one folder have the same default state_dir.
        if request.get("rig") != self._rig and request.get("config") != self._config_path:
            return {"error": "another rig is running here"}
        command = request.get("command")
        if command == "status":
            return {"channels": {name: each.status().model_dump(mode="json") for name, each in self._channels.items()}}
        if command not in ("stop", "off"):
            return {"error": "no such command"}
        stopped = {}
        for name, channel in self._channels.items():
            if channel.controller and request.get("channel") in (None, name):
                if command == "off" and not channel.controller.drives:
                    continue
                channel.controller.stop() if command == "stop" else channel.controller.halt()
                channel.announcer.event("command", f'{{"command":"{command}"}}')
                stopped[name] = _problem_of(channel.controller)
        return {"problems": dict(zip(stopped, await asyncio.gather(*stopped.values()), strict=True))}


async def _problem_of(controller: Controller) -> str | None:
    try:
        await controller.switch.confirm_off()
    except DEVICE_FAILURES as error:
        return str(error)
    return None
