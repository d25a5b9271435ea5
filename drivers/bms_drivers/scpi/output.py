"""The controlling side of a SCPI instrument. Commands have no reply, so each one that matters is read back."""

from collections.abc import Awaitable, Callable
from functools import partial

from bms_drivers.device import ControlRange
from bms_drivers.errors import DeviceError
from bms_drivers.polled import GuardedOutput
from bms_drivers.profile import fill
from bms_drivers.scpi.client import Client
from bms_drivers.scpi.profile import Control, SetPoint, Step

SET_POINT_TOLERANCE = 0.01
SENDS = 2  # some instruments drop a command now and then


class ScpiOutput(GuardedOutput):
    def __init__(self, client: Client, control: Control) -> None:
        super().__init__(client.session, shows_state=control.output.query is not None)
        self._client = client
        self._control = control

    async def _read_range(self, is_armed: bool) -> ControlRange:
        return ControlRange(self._control.max_discharge_a, self._control.max_charge_a)

    async def _write_guards(self) -> None:
        await self._take_remote()
        for step in self._control.arm:
            await self._set(fill(step.command, self._window), partial(self._shows_word, step))

    async def _write_set_point(self, current_a: float) -> None:
        if set_point := self._control.current_a:
            command = fill(set_point.command, {"value": current_a / set_point.scale})
            await self._set(command, partial(self._shows_current, set_point, current_a))

    async def _switch_on(self) -> None:
        await self._switch(self._control.output.on, wanted=True)

    async def _switch_off(self) -> None:
        await self._take_remote()
        await self._switch(self._control.output.off, wanted=False)

    async def _take_remote(self) -> None:
        for command in self._control.remote:
            await self._client.send(command)

    async def _switch(self, command: str, wanted: bool) -> None:
        await self._client.send(command)
        if not self._shows_state:
            await self._twice(self._client.show_life)
        elif await self._twice(self._is_on) != wanted:
            await self._client.send(command)
            await self._confirm(wanted)

    async def _set(self, command: str, has_taken: Callable[[], Awaitable[bool]]) -> None:
        for _ in range(SENDS):
            await self._client.send(command)
            if await self._twice(has_taken):
                return
        raise DeviceError(
            f"{self._session.name}: the instrument did not take {command!r}. "
            "Check its range and mode, and that it allows remote control."
        )

    async def _is_on(self) -> bool:
        assert self._control.output.query
        return bool(await self._client.number(self._control.output.query))

    async def _shows_word(self, step: Step) -> bool:
        return not step.query or await self._client.word(step.query) in map(str.upper, step.expect)

    async def _shows_current(self, set_point: SetPoint, current_a: float) -> bool:
        if not set_point.query:
            return True
        shown_a = await self._client.number(set_point.query) * set_point.scale
        return abs(shown_a - current_a) <= set_point.tolerance_a + SET_POINT_TOLERANCE * abs(current_a)
