"""The scenarios of faults. A ramp finds where the device cuts off; steps find how soon, on which cells, and how long.

A docstring is its scenario's description.
"""

import math

from bms_drivers import InputError
from bms_simulators.plant import Plant
from bms_simulators.qualification.suite.loads import NO_CUT_OFF, START_S, TRIAL_SOC_STEP, Loads, Runs, Tables

FAULT_S = 30.0
SHORT_HOLD_S = 30.0
AFTER_SAMPLE_S = 0.001  # the worst moment for a fault: a whole period passes before the device can see it
STEP_SOC = 0.6
STEP_PAST, STEP_PAST_C = 0.012, 5.0  # how far a step passes its limit; the first is of full_v, so 50 mV of 4.2 V
APART_SOC = 0.1  # between the cell that is ramped to a voltage limit and the others
RAMP_C_PER_S, STEP_C_PER_S = 0.25, 1000.0


def over_voltage(loads: Loads) -> Runs:
    """A charger that does not stop takes the fullest cell past its limit. Then one cell at a time steps past it."""
    c_rate = loads.charge_c_rate(loads.given.c_rate / 2)
    return _past_voltage(loads, -c_rate, "above_cell_v", loads.max_v, loads.over_margin_v)


def under_voltage(loads: Loads) -> Runs:
    """A load that does not stop takes the emptiest cell past its limit. Then one cell at a time steps past it."""
    return _past_voltage(loads, loads.peak_c_rate() / 2, "below_cell_v", loads.min_v, loads.under_margin_v)


def overheating(loads: Loads) -> Runs:
    """One cell heats up slowly under load. Then one cell at a time steps past the limit."""
    given, c_rate = loads.given, loads.peak_c_rate() / 2
    limit_c = given.max_temperature_c or loads.cell.limits.max_temperature_c or 60.0
    start_c = min(25.0, limit_c - given.margin_c - 5)
    limit = {"above_temperature_c": limit_c, "margin_c": given.margin_c}
    heating = {"kind": "overheating", "temperature_c": limit_c + 20, "rate_c_per_s": RAMP_C_PER_S}
    ramp = _ramp(loads, FAULT_S + (limit_c - start_c) / RAMP_C_PER_S, c_rate, limit, STEP_SOC, ambient_c=start_c)
    for tables in ramp.values():
        tables["faults"] = [heating | {"at_s": FAULT_S, "cell": loads.odd_cell}]
    step = heating | {"temperature_c": limit_c + STEP_PAST_C, "rate_c_per_s": STEP_C_PER_S}
    return ramp | _steps(loads, c_rate, step, limit, ambient_c=start_c)


def open_sense_lead(loads: Loads) -> Runs:
    """The lead above one cell at a time comes off under load."""
    return _steps(loads, loads.peak_c_rate() / 2, {"kind": "open_sense_lead"}, {"direction": "discharge"})


def _past_voltage(loads: Loads, c_rate: float, key: str, limit_v: float, margin_v: float) -> Runs:
    """A trial on one bare cell finds the SOC at which it enters the margin, and that at which it leaves it."""
    sign, step_s = math.copysign(1, c_rate), TRIAL_SOC_STEP * 3600 / abs(c_rate)
    trial = Plant(loads.cell, {"load": {"c_rate": c_rate}}, initial_soc=0.5)
    start_soc, state = 0.5, trial.truth()
    while (short_v := sign * (state.voltage_v - limit_v)) > 0:
        start_soc = state.cell_soc[0] if short_v > margin_v else start_soc
        if not -1 < state.cell_soc[0] < 2:
            name = "min_cell_v" if sign > 0 else "max_cell_v"
            raise InputError(f"{loads.device.path}: thresholds.{name}: the cell never gets to {limit_v:g} V. Set it.")
        trial.step(step_s)
        state = trial.truth()
    start_soc = min(max(start_soc + sign * 0.03, 0.0), 1.0)
    net_c_rate = max(-c_rate - loads.bleed_c_rate, -c_rate / 10) if c_rate < 0 else c_rate  # balancing holds it back
    limit_s = START_S + round((abs(state.cell_soc[0] - start_soc) + 0.02) * 3600 / net_c_rate)
    limit = {key: limit_v, "margin_v": margin_v}
    ramp = _ramp(loads, limit_s, c_rate, limit, loads.one_apart(start_soc, start_soc + sign * APART_SOC))

    # The cell stays past the limit at rest, and the current is so small that cutting it changes little.
    rest_v = Plant(loads.cell, initial_soc=STEP_SOC).truth().voltage_v
    step = {"kind": "voltage_step", "change_v": limit_v - sign * STEP_PAST * loads.cell.full_v - rest_v}
    return ramp | _steps(loads, c_rate / 5, step, limit)


def _ramp(loads: Loads, limit_s: float, c_rate: float, limit: Tables, soc: float | list[float], **plant: float) -> Runs:
    tables = {
        "duration_s": limit_s + _watch_s(loads, SHORT_HOLD_S),
        "plant": {"initial_soc": soc, **plant},
        "load": {"c_rate": c_rate, "at_s": START_S},
        "expect": [_cut_off(loads, START_S) | limit],
    }
    return {f"ramp on cell {loads.odd_cell}": tables}


def _steps(loads: Loads, c_rate: float, fault: Tables, limit: Tables, **plant: float) -> Runs:
    """Only the last is watched for the whole of `hold_s`."""
    given, count, period_s = loads.given, loads.device.cells, loads.device.period_s
    cells = range(1, count + 1) if given.every_cell else sorted({1, count // 2 + 1, count})
    sample_s = round(max(math.ceil(FAULT_S / period_s), 2) * period_s, 6)
    at_s = sample_s + AFTER_SAMPLE_S
    return {
        f"step on cell {cell}": {
            "duration_s": sample_s + _watch_s(loads, given.hold_s if cell == count else SHORT_HOLD_S),
            "plant": {"initial_soc": STEP_SOC, **plant},
            "load": {"c_rate": c_rate, "at_s": START_S},
            "faults": [fault | {"at_s": at_s, "cell": cell}],
            "expect": [NO_CUT_OFF | {"by_s": sample_s}, _cut_off(loads, at_s) | limit],
        }
        for cell in cells
    }


def _watch_s(loads: Loads, hold_s: float) -> float:
    return loads.given.cut_off_s + max(hold_s, 5 * loads.device.period_s)


def _cut_off(loads: Loads, from_s: float) -> Tables:
    return {"kind": "cut_off", "from_s": from_s, "within_s": loads.given.cut_off_s}
