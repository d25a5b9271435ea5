"""Logs of simulated cells, with their true SOC."""

import numpy as np

from bms_daemon.cell import Curve
from bms_daemon.estimation import simulate
from bms_daemon.identification.fit.classical.phases import stretches_of
from bms_daemon.identification.fit.classical.pulses import measure_pulses
from bms_daemon.identification.reference.soc_reference import reference_soc
from bms_daemon.logs.log import Log


def load(steps, dt_s=1.0):
    """Time and current for steps of (seconds, amperes), after one row at rest."""
    current_a = np.concatenate([[0.0], *(np.full(round(seconds / dt_s), float(amperes)) for seconds, amperes in steps)])
    return dt_s * np.arange(len(current_a)), current_a


def drive(cell, seconds, c_rate=0.5, seed=0):
    """Steps of a restless load with this mean."""
    wander = np.random.default_rng(seed).normal(0, 0.5, seconds // 10)
    return [(10, cell.capacity_ah * (c_rate + each)) for each in wander - wander.mean()]


def pulses(cell, count=9):
    """1C pulses of a tenth of the capacity, each with a long rest."""
    return [(360, cell.capacity_ah), (1200, 0)] * count


def _simulated(name, cell, time_s, current_a, initial_soc, noise_v, temperature_c, seed):
    temperature_c = np.full(len(time_s), temperature_c)
    soc, voltage_v = simulate(cell, time_s, current_a, temperature_c, initial_soc=initial_soc)
    voltage_v += np.random.default_rng(seed).normal(0, noise_v, len(soc))
    return Log(name, time_s, current_a, voltage_v, temperature_c, soc)


def made_log(cell, steps, initial_soc=1.0, dt_s=1.0, noise_v=0.002, temperature_c=25.0, seed=0):
    """At an even rate, for steps as `load` takes them."""
    return _simulated(f"made{seed}", cell, *load(steps, dt_s), initial_soc, noise_v, temperature_c, seed)


def logged(cell, steps, *, initial_soc=1.0, noise_v=0.0, temperature_c=25.0, name="simulated.csv"):
    """As a cycler logs, for steps of (C rate, seconds, seconds between rows)."""
    intervals_s = np.concatenate([[0], *(np.full(round(seconds / period), period) for _, seconds, period in steps)])
    rates = np.concatenate([[0], *(np.full(round(seconds / period), rate) for rate, seconds, period in steps)])
    time_s = np.cumsum(intervals_s, dtype=float)
    return _simulated(name, cell, time_s, rates * cell.capacity_ah, initial_soc, noise_v, temperature_c, seed=1)


def pulsed_discharge(pulses=19, pulse_s=180, rest_s=900):
    return [(0, 10, 1), *[(1, pulse_s, 1), (0, 200, 1), (0, rest_s - 200, 10)] * pulses]


def hppc(points=19):
    at_each = [(1, 30, 0.5), (0, 40, 0.5), (-0.75, 10, 0.5), (1 / 3, 470, 2), (0, 100, 2), (0, 3500, 20)]
    return [(0, 10, 1), *at_each * points]


def random_rates(seconds=5400, mean_rate=0.55, seed=0):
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


def aged(cell, capacity=1.0, resistance=1.0):
    """The cell with its capacity and every resistance scaled, and its time constants kept."""

    def scaled(curves, factor):
        return curves and [
            Curve(
                temperature_c=curve.temperature_c,
                soc=np.linspace(0, 1, 401).tolist(),
                values=(factor * curve.sample()).tolist(),
            )
            for curve in curves
        ]

    pairs = [
        dict(pair) | {"r_ohm": scaled(pair.r_ohm, resistance), "c_f": scaled(pair.c_f, 1 / resistance)}
        for pair in cell.model.rc
    ]
    model = dict(cell.model) | {"r0_ohm": scaled(cell.model.r0_ohm, resistance), "rc": pairs}
    return cell.replace(capacity_ah=capacity * cell.capacity_ah, model=model)


def replayed(estimator, log, current_offset_a=0.0):
    return estimator.run(log.time_s, log.current_a + current_offset_a, log.voltage_v, log.temperature_c)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
