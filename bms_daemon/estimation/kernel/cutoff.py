"""`time_to_cutoff_s`: the model is run ahead at the mean load, until a peak of the load would reach the cut-off.

A life test repeats one discharge, and an ageing cell's knee moves in ways that no state follows. So a steady
discharge that is like the last one is also forecast from how long that one took.
"""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.circuit import SOC_MARGIN, clip, set_temperature
from bms_daemon.estimation.kernel.compiling import part
from bms_daemon.estimation.kernel.forecast import run_ahead
from bms_daemon.estimation.kernel.layout import SOC, WIDTH, Record, Records
from bms_daemon.estimation.kernel.load import SETTLED_S
from bms_daemon.estimation.kernel.report import LEAST_DISCHARGE_C_RATE
from bms_daemon.estimation.kernel.start import SURE_SOC_SIGMA
from bms_daemon.estimation.kernel.vectors import assign

LEAST_DRAWN_SOC = 0.003  # until a discharge has taken this much, or has settled, nothing is known of it
FORECAST_PERIOD_S = 30.0  # in between, the forecast only counts down
LOAD_CHANGE = 0.1  # a share: a load that differs by more is forecast at once
STRIDE_SOC = 0.015
PEAK_S = 15.0  # for how long a peak is taken to last
NEAR_CUTOFF = 0.012  # of full_v: a discharge that stops this near to the cut-off has reached it
ALIKE_C = 8.0
ERROR_FADES_SOC = 0.15  # the present model error says little of that further on


@part
def report_time_to_cutoff(
    tables: Floats, setup: Record, channel: Record, ahead: Record, cells: Records, out: Floats
) -> None:
    out[at.OUT_TIME_TO_CUTOFF] = math.nan
    least_soc = least_v = left = math.inf
    for index in range(len(cells)):
        least_soc = min(least_soc, cells[index].x[SOC])
        least_v = cells[index].voltage_v if cells[index].voltage_v < least_v else least_v
    _follow_discharge(setup, channel, least_soc, least_v)
    if channel.drawn_as <= LEAST_DRAWN_SOC * 3600.0 * setup.capacity_ah and channel.steady_s < SETTLED_S:
        return
    read_a = channel.drawn_as / channel.drawn_s
    load_a = read_a - channel.current_offset_a
    # A meter that reads nothing shows no discharge, whatever its offset seems to be.
    if not min(read_a, load_a) > LEAST_DISCHARGE_C_RATE * setup.capacity_ah:
        return
    set_temperature(tables, setup, ahead, channel.temperature_c)
    if (
        channel.time_s >= channel.forecast_until_s
        or abs(load_a - channel.forecast_load_a) > LOAD_CHANGE * load_a
        or setup.cutoff_v != channel.forecast_cutoff_v
    ):
        channel.forecast_until_s = channel.time_s + FORECAST_PERIOD_S
        channel.forecast_load_a, channel.forecast_cutoff_v = load_a, setup.cutoff_v
        peak_a = max(channel.peak_a - channel.current_offset_a, load_a)
        for index in range(len(cells)):
            cells[index].cutoff_soc = _cutoff_soc(tables, setup, ahead, cells[index], load_a, peak_a)
    for index in range(len(cells)):
        cell: Record = cells[index]
        soc_left = 0.0 if cell.voltage_v <= setup.cutoff_v else cell.x[SOC] - cell.cutoff_soc
        left = min(left, max(soc_left, 0.0) / cell.inverse_soh)
    left_s = 3600.0 * left * ahead.capacity_ah / (setup.discharge_efficiency * load_a)
    out[at.OUT_TIME_TO_CUTOFF] = _with_the_last(channel, left_s)


@part
def _follow_discharge(setup: Record, channel: Record, soc: float, least_v: float) -> None:
    """Note how each steady current begins, and keep the last that ran to the cut-off."""
    above_v = least_v - setup.cutoff_v
    if channel.steady_s == 0:
        if channel.reached_s:
            channel.last_reached_s, channel.last_start_soc = channel.reached_s, channel.start_soc
            channel.last_load_a, channel.last_cutoff_v = channel.forecast_load_a, channel.forecast_cutoff_v
            channel.last_c = channel.start_c
        channel.start_soc, channel.start_c, channel.reached_s = soc, channel.temperature_c, 0.0
    is_discharging = channel.steady_s >= SETTLED_S and channel.steady_a > LEAST_DISCHARGE_C_RATE * setup.capacity_ah
    if is_discharging and above_v < NEAR_CUTOFF * setup.full_v and (above_v > 0 or not channel.reached_s):
        channel.reached_s = channel.steady_s


@part
def _with_the_last(channel: Record, left_s: float) -> float:
    """In its first half, a discharge that repeats the last is forecast to last as long. Then the model takes over."""
    if not (
        channel.steady_s >= SETTLED_S
        and abs(channel.forecast_load_a - channel.last_load_a) < LOAD_CHANGE * channel.last_load_a
        and abs(channel.start_c - channel.last_c) < ALIKE_C
        and abs(channel.start_soc - channel.last_start_soc) < SURE_SOC_SIGMA
        and channel.forecast_cutoff_v == channel.last_cutoff_v
    ):
        return left_s
    whole_s = channel.last_reached_s * channel.last_load_a / channel.forecast_load_a
    share = clip(2.0 * min(whole_s - channel.steady_s, 2.0 * left_s) / whole_s, 0.0, 1.0)
    return float(left_s + share * (whole_s - channel.steady_s - left_s))


@part
def _cutoff_soc(tables: Floats, setup: Record, ahead: Record, cell: Record, load_a: float, peak_a: float) -> float:
    x, trial, faded, above_v = ahead.x, ahead.excess, 0.0, 0.0
    stride_s = 3600.0 * STRIDE_SOC * ahead.capacity_ah / (setup.discharge_efficiency * load_a * cell.inverse_soh)
    assign(x, 1.0, cell.x, WIDTH)
    while x[SOC] > -SOC_MARGIN:
        assign(trial, 1.0, x, WIDTH)
        ahead.dt_s = PEAK_S * (1.0 - load_a / peak_a)
        before_v, above_v = above_v, run_ahead(tables, setup, ahead, cell, trial, peak_a) - setup.cutoff_v
        above_v -= faded * cell.model_error_v
        if not above_v > 0:
            return float(trial[SOC] + (STRIDE_SOC * above_v / (above_v - before_v) if before_v else 0.0))
        ahead.dt_s, faded = stride_s, faded + (1.0 - faded) * STRIDE_SOC / ERROR_FADES_SOC
        run_ahead(tables, setup, ahead, cell, x, load_a)
    return float(x[SOC])
