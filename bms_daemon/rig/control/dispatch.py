"""A channel's commands, obeyed one at a time and each given a reply."""

import asyncio
from typing import Any

from bms_daemon.mqtt import commands
from bms_daemon.mqtt.payloads import Reply
from bms_daemon.rig.channel import Channel
from bms_daemon.rig.control.controller import Controller
from bms_daemon.rig.control.procedures.outline import Outline
from bms_daemon.rig.protection.output import DEVICE_FAILURES
from bms_drivers import InputError
from bms_drivers.toml_file import validate

MAX_WAITING = 100
IDS_REMEMBERED = 10_000
MAX_ERROR_CHARACTERS = 1000


class Dispatcher:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._waiting: asyncio.Queue[dict[str, Any]] = asyncio.Queue(MAX_WAITING)
        self._obeyed: dict[str | int, None] = {}

    def receive(self, payload: bytes, retained: bool) -> None:
        """Take a command from the broker. Never waits."""
        data: dict[str, Any] = {}
        try:
            data = commands.decode_object(payload)
            if retained:
                raise InputError("a retained command is never obeyed. Clear it, and publish without retain.")
            if self._waiting.full():
                if data.get("command") != "stop":
                    raise InputError(f"{MAX_WAITING} commands are waiting already. Await each reply.")
                self._refuse_waiting()
            self._waiting.put_nowait(data)
        except InputError as error:
            self._channel.announcer.reply(_refusal(data, error))

    def _refuse_waiting(self) -> None:
        while not self._waiting.empty():
            self._channel.announcer.reply(_refusal(self._waiting.get_nowait(), InputError("overtaken by stop.")))

    async def run(self) -> None:
        # A command that follows `online` at once would else be refused for want of a reading.
        await self._channel.poller.has_polled.wait()
        while True:
            self._channel.announcer.reply(await self.obey(await self._waiting.get()))

    async def obey(self, data: dict[str, Any]) -> Reply:
        controller = self._channel.controller
        try:
            command = commands.parse_command(data)
            if controller is None:
                raise InputError("this channel only reads. Set control = true in its config to command it.")
            async with self._channel.commands_turn:
                if command.id in self._obeyed:
                    raise InputError("a repeat: a command with this id was already obeyed. Give each its own id.")
                await self._carry_out(command, controller)
                self._remember(command.id)
        except (InputError, *DEVICE_FAILURES) as error:
            return _refusal(data, error)
        self._channel.announcer.event("command", command.model_dump_json(exclude_none=True)[:MAX_ERROR_CHARACTERS])
        return Reply(id=command.id, ok=True)

    def _remember(self, command_id: str | int) -> None:
        self._obeyed[command_id] = None
        if len(self._obeyed) > IDS_REMEMBERED:
            del self._obeyed[next(iter(self._obeyed))]

    async def _carry_out(self, command: commands.Command, controller: Controller) -> None:
        match command:
            case commands.SetCurrent():
                await controller.set_current(command.current_a)
            case commands.StartProcedure():
                outline = command.model_dump(exclude={"id", "command"}, exclude_none=True)
                await controller.start(validate(Outline, outline, command.command))
            case commands.SetSoc():
                self._channel.tracker.set_soc(command.soc, command.soc_sigma)
                self._channel.note_change()
            case commands.Stop():
                await controller.stop()
            case commands.Pause():
                await controller.pause()
            case commands.Resume():
                await controller.resume()
            case commands.Reset():
                controller.reset()


def _refusal(data: dict[str, Any], error: Exception) -> Reply:
    return Reply(id=commands.id_of(data), ok=False, error=str(error)[:MAX_ERROR_CHARACTERS])
