"""Logs of a cell whose parameters are known."""

import numpy as np

from bms_daemon.estimation import simulate
from bms_daemon.identification.phases import stretches_of
from bms_daemon.identification.pulses import measure_pulses
from bms_daemon.identification.soc_reference import reference_soc
from bms_daemon.logs import Log


def logged(cell, steps, *, initial_soc=1.0, noise_v=0.0, temperature_c=25.0, name="simulated.csv"):
    """Run steps of (C rate, seconds, seconds between rows), from a rested cell."""
    intervals_s = np.concatenate([[0], *(np.full(round(seconds / period), period) for _, seconds, period in steps)])
    rates = np.concatenate([[0], *(np.full(round(seconds / period), rate) for rate, seconds, period in steps)])
    time_s, current_a = np.cumsum(intervals_s, dtype=float), rates * cell.capacity_ah
    soc, voltage_v = simulate(cell, time_s, current_a, temperature_c, initial_soc=initial_soc)
    voltage_v = voltage_v + np.random.default_rng(1).normal(0, noise_v, len(soc))
    return Log(name, time_s, current_a, voltage_v, np.full(len(soc), temperature_c), soc)


def pulsed_discharge(pulses=19, pulse_s=180, rest_s=900):
    return [(0, 10, 1), *[(1, pulse_s, 1), (0, 200, 1), (0, rest_s - 200, 10)] * pulses]


def hppc(points=19):
    at_each = [(1, 30, 0.5), (0, 40, 0.5), (-0.75, 10, 0.5), (1 / 3, 470, 2), (0, 100, 2), (0, 3500, 20)]
    return [(0, 10, 1), *at_each * points]


def drive(seconds=5400, mean_rate=0.55, seed=0):
    rates = np.random.default_rng(seed).uniform(mean_rate - 1, mean_rate + 1, seconds // 10)
    return [(0, 5, 1), (mean_rate, 60, 1), *((rate, 10, 1) for rate in rates)]


def pulses_measured_in(log, capacity_ah):
    [track] = reference_soc([log], capacity_ah).tracks
    return [pulse for stretch in stretches_of(track, capacity_ah) for pulse in measure_pulses(stretch)]


def write_log(path, log):
    columns = {name: getattr(log, name) for name in ("time_s", "current_a", "voltage_v", "temperature_c", "soc_ref")}
    columns = {name: column for name, column in columns.items() if column is not None}
    np.savetxt(path, np.column_stack(list(columns.values())), "%.6f", ",", header=",".join(columns), comments="")
    return path
