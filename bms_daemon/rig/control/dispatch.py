"""A channel's commands, each given a reply. A stop acts at once; the others wait their turn, until they expire."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from bms_daemon.mqtt import commands
from bms_daemon.mqtt.payloads import Reply
from bms_daemon.rig.channels.channel import Channel
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.control.controller import Controller
from bms_daemon.rig.control.procedures.outline import Outline
from bms_daemon.rig.protection.interlock import Request
from bms_daemon.rig.protection.switching_off import DEVICE_FAILURES
from bms_drivers import InputError
from bms_drivers.toml_file import validate

MAX_WAITING = 100
MAX_STOPS_WAITING = 1000  # for their reply; any number is obeyed
LIFETIME_S = 8.0  # of a command that states none: less than `send` has always waited
LONGEST_LIFETIME_S = 3600.0
IDS_REMEMBERED = 10_000
MAX_ERROR_CHARACTERS = 1000
LABELLING = (commands.NewCell, commands.BeginTest, commands.EndTest)  # these touch no instrument

Answer = Coroutine[Any, Any, Reply]


class Dispatcher:
    def __init__(self, channel: Channel, clock: Clock, spawn: Callable[[Coroutine[Any, Any, None]], object]) -> None:
        self.is_closed = False
        self._channel = channel
        self._clock = clock
        self._spawn = spawn
        self._waiting = self._stops_waiting = 0
        self._obeyed: dict[str | int, None] = {}

    def receive(self, payload: bytes, retained: bool) -> None:
        """Take a command from the broker. Never waits."""
        data: dict[str, Any] = {}
        try:
            data = commands.decode_object(payload)
            if retained:
                raise InputError("a retained command is never obeyed. Clear it, and publish without retain.")
            answer = self._accept(data)
        except InputError as error:
            self._channel.announcer.reply(_refusal(data, error))
        else:
            self._spawn(self._send_reply(answer))

    async def obey(self, data: dict[str, Any]) -> Reply:
        try:
            return await self._accept(data)
        except InputError as error:
            return _refusal(data, error)

    async def _send_reply(self, answer: Answer) -> None:
        self._channel.announcer.reply(await answer)

    def _accept(self, data: dict[str, Any]) -> Answer:
        """Do what cannot wait, and return the rest."""
        controller, name = self._channel.controller, data.get("command")
        if self.is_closed:
            raise InputError("the daemon is ending, and switches every output off.")
        if name == "stop" and controller:
            controller.stop()
            if self._stops_waiting >= MAX_STOPS_WAITING:
                raise InputError("the output is being switched off, but too many stops await their reply.")
            self._stops_waiting += 1
            return self._confirm_stop(data, controller)
        command = commands.parse_command(data)
        if isinstance(command, commands.Ping):
            return self._pong(command)
        if controller is None and not isinstance(command, LABELLING):
            raise InputError("this channel only reads. Set control = true in its config to command it.")
        if self._waiting >= MAX_WAITING:
            raise InputError(f"{MAX_WAITING} commands are waiting already. Await each reply.")
        self._waiting += 1
        now_s, expires_unix_s = self._clock.monotonic_s(), command.expires_unix_s
        lifetime_s = LIFETIME_S if expires_unix_s is None else expires_unix_s - self._clock.unix_s()
        expires_s = now_s + min(lifetime_s, LONGEST_LIFETIME_S)
        request = controller.interlock.request(now_s, expires_s) if controller else Request(0, expires_s)
        return self._obey_in_turn(data, command, request)

    async def _pong(self, ping: commands.Ping) -> Reply:
        return Reply(id=ping.id, ok=True, time_unix_s=self._clock.unix_s())

    async def _confirm_stop(self, data: dict[str, Any], controller: Controller) -> Reply:
        stop = commands.Stop(id=commands.id_of(data), command="stop")
        self._channel.announcer.event("command", stop.model_dump_json(exclude_none=True))
        try:
            await controller.switch.confirm_off()
        except DEVICE_FAILURES as error:
            return _refusal(data, error)
        finally:
            self._stops_waiting -= 1
        return Reply(id=stop.id, ok=True)

    async def _obey_in_turn(self, data: dict[str, Any], command: commands.Command, request: Request) -> Reply:
        try:
            await self._take_turn(request)
            try:
                if command.id in self._obeyed:
                    raise InputError("a repeat: a command with this id was already obeyed. Give each its own id.")
                if isinstance(command, LABELLING):
                    self._label(command)
                elif controller := self._channel.controller:
                    await self._carry_out(command, controller, request)
                self._remember(command.id)
            finally:
                self._channel.commands_turn.release()
        except (InputError, *DEVICE_FAILURES) as error:
            return _refusal(data, error)
        finally:
            self._waiting -= 1
        text = command.model_dump_json(exclude_none=True, exclude={"expires_unix_s"})
        self._channel.announcer.event("command", text[:MAX_ERROR_CHARACTERS])
        begun = self._channel.logbook.test if isinstance(command, commands.StartsTest) else None
        return Reply(id=command.id, ok=True, test=begun.name if begun else None)

    async def _take_turn(self, request: Request) -> None:
        left_s = request.expires_s - self._clock.monotonic_s()
        try:
            if left_s <= 0:
                raise TimeoutError
            async with asyncio.timeout(left_s):
                # A command that follows `online` at once would else be refused for want of a reading.
                await self._channel.poller.has_polled.wait()
                await self._channel.commands_turn.acquire()
        except TimeoutError:
            raise InputError("the command expired before its turn came. Send it again if it is still wanted.") from None

    def _remember(self, command_id: str | int) -> None:
        self._obeyed[command_id] = None
        if len(self._obeyed) > IDS_REMEMBERED:
            del self._obeyed[next(iter(self._obeyed))]

    def _label(self, command: commands.Command) -> None:
        match command:
            case commands.NewCell():
                self._channel.change_cell(command.soc, command.soc_sigma, command.cell_id)
            case commands.BeginTest():
                self._channel.logbook.begin(command.test, command.cell_id)
            case commands.EndTest():
                self._channel.logbook.end_by_command()
        self._channel.note_change()

    async def _carry_out(self, command: commands.Command, controller: Controller, request: Request) -> None:
        match command:
            case commands.SetCurrent():
                await controller.set_current(command.current_a, request)
            case commands.StartProcedure():
                outline = command.model_dump(include=set(Outline.model_fields), exclude_none=True)
                await controller.start(
                    validate(Outline, outline, command.command), request, command.test, command.cell_id
                )
            case commands.SetSoc():
                self._channel.tracker.set_soc(command.soc, command.soc_sigma)
                self._channel.note_change()
            case commands.Pause():
                await controller.pause()
            case commands.Resume():
                await controller.resume(request)
            case commands.Reset():
                controller.reset(request)


def _refusal(data: dict[str, Any], error: Exception) -> Reply:
    return Reply(id=commands.id_of(data), ok=False, error=str(error)[:MAX_ERROR_CHARACTERS])
