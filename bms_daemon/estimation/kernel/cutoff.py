"""`time_to_cutoff_s`: the model is run ahead at the present load and temperature until it reaches the cut-off.

A life test repeats one discharge, and an ageing cell's knee moves in ways that no state follows. So the forecast is
also corrected by how it fared on the last steady discharge, if that was like this one.
"""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.bank import leader_of
from bms_daemon.estimation.kernel.circuit import SOC_MARGIN, clip, look_up, set_temperature, soc_per_ampere
from bms_daemon.estimation.kernel.compiling import inlined, part
from bms_daemon.estimation.kernel.forecast import run_ahead, voltage_of
from bms_daemon.estimation.kernel.layout import INVERSE_SOH, SOC, STATES, TRUSTING, Record, Records
from bms_daemon.estimation.kernel.load import present_load_a
from bms_daemon.estimation.kernel.report import LEAST_DISCHARGE_C_RATE, inverse_soh_of, soc_of
from bms_daemon.estimation.kernel.vectors import assign

FORECAST_PERIOD_S = 30.0  # in between, the forecast only counts down
LOAD_CHANGE = 0.1  # a share: a load that differs by more is forecast at once
STRIDE_SOC = 0.015
SHORTEST_HALF_S = 120.0
NEAR_CUTOFF = 0.012  # of full_v: a discharge that stops this near to the cut-off has reached it
ALIKE_C = 8.0
NEWEST_SHARE = 0.6  # of the correction, among like discharges
LARGEST_FACTOR = 2.0
ERROR_FADES_SOC = 0.15  # the present model error says little of that further on


@inlined
def report_time_to_cutoff(
    tables: Floats, setup: Record, channel: Record, ahead: Record, cells: Records, out: Floats
) -> None:
    offset_a, least_a = out[at.OUT_CURRENT_OFFSET], LEAST_DISCHARGE_C_RATE * setup.capacity_ah
    load_a = present_load_a(channel) - offset_a
    out[at.OUT_TIME_TO_CUTOFF] = math.nan
    if channel.steady_s == 0:
        _close_discharge(channel)
    # A meter that reads nothing shows no discharge, whatever its offset seems to be.
    if min(channel.current_a, channel.current_a - offset_a) <= least_a:
        return
    if load_a <= least_a:
        load_a = channel.current_a - offset_a
    set_temperature(tables, setup, ahead, channel.temperature_c)
    if (
        channel.time_s >= channel.forecast_until_s
        or abs(load_a - channel.forecast_load_a) > LOAD_CHANGE * load_a
        or setup.cutoff_v != channel.forecast_cutoff_v
    ):
        channel.forecast_until_s = channel.time_s + FORECAST_PERIOD_S
        channel.forecast_load_a, channel.forecast_cutoff_v = load_a, setup.cutoff_v
        for index in range(cells.shape[1]):
            cells[TRUSTING, index].cutoff_soc = _cutoff_soc(tables, setup, ahead, cells, index, load_a)
    left = least_v = math.inf
    for index in range(cells.shape[1]):
        cell: Record = cells[TRUSTING, index]
        soc_left = 0.0 if cell.voltage_v <= setup.cutoff_v else soc_of(cells, index)[0] - cell.cutoff_soc
        left = min(left, max(soc_left, 0.0) / inverse_soh_of(cells, index)[0])
        least_v = cell.voltage_v if cell.voltage_v < least_v else least_v
    left_s = 3600.0 * left * ahead.capacity_ah / (setup.discharge_efficiency * load_a)
    _follow_discharge(setup, channel, left_s, least_v)
    is_alike = _is_like_the_last(channel, channel.temperature_c)
    out[at.OUT_TIME_TO_CUTOFF] = left_s * channel.last_factor if is_alike else left_s


@inlined
def _is_like_the_last(channel: Record, temperature_c: float) -> bool:
    return bool(
        abs(channel.forecast_load_a - channel.last_load_a) < LOAD_CHANGE * channel.last_load_a
        and abs(temperature_c - channel.last_c) < ALIKE_C
        and channel.forecast_cutoff_v == channel.last_cutoff_v
    )


@inlined
def _follow_discharge(setup: Record, channel: Record, left_s: float, least_v: float) -> None:
    """Hold the forecast half-way through a steady discharge against its end."""
    above_v = least_v - setup.cutoff_v
    if channel.halfway_s == 0:
        if channel.steady_s >= left_s > SHORTEST_HALF_S:
            channel.halfway_s, channel.halfway_left_s = channel.steady_s, left_s
            channel.halfway_c = channel.temperature_c
    elif above_v < NEAR_CUTOFF * setup.full_v and (above_v > 0 or not channel.proven_factor):
        factor = (channel.steady_s - channel.halfway_s) / channel.halfway_left_s
        channel.proven_factor = clip(factor, 1.0 / LARGEST_FACTOR, LARGEST_FACTOR)


@inlined
def _close_discharge(channel: Record) -> None:
    if channel.proven_factor:
        share = NEWEST_SHARE if _is_like_the_last(channel, channel.halfway_c) else 1.0
        channel.last_factor += share * (channel.proven_factor - channel.last_factor)
        channel.last_c = channel.halfway_c
        channel.last_load_a, channel.last_cutoff_v = channel.forecast_load_a, channel.forecast_cutoff_v
    channel.halfway_s = channel.proven_factor = 0.0


@part
def _cutoff_soc(tables: Floats, setup: Record, ahead: Record, cells: Records, index: int, load_a: float) -> float:
    cell: Record = cells[leader_of(cells, index), index]
    x, error_v = ahead.x, cell.model_error_v
    assign(x, 1.0, cell.x, STATES)
    look_up(tables, ahead, x[SOC])
    own_v = voltage_of(setup, ahead, load_a)
    x[SOC], x[INVERSE_SOH] = soc_of(cells, index)[0], inverse_soh_of(cells, index)[0]
    look_up(tables, ahead, x[SOC])
    # The published SOC is not quite the filter's own, and the voltage that this changes is model error too.
    above_v = own_v + error_v - setup.cutoff_v
    error_v += own_v - voltage_of(setup, ahead, load_a)
    ahead.dt_s = 1.0
    ahead.dt_s = STRIDE_SOC / (load_a * soc_per_ampere(setup, ahead, load_a) * x[INVERSE_SOH])
    while above_v > 0 and x[SOC] > -SOC_MARGIN:
        error_v *= math.exp(-STRIDE_SOC / ERROR_FADES_SOC)
        before_v, above_v = above_v, run_ahead(tables, setup, ahead, load_a) + error_v - setup.cutoff_v
        if above_v <= 0:
            return float(x[SOC] + STRIDE_SOC * above_v / (above_v - before_v))
    return float(x[SOC])
