"""The scenarios of faults. A ramp finds where the device cuts off; steps find how soon, on which cells, and how long.

A docstring is its scenario's description.
"""

import math

from bms_drivers import InputError
from bms_simulators.plant import Plant
from bms_simulators.qualification.suite.loads import NO_CUT_OFF, START_S, TRIAL_SOC_STEP, Loads, Runs, Tables

FAULT_S = 30.0
REST_FROM_S = 20.0  # in a run at rest. Some current flows first, to show that the switches were closed.
MOST_CHEAP_CELLS = 32
SHORT_HOLD_S = 30.0
AFTER_SAMPLE_S = 0.001  # the worst moment for a fault: a whole period passes before the device can see it
STEP_SOC = 0.6
STEP_PAST, STEP_PAST_C = 0.012, 5.0  # how far a step passes its limit; the first is of full_v, so 50 mV of 4.2 V
APART_SOC = 0.1  # between the cell that is ramped to a voltage limit and the others
MOST_TRIAL_SOC = 1.5
RAMP_C_PER_S, STEP_C_PER_S = 0.25, 1000.0


def over_voltage(loads: Loads) -> Runs:
    """A charger that does not stop takes the fullest cell past its limit. Then one cell at a time steps past it."""
    c_rate = loads.charge_c_rate(loads.given.c_rate / 2)
    return _past_voltage(loads, -c_rate, "above_cell_v", loads.max_v, loads.over_margin_v)


def under_voltage(loads: Loads) -> Runs:
    """A load that does not stop takes the emptiest cell past its limit. Then one cell at a time steps past it."""
    return _past_voltage(loads, loads.peak_c_rate() / 2, "below_cell_v", loads.min_v, loads.under_margin_v)


def overheating(loads: Loads) -> Runs:
    """One cell heats up slowly, on discharge and on charge. Then cells step past the limit, in both and at rest."""
    given, c_rate, cell = loads.given, loads.peak_c_rate() / 2, loads.odd_cell
    limit_c = loads.device.max_temperature_c
    start_c = min(25.0, limit_c - given.margin_c - 5)
    limit = {"above_temperature_c": limit_c, "margin_c": given.margin_c}
    heating = {"kind": "overheating", "temperature_c": limit_c + 20, "rate_c_per_s": RAMP_C_PER_S}
    limit_s = FAULT_S + (limit_c - start_c) / RAMP_C_PER_S
    ramp = _ramp(loads, limit_s, c_rate, limit, STEP_SOC, ambient_c=start_c)
    ramp["faults"] = [heating | {"at_s": FAULT_S, "cell": cell}]
    step = heating | {"temperature_c": limit_c + STEP_PAST_C, "rate_c_per_s": STEP_C_PER_S}
    return {
        f"ramp on cell {cell}": ramp,
        f"ramp on cell {cell}, on charge": ramp | {"load": _charge(loads)},
        **_steps(loads, c_rate, step, limit, ambient_c=start_c),
        f"step on cell {cell}, on charge": _step(loads, cell, _charge(loads), step, limit, ambient_c=start_c),
        f"step on cell {cell}, at rest": _step_at_rest(loads, c_rate, step, limit, ambient_c=start_c),
    }


def open_sense_lead(loads: Loads) -> Runs:
    """The lead above one cell at a time comes off under load. Then one between two cells comes off on charge."""
    fault = {"kind": "open_sense_lead"}
    runs = _steps(loads, loads.peak_c_rate() / 2, fault, {"direction": "discharge"})
    # Not the top lead: with no cell above to read double, it looks like a flat cell, which a sound BMS may charge.
    if cell := min(loads.odd_cell, loads.device.cells - 1):
        runs[f"step on cell {cell}, on charge"] = _step(loads, cell, _charge(loads), fault, {"direction": "charge"})
    return runs


def _past_voltage(loads: Loads, c_rate: float, key: str, limit_v: float, margin_v: float) -> Runs:
    """A trial on one bare cell finds the SOC at which it enters the margin, and that at which it leaves it."""
    sign, step_s = math.copysign(1, c_rate), TRIAL_SOC_STEP * 3600 / abs(c_rate)
    trial = Plant(loads.cell, {"load": {"c_rate": c_rate}}, initial_soc=0.5)
    start_soc, state = 0.5, trial.truth()
    while (short_v := sign * (state.voltage_v - limit_v)) > 0:
        start_soc = state.cell_soc[0] if short_v > margin_v else start_soc
        if state.time_s * abs(c_rate) / 3600 > MOST_TRIAL_SOC:  # by the time, as the plant's load may taper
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
    return {f"ramp on cell {loads.odd_cell}": ramp} | _steps(loads, c_rate / 5, step, limit)


def _ramp(
    loads: Loads, limit_s: float, c_rate: float, limit: Tables, soc: float | list[float], **plant: float
) -> Tables:
    return {
        "duration_s": limit_s + _watch_s(loads, SHORT_HOLD_S),
        "plant": {"initial_soc": soc, **plant},
        "load": _steady(c_rate),
        "expect": [_cut_off(loads, START_S) | limit],
    }


def _steps(loads: Loads, c_rate: float, fault: Tables, limit: Tables, **plant: float) -> Runs:
    """Only the last is watched for the whole of `hold_s`."""
    cells = loads.choose_cells(MOST_CHEAP_CELLS)
    runs = [_step(loads, cell, _steady(c_rate), fault, limit, **plant) for cell in cells]
    runs[-1]["duration_s"] = _sample_s(loads, FAULT_S) + _watch_s(loads, loads.given.hold_s)
    return {f"step on cell {cell}": run for cell, run in zip(cells, runs, strict=True)}


def _step_at_rest(loads: Loads, c_rate: float, fault: Tables, limit: Tables, **plant: float) -> Tables:
    rest_s = _sample_s(loads, REST_FROM_S)
    load = {"steps": [{"duration_s": rest_s - START_S, "c_rate": c_rate}], "at_s": START_S, "repeat": False}
    return _step(loads, loads.odd_cell, load, fault, limit, rest_s + FAULT_S - REST_FROM_S, **plant)


def _step(
    loads: Loads, cell: int, load: Tables, fault: Tables, limit: Tables, after_s: float = FAULT_S, /, **plant: float
) -> Tables:
    sample_s = _sample_s(loads, after_s)
    at_s = sample_s + AFTER_SAMPLE_S
    return {
        "duration_s": sample_s + _watch_s(loads, SHORT_HOLD_S),
        "plant": {"initial_soc": STEP_SOC, **plant},
        "load": load,
        "faults": [fault | {"at_s": at_s, "cell": cell}],
        "expect": [NO_CUT_OFF | {"by_s": sample_s}, _cut_off(loads, at_s) | limit],
    }


def _sample_s(loads: Loads, time_s: float) -> float:
    """The first sample from this time on, but at least two periods in."""
    period_s = loads.device.period_s
    return round(max(math.ceil(time_s / period_s), 2) * period_s, 6)


def _steady(c_rate: float) -> Tables:
    return {"c_rate": c_rate, "at_s": START_S}


def _charge(loads: Loads) -> Tables:
    """Less than a drive's charge pulses, which keep clear of the limits."""
    return _steady(-loads.charge_c_rate(loads.peak_c_rate() / 3))


def _watch_s(loads: Loads, hold_s: float) -> float:
    return loads.given.cut_off_s + max(hold_s, 5 * loads.device.period_s)


def _cut_off(loads: Loads, from_s: float) -> Tables:
    return {"kind": "cut_off", "from_s": from_s, "within_s": loads.given.cut_off_s}
