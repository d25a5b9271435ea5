"""Logs of simulated cells, with their true SOC."""

import numpy as np

from bms_daemon.cell import Curve
from bms_daemon.estimation import simulate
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


def made_log(cell, steps, initial_soc=1.0, dt_s=1.0, noise_v=0.002, temperature_c=25.0, seed=0):
    time_s, current_a = load(steps, dt_s)
    temperature_c = np.full(len(time_s), temperature_c)
    soc, voltage_v = simulate(cell, time_s, current_a, temperature_c, initial_soc=initial_soc)
    voltage_v += np.random.default_rng(seed).normal(0, noise_v, len(soc))
    return Log(f"made{seed}", time_s, current_a, voltage_v, temperature_c, soc)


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
