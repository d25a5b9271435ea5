"""EA Elektro-Automatik PSB 9000 and 10000: a supply that also sinks."""

import math
import struct
from collections.abc import Callable, Collection
from random import Random
from typing import Literal

from pydantic import Field

from bms_drivers.links.settings import SerialSettings
from bms_simulators.emulators import modbus, scpi
from bms_simulators.emulators.instrument import Options, Session, Setup
from bms_simulators.emulators.modbus import ModbusInstrument, RefusedError
from bms_simulators.emulators.sampler import Sample, counts

FULL_SCALE = 0xCCCC
MAX_SET_VALUE = 0xD0E5  # 102 %
MAX_PROTECTION = 0xE147  # 110 %
LEFTOVER_RESISTANCE_OHM = 10.0
BAD_CRC, DENIED, PANEL_IN_LOCAL = 5, 7, 0x17

# Coils
REMOTE, DC_ON, RESISTANCE_MODE, ACKNOWLEDGE, KEEP_DC_AFTER_REMOTE, FULL_COMPLIANCE = 402, 405, 409, 411, 425, 10013
# Registers
SINK_POWER, SINK_CURRENT, VOLTAGE, SOURCE_CURRENT, SOURCE_POWER = range(498, 503)
STATUS, ACTUAL_VOLTAGE, ACTUAL_CURRENT, ACTUAL_POWER = 505, 507, 508, 509
OVP, SOURCE_OCP, SINK_OCP = 550, 553, 569
UPPER_LIMIT_OF = {VOLTAGE: 9000, SOURCE_CURRENT: 9002, SINK_CURRENT: 9008}  # the lower limit follows each
# Status
FREE, LOCAL, USB, FREED_BY_TIMEOUT = 0, 1, 3, 0x1C
IS_ON, IS_CC, IS_CP, IS_REMOTE, IS_SINK, IS_ALARM = 1 << 7, 2 << 9, 3 << 9, 1 << 11, 1 << 12, 1 << 15
OVP_ALARM, OCP_ALARM = 1 << 16, 1 << 17


class _Options(Options):
    address: Literal[0, 1] = 0
    panel_local: bool = False
    nominal_v: float = Field(ge=1, le=1e4)
    nominal_a: float = Field(ge=1, le=1e4)
    nominal_w: float = Field(5000.0, ge=1, le=1e6)
    power_limit_w: float | None = Field(None, ge=0, le=1e6)  # as set at the panel, for both directions
    resistance_mode: bool = False


class EaPsb(ModbusInstrument):
    line = SerialSettings(baud=115200)
    address = 0
    functions = ModbusInstrument.functions | {modbus.READ_COILS, modbus.WRITE_COIL}
    bad_crc_code = BAD_CRC
    tcp_idle_close_s = 5.0

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        fits_80_v = setup.terminals.cells <= 18
        self._options = options = setup.options(
            _Options, nominal_v=80 if fits_80_v else 500, nominal_a=120 if fits_80_v else 30
        )
        # Coil 425 is stored, so a client cannot know how it stands. It starts the unsafe way here.
        self._coils = {REMOTE: False, KEEP_DC_AFTER_REMOTE: True, FULL_COMPLIANCE: self.address == 1}
        self._coils[RESISTANCE_MODE] = options.resistance_mode
        self._location = LOCAL if options.panel_local else FREE
        self._alarms = 0
        self._limit_a: float | None = None  # signed; None while the load is the scenario's
        self._mode = IS_CC
        self._set = dict.fromkeys(range(SINK_POWER, SOURCE_POWER + 1), 0)
        self._set |= dict.fromkeys((OVP, SOURCE_OCP, SINK_OCP), MAX_PROTECTION)
        for upper in UPPER_LIMIT_OF.values():
            self._set |= {upper: MAX_SET_VALUE, upper + 1: 0}
        model = f"PSB {9000 + options.nominal_v:.0f}-{options.nominal_a:.0f}"
        nominal = struct.pack(">3f", options.nominal_v, options.nominal_a, options.nominal_w)
        self._fixed = dict(enumerate(struct.unpack(">20H", model.encode().ljust(40, b"\0")), 1))
        self._fixed |= dict(enumerate(struct.unpack(">6H", nominal), 121))
        self._watching, self._watchdog_s, self._heard_s = False, 5, setup.now_s()
        self._commands = self._text_commands(model)

    def serial_session(self) -> Session:
        return _ModbusOrText(modbus.RtuSession(self), scpi.ScpiSession(self._execute_text))

    def hears(self, address: int) -> bool:
        return address in (0, 1)

    def answer(self, address: int, pdu: bytes) -> bytes:
        self._heard_s = self.setup.now_s()
        if address == 1 and not self._coils[FULL_COMPLIANCE]:
            return bytes([pdu[0] | 0x80, modbus.BAD_ADDRESS])
        return super().answer(address, pdu)

    def read(self, function: int, start: int, count: int) -> bytes:
        if function == modbus.READ_COILS:
            coils = self._coils | {DC_ON: self.terminals.output_on}
            if count != 1 or start not in coils:
                raise RefusedError(modbus.BAD_ADDRESS)
            return bytes([coils[start]]) if coils[FULL_COMPLIANCE] else (modbus.COIL_ON * coils[start]).to_bytes(2)
        if not modbus.overlap(start, count, range(STATUS, ACTUAL_POWER + 1)):
            return modbus.read_from(self._fixed | self._set, start, count)
        sample = self._sample(modbus.overlap(start, count, (ACTUAL_VOLTAGE, ACTUAL_CURRENT, ACTUAL_POWER)))
        options = self._options
        high, low = divmod(self._status(sample), 0x10000)
        actual = {
            STATUS: high,
            STATUS + 1: low,
            ACTUAL_VOLTAGE: counts(sample.voltage_v, options.nominal_v / FULL_SCALE),
            ACTUAL_CURRENT: counts(abs(sample.current_a), options.nominal_a / FULL_SCALE),
            ACTUAL_POWER: counts(sample.power_w, options.nominal_w / FULL_SCALE),
        }
        return modbus.read_from(actual, start, count)

    def write(self, start: int, words: tuple[int, ...]) -> None:
        values = dict(enumerate(words, start))
        if not values.keys() <= self._set.keys():
            raise RefusedError(modbus.BAD_ADDRESS)
        self._require_remote()
        for address, value in values.items():
            lowest, highest = 0, MAX_PROTECTION if address in (OVP, SOURCE_OCP, SINK_OCP) else MAX_SET_VALUE
            if upper := UPPER_LIMIT_OF.get(address):
                lowest, highest = self._set[upper + 1], self._set[upper]
            if address in (SINK_POWER, SOURCE_POWER) and self._options.power_limit_w is not None:
                highest = counts(self._options.power_limit_w, self._options.nominal_w / FULL_SCALE, 0, MAX_SET_VALUE)
            if not lowest <= value <= highest:
                raise RefusedError(modbus.BAD_VALUE)
        self._set |= values
        if self.terminals.output_on and start <= SOURCE_POWER:
            self._regulate()

    def write_coil(self, address: int, on: bool) -> None:
        if address not in (DC_ON, ACKNOWLEDGE, *self._coils):
            raise RefusedError(modbus.BAD_ADDRESS)
        if address != REMOTE:
            self._require_remote()
        elif self._options.panel_local:
            raise RefusedError(PANEL_IN_LOCAL)
        if address == REMOTE and on:
            self._coils[REMOTE], self._location = True, USB
        elif address == REMOTE:
            self._leave_remote(FREE)
        elif address == DC_ON:
            self._switch(on)
        elif address == ACKNOWLEDGE:
            self._alarms = 0 if on else self._alarms
        else:
            self._coils[address] = on

    def keep_time(self, broadcast: Callable[[bytes], None] | None) -> float:
        now_s, speed = self.setup.now_s(), self.setup.speed
        expiry_s = self._heard_s + self._watchdog_s / speed if self._watching and self._coils[REMOTE] else math.inf
        if expiry_s <= now_s + 1e-6:
            self._leave_remote(FREED_BY_TIMEOUT)
            expiry_s = math.inf
        return min(expiry_s, now_s + 1 / speed)  # no time-out is shorter than a second

    def _require_remote(self) -> None:
        if not self._coils[REMOTE]:
            raise RefusedError(PANEL_IN_LOCAL if self._options.panel_local else DENIED)

    def _leave_remote(self, location: int) -> None:
        if self._coils[REMOTE] and not self._coils[KEEP_DC_AFTER_REMOTE]:
            self.set_output(False)
        self._coils[REMOTE], self._location = False, location

    def _switch(self, on: bool) -> None:
        if on and self._alarms:
            raise RefusedError(modbus.FAILED)
        if on:
            self._regulate()
        self.set_output(on)

    def _value(self, address: int, nominal: float) -> float:
        return self._set[address] * nominal / FULL_SCALE

    def _regulate(self) -> None:
        """There is no signed set point: the unit sources below its voltage set value and sinks above it."""
        options = self._options
        self.set_current(0.0)
        battery_v, target_v = self.sampler.read().voltage_v, self._value(VOLTAGE, options.nominal_v)
        sink = battery_v > target_v
        by_current_a = self._value(SINK_CURRENT if sink else SOURCE_CURRENT, options.nominal_a)
        if self._coils[RESISTANCE_MODE]:
            by_current_a = min(by_current_a, abs(battery_v - target_v) / LEFTOVER_RESISTANCE_OHM)
        power_w = self._value(SINK_POWER if sink else SOURCE_POWER, options.nominal_w)
        by_power_a = power_w / (battery_v if battery_v > 0.1 else 0.1)
        self._mode = IS_CC if by_current_a <= by_power_a else IS_CP
        self._limit_a = min(by_current_a, by_power_a) * (1 if sink else -1)
        self.set_current(self._limit_a, target_v)

    def _sample(self, wanted: Collection[int]) -> Sample:
        self.sampler.expire()  # so a live battery's direction can change between two reads
        sample, options = self.sampler.read(wanted) if wanted else self.sampler.read_direction(), self._options
        if self.terminals.output_on:
            if sample.voltage_v > self._value(OVP, options.nominal_v):
                self._alarms |= IS_ALARM | OVP_ALARM
            if abs(sample.current_a) > self._value(SINK_OCP if sample.current_a > 0 else SOURCE_OCP, options.nominal_a):
                self._alarms |= IS_ALARM | OCP_ALARM
            if self._alarms:
                self.set_output(False)
        return sample

    def _status(self, sample: Sample) -> int:
        status = self._location | self._alarms | IS_REMOTE * self._coils[REMOTE] | IS_SINK * (sample.current_a > 0)
        if not self.terminals.output_on:
            return status
        tapering = self._limit_a is not None and abs(sample.current_a) < 0.95 * abs(self._limit_a)
        return status | IS_ON | (0 if tapering else self._mode)

    def _execute_text(self, line: str) -> str | None:
        self._heard_s = self.setup.now_s()
        return self._commands.execute(line)

    def _text_commands(self, model: str) -> scpi.Commands:
        """The watchdog has no documented register, so a Modbus client too has to arm it in SCPI."""
        options, commands = self._options, scpi.Commands(f"EA Elektro-Automatik GmbH & Co. KG, {model}, 0, emulated")

        def setting(header: str, write: Callable[[str], None], read: Callable[[], str]) -> None:
            def write_or_refuse(text: str) -> None:
                try:
                    write(text)
                except RefusedError as refusal:
                    out_of_range = refusal.code == modbus.BAD_VALUE
                    raise scpi.ScpiError(scpi.OUT_OF_RANGE if out_of_range else scpi.SETTINGS_CONFLICT) from None

            commands.setting(header, write_or_refuse, read)

        def level(header: str, address: int, nominal: float, unit: str) -> None:
            def write(text: str) -> None:
                value = scpi.number(text.upper().removesuffix(unit).strip(), 0, nominal * 1.02)
                self.write(address, (round(value / nominal * FULL_SCALE),))

            setting(header, write, lambda: f"{self._value(address, nominal):.3f}{unit}")

        def measured(*addresses: int) -> str:
            sample = self._sample(addresses)
            values = {
                ACTUAL_VOLTAGE: f"{sample.voltage_v:.3f}V",
                ACTUAL_CURRENT: f"{0 - sample.current_a:.3f}A",
                ACTUAL_POWER: f"{0 - sample.current_a * sample.voltage_v:.0f}W",
            }
            return ", ".join(values[address] for address in addresses)

        def set_watchdog_time(text: str) -> None:
            self._require_remote()
            self._watchdog_s = round(scpi.number(text, 1, 36000))

        def set_watching(text: str) -> None:
            self._require_remote()
            self._watching = scpi.boolean(text)

        setting("SYSTem:COMMunicate:MONitoring:TIMeout", set_watchdog_time, lambda: str(self._watchdog_s))
        setting("SYSTem:COMMunicate:MONitoring:ACTion", set_watching, lambda: _on_off(self._watching))
        setting(
            "SYSTem:LOCK",
            lambda text: self.write_coil(REMOTE, scpi.boolean(text)),
            lambda: _on_off(self._coils[REMOTE]),
        )
        setting(
            "OUTPut[:STATe]",
            lambda text: self.write_coil(DC_ON, scpi.boolean(text)),
            lambda: _on_off(self.terminals.output_on),
        )
        level("[SOURce:]VOLTage", VOLTAGE, options.nominal_v, "V")
        level("[SOURce:]CURRent", SOURCE_CURRENT, options.nominal_a, "A")
        level("[SOURce:]POWer", SOURCE_POWER, options.nominal_w, "W")
        level("SINK:CURRent", SINK_CURRENT, options.nominal_a, "A")
        level("SINK:POWer", SINK_POWER, options.nominal_w, "W")
        commands.query("MEASure[:SCALar]:VOLTage[:DC]?", lambda: measured(ACTUAL_VOLTAGE))
        commands.query("MEASure[:SCALar]:CURRent[:DC]?", lambda: measured(ACTUAL_CURRENT))
        commands.query("MEASure[:SCALar]:POWer[:DC]?", lambda: measured(ACTUAL_POWER))
        commands.query("MEASure[:SCALar]:ARRay?", lambda: measured(ACTUAL_VOLTAGE, ACTUAL_CURRENT, ACTUAL_POWER))
        return commands


def _on_off(on: bool) -> str:
    return "ON" if on else "OFF"


class _ModbusOrText:
    """One link takes both languages, and the first byte of a message says which it is."""

    FIRST_TEXT_BYTE = 42

    def __init__(self, binary: modbus.RtuSession, text: scpi.ScpiSession) -> None:
        self._binary = binary
        self._text = text

    def feed(self, data: bytes) -> list[bytes]:
        replies = []
        while data:
            if self._text.buffer or (not self._binary.buffer and data[0] >= self.FIRST_TEXT_BYTE):
                line, end, data = data.partition(b"\n")
                replies += self._text.feed(line + end)
            else:
                replies += self._binary.feed(data)
                break
        return replies

    def line_went_quiet(self) -> None:
        self._binary.line_went_quiet()
        self._text.buffer.clear()

    def garble(self, reply: bytes, random: Random) -> bytes:
        return (self._binary if reply[0] <= 1 else self._text).garble(reply, random)
