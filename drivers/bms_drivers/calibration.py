"""Gain and offset corrections to what a device reads. Set points are not corrected."""

from dataclasses import replace
from itertools import repeat

from pydantic import Field

from bms_drivers.device import MAX_CELLS, Device, Reading, has_thermometer
from bms_drivers.errors import DeviceError
from bms_drivers.profile import Scale
from bms_drivers.toml_file import Table


class Calibration(Table):
    """True value = reading x gain + offset, with discharge positive."""

    current_gain: Scale = 1.0
    current_offset_a: float = 0.0
    voltage_gain: Scale = 1.0
    voltage_offset_v: float = 0.0
    temperature_gain: Scale = 1.0
    temperature_offset_c: float = 0.0
    cell_gain: tuple[Scale, ...] = Field(default=(), max_length=MAX_CELLS)  # one for each cell
    cell_offset_v: tuple[float, ...] = Field(default=(), max_length=MAX_CELLS)


class CalibratedDevice:
    def __init__(self, device: Device, calibration: Calibration) -> None:
        self.streams = device.streams
        self.output = device.output
        self.has_thermometer = has_thermometer(device)
        self.list_channels = getattr(device, "list_channels", None)
        self.resume = getattr(device, "resume", None)
        self._device = device
        self._calibration = calibration

    async def read(self) -> Reading:
        reading, calibration = await self._device.read(), self._calibration
        return replace(
            reading,
            current_a=_corrected(reading.current_a, calibration.current_gain, calibration.current_offset_a),
            voltage_v=_corrected(reading.voltage_v, calibration.voltage_gain, calibration.voltage_offset_v),
            temperature_c=_corrected(
                reading.temperature_c, calibration.temperature_gain, calibration.temperature_offset_c
            ),
            cell_voltage_v=self._corrected_cells(reading.cell_voltage_v),
            coldest_c=_corrected(reading.coldest_c, calibration.temperature_gain, calibration.temperature_offset_c),
        )

    async def close(self) -> None:
        await self._device.close()

    def _corrected_cells(self, cell_voltage_v: tuple[float | None, ...]) -> tuple[float | None, ...]:
        gains, offsets_v = self._calibration.cell_gain, self._calibration.cell_offset_v
        for key, values in (("cell_gain", gains), ("cell_offset_v", offsets_v)):
            if values and len(values) != len(cell_voltage_v):
                raise DeviceError(
                    f"calibration.{key} has {len(values)} values, but the device gives {len(cell_voltage_v)} "
                    "cell voltages. Give one for each cell."
                )
        return tuple(map(_corrected, cell_voltage_v, gains or repeat(1.0), offsets_v or repeat(0.0)))


def _corrected(value: float | None, gain: float, offset: float) -> float | None:
    return None if value is None else value * gain + offset
