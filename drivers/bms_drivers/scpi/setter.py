"""Makes a setting stick. A command has no reply, so the setting is read back, or the error queue is asked."""

import logging
from collections.abc import Awaitable, Callable

from bms_drivers.errors import DeviceError
from bms_drivers.scpi.client import Client
from bms_drivers.scpi.framing import ERROR

SENDS = 2  # some instruments drop a command now and then
MAX_QUEUED_ERRORS = 64
EXECUTION_ERRORS = range(-299, -199)  # the instrument knows the command, and will not carry it out

ReadBack = Callable[[], Awaitable[bool | None]]  # whether the setting holds; None if the instrument lacks the query

log = logging.getLogger(__name__)


class NotTakenError(DeviceError):
    """The instrument answers, but has not taken a setting."""


class Setter:
    def __init__(self, client: Client, errors_query: str | None) -> None:
        self._client = client
        self._name = client.session.name
        self._errors_query = errors_query

    async def set(self, command: str, read_back: ReadBack) -> bool:
        """Returns whether the setting could be read back."""
        for _ in range(SENDS):
            await self._client.send(command)
            if (holds := await self._client.session.twice(read_back)) is not False:
                return bool(holds)
        raise self._not_taken(command, await self._take_errors())

    async def set_without_error(self, command: str, read_back: ReadBack) -> None:
        """An instrument that lacks the query may well lack the command too, and is forgiven for saying so."""
        if await self.set(command, read_back):
            return
        if errors := [error for error in await self._take_errors() if _code(error) in EXECUTION_ERRORS]:
            raise self._not_taken(command, errors)

    async def send_without_error(self, command: str) -> None:
        """For a command that has no query."""
        await self._client.send(command)
        if errors := await self._take_errors():
            raise self._not_taken(command, errors)

    async def forget_errors(self) -> None:
        """Those from before, as from noise on the line, say nothing about the present settings."""
        if errors := await self._take_errors():
            log.info("%s: cleared from its error queue: %s", self._name, "; ".join(errors))

    async def refuse_on_errors(self) -> None:
        if errors := await self._take_errors():
            raise DeviceError(f"{self._name}: the instrument reports {errors[0]}. Look that up in its manual.")

    async def _take_errors(self) -> list[str]:
        errors: list[str] = []
        while self._errors_query and (error := await self._client.if_known(self._errors_query, ERROR)):
            if not _code(error):
                break
            errors.append(error)
            if len(errors) > MAX_QUEUED_ERRORS:
                raise DeviceError(f"{self._name}: the instrument keeps reporting {error}. Look that up in its manual.")
        return errors

    def _not_taken(self, command: str, errors: list[str]) -> NotTakenError:
        reported = f", and reports {errors[0]}" if errors else ""
        return NotTakenError(
            f"{self._name}: the instrument did not take {command!r}{reported}. "
            "Check its range and mode, and that it allows remote control. Some leave a mode only at a power cycle."
        )


def _code(error: str) -> int:
    return int(error.partition(",")[0])
