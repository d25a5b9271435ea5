"""The scenarios of normal use, which judge the SOC and the balancing. A docstring is its scenario's description."""

import math

from bms_simulators.qualification.suite.loads import (
    DRIVE_MEAN,
    DRIVE_S,
    DRIVES_A_LEG,
    HIGH_SOC,
    NO_CUT_OFF,
    START_S,
    Loads,
    Runs,
    Tables,
)

LEGS = 4
OFFSET_DRIFT = 1.5  # times the allowed error, by which a bare count of charge is out at the end
LONGEST_OFFSET_S = 4 * 3600.0
MOST_SOC_SWING = 0.45
JUDGED_SWING = 2.2  # times the allowed error. Above 2, no SOC that stands still stays close enough.
MOST_JUDGED_LEGS = 12
MOST_CHEAP_CELLS = 6  # to balance one by one, which takes long
TOP_UP_SOC, TAPER_S = 0.03, 360  # of a CC-CV charge, by whose end a BMS knows a full cell


def wrong_start(loads: Loads) -> Runs:
    """The cells are charged unseen just after the device wakes. A flat cell is then charged to full in its sight."""
    given = loads.given
    soc, charge_s, top_up = HIGH_SOC, 0, []
    if loads.is_flat:
        soc, c_rate = loads.full_soc() - TOP_UP_SOC, loads.charge_c_rate(given.c_rate / 2)
        charge_s = round(TOP_UP_SOC * 3600 / c_rate) + TAPER_S
        top_up = [{"duration_s": charge_s, "c_rate": -c_rate}, loads.rest]
    from_s = START_S + charge_s
    converges = _soc_error(loads) | {"kind": "soc_converges", "from_s": from_s, "within_s": given.converge_s}
    for legs in range(1, MOST_JUDGED_LEGS + 1):
        driving_s = given.converge_s + legs * DRIVES_A_LEG * DRIVE_S
        steps = top_up + _gentle_drive(loads, 1.0 if top_up else soc, driving_s)
        swing = _drawn_soc(steps, charge_s + driving_s) - _drawn_soc(steps, charge_s + given.converge_s)
        if swing > JUDGED_SWING * given.max_soc_error:
            break
    faults = [{"kind": "soc_step", "at_s": START_S, "change": given.start_error}]
    runs = _run({"initial_soc": soc - given.start_error}, steps, [converges], from_s + driving_s, faults=faults)
    runs[""]["load"]["max_cell_v"] = loads.charger_v
    return runs


def sensor_offset(loads: Loads) -> Runs:
    """The current sensor reads high from the start."""
    given, soc = loads.given, loads.full_soc()
    driving_s = round(min(3600 * OFFSET_DRIFT * given.max_soc_error / given.offset_c_rate, LONGEST_OFFSET_S))
    steps = _gentle_drive(loads, soc, driving_s)
    sensors = {"current_offset_a": given.offset_c_rate * loads.device.capacity_ah}
    return _run({"initial_soc": soc}, steps, [_soc_error(loads)], START_S + driving_s, sensors=sensors)


def cold(loads: Loads) -> Runs:
    """A discharge in the cold, with no charge pulses."""
    cold_c = loads.given.cold_c
    plant = {"initial_soc": loads.full_soc(cold_c), "self_heating": True, "ambient_c": cold_c}
    steps = _discharge(loads, plant["initial_soc"], loads.peak_c_rate(cold_c), charges=False)
    return _run(plant, steps, [_soc_error(loads)])


def aged_cell(loads: Loads) -> Runs:
    """Every cell has lost capacity and gained resistance."""
    return _worn(loads, loads.given.worn_capacity, loads.given.worn_resistance)


def weak_cell(loads: Loads) -> Runs:
    """One cell has lost capacity and gained resistance, so it limits the string."""
    given = loads.given
    return _worn(loads, loads.one_apart(given.worn_capacity, 1.0), loads.one_apart(given.worn_resistance, 1.0))


def full_cycle(loads: Loads) -> Runs:
    """A steady discharge from full to nearly empty, and a steady charge back."""
    plant = {"initial_soc": loads.full_soc()}
    down = loads.to_the_end(plant, [], loads.peak_c_rate())
    return _run(plant, loads.to_the_end(plant, down, -loads.charge_c_rate(math.inf)), [_soc_error(loads)])


def balancing(loads: Loads) -> Runs:
    """One cell at a time starts fuller than the others, on a slow charge."""
    given = loads.given
    top_soc, charged, most_c_rate = 0.9, 0.02, loads.peak_c_rate() / 10
    needed_s = 1.5 * 3600 * given.start_spread / loads.bleed_c_rate
    if loads.is_flat:  # only a full cell stands out, so the charge keeps it full while the others catch up
        top_soc, charged, most_c_rate = loads.full_soc() - 0.005, given.start_spread, loads.charge_c_rate(0.2)
        needed_s = max(needed_s, 3600 * charged / most_c_rate)
    duration_s = given.balance_s or math.ceil(needed_s)
    charge = {"duration_s": duration_s, "c_rate": -min(charged * 3600 / duration_s, most_c_rate)}
    levelled, runs = {"kind": "soc_spread", "max_spread": given.max_spread}, {}
    for cell in loads.choose_cells(MOST_CHEAP_CELLS):  # a run each, as many a BMS can bleed only a few cells at once
        plant = {"initial_soc": loads.one_apart(top_soc, top_soc - given.start_spread, cell)}
        runs[f"cell {cell} fuller"] = _run(plant, [charge], [levelled])[""]
    return runs


def _worn(loads: Loads, capacity: float | list[float], resistance: float | list[float]) -> Runs:
    given, soc, within = loads.given, loads.full_soc(), _soc_error(loads)
    peak_c_rate = loads.peak_c_rate(resistance_factor=given.worn_resistance)
    fresh = {"initial_soc": soc, "self_heating": True}
    plant = fresh | {"capacity_factor": capacity, "resistance_factor": resistance}
    if not loads.is_flat:
        return _run(plant, _discharge(loads, soc, peak_c_rate), [within])
    # Nothing shows the lost capacity on a plateau, so the SOC is judged before it and after it.
    worn = fresh | {"capacity_factor": given.worn_capacity, "resistance_factor": given.worn_resistance}
    steps = [*loads.to_the_end(worn, [], peak_c_rate), {"duration_s": DRIVE_S, "c_rate": 0}]
    rested_s = START_S + round(_duration_s(steps[:-1]))
    return _run(plant, steps, [within | {"by_s": START_S + DRIVE_S}, within | {"from_s": rested_s}])


def _discharge(loads: Loads, soc: float, peak_c_rate: float, charges: bool = True) -> list[Tables]:
    """It draws the same charge at any current."""
    drives = max(round(DRIVES_A_LEG / peak_c_rate * min(1, loads.given.worn_capacity / 0.8)), 1)
    return loads.drive(soc, min(peak_c_rate, DRIVES_A_LEG / drives), drives, LEGS, charges)


def _gentle_drive(loads: Loads, soc: float, duration_s: float) -> list[Tables]:
    """One that may go on for this long."""
    peak_c_rate = min(loads.peak_c_rate(), MOST_SOC_SWING * 3600 / duration_s / DRIVE_MEAN)
    return loads.drive(soc, peak_c_rate, DRIVES_A_LEG, math.ceil(duration_s / (DRIVES_A_LEG * DRIVE_S)))


def _soc_error(loads: Loads) -> Tables:
    return {"kind": "soc_error", "from_s": START_S, "max_error": loads.given.max_soc_error}


def _duration_s(steps: list[Tables]) -> float:
    return math.fsum(step["duration_s"] for step in steps)


def _drawn_soc(steps: list[Tables], until_s: float) -> float:
    drawn_soc = 0.0
    for step in steps:
        drawn_soc += step["c_rate"] * min(step["duration_s"], max(until_s, 0)) / 3600
        until_s -= step["duration_s"]
    return drawn_soc


def _run(plant: Tables, steps: list[Tables], expect: list[Tables], end_s: float = 0, **more: object) -> Runs:
    """It ends with its steps, unless `end_s` says otherwise."""
    tables = {"plant": plant, "load": {"steps": steps, "at_s": START_S, "repeat": False}, **more}
    return {"": tables | {"duration_s": end_s or START_S + _duration_s(steps), "expect": [*expect, NO_CUT_OFF]}}
