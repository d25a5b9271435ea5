"""The controlling side of a Modbus instrument."""

import contextlib
import math
from collections.abc import Sequence
from functools import partial

from bms_drivers.device import ControlRange
from bms_drivers.errors import DeviceError, SetPointError
from bms_drivers.links.session import NoReplyError
from bms_drivers.modbus.client import Client, RefusedError
from bms_drivers.modbus.decoding import with_model
from bms_drivers.modbus.guards import NO_SUCH_REGISTER, Encoded, Guards
from bms_drivers.modbus.profile import RAW_RANGES, SET_POINT_VALUES, TRIP_CURRENT, Control, ModbusProfile, Switch, Write
from bms_drivers.modbus.registers import Values, bit_of, scale_of
from bms_drivers.polled import GuardedOutput
from bms_drivers.profile import fill, scaled

# An over-current trip must clear the set point's overshoot and the meter's error.
TRIP_FACTOR, TRIP_MARGIN_A = 1.2, 0.1


class ModbusOutput(GuardedOutput):
    def __init__(self, client: Client, profile: ModbusProfile, control: Control) -> None:
        super().__init__(client.session, shows_state=control.is_on is not None)
        self._client = client
        self._profile = profile
        self._control = control
        signed = (Write(**control.current_a.model_dump(), value="current_a"),) if control.current_a else ()
        self._discharge, self._charge = control.discharge or signed, control.charge or signed
        self.can_charge = bool(self._charge) and control.max_charge_a != 0
        needed = {*control.names(), *(name for model in profile.models for name in model.when)}
        self._helpers = {name: helper for name, helper in profile.registers.items() if name in needed}
        self._raw_values: dict[str, float] = {}
        self._values: Values = {}
        self._guards = Guards(client)
        self._rated_a = 0.0
        self._peak_a = 0.0  # since the output went on
        self._set_point: Encoded = ()
        self._set_point_a = 0.0
        self._flowing_a: float | None = None  # the most that can flow now; None unless it is meant to be on
        self._polled_a: float | None = None  # since the last set point
        # None until the switch has shown whether it does.
        self._reads_back: bool | None = True if control.is_on else None

    def note_current(self, current_a: float | None) -> None:
        """From a poll. It counts once the output is found still on, as one that was switched off shows 0 A too."""
        self._polled_a = current_a

    @property
    def _may_cut_itself_off(self) -> bool:
        return self._flowing_a is not None and self._flowing_a < self._control.cuts_off_below_a

    async def _read_range(self, is_armed: bool) -> ControlRange:
        """The scale is read afresh: that of the wrong model could command ten times too much."""
        for name, helper in self._helpers.items():
            if not (helper.once and is_armed):
                self._raw_values[name] = bit_of(
                    helper, await self._session.twice(partial(self._client.read_value, helper))
                )
        self._values = with_model(self._profile, self._raw_values, self._session.name)
        allowed = ControlRange(
            max_discharge_a=self._max_current_a(self._discharge, +1, self._control.max_discharge_a),
            max_charge_a=self._max_current_a(self._charge, -1, self._control.max_charge_a),
        )
        self._rated_a = max(allowed.max_discharge_a, allowed.max_charge_a)
        return allowed

    def _max_current_a(self, writes: Sequence[Write], sign: int, rating: float | str | None) -> float:
        rating_a = self._values[rating] if isinstance(rating, str) else math.inf if rating is None else rating
        if not (writes and rating_a >= 0):
            return 0.0
        for write in writes:
            if write.value in SET_POINT_VALUES:
                ends = [scaled(raw, self._scale(write)) + write.offset for raw in RAW_RANGES[write.type]]
                rating_a = min(rating_a, max(end * (sign if write.value == "current_a" else 1) for end in ends))
        return max(rating_a, 0.0) + 0.0

    async def _write_guards(self) -> None:
        control = self._control
        self._encode([write for write in self._discharge + self._charge if write.value not in SET_POINT_VALUES])
        guards = self._encode(control.arm)
        await self._guards.write(self._encode(control.remote))
        is_live = control.read_back and bool(await self._session.twice(self._read_state))
        self._peak_a, self._set_point = self._peak_a if is_live else 0.0, ()
        await self._guards.write(guards, is_live)
        if control.read_back:
            await self._guards.read_back(guards)
        if control.arm_text and not self._client.is_rtu:
            self._guards.warn_once(
                "Modbus TCP cannot carry the text that arms the instrument's watchdog, so it is not armed. "
                'Use its raw TCP port with framing = "rtu", or its serial port.'
            )
            return
        for text in control.arm_text:
            await self._session.tell(fill(text, self._window).encode() + b"\n")

    async def _write_set_point(self, current_a: float) -> None:
        writes = self._charge if current_a < 0 else self._discharge or self._charge
        # A trip that fell with the set point could overtake the current.
        self._peak_a = max(self._peak_a, abs(current_a))
        encoded, standing = self._encode(writes, current_a), self._set_point
        self._set_point = ()
        await self._guards.write([item for item in encoded if item[0].value != TRIP_CURRENT or item not in standing])
        self._set_point = encoded
        if self._flowing_a is not None:  # at its voltage limit, less flows than is set
            self._flowing_a = min(abs(current_a), self._flowing_a + max(abs(current_a) - self._set_point_a, 0.0))
        self._set_point_a, self._polled_a = abs(current_a), None

    async def _switch_on(self) -> None:
        if self._control.read_back:
            await self._guards.read_back(self._set_point)
        for switch in self._control.output:
            await self._session.twice(partial(self._write_switch, switch, switch.on))
        if self._flowing_a is None:
            self._flowing_a = self._set_point_a
        self._polled_a = None
        if self._shows_state and not self._may_cut_itself_off:
            await self._confirm(wanted=True)

    async def _switch_off(self) -> None:
        self._flowing_a = None
        await self._write_off()
        with contextlib.suppress(DeviceError):  # it is off, which is what counts
            for write in self._encode(self._control.release):
                await self._client.write(*write)

    async def _write_off(self) -> None:
        """Every write is tried whatever became of the others, and the state that is read back has the last word."""
        failures: list[DeviceError] = []
        attempts = [partial(self._client.write, *write) for write in self._encode(self._control.remote)]
        attempts += [partial(self._write_switch, switch, switch.off) for switch in self._control.output]
        for attempt in attempts:
            try:
                await attempt()
            except (RefusedError, NoReplyError) as error:
                failures.append(error)
        try:
            if failures and await self._is_on():
                raise DeviceError(f"{failures[0]} The output is still on.")
            if not failures:
                await self._confirm(wanted=False)
        except RefusedError as error:
            is_write_only = error.code in NO_SUCH_REGISTER and not self._shows_state
            if failures or not is_write_only:
                raise (failures[0] if failures else error) from None

    async def _read_state(self) -> bool | None:
        """A register that is only meant to be written may refuse a read, or always read as off."""
        if self._reads_back is False:
            return None
        try:
            is_on = await self._is_on()
        except RefusedError as error:
            if self._reads_back or error.code not in NO_SUCH_REGISTER:
                raise
            self._reads_back = False
            return None
        if is_on and self._flowing_a is not None and self._polled_a is not None:
            self._flowing_a = min(abs(self._polled_a), self._set_point_a)
        self._reads_back = self._reads_back or is_on or None
        return is_on if self._reads_back else None

    async def _is_on(self) -> bool:
        if flag := self._control.is_on:
            return bool(bit_of(flag, await self._client.read_value(flag)))
        return any([await self._client.read_value(switch) != switch.off for switch in self._control.output])

    async def _write_switch(self, switch: Switch, state: int) -> None:
        if self._control.spare_writes:
            with contextlib.suppress(RefusedError, NoReplyError):
                if await self._client.read_value(switch) == state:
                    return
        await self._client.write(switch, state)

    def _encode(self, writes: Sequence[Write], current_a: float = 0.0) -> Encoded:
        """All are encoded before any is sent, so that a refusal leaves nothing half written."""
        named = {**self._window, "current_a": current_a, "magnitude_a": abs(current_a)}
        named[TRIP_CURRENT] = min(TRIP_FACTOR * self._peak_a, self._rated_a) + TRIP_MARGIN_A
        encoded: list[tuple[Write, float]] = []
        for write in writes:
            value = named[write.value] if isinstance(write.value, str) else write.value
            raw = (value - write.offset) / self._scale(write)
            low, high = RAW_RANGES[write.type]
            if not low - 0.5 < raw < high + 0.5:
                raise SetPointError(
                    f"{self._session.name}: {value:g} ({write.value}) does not fit register {write.address}. "
                    "Are the channel's limits within the instrument's range?"
                )
            encoded.append((write, raw if write.type == "f32" else round(raw)))
        return encoded

    def _scale(self, write: Write) -> float:
        scale = scale_of(write, self._values)
        if scale is None:
            raise SetPointError(f"{self._session.name}: the device gives no usable scale for register {write.address}.")
        return scale
