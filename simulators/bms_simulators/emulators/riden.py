"""Riden RD60xx bench supplies, which only source."""

import math

from pydantic import Field, field_validator

from bms_drivers.links.settings import SerialSettings
from bms_simulators.emulators import modbus
from bms_simulators.emulators.instrument import Options, Setup
from bms_simulators.emulators.modbus import ModbusInstrument, RefusedError
from bms_simulators.emulators.sampler import Sample, counts

MODEL, FIRMWARE, CASE_C, SET_VOLTAGE, SET_CURRENT, VOLTAGE, CURRENT, POWER, INPUT_VOLTAGE = (
    0,
    3,
    5,
    8,
    9,
    10,
    11,
    12,
    14,
)
TRIP, IS_CC, OUTPUT, CURRENT_RANGE, BATTERY_MODE, BATTERY_VOLTAGE, PROBE_SIGN, PROBE_C = 16, 17, 18, 20, 32, 33, 34, 35
CHARGE_MAH, ENERGY_MWH, OVP, OCP = 38, 40, 82, 83
REGISTER_COUNT = 120
MAX_SET_V, MAX_OVP_V = 61.0, 62.0
BATTERY_V_PER_COUNT = 0.01  # on the finer models too
NO_PROBE_C = -191
CUT_OFF_AFTER_S = 1.0  # a guess
_WRITABLE = {SET_VOLTAGE, SET_CURRENT, 15, OUTPUT, CURRENT_RANGE, *range(48, 54), *range(66, REGISTER_COUNT)}
_MEASURED = (VOLTAGE, CURRENT, BATTERY_VOLTAGE, PROBE_SIGN, PROBE_C)

# Model ids: rated amperes, volts per count, amperes per count.
_MODELS = {
    range(60060, 60065): (6, 0.01, 0.001),
    range(60065, 60066): (6, 0.001, 0.0001),
    range(60120, 60125): (12, 0.01, 0.01),
    range(60125, 60126): (12, 0.001, 0.001),  # RD6012P in its high range
    range(60126, 60127): (12, 0.01, 0.001),
    range(60180, 60185): (18, 0.01, 0.01),
    range(60185, 60186): (18, 0.001, 0.001),
    range(60241, 60242): (24, 0.01, 0.01),
}


class _Options(Options):
    model_id: int = 60062
    ocp_a: float | None = Field(None, ge=0)  # as its last user left it
    cut_off_a: float = Field(0.1, ge=0)  # below this, the battery post ends a charge

    @field_validator("model_id")
    @classmethod
    def _is_known(cls, model_id: int) -> int:
        if not any(model_id in ids for ids in _MODELS):
            raise ValueError("not a known id. Try 60062 (RD6006), 60065 (RD6006P), 60125 (RD6012P) or 60181 (RD6018).")
        return model_id


class Riden(ModbusInstrument):
    line = SerialSettings(baud=115200)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        options = setup.options(_Options)
        model_id = options.model_id
        self._rated_a, self._v_per_count, self._high_range_a_per_count = next(
            facts for ids, facts in _MODELS.items() if model_id in ids
        )
        self._two_ranges = model_id == 60125
        self._registers = dict.fromkeys(range(REGISTER_COUNT), 0)
        self._registers |= {MODEL: model_id, 2: 1, FIRMWARE: 136, CASE_C: 30, INPUT_VOLTAGE: 6500, BATTERY_MODE: 1}
        self._registers |= {OVP: self._highest(OVP), OCP: self._highest(OCP)}
        if options.ocp_a is not None:
            self._registers[OCP] = counts(options.ocp_a, self._a_per_count, 0, self._highest(OCP))
        self._regulating = False  # until then, the load is the scenario's
        self._cut_off_a = options.cut_off_a
        self._cut_off_due_s = math.inf

    @property
    def _low_range(self) -> bool:
        return self._two_ranges and self._registers[CURRENT_RANGE] == 0

    @property
    def _a_per_count(self) -> float:
        return 0.0001 if self._low_range else self._high_range_a_per_count

    def _highest(self, address: int) -> int:
        rated_a = 6 if self._low_range else self._rated_a
        return {
            SET_VOLTAGE: counts(MAX_SET_V, self._v_per_count),
            OVP: counts(MAX_OVP_V, self._v_per_count),
            SET_CURRENT: counts(rated_a + 0.1, self._a_per_count),
            OCP: counts(rated_a + 0.2, self._a_per_count),
            OUTPUT: 1,
            CURRENT_RANGE: 1,
        }.get(address, 0xFFFF)

    def read(self, function: int, start: int, count: int) -> bytes:
        self._show(self.sampler.read(modbus.overlap(start, count, _MEASURED)))
        return modbus.read_from(self._registers, start, count)

    def write(self, start: int, words: tuple[int, ...]) -> None:
        values = dict(enumerate(words, start))
        if not values.keys() <= _WRITABLE:
            raise RefusedError(modbus.BAD_ADDRESS)
        if any(value > self._highest(address) for address, value in values.items()):
            raise RefusedError(modbus.BAD_VALUE)
        registers = self._registers
        registers |= values
        if values.keys() & {SET_VOLTAGE, SET_CURRENT} or values.get(OUTPUT):
            self._regulating = True
            self.set_current(-registers[SET_CURRENT] * self._a_per_count, registers[SET_VOLTAGE] * self._v_per_count)
        if values.get(OUTPUT):
            registers[TRIP] = 0
        if OUTPUT in values:
            self._cut_off_due_s = math.inf
            self.set_output(bool(values[OUTPUT]))

    def _cut_off_if_due(self, charge_a: float) -> None:
        now_s = self.setup.now_s()
        is_low = self._regulating and self.terminals.output_on and charge_a < self._cut_off_a
        self._cut_off_due_s = min(self._cut_off_due_s, now_s + CUT_OFF_AFTER_S) if is_low else math.inf
        if now_s >= self._cut_off_due_s:
            self.set_output(False)

    def _show(self, sample: Sample) -> None:
        registers = self._registers
        voltage, current = counts(sample.voltage_v, self._v_per_count), counts(-sample.current_a, self._a_per_count)
        if self.terminals.output_on and (voltage > registers[OVP] or current > registers[OCP]):
            registers[TRIP] = 1 if voltage > registers[OVP] else 2
            self.set_output(False)
        self._cut_off_if_due(-sample.current_a)
        on = self.terminals.output_on
        probe_c = NO_PROBE_C if math.isnan(sample.temperature_c) else round(sample.temperature_c)
        registers |= {VOLTAGE: voltage, CURRENT: current, OUTPUT: on}
        registers[BATTERY_VOLTAGE] = counts(sample.voltage_v, BATTERY_V_PER_COUNT)
        registers |= {PROBE_SIGN: probe_c < 0, PROBE_C: abs(probe_c)}
        registers[IS_CC] = on and (not self._regulating or current >= 0.95 * registers[SET_CURRENT])
        for address, total in (
            (POWER, voltage * self._v_per_count * current * self._a_per_count * 100),
            (CHARGE_MAH, self.sampler.throughput_ah * 1000),
            (ENERGY_MWH, self.sampler.throughput_wh * 1000),
        ):
            registers[address], registers[address + 1] = divmod(round(total), 0x10000)
