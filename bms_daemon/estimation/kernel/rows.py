"""The loop over samples and cells."""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.bank import KNEE_SOC, advance_bank, is_start_suspect, may_be_stuck
from bms_daemon.estimation.kernel.circuit import set_temperature
from bms_daemon.estimation.kernel.compiling import inlined, part
from bms_daemon.estimation.kernel.current_sign import sign_turns_wrong
from bms_daemon.estimation.kernel.cutoff import report_time_to_cutoff
from bms_daemon.estimation.kernel.doubt import measure_uncovered
from bms_daemon.estimation.kernel.innovation import report_innovation
from bms_daemon.estimation.kernel.layout import JOINT, TRUSTING, Record, Records
from bms_daemon.estimation.kernel.load import MEAN_CURRENT_S, follow_load
from bms_daemon.estimation.kernel.plain import advance_plain
from bms_daemon.estimation.kernel.pulse_limits import report_pulse_limits
from bms_daemon.estimation.kernel.report import report_identified, report_soc
from bms_daemon.estimation.kernel.restart import UNKNOWN_SOC_SIGMA

BRIDGED_GAP_S = 30.0  # across a gap up to this long, the current is taken to have carried on
GAP_C_RATE = 0.5  # the least doubt about the current during a gap
STEP_MOMENT = 0.1  # the share of an interval by which a step of current may be misplaced
EPISODE_S = 600.0
MISMATCH_ERROR = 0.025  # of full_v: an error this large is reported, even at a load for which it was feared
MISMATCH_EPISODE_S = 86_400.0  # a model that is poor in one part of each cycle is reported once
LARGEST_READING = 1e9
LARGEST_TIME_S = 1e15
_REPEATED = math.inf  # stands for the voltage of a sample that was taken already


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
        doubt_a = step.unseen_a or STEP_MOMENT * step.current_step_a
        step.uncounted_variance = min((doubt_a * dt_s / (3600.0 * setup.capacity_ah)) ** 2, UNKNOWN_SOC_SIGMA**2)
    if setup.filter == JOINT:
        step.swing_decay = math.exp(-dt_s / setup.resistance_swing_s)
        step.fast_decay = math.exp(-dt_s / setup.fast_error_s)
    share = dt_s / (dt_s + MEAN_CURRENT_S)
    channel.mean_current_a += share * (step.counted_a - channel.mean_current_a)
    channel.mean_weight += share * (1.0 - channel.mean_weight)
    channel.started, channel.time_s, channel.current_a, channel.unobserved = 1.0, time_s, current_a, 0.0


@part
def _advance_joint(
    tables: Floats, setups: Records, channel: Record, steps: Records, cells: Records, voltages_v: Floats, out: Floats
) -> bool:
    """Returns whether some cell's voltage has stopped fitting."""
    setup: Record = setups[TRUSTING]
    step: Record = steps[0]
    follow_load(setup, channel, step)
    measure_uncovered(setup, channel, step)
    step.cells_differ = 0.0
    for index in range(1, cells.shape[1]):
        if cells[TRUSTING, index].x[at.SOC] != cells[TRUSTING, 0].x[at.SOC]:
            step.cells_differ = 1.0
    lost = is_new = False
    for index in range(cells.shape[1]):
        voltage_v = _new_voltage(step, cells[TRUSTING, index], voltages_v[index])
        if voltage_v != _REPEATED:
            lost |= advance_bank(tables, setups, channel, step, cells, index, voltage_v)
            is_new = True
    report_identified(setup, channel, step, cells, out)
    report_innovation(setup, channel, step, cells, is_new, out)
    report_time_to_cutoff(tables, setup, channel, steps[1], cells, out)
    report_pulse_limits(tables, setup, channel, steps[2], cells, step.uncovered_c, out)
    return lost


@inlined
def _advance_plain(
    tables: Floats, setup: Record, step: Record, cells: Records, voltages_v: Floats, out: Floats
) -> bool:
    lost, innovation_v, sigma_v = False, 0.0, 0.0
    for index in range(cells.shape[1]):
        cell: Record = cells[TRUSTING, index]
        voltage_v = _new_voltage(step, cell, voltages_v[index])
        if voltage_v != _REPEATED:
            lost |= advance_plain(tables, setup, step, cell, voltage_v)
        # Cells of one kind under one current share their model error, so their sigmas add.
        innovation_v, sigma_v = innovation_v + cell.innovation_v, sigma_v + math.sqrt(cell.innovation_variance)
    out[at.OUT_INNOVATION], out[at.OUT_NIS] = innovation_v, (innovation_v / sigma_v) ** 2
    out[at.OUT_INNOVATION_SIGMA] = math.nan if math.isnan(innovation_v) else sigma_v
    return lost


@inlined
def _new_voltage(step: Record, cell: Record, voltage_v: float) -> float:
    """NaN for one that is missing."""
    if step.weight == 0 and step.current_step_a == 0 and voltage_v == cell.voltage_v:
        return _REPEATED
    cell.voltage_v = voltage_v if abs(voltage_v) < LARGEST_READING else math.nan
    return float(cell.voltage_v)


@inlined
def _alerts(setup: Record, channel: Record, step: Record, cells: Records, lost: bool) -> int:
    alerts, total_v, mismatch = 0, 0.0, False
    for index in range(cells.shape[1]):
        cell: Record = cells[TRUSTING, index]
        total_v += cell.voltage_v
        is_far_out = abs(cell.model_error_v) > MISMATCH_ERROR * setup.full_v and cell.x[at.SOC] > KNEE_SOC
        has_other_cause = may_be_stuck(cell) or is_start_suspect(setup, cell)  # those have their own alert
        mismatch |= (cell.distrust_soc > 0 or is_far_out) and not has_other_cause
    if lost:
        alerts = at.INCONSISTENT if channel.time_s >= channel.quiet_until_s else 0
        channel.quiet_until_s = channel.time_s + EPISODE_S
    if mismatch and not setup.is_datasheet:  # of which nothing better was expected
        alerts |= at.MODEL_MISMATCH if channel.time_s >= channel.mismatch_until_s else 0
        channel.mismatch_until_s = channel.time_s + MISMATCH_EPISODE_S
    if step.weight > 0 and sign_turns_wrong(setup, channel, step, total_v / cells.shape[1]):
        alerts |= at.SIGN_WRONG
    return alerts


def advance(
    tables: Floats, setups: Records, channels: Records, steps: Records, cells: Records, samples: Floats, results: Floats
) -> int:
    """Filter each column of `samples` into that of `results`. Returns how many were done: it stops at a bad one.

    Of `steps`, the first is the sample's, and the two forecasts have one each.
    """
    setup: Record = setups[TRUSTING]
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
        voltages_v, out = samples[at.IN_VOLTAGE :, row], results[:, row]
        if setup.filter == JOINT:
            lost = _advance_joint(tables, setups, channel, steps, cells, voltages_v, out)
        else:
            lost = _advance_plain(tables, setup, step, cells, voltages_v, out)
        report_soc(setup, channel, step, cells, out)
        out[at.OUT_ALERTS] = _alerts(setup, channel, step, cells, lost)
    return len(samples[0])
