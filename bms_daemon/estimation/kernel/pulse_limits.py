"""The current and power that can be held for ten seconds inside the limits. A string's are its weakest cell's."""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import OCV, R0
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.circuit import clip, ocv_at, pairs_of, set_temperature
from bms_daemon.estimation.kernel.compiling import part
from bms_daemon.estimation.kernel.forecast import run_ahead
from bms_daemon.estimation.kernel.layout import RC, ROUGH, SOC, WIDTH, Record, Records
from bms_daemon.estimation.kernel.load import PULSE_S
from bms_daemon.estimation.kernel.start import SURE_SOC_SIGMA
from bms_daemon.estimation.kernel.vectors import assign

LIMITS_PERIOD_S = 0.5  # between faster samples the limits stand
MARGIN = 0.89  # the share that is published of the current which would just reach a voltage limit
UNSURE_RESISTANCE = 0.1  # a sigma of the resistance beyond this share takes from that margin too
TYPICAL_PULSE_ERROR = 0.6  # the share by which a datasheet cell may drop more in a pulse than its model
PULSE_ERROR_PER_C = 0.01  # and any cell, for each degree beyond the fit
LARGEST_C_RATE = 200.0
SHRINK = 0.2  # of a current that is far too large
TOLERANCE = 0.02  # of the current
MOST_ROUNDS = 12


@part
def report_pulse_limits(
    tables: Floats, setup: Record, channel: Record, ahead: Record, cells: Records, out: Floats
) -> None:
    temperature_c = channel.temperature_c
    if channel.time_s >= channel.limits_until_s:
        channel.limits_until_s = channel.time_s + LIMITS_PERIOD_S
        set_temperature(tables, setup, ahead, temperature_c)
        ahead.dt_s = PULSE_S
        # The filter finds how large the resistance is, but not how much of it shows in ten seconds.
        beyond_c = max(setup.coldest_c - temperature_c, temperature_c - setup.warmest_c, 0.0)
        error = TYPICAL_PULSE_ERROR * setup.doubt[ROUGH] + PULSE_ERROR_PER_C * beyond_c
        channel.discharge_limit_a, channel.discharge_limit_w = _limit(tables, setup, ahead, cells, 1.0, error)
        channel.charge_limit_a, channel.charge_limit_w = _limit(tables, setup, ahead, cells, -1.0, error)
    may_run = setup.min_temperature_c <= temperature_c <= setup.max_temperature_c
    may_charge = may_run and setup.min_charge_temperature_c <= temperature_c <= setup.max_charge_temperature_c
    out[at.OUT_DISCHARGE_LIMIT_A] = may_run * channel.discharge_limit_a
    out[at.OUT_DISCHARGE_LIMIT_W] = may_run * channel.discharge_limit_w
    out[at.OUT_CHARGE_LIMIT_A] = may_charge * channel.charge_limit_a
    out[at.OUT_CHARGE_LIMIT_W] = may_charge * channel.charge_limit_w


@part
def _limit(
    tables: Floats, setup: Record, ahead: Record, cells: Records, sign: float, error: float
) -> tuple[float, float]:
    """The sizes of the current and the power, for a discharge if `sign` is 1 and for a charge if it is -1."""
    limit_a = min(setup.max_discharge_a if sign > 0 else setup.max_charge_a, LARGEST_C_RATE * setup.capacity_ah)
    rested_v = string_ohm = ohmic_ohm = 0.0  # the string at the pulse's end, as a source and a resistance
    for index in range(len(cells)):
        cell: Record = cells[index]
        unsure = clip(math.sqrt(cell.resistance_variance) / cell.resistance - UNSURE_RESISTANCE, 0.0, 1.0)
        margin = MARGIN / (1.0 + unsure + error)
        reaching_a, source_v, ohm = _reach_limit(tables, setup, ahead, cell, sign, limit_a / margin)
        limit_a, rested_v, string_ohm = min(limit_a, margin * reaching_a), rested_v + source_v, string_ohm + ohm
        ohmic_ohm += cell.resistance * ahead.value[R0] / setup.parallel
        if not limit_a > 0:
            return 0.0, 0.0
    # A constant power draws most where the voltage is least: at the end of a discharge, and the start of a charge.
    string_v = rested_v - limit_a * string_ohm if sign > 0 else rested_v + limit_a * ohmic_ohm
    return limit_a, limit_a * clip(string_v, 0.0, len(cells) * setup.max_cell_v)


@part
def _reach_limit(
    tables: Floats, setup: Record, ahead: Record, cell: Record, sign: float, most_a: float
) -> tuple[float, float, float]:
    """The size of the current that just reaches the voltage limit, or infinity if `most_a` does not.

    It is found by Newton's method inside a bracket. Also returns the last tangent, as a voltage and a resistance.
    """
    bound_v = setup.min_cell_v if sign > 0 else setup.max_cell_v
    low_a, high_a, size_a, source_v, ohm = 0.0, most_a, most_a, 0.0, 0.0
    # The pulse starts from the voltage that was read.
    missed_v = 0.0 if math.isnan(cell.believed_innovation_v) else cell.believed_innovation_v
    # A discharge starts from a sigma of SOC lower, since resistance soars towards empty.
    soc = cell.x[SOC] - max(sign, 0.0) * min(math.sqrt(abs(cell.p[SOC, SOC])), SURE_SOC_SIGMA)
    missed_v += ocv_at(tables, ahead, cell.x[SOC]) - ocv_at(tables, ahead, soc)
    for _ in range(MOST_ROUNDS):
        assign(ahead.x, 1.0, cell.x, WIDTH)
        ahead.x[SOC] = soc
        voltage_v = run_ahead(tables, setup, ahead, cell, ahead.x, sign * size_a) + missed_v
        ohm = ahead.value[R0] / setup.parallel
        for pair in range(pairs_of(setup)):
            ohm += ahead.by_current[RC + pair]
        ohm = cell.resistance * ohm + ahead.slope[OCV] * PULSE_S / (3600.0 * ahead.capacity_ah)
        room_v = sign * (voltage_v - bound_v)
        source_v, next_a = voltage_v + sign * size_a * ohm, size_a + room_v / ohm
        if room_v < 0:
            high_a = size_a
        elif size_a == most_a:
            return math.inf, source_v, ohm
        else:
            low_a = size_a
        if abs(next_a - size_a) < TOLERANCE * size_a:
            return next_a, source_v, ohm
        size_a = next_a if low_a < next_a < high_a else 0.5 * (low_a + high_a) if low_a else SHRINK * high_a
    return low_a, source_v, ohm
