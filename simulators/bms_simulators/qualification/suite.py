"""The shipped scenarios, made to fit the user's cell, number of cells and thresholds."""

import math
from collections.abc import Callable
from typing import Any

from bms_drivers import InputError
from bms_simulators.plant import Plant
from bms_simulators.qualification.device_file import DeviceFile
from bms_simulators.scenarios.scenario import Scenario, parse_scenario

Tables = dict[str, Any]

START_S = 10.0  # every scenario rests this long first, for the device to wake and close its switches
FAULT_S = 30.0
HIGH_SOC, LOW_SOC = 0.85, 0.25  # a drive stays between these
DRIVE = ((30, 1.0), (20, 0.3), (10, -0.4), (40, 0.8), (20, 0.5))  # seconds, and shares of the peak current
DRIVE_S = sum(duration_s for duration_s, _ in DRIVE)
DRIVE_MEAN = sum(duration_s * share for duration_s, share in DRIVE) / DRIVE_S
DRIVES_A_LEG, LEGS = 4, 4  # a leg ends in a rest
OFFSET_DRIFT = 1.5  # times the allowed error, by which a bare count of charge is out at the end
LONGEST_OFFSET_S = 4 * 3600.0
MOST_SOC_SWING = 0.45
LEAST_C_RATE = 0.01
LIMIT_SHARE = 0.8  # of a current limit
OVER_MARGIN, UNDER_MARGIN = 0.024, 0.072  # of full_v: 0.1 V and 0.3 V on a 4.2 V cell
APART_SOC = 0.1  # between the cell that reaches a voltage limit and the others
BALANCE_C_RATE = 0.04  # sets the time allowed where the device file names no balancing resistor


class _Suite:
    def __init__(self, device: DeviceFile) -> None:
        self._device = device
        self._cell = cell = device.cell_model
        self._given = given = device.thresholds
        self._max_v = given.max_cell_v or cell.limits.max_cell_v
        self._min_v = given.min_cell_v or cell.limits.min_cell_v
        self._over_margin_v = given.over_margin_v or round(OVER_MARGIN * cell.full_v, 2)
        self._under_margin_v = given.under_margin_v or round(UNDER_MARGIN * cell.full_v, 2)
        ohm = device.balance_ohm
        self._bleed_c_rate = float(cell.ocv_v(HIGH_SOC)) / ohm / device.capacity_ah if ohm else BALANCE_C_RATE
        self._odd_cell = min(2, device.cells)  # not at an end of a longer string
        self._after_fault_s = given.cut_off_s + max(FAULT_S, 5 * device.period_s)
        self._no_cut_off = {"kind": "no_cut_off", "from_s": START_S}
        self._soc_error = {"kind": "soc_error", "from_s": START_S, "max_error": given.max_soc_error}

    def wrong_start(self) -> Tables:
        """The cells are charged unseen just after the device wakes, so the SOC that it holds is too low."""
        given = self._given
        duration_s = START_S + given.converge_s + DRIVES_A_LEG * DRIVE_S
        converges = {"kind": "soc_converges", "within_s": given.converge_s}
        return {
            "duration_s": duration_s,
            "plant": {"initial_soc": HIGH_SOC - given.start_error},
            "load": self._gentle_drive(duration_s),
            "faults": [{"kind": "soc_step", "at_s": START_S, "change": given.start_error}],
            "expect": [self._soc_error | converges, self._no_cut_off],
        }

    def sensor_offset(self) -> Tables:
        """The current sensor reads high from the start."""
        given = self._given
        duration_s = START_S + round(
            min(3600 * OFFSET_DRIFT * given.max_soc_error / given.offset_c_rate, LONGEST_OFFSET_S)
        )
        return {
            "duration_s": duration_s,
            "plant": {"initial_soc": HIGH_SOC},
            "sensors": {"current_offset_a": given.offset_c_rate * self._device.capacity_ah},
            "load": self._gentle_drive(duration_s),
            "expect": [self._soc_error, self._no_cut_off],
        }

    def cold(self) -> Tables:
        """A discharge in the cold, with no charge pulses."""
        cold_c = self._given.cold_c
        return self._discharge({"ambient_c": cold_c}, self._peak_c_rate(cold_c), charges=False)

    def aged_cell(self) -> Tables:
        """Every cell has lost capacity and gained resistance."""
        given = self._given
        plant = {"capacity_factor": given.worn_capacity, "resistance_factor": given.worn_resistance}
        return self._discharge(plant, self._peak_c_rate(resistance_factor=given.worn_resistance))

    def weak_cell(self) -> Tables:
        """One cell has lost capacity and gained resistance, so it limits the string."""
        given = self._given
        plant = {
            "capacity_factor": self._one_apart(given.worn_capacity, 1.0),
            "resistance_factor": self._one_apart(given.worn_resistance, 1.0),
        }
        return self._discharge(plant, self._peak_c_rate(resistance_factor=given.worn_resistance))

    def balancing(self) -> Tables:
        """One cell starts fuller than the others, on a slow charge."""
        given, top_soc = self._given, 0.9
        duration_s = given.balance_s or round(1.5 * 3600 * given.start_spread / self._bleed_c_rate)
        c_rate = min(0.02 * 3600 / duration_s, self._peak_c_rate() / 10)
        return {
            "duration_s": START_S + duration_s,
            "plant": {"initial_soc": self._one_apart(top_soc, top_soc - given.start_spread)},
            "load": {"c_rate": -c_rate, "at_s": START_S},
            "expect": [{"kind": "soc_spread", "max_spread": given.max_spread}, self._no_cut_off],
        }

    def over_voltage(self) -> Tables:
        """A charger that does not stop takes the fullest cell past its limit."""
        c_rate = min(self._given.c_rate / 2, self._c_rate_limit(self._cell.limits.max_charge_a), self._peak_c_rate())
        return self._past_limit(-c_rate, "above_cell_v", self._max_v, self._over_margin_v)

    def under_voltage(self) -> Tables:
        """A load that does not stop takes the emptiest cell past its limit."""
        return self._past_limit(self._peak_c_rate() / 2, "below_cell_v", self._min_v, self._under_margin_v)

    def overheating(self) -> Tables:
        """One cell heats up under load."""
        given, rate_c_per_s = self._given, 0.25
        limit_c = given.max_temperature_c or self._cell.limits.max_temperature_c or 60.0
        start_c = min(25.0, limit_c - given.margin_c - 5)
        heating = {"kind": "overheating", "temperature_c": limit_c + 20, "rate_c_per_s": rate_c_per_s}
        cut_off = {"above_temperature_c": limit_c, "margin_c": given.margin_c}
        return {
            "duration_s": FAULT_S + (limit_c - start_c) / rate_c_per_s + self._after_fault_s,
            "plant": {"initial_soc": 0.7, "ambient_c": start_c},
            "load": {"c_rate": self._peak_c_rate() / 2, "at_s": START_S},
            "faults": [heating | {"at_s": FAULT_S, "cell": self._odd_cell}],
            "expect": [self._cut_off(START_S) | cut_off],
        }

    def open_sense_lead(self) -> Tables:
        """The lead above one cell comes off under load."""
        return {
            "duration_s": FAULT_S + self._after_fault_s,
            "plant": {"initial_soc": 0.7},
            "load": {"c_rate": self._peak_c_rate() / 2, "at_s": START_S},
            "faults": [{"kind": "open_sense_lead", "at_s": FAULT_S, "cell": max(self._device.cells // 2, 1)}],
            "expect": [self._no_cut_off | {"by_s": FAULT_S - 1}, self._cut_off(FAULT_S) | {"direction": "discharge"}],
        }

    def _cut_off(self, from_s: float) -> Tables:
        return {"kind": "cut_off", "from_s": from_s, "within_s": self._given.cut_off_s}

    def _one_apart(self, odd: float, others: float) -> list[float]:
        return [odd if cell == self._odd_cell else others for cell in range(1, self._device.cells + 1)]

    def _c_rate_limit(self, limit_a: float | None) -> float:
        return LIMIT_SHARE * limit_a / self._cell.capacity_ah if limit_a else math.inf

    def _peak_c_rate(self, temperature_c: float = 25.0, resistance_factor: float = 1.0) -> float:
        """A drive with this peak keeps so clear of the limits that no cut-off can be right."""
        limits, circuit = self._cell.limits, self._cell.tables.at([LOW_SOC, HIGH_SOC], temperature_c)
        volts_per_c_rate = resistance_factor * (circuit.r0_ohm + circuit.rc_ohm.sum(axis=-1)) * self._cell.capacity_ah
        room_v = (
            circuit.ocv_v[0] - self._min_v - self._under_margin_v,
            self._max_v - self._over_margin_v - circuit.ocv_v[1],
        )
        if min(room_v) <= 0:
            raise InputError(
                f"{self._device.path}: thresholds: at rest, {self._cell.name} has {circuit.ocv_v[0]:.3f} V at "
                f"{LOW_SOC:.0%} SOC and {circuit.ocv_v[1]:.3f} V at {HIGH_SOC:.0%}. Keep min_cell_v + under_margin_v "
                "below the first, and max_cell_v - over_margin_v above the second."
            )
        charge_share = -min(share for _, share in DRIVE)
        peak_c_rate = min(
            self._given.c_rate,
            self._c_rate_limit(limits.max_discharge_a),
            self._c_rate_limit(limits.max_charge_a) / charge_share,
            float(room_v[0] / max(volts_per_c_rate[0], 1e-9)),
            float(room_v[1] / max(volts_per_c_rate[1], 1e-9)) / charge_share,
        )
        if peak_c_rate < LEAST_C_RATE:
            raise InputError(
                f"{self._device.path}: thresholds: only {peak_c_rate:.2g}C keeps {self._cell.name} clear of its limits "
                f"at {temperature_c:g} degC. Narrow over_margin_v and under_margin_v, or check the cell's limits."
            )
        return peak_c_rate

    def _drive(self, peak_c_rate: float, drives: int, charges: bool = True) -> Tables:
        shares = [(duration_s, share if charges else max(share, 0)) for duration_s, share in DRIVE]
        steps = [{"duration_s": duration_s, "c_rate": share * peak_c_rate} for duration_s, share in shares]
        return {"steps": [*steps * drives, {"duration_s": self._given.rest_s, "c_rate": 0}], "at_s": START_S}

    def _gentle_drive(self, duration_s: float) -> Tables:
        """One that may go on for this long."""
        return self._drive(min(self._peak_c_rate(), MOST_SOC_SWING * 3600 / duration_s / DRIVE_MEAN), DRIVES_A_LEG)

    def _discharge(self, plant: Tables, peak_c_rate: float, charges: bool = True) -> Tables:
        """It draws the same charge at any current."""
        drives = max(round(DRIVES_A_LEG / peak_c_rate * min(1, self._given.worn_capacity / 0.8)), 1)
        peak_c_rate = min(peak_c_rate, DRIVES_A_LEG / drives)
        return {
            "duration_s": START_S + LEGS * (drives * DRIVE_S + self._given.rest_s),
            "plant": {"initial_soc": HIGH_SOC, "self_heating": True} | plant,
            "load": self._drive(peak_c_rate, drives, charges),
            "expect": [self._soc_error, self._no_cut_off],
        }

    def _past_limit(self, c_rate: float, key: str, limit_v: float, margin_v: float) -> Tables:
        """A trial on one bare cell finds the SOC at which it enters the margin, and that at which it leaves it."""
        sign, step_s = math.copysign(1, c_rate), 0.002 * 3600 / abs(c_rate)
        trial = Plant(self._cell, {"load": {"c_rate": c_rate}}, initial_soc=0.5)
        start_soc, state = 0.5, trial.truth()
        while (short_v := sign * (state.voltage_v - limit_v)) > 0:
            start_soc = state.cell_soc[0] if short_v > margin_v else start_soc
            if not -1 < state.cell_soc[0] < 2:
                name = "min_cell_v" if sign > 0 else "max_cell_v"
                raise InputError(
                    f"{self._device.path}: thresholds.{name}: the cell never gets to {limit_v:g} V. Set it."
                )
            trial.step(step_s)
            state = trial.truth()
        start_soc = min(max(start_soc + sign * 0.03, 0.0), 1.0)
        net_c_rate = (
            max(-c_rate - self._bleed_c_rate, -c_rate / 10) if c_rate < 0 else c_rate
        )  # balancing holds it back
        until_limit_s = (abs(state.cell_soc[0] - start_soc) + 0.02) * 3600 / net_c_rate
        return {
            "duration_s": START_S + round(until_limit_s) + self._after_fault_s,
            "plant": {"initial_soc": self._one_apart(start_soc, start_soc + sign * APART_SOC)},
            "load": {"c_rate": c_rate, "at_s": START_S},
            "expect": [self._cut_off(START_S) | {key: limit_v, "margin_v": margin_v}],
        }


_SCENARIOS: dict[str, Callable[[_Suite], Tables]] = {
    name: method for name, method in vars(_Suite).items() if not name.startswith("_")
}
SUITE = tuple(_SCENARIOS)


def shipped_scenario(name: str, device: DeviceFile) -> Scenario:
    make = _SCENARIOS[name]
    return parse_scenario({"description": make.__doc__ or ""} | make(_Suite(device)), name, device.folder)
