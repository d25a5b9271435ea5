"""Where on the user's cell a scenario takes place, and loads that keep clear of the cell's limits."""

import math
from typing import Any

import numpy as np

from bms_drivers import InputError
from bms_simulators.plant import Plant
from bms_simulators.qualification.device_file import DeviceFile

Tables = dict[str, Any]
Runs = dict[str, Tables]  # by label, which is empty for a scenario's only run

START_S = 10.0  # every run rests this long first, for the device to wake and close its switches
NO_CUT_OFF = {"kind": "no_cut_off", "from_s": START_S}
HIGH_SOC, LOW_SOC = 0.85, 0.25  # a drive has charge pulses only below the first, and stays above the second
DRIVE = ((30, 1.0), (20, 0.3), (10, -0.4), (40, 0.8), (20, 0.5))  # seconds, and shares of the peak current
DRIVE_S = sum(duration_s for duration_s, _ in DRIVE)
DRIVE_MEAN = sum(duration_s * share for duration_s, share in DRIVE) / DRIVE_S
DRIVES_A_LEG = 4  # a leg ends in a rest
LEAST_C_RATE = 0.01
LIMIT_SHARE = 0.8  # of a current limit
OVER_MARGIN, UNDER_MARGIN = 0.024, 0.072  # of full_v: 0.1 V and 0.3 V on a 4.2 V cell
NOISE_V = 0.005
FLAT_RISE = 0.002  # of full_v: an OCV that rises by less in 5 points does not show the SOC
BALANCE_C_RATE = 0.04  # sets the time allowed where the device file names no balancing resistor
TRIAL_SOC_STEP = 0.002


class Loads:
    def __init__(self, device: DeviceFile) -> None:
        self.device = device
        self.cell = cell = device.cell_model
        self.given = given = device.thresholds
        self.max_v = given.max_cell_v or cell.limits.max_cell_v
        self.min_v = given.min_cell_v or cell.limits.min_cell_v
        self.over_margin_v = given.over_margin_v or round(OVER_MARGIN * cell.full_v, 2)
        self.under_margin_v = given.under_margin_v or round(UNDER_MARGIN * cell.full_v, 2)
        # Between these, no cut-off can be right.
        self._floor_v, self._ceiling_v = self.min_v + self.under_margin_v, self.max_v - self.over_margin_v
        self.charger_v = min(self._ceiling_v - NOISE_V, cell.full_v)
        ohm = device.balance_ohm
        self.bleed_c_rate = float(cell.ocv_v(HIGH_SOC)) / ohm / device.capacity_ah if ohm else BALANCE_C_RATE
        self.odd_cell = min(2, device.cells)  # not at an end of a longer string
        self.is_flat = bool(np.diff(cell.ocv_v(np.linspace(LOW_SOC, HIGH_SOC, 13))).min() < FLAT_RISE * cell.full_v)
        self.rest = {"duration_s": given.rest_s, "c_rate": 0}
        self.notes: list[str] = []  # on what the scenario leaves out

    def one_apart(self, odd: float, others: float, odd_cell: int | None = None) -> list[float]:
        return [odd if cell == (odd_cell or self.odd_cell) else others for cell in range(1, self.device.cells + 1)]

    def choose_cells(self, most_cheap: int) -> list[int]:
        """Those that get a run of their own. It notes any that are left out."""
        count, every_cell = self.device.cells, self.given.every_cell
        if every_cell is None:
            every_cell = count <= most_cheap and not self.device.in_real_time
        cells = list(range(1, count + 1)) if every_cell else sorted({1, count // 2 + 1, count})
        if len(cells) < count:
            self.notes.append(
                f"of {count} cells, only {cells[0]}, {cells[1]} and {cells[2]} get a run of their own. "
                "Set the threshold every_cell=true to try each."
            )
        return cells

    def full_soc(self, temperature_c: float = 25.0) -> float:
        """As full as a cell can rest with no cut-off. There, the voltage of any chemistry shows its SOC."""
        socs = np.linspace(HIGH_SOC, 1, 151)
        circuit = self.cell.tables.at(socs, temperature_c)
        return float(socs[circuit.ocv_v + circuit.hysteresis_v < self._ceiling_v - NOISE_V].max(initial=HIGH_SOC))

    def charge_c_rate(self, most: float) -> float:
        return min(most, self._c_rate_limit(self.cell.limits.max_charge_a), self.peak_c_rate())

    def peak_c_rate(self, temperature_c: float = 25.0, resistance_factor: float = 1.0) -> float:
        """A drive with this peak keeps so clear of the limits that no cut-off can be right."""
        limits, circuit = self.cell.limits, self.cell.tables.at([LOW_SOC, HIGH_SOC], temperature_c)
        volts_per_c_rate = resistance_factor * (circuit.r0_ohm + circuit.rc_ohm.sum(axis=-1)) * self.cell.capacity_ah
        room_v = (circuit.ocv_v[0] - self._floor_v, self._ceiling_v - circuit.ocv_v[1])
        if min(room_v) <= 0:
            raise InputError(
                f"{self.device.path}: thresholds: at rest, {self.cell.name} has {circuit.ocv_v[0]:.3f} V at "
                f"{LOW_SOC:.0%} SOC and {circuit.ocv_v[1]:.3f} V at {HIGH_SOC:.0%}. Keep min_cell_v + under_margin_v "
                "below the first, and max_cell_v - over_margin_v above the second."
            )
        charge_share = -min(share for _, share in DRIVE)
        peak_c_rate = min(
            self.given.c_rate,
            self._c_rate_limit(limits.max_discharge_a),
            self._c_rate_limit(limits.max_charge_a) / charge_share,
            float(room_v[0] / max(volts_per_c_rate[0], 1e-9)),
            float(room_v[1] / max(volts_per_c_rate[1], 1e-9)) / charge_share,
        )
        if peak_c_rate < LEAST_C_RATE:
            raise InputError(
                f"{self.device.path}: thresholds: only {peak_c_rate:.2g}C keeps {self.cell.name} clear of its limits "
                f"at {temperature_c:g} degC. Narrow over_margin_v and under_margin_v, or check the cell's limits."
            )
        return peak_c_rate

    def drive(self, soc: float, peak_c_rate: float, drives: int, legs: int, charges: bool = True) -> list[Tables]:
        """The steps of `legs` legs from this SOC, each of so many drives and a rest."""
        steps: list[Tables] = []
        for index in range(1, legs * drives + 1):
            least = -1 if charges and soc <= HIGH_SOC else 0
            steps += [{"duration_s": span_s, "c_rate": max(share, least) * peak_c_rate} for span_s, share in DRIVE]
            steps += [self.rest] * (index % drives == 0)
            soc -= peak_c_rate * DRIVE_MEAN * DRIVE_S / 3600
        return steps

    def to_the_end(self, plant: Tables, before: list[Tables], c_rate: float) -> list[Tables]:
        """`before`, then this current and half of it for as long as a trial on one cell keeps clear, then a rest."""
        steps = list(before)
        for rate in (c_rate, c_rate / 2):
            step_s, count = TRIAL_SOC_STEP * 3600 / abs(rate), 0
            trial = Plant(self.cell, {"load": {"current_a": 0}, "plant": plant})
            for step in steps:
                trial.step(step["duration_s"], step["c_rate"] * self.cell.capacity_ah)
            while count < 2 / TRIAL_SOC_STEP and self._stays_clear(trial, step_s, rate):
                count += 1
            steps += [{"duration_s": count * step_s, "c_rate": rate}] * bool(count)
        return [*steps, self.rest]

    def _stays_clear(self, trial: Plant, step_s: float, c_rate: float) -> bool:
        trial.step(step_s, c_rate * self.cell.capacity_ah)
        state = trial.truth()
        if c_rate > 0:
            return state.cell_soc[0] >= 0 and state.voltage_v > self._floor_v + NOISE_V
        return state.cell_soc[0] <= 1 and state.voltage_v < self._ceiling_v - NOISE_V

    def _c_rate_limit(self, limit_a: float | None) -> float:
        return LIMIT_SHARE * limit_a / self.cell.capacity_ah if limit_a else math.inf
