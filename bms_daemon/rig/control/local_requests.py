"""What the daemon does for a request on its local socket."""

import os
from collections.abc import Awaitable, Callable
from typing import Any

from bms_daemon.core.errors import InputError, RunError
from bms_daemon.rig.channels.channel_ending import confirm_off
from bms_daemon.rig.channels.channel_set import ChannelSet
from bms_daemon.rig.config import RigConfig
from bms_daemon.rig.reloading.changes import Changes


class LocalRequests:
    def __init__(self, config: RigConfig, running: ChannelSet, reload: Callable[[], Awaitable[Changes]]) -> None:
        self._rig = config.rig
        self._config_path = config.path.absolute()
        self._first_real_path = os.path.realpath(config.path)
        self._running = running
        self._reload = reload

    async def answer(self, request: dict[str, Any]) -> dict[str, Any]:
        command, channel = request.get("command"), request.get("channel")
        if command == "reload":
            return await self._answer_reload(request.get("config"))
        # Two configs in one folder have the same default state_dir.
        if request.get("rig") != self._rig and request.get("config") != self._first_real_path:
            return {"error": "another rig is running here"}
        if command == "status":
            channels = self._running.channels
            return {"channels": {name: each.status().model_dump(mode="json") for name, each in channels.items()}}
        if command not in ("stop", "off") or not isinstance(channel, str | None):
            return {"error": "no such command"}
        return {"problems": await confirm_off(self._running.obey_stop(command, channel))}

    async def _answer_reload(self, named: object) -> dict[str, Any]:
        if named != os.path.realpath(self._config_path):  # a link may lead to another file by now
            return {"refusal": f"{named}: the daemon here runs {self._config_path}, and reloads only that file."}
        try:
            return {"changes": (await self._reload()).model_dump()}
        except InputError as error:
            return {"refusal": str(error)}
        except RunError as error:
            return {"error": str(error)}
