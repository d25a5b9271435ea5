"""A cell emulator on SCPI, driven as its profile says."""

import asyncio
import itertools
from collections.abc import Mapping, Sequence

from bms_drivers.cell_emulator.channels import Channels
from bms_drivers.cell_emulator.profile import ROLE, CellEmulatorOptions, CellEmulatorProfile
from bms_drivers.device import ControlRange, Reading, SafeWindow
from bms_drivers.errors import DeviceError, OutputOffError, SetPointError
from bms_drivers.figures import told_apart
from bms_drivers.links.session import Session
from bms_drivers.links.settings import endpoint_of
from bms_drivers.polled import BARE_SWITCH, READ_BACK_PAUSE_S, READ_BACKS, PolledDevice
from bms_drivers.profile import fill, scaled
from bms_drivers.scpi.client import Client
from bms_drivers.scpi.framing import SCPI
from bms_drivers.settings import DeviceContext, DeviceSettings

READ_BACK_SHARE = 0.005


class CellEmulator(PolledDevice):
    """Only `switch_on` switches on. It is also a `Device` with an `Output`, so that the guard can switch it off."""

    def __init__(self, settings: DeviceSettings, profile: CellEmulatorProfile, context: DeviceContext) -> None:
        if context.key[-1:] != (ROLE,):
            raise context.error(
                "profile",
                f"{settings.profile} is a cell emulator: it stands in for a battery, and measures none. "
                "Name the instrument that reads the battery here. The bench drives a cell emulator.",
            )
        self.options = options = context.options(CellEmulatorOptions, settings, profile.link.model_dump())
        numbers = range(options.first_channel, options.first_channel + (context.cells or 1))
        if numbers[-1] > profile.channels:
            raise context.error(
                "first_channel",
                f"{len(numbers)} cells from channel {numbers[0]} on do not fit its {profile.channels} channels.",
            )
        for key, rating in (("max_cell_v", profile.rated_v), ("current_limit_a", profile.rated_a)):
            if getattr(options, key) > rating:
                raise context.error(key, f"above the instrument's rating. Give at most {rating:g}.")
        super().__init__(Session(endpoint_of(settings.port, options, context), SCPI, options, context), self)
        self.name = self._session.name
        self._profile = profile
        self._current_timeout_s = None if "timeout_s" in settings.model_fields_set else profile.current.timeout_s
        self._client = Client(self._session, options.terminator, "*OPC?")
        self._channels = Channels(self._client, numbers, profile.channels)
        self._watched = itertools.cycle(numbers)
        self._on_at_fault: int | None = None
        self._offs = 0
        self.may_be_on = False  # by our doing

    async def switch_on(self, voltages_v: Sequence[float]) -> None:
        """From off: the mode, the current limits and these voltages are set and read back, and only then on."""
        profile, channels, limit_a = self._profile, self._channels, self.options.current_limit_a
        commands = self._voltage_commands(voltages_v)
        offs = self._offs + 1
        await self.switch_off()
        async with self._session.control_turn():
            faults = self._session.faults
            for step in profile.setup:
                await channels.send(step.command)
                if step.query and step.reads is not None:
                    await self._require(step.query, [step.reads] * len(voltages_v))
            for limit in profile.current_limit:
                await channels.send(limit.command, value=limit_a / limit.scale, current_limit_a=limit_a)
            await self._send(commands)
            for limit in profile.current_limit:
                await self._require(limit.query, [limit_a / limit.scale] * len(voltages_v))
            await self._require(profile.voltage.query, [each_v / profile.voltage.scale for each_v in voltages_v])
            if (faults, offs) != (self._session.faults, self._offs):  # it may have restarted, and lost its limits
                raise DeviceError(f"{self.name}: setting it up was interrupted, so the outputs stay off.")
            self.may_be_on = True
            await channels.send(profile.output.on)
            if off := await self._await_outputs(on=True):
                raise DeviceError(f"{self.name}: channel {off} stays off. Look for an alarm on the instrument.")
            self._on_at_fault = self._session.faults

    async def exchange(self, voltages_v: Sequence[float]) -> list[float]:
        """Write each cell's voltage, and return the current that leaves each through its taps."""
        commands, current = self._voltage_commands(voltages_v), self._profile.current
        async with self._session.control_turn():
            if self._on_at_fault is None:
                raise OutputOffError(f"{self.name}: the outputs are off.")
            if self._on_at_fault != self._session.faults:
                raise DeviceError(f"{self.name}: the link was lost, and the instrument may have restarted.")
            await self._send(commands)
            raws = await self._channels.ask(current.query, timeout_s=self._current_timeout_s)
            # One channel in each exchange, so that none takes much longer than the others.
            states = await self._channels.ask(self._profile.output.query, [next(self._watched)], one_for_all=True)
            if off := _first_unlike(states, on=True):
                raise OutputOffError(f"{self.name}: channel {off} has gone off, at its panel or by its protection.")
            self._on_at_fault = self._session.faults  # one lost reply was asked for again
        sign = 1.0 if self.options.positive_current == "discharge" else -1.0
        return [sign * scaled(raw, current.scale) + 0.0 for raw in raws.values()]

    async def switch_off(self) -> None:
        """Raises unless each channel reads back as off."""
        self._offs += 1
        async with self._session.control_turn(urgent=True):
            self._on_at_fault = None
            await self._channels.send(self._profile.output.off)
            if on := await self._await_outputs(on=False):
                raise DeviceError(f"{self.name}: channel {on} is still on. Is the instrument's panel in local mode?")
            self.may_be_on = False

    async def read(self) -> Reading:
        raise DeviceError(f"{self.name}: a cell emulator measures no battery.")

    async def arm(self, window: SafeWindow) -> ControlRange:
        return BARE_SWITCH

    async def set_current(self, current_a: float) -> None:
        raise SetPointError(f"{self.name}: a cell emulator takes voltages, not a current.")

    def _voltage_commands(self, voltages_v: Sequence[float]) -> list[str]:
        """Every voltage that is ever sent passes here, and none of a set is sent unless all may be."""
        options, setting, numbers = self.options, self._profile.voltage, self._channels.numbers
        if len(voltages_v) != len(numbers):
            raise SetPointError(f"{self.name}: {len(voltages_v)} voltages were given for {len(numbers)} cells.")
        for cell, voltage_v in enumerate(voltages_v, 1):
            if not options.min_cell_v <= voltage_v <= options.max_cell_v:
                limit_v = options.min_cell_v if voltage_v < options.min_cell_v else options.max_cell_v
                shown, _ = told_apart(voltage_v, limit_v, 4, "f")
                raise SetPointError(
                    f"{self.name}: cell {cell} would be at {shown} V, outside min_cell_v to max_cell_v "
                    f"({options.min_cell_v:g} to {options.max_cell_v:g} V), so no voltage was sent."
                )
        template = self._channels.filled(setting.command, current_limit_a=options.current_limit_a)
        return [
            fill(template, {"n": number, "value": voltage_v / setting.scale})
            for number, voltage_v in zip(numbers, voltages_v, strict=True)
        ]

    async def _send(self, voltage_commands: Sequence[str]) -> None:
        for command in voltage_commands:
            await self._client.send(command)
        if self._profile.apply:
            await self._channels.send(self._profile.apply)

    async def _require(self, query: str | None, wanted: Sequence[float]) -> None:
        found = await self._channels.ask(query, one_for_all=True) if query else {}
        for (number, value), wanted_value in zip(found.items(), wanted, strict=False):
            if abs(value - wanted_value) > READ_BACK_SHARE * abs(wanted_value):
                raise DeviceError(
                    f"{self.name}: channel {number} answers {self._channels.filled(query or '', n=number)} with "
                    f"{value:g}, not {wanted_value:g}, so the outputs stay off. Check the profile and the ratings."
                )

    async def _await_outputs(self, on: bool) -> int | None:
        """A channel that has not followed, if there is one."""
        for pause_s in (0, *[READ_BACK_PAUSE_S] * (READ_BACKS - 1)):
            await asyncio.sleep(pause_s)
            states = await self._channels.ask(self._profile.output.query, one_for_all=True)
            if not (unlike := _first_unlike(states, on)):
                break
        return unlike


def _first_unlike(states: Mapping[int, float], on: bool) -> int | None:
    return next((number for number, state in states.items() if bool(state) != on), None)
