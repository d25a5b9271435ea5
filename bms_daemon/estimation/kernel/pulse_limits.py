"""The current and power that can be held for ten seconds inside the limits. A string's are its weakest cell's."""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import OCV, R0
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.bank import leader_of
from bms_daemon.estimation.kernel.circuit import clip, pairs_of, set_temperature
from bms_daemon.estimation.kernel.compiling import inlined, part
from bms_daemon.estimation.kernel.forecast import run_ahead
from bms_daemon.estimation.kernel.layout import RC, RESISTANCE, RESISTANCE_SWING, STATES, Record, Records
from bms_daemon.estimation.kernel.vectors import assign

PULSE_S = 10.0
MARGIN = 0.92  # the share that is published of the current which would just reach a voltage limit
UNSURE_RESISTANCE = 0.1  # a sigma of the resistance beyond this share takes from that margin too
TYPICAL_PULSE_ERROR = 0.3  # the share by which a datasheet cell may drop more in a pulse than its model
PULSE_ERROR_PER_C = 0.01  # and any cell, for each degree beyond the fit
UNTRIED_RESISTANCE = 1.5  # times the typical one, until a step of current has shown it
LARGEST_UNSEEN_RESISTANCE = 3.0
LARGEST_C_RATE = 200.0
SHRINK = 0.2  # of a current that is far too large
TOLERANCE = 0.02  # of the current
MOST_ROUNDS = 12


@inlined
def report_pulse_limits(
    tables: Floats, setup: Record, channel: Record, ahead: Record, cells: Records, uncovered_c: float, out: Floats
) -> None:
    temperature_c = channel.temperature_c
    may_run = setup.min_temperature_c <= temperature_c <= setup.max_temperature_c
    may_charge = may_run and setup.min_charge_temperature_c <= temperature_c <= setup.max_charge_temperature_c
    set_temperature(tables, setup, ahead, temperature_c)
    ahead.dt_s, ahead.uncovered_c = PULSE_S, uncovered_c
    out[at.OUT_DISCHARGE_LIMIT_A], out[at.OUT_DISCHARGE_LIMIT_W] = _limit(
        tables, setup, channel, ahead, cells, 1.0, setup.max_discharge_a if may_run else 0.0
    )
    out[at.OUT_CHARGE_LIMIT_A], out[at.OUT_CHARGE_LIMIT_W] = _limit(
        tables, setup, channel, ahead, cells, -1.0, setup.max_charge_a if may_charge else 0.0
    )


@part
def _limit(
    tables: Floats, setup: Record, channel: Record, ahead: Record, cells: Records, sign: float, most_a: float
) -> tuple[float, float]:
    """The sizes of the current and the power, for a discharge if `sign` is 1 and for a charge if it is -1."""
    limit_a = min(most_a, LARGEST_C_RATE * setup.capacity_ah)
    rested_v = string_ohm = ohmic_ohm = 0.0  # the string at the pulse's end, as a source and a resistance
    for index in range(cells.shape[1]):
        if not limit_a > 0:
            return 0.0, 0.0
        cell: Record = cells[leader_of(cells, index), index]
        margin = _margin(setup, ahead, cell) / _unseen_resistance(setup, channel, cell)
        reaching_a, source_v, ohm = _reach_limit(tables, setup, ahead, cell, sign, limit_a / margin)
        limit_a, rested_v, string_ohm = min(limit_a, margin * reaching_a), rested_v + source_v, string_ohm + ohm
        ohmic_ohm += (cell.x[RESISTANCE] + cell.x[RESISTANCE_SWING]) * ahead.value[R0] / setup.parallel
    if not limit_a > 0:
        return 0.0, 0.0
    # A constant power draws most where the voltage is least: at the end of a discharge, and the start of a charge.
    string_v = rested_v - limit_a * string_ohm if sign > 0 else rested_v + limit_a * ohmic_ohm
    return limit_a, limit_a * clip(string_v, 0.0, cells.shape[1] * setup.max_cell_v)


@inlined
def _margin(setup: Record, ahead: Record, cell: Record) -> float:
    p = cell.p
    variance = p[RESISTANCE, RESISTANCE] + 2.0 * p[RESISTANCE, RESISTANCE_SWING] + p[RESISTANCE_SWING, RESISTANCE_SWING]
    doubt = math.sqrt(abs(variance)) / (cell.x[RESISTANCE] + cell.x[RESISTANCE_SWING])
    # The filter finds how large the resistance is, but not how much of it shows in ten seconds.
    shape_doubt = TYPICAL_PULSE_ERROR * setup.is_datasheet + PULSE_ERROR_PER_C * ahead.uncovered_c
    return float(MARGIN / (1.0 + clip(doubt - UNSURE_RESISTANCE, 0.0, 1.0) + shape_doubt))


@inlined
def _unseen_resistance(setup: Record, channel: Record, cell: Record) -> float:
    """How many times the filter's resistance the steps of current have shown, and at least 1.

    A datasheet cell's filter puts much of a high resistance down to model error, which does not grow in a pulse.
    """
    if not setup.is_datasheet:
        return 1.0
    if channel.step_current_square == 0:
        return UNTRIED_RESISTANCE
    ohm = (cell.x[RESISTANCE] + cell.x[RESISTANCE_SWING]) * cell.r0_ohm / setup.parallel
    return clip(-channel.step_product / (channel.step_current_square * ohm), 1.0, LARGEST_UNSEEN_RESISTANCE)


@inlined
def _reach_limit(
    tables: Floats, setup: Record, ahead: Record, cell: Record, sign: float, most_a: float
) -> tuple[float, float, float]:
    """The size of the current that just reaches the voltage limit, or infinity if `most_a` does not.

    It is found by Newton's method inside a bracket. Also returns the last tangent, as a voltage and a resistance.
    """
    bound_v = setup.min_cell_v if sign > 0 else setup.max_cell_v
    low_a, high_a, size_a, source_v, ohm = 0.0, most_a, most_a, 0.0, 0.0
    error_v = cell.model_error_v
    if setup.is_datasheet and sign * cell.innovation_v < 0:  # the filter leaves out a voltage above its curve
        error_v += cell.innovation_v
    for _ in range(MOST_ROUNDS):
        assign(ahead.x, 1.0, cell.x, STATES)
        voltage_v = run_ahead(tables, setup, ahead, sign * size_a) + error_v
        room_v, ohm = sign * (voltage_v - bound_v), _pulse_ohm(setup, ahead)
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


@inlined
def _pulse_ohm(setup: Record, ahead: Record) -> float:
    """How much further the voltage would have moved in the last run ahead, for each further ampere."""
    x, ohm = ahead.x, ahead.value[R0] / setup.parallel
    for pair in range(pairs_of(setup)):
        ohm -= ahead.by_offset[RC + pair]
    return float(
        (x[RESISTANCE] + x[RESISTANCE_SWING]) * ohm + ahead.slope[OCV] * PULSE_S / (3600.0 * ahead.capacity_ah)
    )
