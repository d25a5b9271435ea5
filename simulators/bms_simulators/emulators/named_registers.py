"""Values for the registers that a Modbus profile names but does not fix, such as a nominal voltage or a model id."""

import math
from collections.abc import Iterator, Mapping

from bms_drivers import InputError
from bms_drivers.modbus.profile import RAW_RANGES, ModbusProfile, Scaled

# A register that holds a scale is given the finest one that keeps these within range.
FULL_SCALES = {"cell_voltage_v": 5.0, "current_a": 100.0, "temperature_c": 150.0, "time_s": 1e6}
MAX_EXPONENT = 10


def named_values(profile: ModbusProfile, cells: int, cells_shown: int, given: Mapping[str, float]) -> dict[str, float]:
    """Those `given`, and for the rest values under which every field can be read."""
    for name in given.keys() - profile.registers.keys():
        raise InputError(f"registers.{name}: the profile has no register of that name.")
    needs: dict[str, float] = {}
    for name, value in _needs(profile, cells, cells_shown):
        needs[name] = max(value, needs.get(name, value))
    values = _with_model(profile, dict.fromkeys(profile.registers, 0.0) | needs, given)
    for name, helper in profile.registers.items():
        low, high = RAW_RANGES[helper.type]
        values[name] = min(max(values[name] if helper.type == "f32" else round(values[name]), low), high)
    for register, _ in _scaled_registers(profile, cells):
        if register.times and not values[register.times]:
            raise InputError(f"registers.{register.times}: this is a scale, so it cannot be 0.")
        if register.exponent and abs(values[register.exponent]) > MAX_EXPONENT:
            raise InputError(f"registers.{register.exponent}: give an exponent from -{MAX_EXPONENT} to {MAX_EXPONENT}.")
    return values


def _needs(profile: ModbusProfile, cells: int, cells_shown: int) -> Iterator[tuple[str, float]]:
    """The least value that each use of a name asks for."""
    for register, full_scale in _scaled_registers(profile, cells):
        factor = 1.0 if register.type == "f32" else full_scale / (abs(register.scale) * RAW_RANGES[register.type][1])
        if register.times:
            yield register.times, math.ceil(factor)
        if register.exponent:
            yield register.exponent, 0 if register.times else math.ceil(math.log10(factor))
    yield from ((field.only_if, 1) for _, field in profile.fields.measurements() if field.only_if)
    if control := profile.control:
        ratings = (control.max_discharge_a, control.max_charge_a)
        yield from ((name, FULL_SCALES["current_a"]) for name in ratings if isinstance(name, str))
    if slots := profile.fields.cell_voltage_v:
        if isinstance(slots.count, str):
            yield slots.count, cells_shown
        if slots.present:
            yield slots.present, 2**cells_shown - 1


def _scaled_registers(profile: ModbusProfile, cells: int) -> Iterator[tuple[Scaled, float]]:
    """Each with the largest value that it has to hold."""
    string_v, most_a = FULL_SCALES["cell_voltage_v"] * cells, FULL_SCALES["current_a"]
    yield from ((field, FULL_SCALES.get(name, string_v)) for name, field in profile.fields.measurements())
    if control := profile.control:
        if control.current_a:
            yield control.current_a, most_a
        for write in (*control.arm, *control.discharge, *control.charge):
            if isinstance(write.value, str):
                yield write, string_v if write.value.endswith("_v") else most_a
            else:
                yield write, abs(write.value) or 1e-3


def _with_model(profile: ModbusProfile, values: dict[str, float], given: Mapping[str, float]) -> dict[str, float]:
    for model in profile.models:
        chosen = values | {name: low for name, (low, _) in model.when.items()} | dict(given)
        if all(low <= chosen[name] <= high for name, (low, high) in model.when.items()):
            return chosen | model.values
    if profile.models:
        raise InputError(f"registers: {dict(given)} fits none of the profile's [[models]].")
    return values | dict(given)
