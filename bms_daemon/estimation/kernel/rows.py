"""The loop over samples and cells."""

import math

import numpy as np
from numpy.typing import NDArray

from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import CAPACITY, R0
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.circuit import clip, locate, read, set_temperature
from bms_daemon.estimation.kernel.compiling import inlined, part
from bms_daemon.estimation.kernel.current_sign import sign_turns_wrong
from bms_daemon.estimation.kernel.joint import GATE, predict_joint, update_joint
from bms_daemon.estimation.kernel.kalman import forget
from bms_daemon.estimation.kernel.layout import COULOMB, JOINT, SOC, Record
from bms_daemon.estimation.kernel.plain import predict_plain, update_plain
from bms_daemon.estimation.kernel.restart import begin

Records = NDArray[np.void]

BRIDGED_GAP_S = 30.0  # across a gap up to this long, the current is taken to have carried on
GAP_C_RATE = 0.5  # the least doubt about the current during a gap
UNKNOWN_SOC_SIGMA = 0.3
MEAN_CURRENT_S = 120.0
LEAST_DISCHARGE_C_RATE = 0.005
LOST_AFTER_S = 20.0
EPISODE_S = 600.0
LARGEST_READING = 1e9


@inlined
def _open_step(setup: Record, channel: Record, step: Record, time_s: float, current_a: float) -> None:
    dt_s = time_s - channel.time_s if channel.started else 0.0
    step.dt_s, step.current_a, step.counted_a = dt_s, current_a, current_a
    step.current_step_a = current_a - channel.current_a if channel.started else 0.0
    step.weight = min(dt_s, 1.0) if channel.started else 1.0
    step.unobserved = channel.unobserved
    per_ampere = dt_s / (3600.0 * setup.capacity_ah)
    # The current changed at some unknown moment of the interval.
    doubt_a = 0.3 * step.current_step_a
    if channel.unobserved:
        step.counted_a = 0.5 * (current_a + channel.current_a) if dt_s <= BRIDGED_GAP_S else 0.0
        doubt_a = max(abs(current_a), abs(channel.current_a), GAP_C_RATE * setup.capacity_ah)
    step.uncounted_variance = min((doubt_a * per_ampere) ** 2, UNKNOWN_SOC_SIGMA**2)
    if dt_s != step.decay_dt_s:
        step.decay_dt_s = dt_s
        step.mean_decay = math.exp(-dt_s / MEAN_CURRENT_S)
        if setup.filter == JOINT:
            step.swing_decay = math.exp(-dt_s / setup.resistance_swing_s)
            step.fast_decay = math.exp(-dt_s / setup.fast_error_s)
    channel.mean_current_a = current_a + step.mean_decay * (channel.mean_current_a - current_a)
    channel.mean_weight = 1.0 + step.mean_decay * (channel.mean_weight - 1.0)
    channel.started, channel.time_s, channel.current_a, channel.unobserved = 1.0, time_s, current_a, 0.0


@inlined
def _step_cell(tables: Floats, setup: Record, step: Record, cell: Record, voltage_v: float) -> bool:
    """Returns whether the cell's voltage has stopped fitting."""
    if step.dt_s > 0:
        if setup.filter == JOINT:
            predict_joint(tables, setup, step, cell)
        else:
            predict_plain(tables, setup, step, cell)
        if step.unobserved and step.dt_s > BRIDGED_GAP_S:
            cell.searching = 1.0
    cell.innovation_v = math.nan
    if not abs(voltage_v) < LARGEST_READING:
        return False
    if cell.searching:
        begin(tables, setup, step, cell, voltage_v)
    if setup.filter == JOINT:
        update_joint(tables, setup, step, cell, voltage_v)
    else:
        update_plain(tables, setup, step, cell, voltage_v)
    misfits = cell.innovation_v**2 > GATE**2 * cell.innovation_variance
    cell.misfit_s = max(cell.misfit_s + (1.0 if misfits else -0.5) * min(step.dt_s, LOST_AFTER_S / 4), 0.0)
    if cell.misfit_s < LOST_AFTER_S:
        return False
    cell.misfit_s = 0.0
    if setup.filter == JOINT:
        forget(cell.p, SOC, UNKNOWN_SOC_SIGMA**2)
        cell.searching, cell.noise_variance = 1.0, 0.0
    return bool(setup.filter != COULOMB)


@inlined
def _report_cell(tables: Floats, setup: Record, step: Record, cell: Record) -> None:
    place = locate(step, cell.x[SOC])
    cell.soc, cell.soc_variance = clip(cell.x[SOC], 0.0, 1.0), cell.p[SOC, SOC]
    cell.capacity_ah = read(tables, place, CAPACITY)[0] * setup.capacity_scale / cell.x[at.DRAIN]
    cell.r0_ohm = read(tables, place, R0)[0] * (cell.x[at.RESISTANCE] + cell.x[at.SWING]) / setup.parallel
    cell.current_offset_a = cell.x[at.CURRENT_OFFSET]


@inlined
def _summarise(setup: Record, channel: Record, cells: Records, results: Floats, row: int) -> None:
    """A string can give what its emptiest cell holds, and take what its fullest has room for."""
    held_ah = room_ah = capacity_ah = math.inf
    held_variance = room_variance = r0_ohm = offset_a = drain = innovation_v = sigma_v = 0.0
    for index in range(len(cells)):
        cell: Record = cells[index]
        results[at.OUT_CELL_SOC + index, row] = cell.soc
        if cell.soc * cell.capacity_ah < held_ah:
            held_ah, held_variance = cell.soc * cell.capacity_ah, cell.soc_variance
        if (1.0 - cell.soc) * cell.capacity_ah < room_ah:
            room_ah, room_variance = (1.0 - cell.soc) * cell.capacity_ah, cell.soc_variance
        capacity_ah, drain = min(capacity_ah, cell.capacity_ah), max(drain, cell.x[at.DRAIN])
        r0_ohm, offset_a = r0_ohm + cell.r0_ohm, offset_a + cell.current_offset_a
        # Cells of one kind under one current share their model error, so sigmas add.
        innovation_v, sigma_v = innovation_v + cell.innovation_v, sigma_v + math.sqrt(cell.innovation_variance)
    soc, soc_sigma = results[at.OUT_CELL_SOC, row], math.sqrt(held_variance)
    if len(cells) > 1:
        usable_ah = max(held_ah + room_ah, 1e-9 * capacity_ah)
        soc = held_ah / usable_ah
        soc_sigma = ((1.0 - soc) * soc_sigma + soc * math.sqrt(room_variance)) * capacity_ah / usable_ah
        offset_a /= len(cells)
    results[at.OUT_SOC, row], results[at.OUT_SOC_SIGMA, row] = soc, min(soc_sigma, 0.5)
    results[at.OUT_INNOVATION, row] = innovation_v
    results[at.OUT_INNOVATION_SIGMA, row] = math.nan if math.isnan(innovation_v) else sigma_v
    results[at.OUT_NIS, row] = (innovation_v / sigma_v) ** 2
    identifies = setup.filter == JOINT
    results[at.OUT_R0, row] = r0_ohm if identifies else math.nan
    results[at.OUT_CAPACITY, row] = capacity_ah if identifies else math.nan
    results[at.OUT_SOH, row] = setup.capacity_scale / (setup.parallel * drain) if identifies else math.nan
    results[at.OUT_CURRENT_OFFSET, row] = offset_a if identifies else math.nan
    load_a = (channel.mean_current_a / channel.mean_weight if channel.mean_weight else channel.current_a) - offset_a
    discharging = load_a > LEAST_DISCHARGE_C_RATE * setup.capacity_ah
    results[at.OUT_TIME_TO_EMPTY, row] = 3600.0 * held_ah / load_a if discharging else math.nan


def advance(
    tables: Floats, setups: Records, channels: Records, steps: Records, cells: Records, samples: Floats, results: Floats
) -> int:
    """Filter each column of `samples` into that of `results`. Returns how many were done: it stops at a bad one."""
    setup: Record = setups[0]
    channel: Record = channels[0]
    step: Record = steps[0]
    for row in range(samples.shape[1]):
        time_s, current_a = samples[at.IN_TIME, row], samples[at.IN_CURRENT, row]
        if not (abs(time_s) < 1e15 and abs(current_a) < LARGEST_READING) or (
            channel.started and time_s < channel.time_s
        ):
            return row
        if math.isfinite(samples[at.IN_TEMPERATURE, row]):
            channel.temperature_c = samples[at.IN_TEMPERATURE, row]
        set_temperature(tables, setup, step, channel.temperature_c)
        _open_step(setup, channel, step, time_s, current_a)
        lost, total_v = False, 0.0
        for index in range(len(cells)):
            voltage_v = samples[at.IN_VOLTAGE + index, row]
            lost |= _step_cell(tables, setup, step, cells[index], voltage_v)
            _report_cell(tables, setup, step, cells[index])
            total_v += voltage_v
        _summarise(setup, channel, cells, results, row)
        alerts = 0
        if lost:
            alerts = at.INCONSISTENT if time_s >= channel.quiet_until_s else 0
            channel.quiet_until_s = time_s + EPISODE_S
        if step.weight > 0 and sign_turns_wrong(setup, channel, step, total_v / len(cells)):
            alerts |= at.SIGN_WRONG
        results[at.OUT_ALERTS, row] = alerts
    return len(samples[0])
