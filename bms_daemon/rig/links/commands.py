"""A channel's commands, each given a reply. A stop acts at once; the others wait their turn, until they expire."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from bms_daemon.mqtt import commands
from bms_daemon.mqtt.payloads import Reply
from bms_daemon.rig.channel.channel import Channel
from bms_daemon.rig.channel.controlled import Controlled
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.safety.interlock import Ticket
from bms_daemon.rig.safety.outputs import DEVICE_FAILURES
from bms_daemon.rig.tasks import Tasks
from bms_drivers import InputError

MAX_WAITING = 100
MAX_STOPS_WAITING = 1000  # for their reply; any number is obeyed
LIFETIME_S = 8.0  # of a command that states none: less than `send` has always waited
LONGEST_LIFETIME_S = 3600.0
IDS_REMEMBERED = 10_000
MAX_ERROR_CHARACTERS = 1000
ENDING = "the daemon is ending, and switches every output off."
# These touch no instrument.
LABELLING = (commands.NewCell, commands.BeginTest, commands.EndTest, commands.SetCellId, commands.Note)

Answer = Coroutine[Any, Any, Reply]


class CommandQueue:
    def __init__(self, channel: Channel, clock: Clock, tasks: Tasks) -> None:
        self._is_closed = False
        self._channel = channel
        self._clock = clock
        self._tasks = tasks
        self._waiting = self._stops_waiting = 0
        self._obeyed: dict[str | int, None] = {}

    def close(self) -> None:
        """Nothing switches the channel's output on from here."""
        self._is_closed = True
        if isinstance(self._channel, Controlled):
            self._channel.shut_down()

    def receive(self, payload: bytes) -> Callable[[bool], None]:
        """A command from the broker. It ages from now, and a stop voids it, while it is not known to be fresh."""
        ticket = self._new_ticket()

        def take(is_retained: bool) -> None:
            data: dict[str, Any] = {}
            try:
                data = commands.decode_object(payload)
                if is_retained:
                    raise InputError("a retained command is never obeyed. Clear it, and publish without retain.")
                self._tasks.spawn(self._send_reply(self._accept(data, ticket)))
            except InputError as error:
                self._channel.publisher.reply(_refusal(data, error))

        return take

    async def obey(self, data: dict[str, Any]) -> Reply:
        try:
            return await self._accept(data, self._new_ticket())
        except InputError as error:
            return _refusal(data, error)

    def _new_ticket(self) -> Ticket:
        return self._channel.ticket(self._clock.monotonic_s() + LIFETIME_S)

    async def _send_reply(self, answer: Answer) -> None:
        self._channel.publisher.reply(await answer)

    def _accept(self, data: dict[str, Any], ticket: Ticket) -> Answer:
        """Do what cannot wait, and return the rest."""
        channel = self._channel
        if self._is_closed:
            raise InputError(ENDING)
        if data.get("command") == "stop" and isinstance(channel, Controlled):
            channel.stop("stop")
            if self._stops_waiting >= MAX_STOPS_WAITING:
                raise InputError("the output is being switched off, but too many stops await their reply.")
            self._stops_waiting += 1
            return self._confirm_stop(data, channel)
        command = commands.parse_command(data)
        if isinstance(command, commands.Ping):
            return self._pong(command)
        if not (isinstance(channel, Controlled) or isinstance(command, LABELLING)):
            raise InputError("this channel only reads. Set control = true in its config to command it.")
        if self._waiting >= MAX_WAITING:
            raise InputError(f"{MAX_WAITING} commands are waiting already. Await each reply.")
        self._waiting += 1
        if command.expires_unix_s is not None:
            lifetime_s = min(command.expires_unix_s - self._clock.unix_s(), LONGEST_LIFETIME_S)
            ticket = ticket._replace(expires_s=self._clock.monotonic_s() + lifetime_s)
        return self._obey_in_turn(data, command, ticket)

    async def _pong(self, ping: commands.Ping) -> Reply:
        return Reply(id=ping.id, ok=True, time_unix_s=self._clock.unix_s())

    async def _confirm_stop(self, data: dict[str, Any], channel: Controlled) -> Reply:
        stop = commands.Stop(id=commands.id_of(data), command="stop")
        channel.publisher.event("command", stop.model_dump_json(exclude_none=True))
        try:
            problem = await channel.confirm_off()
        finally:
            self._stops_waiting -= 1
        return _refusal(data, problem) if problem else Reply(id=stop.id, ok=True)

    async def _obey_in_turn(self, data: dict[str, Any], command: commands.Command, ticket: Ticket) -> Reply:
        try:
            await self._take_turn(ticket)
            try:
                if command.id in self._obeyed:
                    raise InputError("a repeat: a command with this id was already obeyed. Give each its own id.")
                await self._channel.obey(command, ticket)
                self._remember(command.id)
                self._channel.commit(is_urgent=True)  # it may have changed the filter
            finally:
                self._channel.commands_turn.release()
                self._channel.commit()
        except (InputError, *DEVICE_FAILURES) as error:
            return _refusal(data, error)
        finally:
            self._waiting -= 1
        text = command.model_dump_json(exclude_none=True, exclude={"expires_unix_s"})
        self._channel.publisher.event("command", text[:MAX_ERROR_CHARACTERS])
        is_queued = isinstance(command, commands.QueueProcedure) and self._channel.state.control.queue
        begun = self._channel.logbook.test if isinstance(command, commands.StartsTest) and not is_queued else None
        return Reply(id=command.id, ok=True, test=begun.name if begun else None)

    async def _take_turn(self, ticket: Ticket) -> None:
        left_s = ticket.expires_s - self._clock.monotonic_s()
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


def _refusal(data: dict[str, Any], error: Exception | str) -> Reply:
    return Reply(id=commands.id_of(data), ok=False, error=str(error)[:MAX_ERROR_CHARACTERS])
