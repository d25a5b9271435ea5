"""Any Modbus device, made by running its profile backwards. So it shares whatever that profile has wrong."""

import functools
import math
from collections.abc import Iterator, Sequence

from pydantic import Field

from bms_drivers import InputError
from bms_drivers.modbus.profile import (
    RAW_RANGES,
    SET_POINT_VALUES,
    Control,
    Measurement,
    ModbusProfile,
    Register,
    Scaled,
    Write,
)
from bms_simulators.emulators import modbus
from bms_simulators.emulators.instrument import Setup, SignOptions
from bms_simulators.emulators.modbus import ModbusInstrument, RefusedError
from bms_simulators.emulators.named_registers import named_values
from bms_simulators.emulators.register_bank import RegisterBank, wrapped
from bms_simulators.emulators.sampler import ROOM_TEMPERATURE_C, Sample, counts

_TABLES = {modbus.READ_COILS: "coil", modbus.READ_HOLDING: "holding", modbus.READ_INPUT: "input"}


class _Options(SignOptions):
    registers: dict[str, float] = Field(default_factory=dict)  # values for the profile's named registers


class ProfiledModbus(ModbusInstrument):
    functions = ModbusInstrument.functions | {modbus.READ_COILS, modbus.READ_INPUT, modbus.WRITE_COIL}

    def __init__(self, profile: ModbusProfile, setup: Setup) -> None:
        self.address, self.line = profile.link.address, profile.link
        super().__init__(setup)
        options = setup.options(_Options)
        if profile.fields.reported_soc:
            self.set_up_gauge()
        self._profile = profile
        self._sign = options.sign if profile.sign_from_config else 1
        cells = _cells_shown(profile, setup)
        self._fields = list(_fields_of(profile, cells))
        self._values = named_values(profile, setup.terminals.cells, cells, options.registers)
        self._writable = _writable(profile.control)
        is_on = [profile.control.is_on] if profile.control and profile.control.is_on else []
        others = [*profile.registers.values(), *self._writable, *is_on]
        self._bank = RegisterBank(
            [*((field, count) for _, field, count in self._fields), *((register, 1) for register in others)],
            profile.bytes_an_address,
        )
        for name, helper in profile.registers.items():
            self._bank.put_flag(helper, self._values[name])
        self._written: set[tuple[str, int]] = set()
        self._shown: Sample | None = None
        self._shown_on: bool | None = None
        self._contents = functools.lru_cache(256)(self._find_contents)

    def read(self, function: int, start: int, count: int) -> bytes:
        table = _TABLES[function]
        span, values, has_sign = self._contents(table, start, count)
        if values or has_sign:
            sample = self.sampler.read(values) if values else self.sampler.read_direction()
            if sample is not self._shown:
                self._show(sample)
        self._show_output()
        data = self._bank.read(table, span)
        if table != "coil":
            return data
        return sum(bit << index for index, bit in enumerate(data[1::2])).to_bytes((count + 7) // 8, "little")

    def write(self, start: int, words: tuple[int, ...]) -> None:
        self._store("holding", start, words)

    def write_coil(self, address: int, on: bool) -> None:
        self._store("coil", address, (on,))

    def _find_contents(self, table: str, start: int, count: int) -> tuple[range, frozenset[tuple[str, int]], bool]:
        """The bytes that a read covers, the measured values among them, and whether a value's sign is there."""
        bank = self._bank
        span = bank.requested(table, start, count)
        fields = [(field, count) for _, field, count in self._fields if field.table == table]
        values = {(table, at) for field, n in fields for at in bank.span(field, n)[:: 2 * field.words] if at in span}
        signs = [self._profile.registers.get(field.negate_if or "") for _, field, _ in self._fields]
        has_sign = any(sign and sign.table == table and bank.span(sign).start in span for sign in signs)
        return span, frozenset(values), has_sign

    def _scale(self, register: Scaled) -> float:
        scale = register.scale if register.times is None else register.scale * self._values[register.times]
        return scale if register.exponent is None else scale * math.pow(10, self._values[register.exponent])

    def _show(self, sample: Sample) -> None:
        self._shown = sample
        for name, field, count in self._fields:
            if name == "cell_voltage_v":
                values = sample.cell_voltage_v[:count]
            else:
                values = (self._sign * sample.current_a if name == "current_a" else getattr(sample, name),) * count
            scale, offset = self._scale(field), field.offset
            if field.negate_if is not None:
                if flag := self._profile.registers.get(field.negate_if):
                    self._values[field.negate_if] = (values[0] - offset) / scale < 0
                    self._bank.put_flag(flag, self._values[field.negate_if])
                values = tuple(-value for value in values) if self._values[field.negate_if] else values
            raws = [self._missing(name, field) if math.isnan(value) else (value - offset) / scale for value in values]
            if byte := getattr(field, "byte", None):
                raws = [counts(raws[0], 1, 0, 0xFF) << 8 * (byte == "high")]
            self._bank.put(field, [wrapped(field, raws[0])] if name == "time_s" else raws)

    def _missing(self, name: str, field: Measurement) -> float:
        if field.invalid:
            return wrapped(field, field.invalid[0])
        if field.type == "f32":
            return math.nan
        if field.valid:
            return RAW_RANGES[field.type][1]
        return ((ROOM_TEMPERATURE_C if name == "temperature_c" else 0) - field.offset) / self._scale(field)

    def _show_output(self) -> None:
        control, on = self._profile.control, self.terminals.output_on
        if control is None or on == self._shown_on:
            return
        self._shown_on = on
        if control.is_on:
            self._bank.put_flag(control.is_on, on)
        for switch in control.output:
            self._bank.put(switch, [switch.on if on else switch.off])

    def _any_switch_is_on(self, control: Control) -> bool:
        return any(self._bank.get(switch) != switch.off for switch in control.output)

    def _store(self, table: str, start: int, words: Sequence[int]) -> None:
        bank, control = self._bank, self._profile.control
        span = bank.requested(table, start, len(words))
        touched = [each for each in self._writable if each.table == table and bank.span(each).start in span]
        if control is None or {at for register in touched for at in bank.span(register)} != set(span):
            raise RefusedError(modbus.BAD_ADDRESS)
        self._show_output()
        bank.write(table, span, modbus.pack_words(words))
        self._written.update((table, register.address) for register in touched)
        if any(register in (control.current_a, *control.discharge, *control.charge) for register in touched):
            self.set_current(*self._set_point(control))
        if any(register in control.output for register in touched):
            self.set_output(self._any_switch_is_on(control))

    def _decoded(self, register: Scaled) -> float:
        value = self._bank.get(register) * self._scale(register) + register.offset
        return value if math.isfinite(value) else 0.0

    def _set_point(self, control: Control) -> tuple[float, float | None]:
        """The current that the registers ask for, and the voltage at which it tapers."""
        if control.current_a:
            asked_a = [self._decoded(control.current_a)]
        else:
            asked_a = [self._asked_by(control.discharge, +1), self._asked_by(control.charge, -1)]
        choices = [(current_a, self._limit_v(control, current_a)) for current_a in asked_a if current_a]
        if len(choices) == 2 and (floor_v := choices[0][1]) is not None and self.sampler.read().voltage_v < floor_v:
            return choices[1]  # only the voltage set point tells the directions apart
        return choices[0] if choices else (0.0, None)

    def _asked_by(self, writes: Sequence[Write], sign: int) -> float:
        """A direction is chosen while the constants in its list of writes stand in their registers."""
        current_a = 0.0
        for write in writes:
            if write.value in SET_POINT_VALUES:
                current_a = self._decoded(write) * (sign if write.value == "magnitude_a" else 1)
            elif (
                isinstance(write.value, float) and abs(self._decoded(write) - write.value) > abs(self._scale(write)) / 2
            ):
                return 0.0
        return current_a if current_a * sign > 0 else 0.0

    def _limit_v(self, control: Control, current_a: float) -> float | None:
        names = ("min_voltage_v", "floor_voltage_v") if current_a > 0 else ("max_voltage_v",)
        writes = control.discharge if current_a > 0 else control.charge
        for write in (*writes, *control.arm):
            if write.value in names and (write.table, write.address) in self._written:
                return self._decoded(write)
        return None


def _writable(control: Control | None) -> list[Register]:
    if control is None:
        return []
    set_point = [control.current_a] if control.current_a else []
    return [
        *control.output,
        *set_point,
        *control.discharge,
        *control.charge,
        *control.remote,
        *control.release,
        *control.arm,
    ]


def _cells_shown(profile: ModbusProfile, setup: Setup) -> int:
    field, cells = profile.fields.cell_voltage_v, setup.terminals.cells
    if field is None:
        return 0
    if isinstance(field.count, str):
        return cells if cells > 1 or not profile.fields.voltage_v else 0
    if cells < field.count and not (field.spare_slots or field.present):
        raise InputError(f"{setup.profile} has {field.count} cell voltages. Simulate that many cells, not {cells}.")
    setup.require_cells_at_most(field.count)
    return cells


def _fields_of(profile: ModbusProfile, cells: int) -> Iterator[tuple[str, Measurement, int]]:
    """Each place where a value stands, with how many stand there."""
    for name, field in profile.fields.measurements():
        count = getattr(field, "count", 1)
        if count := cells if isinstance(count, str) else count:
            yield name, field, count
