"""The loop over samples and cells."""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.bank import WINDOW_S
from bms_daemon.estimation.kernel.circuit import set_temperature
from bms_daemon.estimation.kernel.compiling import inlined, part
from bms_daemon.estimation.kernel.current_sign import sign_turns_wrong
from bms_daemon.estimation.kernel.cutoff import report_time_to_cutoff
from bms_daemon.estimation.kernel.faults import GATE
from bms_daemon.estimation.kernel.innovation import report_innovation
from bms_daemon.estimation.kernel.landmarks import UNKNOWN_SOC_SIGMA
from bms_daemon.estimation.kernel.layout import FOREIGN, JOINT, ROUGH, SOC, Record, Records
from bms_daemon.estimation.kernel.load import follow_load
from bms_daemon.estimation.kernel.plain import advance_plain
from bms_daemon.estimation.kernel.pulse_limits import report_pulse_limits
from bms_daemon.estimation.kernel.report import report_identified, report_soc
from bms_daemon.estimation.kernel.sample import advance_joint

BRIDGED_GAP_S = 30.0  # across a gap up to this long, the current is taken to have carried on
GAP_C_RATE = 0.5  # the least doubt about the current during a gap
MEAN_CURRENT_S = 120.0
EPISODE_S = 600.0
MISMATCH_EPISODE_S = 86_400.0  # a model that is poor in one part of each cycle is reported once
CLEAR_LEAD = 0.9  # a weight: after a start under load, any filter may be somewhat ahead
LARGEST_READING = 1e9
LARGEST_TIME_S = 1e15


@inlined
def _open_step(setup: Record, channel: Record, step: Record, time_s: float, current_a: float) -> None:
    dt_s = time_s - channel.time_s if channel.started else 0.0
    step.dt_s, step.current_a, step.counted_a = dt_s, current_a, current_a
    step.current_step_a = current_a - channel.current_a if channel.started else 0.0
    channel.current_activity = channel.current_activity * max(1.0 - dt_s, 0.5) + step.current_step_a**2
    step.weight = min(dt_s, 1.0) if channel.started else 1.0
    step.unobserved = channel.unobserved
    step.unseen_a = step.uncounted_variance = 0.0
    if channel.unobserved:
        step.counted_a = 0.5 * (current_a + channel.current_a) if dt_s <= BRIDGED_GAP_S else 0.0
        step.unseen_a = max(abs(current_a), abs(channel.current_a), GAP_C_RATE * setup.capacity_ah)
        step.uncounted_variance = min(step.unseen_a * dt_s / (3600.0 * setup.capacity_ah), UNKNOWN_SOC_SIGMA) ** 2
    share = dt_s / (dt_s + MEAN_CURRENT_S)
    channel.mean_current_a += share * (step.counted_a - channel.mean_current_a)
    channel.mean_weight += share * (1.0 - channel.mean_weight)
    channel.started, channel.time_s, channel.current_a, channel.unobserved = 1.0, time_s, current_a, 0.0


@inlined
def _takes_voltage(step: Record, cell: Record, voltage_v: float) -> bool:
    """False for a sample that was taken already."""
    if step.weight == 0 and step.current_step_a == 0 and voltage_v == cell.voltage_v:
        return False
    cell.voltage_v = voltage_v if abs(voltage_v) < LARGEST_READING else math.nan
    return True


@part
def _advance_joint(
    tables: Floats, setup: Record, channel: Record, steps: Records, cells: Records, voltages_v: Floats, out: Floats
) -> int:
    """Returns the alerts whose conditions hold."""
    step: Record = steps[0]
    follow_load(setup, channel, step)
    channel.window_s += step.dt_s
    channel.window_current_as += step.dt_s * step.counted_a
    closes = channel.window_s >= WINDOW_S or step.unobserved > 0
    step.sustained_a = channel.sustained_a
    if closes:
        lag_as = channel.window_current_as - channel.window_s * channel.sustained_a
        channel.sustained_a += lag_as / (channel.window_s + setup.settling_s)
    alerts, is_new, step.has_siblings = 0, False, len(cells) > 1
    for index in range(len(cells)):
        cell: Record = cells[index]
        last_voltage_v = cell.voltage_v
        if _takes_voltage(step, cell, voltages_v[index]):
            is_new = True
            if advance_joint(tables, setup, channel, step, cell, last_voltage_v, closes):
                alerts |= at.INCONSISTENT
            # The filter that only counts has led, and the voltage has drawn the rough one far from it. Of a model
            # that is in doubt anyway, nothing better was expected.
            apart = cell.bank_x[ROUGH, SOC] - cell.bank_x[FOREIGN, SOC]
            variance = cell.bank_p[ROUGH, SOC, SOC] + (setup.doubt[ROUGH] * UNKNOWN_SOC_SIGMA) ** 2
            if closes and cell.peak_weight[FOREIGN] > CLEAR_LEAD and apart**2 > GATE**2 * variance:
                alerts |= at.MODEL_MISMATCH
    if closes:
        channel.window_s = channel.window_current_as = 0.0
    report_identified(setup, channel, step, cells, out)
    report_innovation(setup, channel, step, cells, bool(is_new), out)
    report_time_to_cutoff(tables, setup, channel, steps[1], cells, out)
    report_pulse_limits(tables, setup, channel, steps[2], cells, out)
    return alerts


@inlined
def _advance_plain(tables: Floats, setup: Record, step: Record, cells: Records, voltages_v: Floats, out: Floats) -> int:
    alerts, innovation_v, sigma_v = 0, 0.0, 0.0
    for index in range(len(cells)):
        cell: Record = cells[index]
        if _takes_voltage(step, cell, voltages_v[index]) and advance_plain(tables, setup, step, cell, cell.voltage_v):
            alerts = at.INCONSISTENT
        # Cells of one kind under one current share their model error, so their sigmas add.
        innovation_v, sigma_v = innovation_v + cell.innovation_v, sigma_v + math.sqrt(cell.innovation_variance)
    out[at.OUT_INNOVATION], out[at.OUT_NIS] = innovation_v, (innovation_v / sigma_v) ** 2
    out[at.OUT_INNOVATION_SIGMA] = math.nan if math.isnan(innovation_v) else sigma_v
    return alerts


@inlined
def _new_alerts(setup: Record, channel: Record, step: Record, cells: Records, holding: int) -> int:
    """Each is raised once an episode."""
    alerts, total_v = 0, 0.0
    if holding & at.INCONSISTENT:
        alerts = at.INCONSISTENT if channel.time_s >= channel.quiet_until_s else 0
        channel.quiet_until_s = channel.time_s + EPISODE_S
    if holding & at.MODEL_MISMATCH:
        alerts |= at.MODEL_MISMATCH if channel.time_s >= channel.mismatch_until_s else 0
        channel.mismatch_until_s = channel.time_s + MISMATCH_EPISODE_S
    for index in range(len(cells)):
        total_v += cells[index].voltage_v
    if step.weight > 0 and sign_turns_wrong(setup, channel, step, total_v / len(cells)):
        alerts |= at.SIGN_WRONG
    return alerts


def advance(
    tables: Floats, setups: Records, channels: Records, steps: Records, cells: Records, samples: Floats, results: Floats
) -> int:
    """Filter each column of `samples` into that of `results`. Returns how many were done: it stops at a bad one.

    Of `steps`, the first is the sample's, and the two forecasts have one each.
    """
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
        voltages_v, out = samples[at.IN_VOLTAGE :, row], results[:, row]
        if setup.filter == JOINT:
            holding = _advance_joint(tables, setup, channel, steps, cells, voltages_v, out)
        else:
            holding = _advance_plain(tables, setup, step, cells, voltages_v, out)
        report_soc(setup, channel, step, cells, out)
        out[at.OUT_ALERTS] = _new_alerts(setup, channel, step, cells, holding)
    return len(samples[0])
