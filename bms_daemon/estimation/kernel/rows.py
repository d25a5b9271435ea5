"""The loop over samples and cells."""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import R0
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.circuit import look_up, set_temperature
from bms_daemon.estimation.kernel.compiling import inlined
from bms_daemon.estimation.kernel.current_sign import sign_turns_wrong
from bms_daemon.estimation.kernel.joint import GATE, misfits_joint, predict_joint, update_joint
from bms_daemon.estimation.kernel.kalman import symmetrise
from bms_daemon.estimation.kernel.layout import COULOMB, JOINT, SOC, Record, Records
from bms_daemon.estimation.kernel.model_averaging import average_models
from bms_daemon.estimation.kernel.plain import predict_plain, update_plain
from bms_daemon.estimation.kernel.report import report
from bms_daemon.estimation.kernel.restart import (
    SURE_SOC_SIGMA,
    UNKNOWN_SOC_SIGMA,
    begin,
    contradicts_initial_soc,
    load_turns_dynamic,
    reinitialise,
)

BRIDGED_GAP_S = 30.0  # across a gap up to this long, the current is taken to have carried on
GAP_C_RATE = 0.5  # the least doubt about the current during a gap
MEAN_CURRENT_S = 120.0
LOST_AFTER_S = 20.0
EPISODE_S = 600.0
WEIGHING_PERIOD_S = 10.0
SYMMETRY_PERIOD_S = 100.0
LARGEST_READING = 1e9
LARGEST_TIME_S = 1e15


@inlined
def _open_step(setup: Record, channel: Record, step: Record, time_s: float, current_a: float) -> None:
    dt_s = time_s - channel.time_s if channel.started else 0.0
    step.dt_s, step.current_a, step.counted_a = dt_s, current_a, current_a
    step.current_step_a = current_a - channel.current_a if channel.started else 0.0
    step.current_activity = channel.current_activity = (
        channel.current_activity * max(1.0 - dt_s, 0.0) + step.current_step_a**2
    )
    step.weight = min(dt_s, 1.0) if channel.started else 1.0
    step.unobserved = channel.unobserved
    step.unseen_a = 0.0
    if channel.unobserved:
        step.counted_a = 0.5 * (current_a + channel.current_a) if dt_s <= BRIDGED_GAP_S else 0.0
        step.unseen_a = max(abs(current_a), abs(channel.current_a), GAP_C_RATE * setup.capacity_ah)
    if setup.filter == JOINT or channel.unobserved:
        doubt_a = step.unseen_a or 0.3 * step.current_step_a  # a step came at some unknown moment of the interval
        step.uncounted_variance = min((doubt_a * dt_s / (3600.0 * setup.capacity_ah)) ** 2, UNKNOWN_SOC_SIGMA**2)
    if setup.filter == JOINT:
        step.swing_decay = math.exp(-dt_s / setup.resistance_swing_s)
        step.fast_decay = math.exp(-dt_s / setup.fast_error_s)
    share = dt_s / (dt_s + MEAN_CURRENT_S)
    channel.mean_current_a += share * (step.counted_a - channel.mean_current_a)
    channel.mean_weight += share * (1.0 - channel.mean_weight)
    channel.started, channel.time_s, channel.current_a, channel.unobserved = 1.0, time_s, current_a, 0.0


@inlined
def _predict(tables: Floats, setup: Record, step: Record, cell: Record) -> None:
    """Leaves the parameters at the new SOC in `step`."""
    if step.dt_s == 0:
        look_up(tables, step, cell.x[SOC])
    elif setup.filter == JOINT:
        predict_joint(tables, setup, step, cell)
    else:
        predict_plain(tables, setup, step, cell)
    cell.r0_ohm = step.value[R0]
    if step.unobserved and step.uncounted_variance > SURE_SOC_SIGMA**2:
        cell.uninitialised = 1.0


@inlined
def _update(tables: Floats, setup: Record, step: Record, cell: Record, voltage_v: float) -> bool:
    """Returns whether the cell's voltage has stopped fitting."""
    if cell.uninitialised or (cell.watch_s > 0 and load_turns_dynamic(setup, step, cell)):
        begin(tables, setup, step, cell, voltage_v)
    joint = setup.filter == JOINT
    if joint:
        update_joint(tables, setup, step, cell, voltage_v)
    else:
        update_plain(setup, step, cell, voltage_v)
    cell.since_symmetrised_s += step.dt_s
    if cell.since_symmetrised_s >= (WEIGHING_PERIOD_S if joint else SYMMETRY_PERIOD_S):
        cell.since_symmetrised_s = 0.0
        symmetrise(cell.p)
        if joint:
            average_models(setup, step, cell)
    if joint:
        misfits = misfits_joint(setup, cell) or (cell.trial_s > 0 and contradicts_initial_soc(step, cell))
    else:
        misfits = cell.innovation_v**2 > GATE**2 * cell.innovation_variance
    # However slow the polls, one bad reading is never enough.
    cell.misfit_s = max(cell.misfit_s + (1.0 if misfits else -0.5) * min(step.dt_s, LOST_AFTER_S / 4), 0.0)
    if cell.misfit_s < LOST_AFTER_S or setup.filter == COULOMB:
        return False
    cell.misfit_s = 0.0
    if joint:
        reinitialise(tables, setup, step, cell, voltage_v)
    return True


def advance(
    tables: Floats, setups: Records, channels: Records, steps: Records, cells: Records, samples: Floats, results: Floats
) -> int:
    """Filter each column of `samples` into that of `results`. Returns how many were done: it stops at a bad one."""
    setup: Record = setups[0]
    channel: Record = channels[0]
    step: Record = steps[0]
    set_temperature(tables, setup, step, channel.temperature_c)
    for row in range(samples.shape[1]):
        time_s, current_a, temperature_c = (
            samples[at.IN_TIME, row],
            samples[at.IN_CURRENT, row],
            samples[at.IN_TEMPERATURE, row],
        )
        in_order = time_s >= channel.time_s or not channel.started
        if not (in_order and abs(time_s) < LARGEST_TIME_S and abs(current_a) < LARGEST_READING):
            return row
        if temperature_c != channel.temperature_c and math.isfinite(temperature_c):
            channel.temperature_c = temperature_c
            set_temperature(tables, setup, step, temperature_c)
        _open_step(setup, channel, step, time_s, current_a)
        repeated = step.weight == 0 and step.current_step_a == 0
        lost, total_v = False, 0.0
        for index in range(len(cells)):
            cell: Record = cells[index]
            voltage_v = samples[at.IN_VOLTAGE + index, row]
            if repeated and voltage_v == cell.voltage_v:
                continue
            _predict(tables, setup, step, cell)
            if not abs(voltage_v) < LARGEST_READING:
                voltage_v = cell.innovation_v = math.nan
                if len(cells) > 1:
                    cell.x[at.CURRENT_OFFSET] = channel.current_offset_a
            else:
                lost |= _update(tables, setup, step, cell, voltage_v)
            cell.voltage_v = voltage_v
            total_v += voltage_v
        report(setup, channel, step, cells, results[:, row])
        alerts = 0
        if lost:
            alerts = at.INCONSISTENT if time_s >= channel.quiet_until_s else 0
            channel.quiet_until_s = time_s + EPISODE_S
        if step.weight > 0 and sign_turns_wrong(setup, channel, step, total_v / len(cells)):
            alerts |= at.SIGN_WRONG
        results[at.OUT_ALERTS, row] = alerts
    return len(samples[0])
