"""From true values to what an instrument reads: gain, offset, noise, quantisation, and then faults."""

import itertools
import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bms_drivers import Reading
from bms_simulators.plant.faults import (
    Fault,
    OpenSenseLead,
    ReversedPolarity,
    SensorDrift,
    SensorError,
    SensorSpike,
    SensorStuck,
)
from bms_simulators.plant.settings import SensorSettings

CURRENT_NOISE_C_RATE = 0.001
NOISE_PAIRS = 512  # drawn at a time, which is quick enough not to make a step late


class Sensors:
    def __init__(self, settings: SensorSettings, capacity_ah: float, chance: random.Random) -> None:
        self._settings = settings
        self._noise = itertools.chain.from_iterable(_normal_blocks(chance))
        noise_a = settings.current_noise_a
        self._current_noise_a = CURRENT_NOISE_C_RATE * capacity_ah if noise_a is None else noise_a

    def read(self, time_s: float, current_a: float, cell_voltage_v: Sequence[float], temperature_c: float) -> Reading:
        given, noise = self._settings, self._noise
        gain, offset_v, sigma_v = given.voltage_gain, given.voltage_offset_v, given.voltage_noise_v
        voltages_v = [v * gain + offset_v + z * sigma_v for v, z in zip(cell_voltage_v, noise, strict=False)]
        if given.voltage_step_v:
            voltages_v = [_quantise(voltage_v, given.voltage_step_v) for voltage_v in voltages_v]
        current_a = current_a * given.current_gain + given.current_offset_a + next(noise) * self._current_noise_a
        temperature_c = temperature_c + given.temperature_offset_c + next(noise) * given.temperature_noise_c
        return Reading(
            current_a=_quantise(current_a, given.current_step_a),
            voltage_v=math.fsum(voltages_v),
            temperature_c=_quantise(temperature_c, given.temperature_step_c),
            time_s=time_s,
            cell_voltage_v=tuple(voltages_v) if len(voltages_v) > 1 else (),
        )


def _normal_blocks(chance: random.Random) -> Iterator[list[float]]:
    """What `chance.gauss` would give one by one, so a seed keeps its noise: Box-Muller on the same generator."""
    *key, position = chance.getstate()[1]
    uniform = np.random.RandomState(0)
    uniform.set_state(("MT19937", np.array(key, np.uint32), position, 0, 0.0))
    while True:
        turns, shares = uniform.random_sample((NOISE_PAIRS, 2)).T
        angles, radii = math.tau * turns, np.sqrt(-2 * np.log(1 - shares))
        yield np.stack([np.cos(angles) * radii, np.sin(angles) * radii], axis=1).ravel().tolist()


def _quantise(value: float, step: float | None) -> float:
    return value if step is None else round(value / step) * step


class SensorFaults:
    """Applies the active sensor faults to readings, in the order in which they began."""

    def __init__(self) -> None:
        self._first_readings: dict[Fault, Reading] = {}

    def spoil(self, reading: Reading, active: Sequence[Fault], time_s: float) -> Reading:
        earlier, self._first_readings = self._first_readings, {}
        for fault in active:
            first = self._first_readings[fault] = earlier.get(fault, reading)
            match fault:
                case SensorSpike() if fault in earlier:
                    pass
                case SensorError():
                    weight = (time_s - fault.at_s) / fault.over_s if isinstance(fault, SensorDrift) else 1.0
                    reading = _add_error(reading, fault, weight)
                case SensorStuck():
                    reading = _hold(reading, fault, first)
                case OpenSenseLead():
                    reading = _open_lead(reading, fault.cell)
                case ReversedPolarity(sensor="current"):
                    reading = replace(reading, current_a=_negate(reading.current_a))
                case ReversedPolarity():
                    reading = _with_voltages(reading, [_negate(voltage_v) for voltage_v in _voltages(reading)])
        return reading


def _negate(value: float | None) -> float | None:
    return None if value is None else -value


def _add(value: float | None, error: float | None) -> float | None:
    return None if value is None or error is None else value + error


def _voltages(reading: Reading) -> list[float | None]:
    return list(reading.cell_voltage_v or (reading.voltage_v,))


def _with_voltages(reading: Reading, voltages_v: list[float | None]) -> Reading:
    known_v = [voltage_v for voltage_v in voltages_v if voltage_v is not None]
    return replace(
        reading,
        voltage_v=math.fsum(known_v) if len(known_v) == len(voltages_v) else None,
        cell_voltage_v=tuple(voltages_v) if reading.cell_voltage_v else (),
    )


def _add_error(reading: Reading, fault: SensorError, weight: float) -> Reading:
    voltages_v = [
        _add(voltage_v, fault.voltage_v * weight * fault.reaches(index))
        for index, voltage_v in enumerate(_voltages(reading))
    ]
    return replace(
        _with_voltages(reading, voltages_v),
        current_a=_add(reading.current_a, fault.current_a * weight),
        temperature_c=_add(reading.temperature_c, fault.temperature_c * weight),
    )


def _hold(reading: Reading, fault: SensorStuck, held: Reading) -> Reading:
    if fault.sensor == "current":
        return replace(reading, current_a=held.current_a)
    if fault.sensor == "temperature":
        return replace(reading, temperature_c=held.temperature_c)
    if fault.sensor == "all" and fault.cell is None:
        return held
    pairs = enumerate(zip(_voltages(held), _voltages(reading), strict=True))
    return _with_voltages(reading, [held_v if fault.reaches(index) else now_v for index, (held_v, now_v) in pairs])


def _open_lead(reading: Reading, cell: int | None) -> Reading:
    voltages_v = _voltages(reading)
    if cell is None:
        return replace(_with_voltages(reading, [0.0, *voltages_v[1:]]), voltage_v=0.0)
    # An open tap floats down to the one below, so the cell above it reads for both.
    if cell < len(voltages_v):
        voltages_v[cell] = _add(voltages_v[cell], voltages_v[cell - 1])
    voltages_v[cell - 1] = 0.0
    return _with_voltages(reading, voltages_v)
