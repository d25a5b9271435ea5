"""The controlling side of a SCPI instrument."""

import contextlib
import math
from functools import partial

from bms_drivers.device import ControlRange
from bms_drivers.errors import DeviceError
from bms_drivers.polled import GuardedOutput
from bms_drivers.profile import fill
from bms_drivers.scpi.client import Client
from bms_drivers.scpi.framing import WORD
from bms_drivers.scpi.profile import Control, Ranges, SetPoint, Step
from bms_drivers.scpi.setter import NotTakenError, Setter

SET_POINT_TOLERANCE = 0.01
SETTING_TOLERANCE = 0.005  # well inside the margin of a floor or a trip
SETTING_STEP = 0.0051  # some instruments keep only two decimals
RANGE_FILL = 0.95  # at the very top of a range the meter may saturate


class ScpiOutput(GuardedOutput):
    """`fixed_range_a` keeps the instrument in one of its ranges."""

    def __init__(self, client: Client, control: Control, fixed_range_a: float | None) -> None:
        super().__init__(client.session, shows_state=control.output.query is not None)
        self._client = client
        self._control = control
        self.can_charge = control.max_charge_a > 0
        self._setter = Setter(client, control.errors)
        self._fixed_range_a = fixed_range_a
        self._range_a: float | None = None  # None until the first set point of a start
        self._set_point_a = 0.0

    async def _read_range(self, is_armed: bool) -> ControlRange:
        top_a = self._fixed_range_a or math.inf
        return ControlRange(min(self._control.max_discharge_a, top_a), min(self._control.max_charge_a, top_a))

    async def _write_guards(self) -> None:
        await self._take_remote()
        is_live = await self._session.twice(self._read_state)
        await self._setter.forget_errors()
        for step in self._control.arm:
            command, read_back = fill(step.command, self._window), partial(self._shows, step)
            if is_live:
                if not await self._still_holds(step):
                    await self._setter.set(command, read_back)
            elif step.query:
                await self._setter.set_without_error(command, read_back)
            else:
                await self._setter.send_without_error(command)
        await (self._setter.forget_errors() if is_live else self._prepare_start())

    async def _still_holds(self, step: Step) -> bool:
        """Choosing a mode may switch an output off, even if it is the mode that it is in."""
        if not step.query:
            return False
        holds = await self._session.twice(partial(self._shows, step))
        if "{" in step.command:
            return bool(holds) and step.reads is not None
        return holds is not False

    async def _prepare_start(self) -> None:
        self._range_a = None

    async def _write_set_point(self, current_a: float) -> None:
        if set_point := self._control.current_a:
            if ranges := self._control.range:
                await self._choose_range(ranges, set_point, abs(current_a))
            await self._write_current(set_point, current_a)

    async def _write_current(self, set_point: SetPoint, current_a: float) -> None:
        self._set_point_a = current_a
        command = fill(set_point.command, {"value": current_a / set_point.scale})
        await self._setter.set(command, partial(self._shows_current, set_point, current_a))

    async def _choose_range(self, ranges: Ranges, set_point: SetPoint, magnitude_a: float) -> None:
        """The finest that fits. It narrows only on leaving a rest, so that a drive cycle does not keep switching it."""
        fitting_a = (top_a for top_a in ranges.tops_a if magnitude_a <= RANGE_FILL * top_a)
        wanted_a = self._fixed_range_a or min(fitting_a, default=max(ranges.tops_a))
        leaves_rest = magnitude_a and not self._set_point_a
        if self._range_a and (wanted_a == self._range_a or (wanted_a < self._range_a and not leaves_rest)):
            return
        await self._write_current(set_point, 0.0)  # switching a shunt under load gives a spike
        if self._range_a:
            await self._setter.forget_errors()
        self._range_a = None
        try:
            await self._setter.set_without_error(
                fill(ranges.command, {"value": wanted_a}), partial(self._shows_range, ranges, wanted_a)
            )
        except NotTakenError as error:
            shown_a = await self._client.number_if_known(ranges.query) if ranges.query else None
            if shown_a is None or shown_a < wanted_a:
                raise NotTakenError(f"{error} To keep it in one range, set range_a = {max(ranges.tops_a):g}.") from None
            wanted_a = shown_a  # too wide a range only costs accuracy
        self._range_a = wanted_a

    async def _switch_on(self) -> None:
        await self._setter.refuse_on_errors()
        self._session.refuse_if_overtaken()
        await self._switch(self._control.output.on, wanted=True)

    async def _switch_off(self) -> None:
        await self._take_remote()
        await self._switch(self._control.output.off, wanted=False)
        with contextlib.suppress(DeviceError):  # it is off, which is what counts
            for command in self._control.release:
                await self._client.send(command)

    async def _take_remote(self) -> None:
        for command in self._control.remote:
            await self._client.send(command)

    async def _switch(self, command: str, wanted: bool) -> None:
        await self._client.send(command)
        if not self._shows_state:
            await self._session.twice(self._client.show_life)
        elif await self._session.twice(self._is_on) != wanted:
            self._session.refuse_if_overtaken()
            await self._client.send(command)
            await self._confirm(wanted)

    async def _is_on(self) -> bool:
        assert self._control.output.query
        return bool(await self._client.number(self._control.output.query))

    async def _shows(self, step: Step) -> bool | None:
        if not step.query:
            return True
        if step.reads is not None:
            wanted = self._window[step.reads] if isinstance(step.reads, str) else step.reads
            return await self._shows_number(step.query, wanted, step.optional)
        word = await (self._client.if_known(step.query, WORD) if step.optional else self._client.word(step.query))
        return None if word is None else word.upper() in map(str.upper, step.expect)

    async def _shows_number(self, query: str, wanted: float, optional: bool) -> bool | None:
        shown = await (self._client.number_if_known(query) if optional else self._client.number(query))
        return None if shown is None else math.isclose(shown, wanted, rel_tol=SETTING_TOLERANCE, abs_tol=SETTING_STEP)

    async def _shows_range(self, ranges: Ranges, wanted_a: float) -> bool | None:
        """A larger model of the series has wider ranges."""
        shown_a = await self._client.number_if_known(ranges.query) if ranges.query else None
        return None if shown_a is None else wanted_a <= shown_a <= 2 * wanted_a

    async def _shows_current(self, set_point: SetPoint, current_a: float) -> bool:
        if not set_point.query:
            return True
        shown_a = await self._client.number(set_point.query) * set_point.scale
        return abs(shown_a - current_a) <= set_point.tolerance_a + SET_POINT_TOLERANCE * abs(current_a)
