"""Swaps each device of a config for its emulator, on a pty, on loopback or in memory. No real port is opened."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import replace
from itertools import chain, repeat
from pathlib import Path
from typing import Any

from bms_daemon.rig.config import RigConfig
from bms_drivers import Device, InputError, Reading, registry
from bms_drivers.calibration import CalibratedDevice, Calibration
from bms_drivers.can.settings import laid_over
from bms_drivers.settings import DeviceContext, DeviceSettings
from bms_simulators.bench.device_slots import SIMULATOR, DeviceSlot
from bms_simulators.emulators import EmulatedDevice, emulator_names, serve_bus
from bms_simulators.emulators.memory_port import Switchboard
from bms_simulators.plant import Plant
from bms_simulators.plant.driver import TIMEOUT_S, SimulatedDevice, read_settings
from bms_simulators.plant.sensors import SensorFaults
from bms_simulators.wiring import Terminals, in_parallel

PTY_LINE = {"parity": "N", "data_bits": 8}  # a pty refuses anything else
CAN = "can"

log = logging.getLogger(__name__)


class Leads:
    """One instrument's leads to a plant. They carry the very error that the config's calibration corrects."""

    def __init__(self, plant: Plant, calibration: Calibration) -> None:
        self._plant = plant
        self._calibration = calibration
        self._sensor_faults = SensorFaults()
        self.cells = plant.cells
        self.truth = plant.truth  # where an instrument's own gauge starts

    @property
    def output_on(self) -> bool:
        return self._plant.output_on

    def measure(self) -> Reading:
        reading, given = self._plant.measure(self._sensor_faults), self._calibration
        gains, offsets_v = chain(given.cell_gain, repeat(1.0)), chain(given.cell_offset_v, repeat(0.0))
        return Reading(
            current_a=_uncorrected(reading.current_a, given.current_gain, given.current_offset_a),
            voltage_v=_uncorrected(reading.voltage_v, given.voltage_gain, given.voltage_offset_v),
            temperature_c=_uncorrected(reading.temperature_c, given.temperature_gain, given.temperature_offset_c),
            time_s=reading.time_s,
            cell_voltage_v=tuple(map(_uncorrected, reading.cell_voltage_v, gains, offsets_v)),
        )

    def set_current(self, current_a: float, limit_v: float | None = None) -> None:
        self._plant.set_current(current_a, limit_v)

    def set_output(self, on: bool) -> None:
        self._plant.set_output(on)

    def set_fets(self, charge: bool, discharge: bool) -> None:
        self._plant.set_fets(charge, discharge)


def _uncorrected(value: float | None, gain: float, offset: float) -> float | None:
    return None if value is None else (value - offset) / gain


class Emulation:
    """Its `open_device` serves a `Rig`. A slot that nothing was started for gets the plant itself, with no link."""

    def __init__(
        self,
        config: RigConfig,
        slots: Sequence[DeviceSlot],
        plants: Mapping[str, Plant],
        seed: int,
        switchboard: Switchboard | None = None,
    ) -> None:
        self._switchboard = switchboard
        self._config = config
        self._slots = {slot.key: slot for slot in slots}
        self._plants = plants
        self._seed = seed
        self._swapped: dict[tuple[str, ...], DeviceSettings] = {}
        self.leads: dict[tuple[str, ...], Terminals] = {
            slot.key: Leads(plants[slot.channel], slot.calibration) for slot in slots
        }
        for name, channel in config.channels.items():
            if channel.charge_device:
                keys = [("channels", name, role) for role in channel.output_keys]
                self.leads |= zip(keys, in_parallel([self.leads[key] for key in keys]), strict=True)

    def open_device(self, settings: DeviceSettings, context: DeviceContext) -> Device:
        if self._switchboard:
            context = replace(context, dial=self._switchboard.dial)
        if context.key[0] == "chambers":  # whose ports are an emulator's already
            return registry.open_device(settings, context)
        if context.key in self._swapped:
            return registry.open_device(self._swapped[context.key], context)
        slot = self._slots[context.key]
        plant = self._plants[slot.channel]
        if settings.profile != SIMULATOR:
            return SimulatedDevice(plant, TIMEOUT_S, slot.role)
        device = SimulatedDevice(plant, read_settings(settings, context.config_path, context.key).timeout_s, slot.role)
        return device if slot.calibration == Calibration() else CalibratedDevice(device, slot.calibration)

    def addresses(self, channel: str) -> dict[str, str]:
        return {role: str(table.port) for (_, name, role), table in self._swapped.items() if name == channel}

    async def start_emulators(self, stack: AsyncExitStack, folder: Path) -> None:
        on_port: dict[str | None, list[DeviceSlot]] = {}
        for slot in self._slots.values():
            if slot.emulator:
                on_port.setdefault(slot.settings.port, []).append(slot)
            elif slot.settings.profile != SIMULATOR:
                log.warning("%s has no emulator, so its driver is left out", ".".join(slot.key))
        for slots in on_port.values():
            instruments: dict[object, list[DeviceSlot]] = {}
            for slot in slots:
                # On CAN there is no address: a device is what its signals say.
                which = repr(self._emulated(slot).settings) if slot.emulator == CAN else slot.options.get("address")
                instruments.setdefault((slot.channel, slot.emulator, which), []).append(slot)
            try:
                await self._serve(list(instruments.values()), stack, folder)
            except InputError:
                # Such as one instrument that serves several channels: an emulator has only one battery.
                for instrument in instruments.values():
                    await self._serve([instrument], stack, folder)

    async def _serve(self, instruments: list[list[DeviceSlot]], stack: AsyncExitStack, folder: Path) -> None:
        """Put these on one link. Each is given as the slots that name it."""
        first = instruments[0][0]
        over_tcp = (first.settings.port or "").strip().lower().startswith("tcp://")
        bus = serve_bus(
            [self._emulated(slots[0]) for slots in instruments],
            tcp_port=0 if over_tcp else None,
            pty_link=None if over_tcp else folder / f"{first.channel}-{first.role}",
            seed=self._seed,
            switchboard=self._switchboard,
        )
        try:
            served = await stack.enter_async_context(bus)
        except InputError as error:
            raise InputError(f"{self._config.path}: {'.'.join(first.key)}: {error}") from None
        for slot in chain.from_iterable(instruments):
            log.debug("%s: emulated on %s", ".".join(slot.key), served.port)
            # To the CAN driver a bare port is an slcan adapter, whatever interface the config has named.
            changes: dict[str, Any] = {"port": served.port} | ({"bus_options": {}} if slot.emulator == CAN else {})
            self._swapped[slot.key] = slot.settings.model_copy(update=changes | ({} if over_tcp else PTY_LINE))

    def _emulated(self, slot: DeviceSlot) -> EmulatedDevice:
        assert slot.emulator is not None
        plant = self._plants[slot.channel]
        emulator, options = self._can_node(slot) if slot.emulator == CAN else (slot.emulator, slot.options)
        return EmulatedDevice(emulator, self.leads[slot.key], options, plant.faults.links[slot.role])

    def _can_node(self, slot: DeviceSlot) -> tuple[str, Mapping[str, Any]]:
        """A shipped device has an emulator of its own, unless the table changes its frames."""
        name, table, folder = slot.settings.profile, slot.settings.model_extra or {}, self._config.path.parent
        if name in emulator_names() and not table.keys() & {"dbc", "fields"}:
            return name, slot.options
        profile = registry.load_profile(name, folder)
        merged = laid_over(profile if isinstance(profile, dict) else {}, table)
        return CAN, {**slot.options, "fields": merged["fields"], "dbc": str(folder / merged["dbc"])}
