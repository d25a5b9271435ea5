"""Three measurements that need no model.

A charge that tapers at `full_v` ends at SOC 1, a steady discharge to `empty_v` at SOC 0, and a rest shows the offset.
"""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import ERROR
from bms_daemon.estimation.kernel.circuit import clip, ocv_at
from bms_daemon.estimation.kernel.compiling import part
from bms_daemon.estimation.kernel.faults import GATE
from bms_daemon.estimation.kernel.joint import LARGEST_INVERSE_SOH, log_likelihood, update
from bms_daemon.estimation.kernel.layout import (
    CURRENT_OFFSET,
    INVERSE_SOH,
    MEMBERS,
    OCV_SHIFT,
    ROUGH,
    SOC,
    STATES,
    WORN,
    Record,
)
from bms_daemon.estimation.kernel.load import SETTLED_S
from bms_daemon.estimation.kernel.vectors import add, assign

UNKNOWN_SOC_SIGMA = 0.3
_HALVINGS = 10


@part
def take_landmarks(tables: Floats, setup: Record, channel: Record, step: Record, cell: Record) -> None:
    read_a, short_v = channel.window_current_as / channel.window_s, setup.full_v - cell.voltage_vs / cell.seen_s
    true_a = read_a - cell.current_offset_a
    # Windows are not independent, so one counts as its share of the settling time.
    share = min(cell.seen_s / setup.settling_s, 1.0)
    if cell.cutoff_drop_v:
        _take_cutoff(tables, setup, step, cell)
    # A charger may also stop short of `full_v`, though above any rested voltage. That says less.
    near_v = max(setup.landmark_band * setup.full_v, setup.full_v - ocv_at(tables, step, 1.0))
    is_held = min(read_a, true_a) < 0 and short_v < near_v
    if is_held:
        variance = setup.landmark_sigma**2 + ((true_a / setup.capacity_ah) ** 2 / setup.full_c_rate) ** 2
        variance += (max(short_v, 0.0) / (setup.full_v - setup.empty_v)) ** 2
        variance += (setup.doubt[ROUGH] * step.value[ERROR] / setup.full_v) ** 2  # `full_v` may not fill such a cell
        assign(step.h, 1.0, step.identity[SOC], STATES)
        for member in range(MEMBERS):
            if cell.bank_p[member, SOC, SOC] > variance:  # however long the hold, it says no more than this
                update(setup, step, cell, member, 1.0 - cell.bank_x[member, SOC], variance / share, math.inf)
    # An offset drifts but does not jump. So a reading beyond the last rest's is a load, as is one beyond the accuracy.
    most_a = min(2.0 * setup.current_accuracy_a, channel.last_rest_a + setup.least_current_a)
    # A small, steady reading is like a rest only where a load has ended, or none has begun.
    is_after_load = not channel.has_changed or (channel.from_load and not is_held)
    if abs(channel.steady_a) < most_a and is_after_load and channel.steady_s >= setup.rest_s:
        channel.last_rest_a = abs(channel.steady_a)
        _take_rest(setup, channel, step, cell, share)


@part
def _take_cutoff(tables: Floats, setup: Record, step: Record, cell: Record) -> None:
    # A hard load or the cold leaves charge inside, and the model says roughly how much.
    left, width = 0.5, 0.25
    for _ in range(_HALVINGS):
        left += width if ocv_at(tables, step, left) < setup.empty_v + cell.cutoff_drop_v else -width
        width *= 0.5
    variance = setup.landmark_sigma**2 + (setup.empty_share * left) ** 2
    for member in range(MEMBERS):
        x, p = cell.bank_x[member], cell.bank_p[member]
        soc, total = x[SOC], p[SOC, SOC] + variance
        cell.log_weight[member] += log_likelihood(setup.sharpness * soc**2, total, setup.freedom)
        # Only the cut-off tells a shift of the curve from a loss of capacity, so only here may the shift drift.
        p[OCV_SHIFT, OCV_SHIFT] += 2.0 * setup.capacity_drift**2
        # A miss that nothing allows for is no stray reading: the capacity has changed faster than was thought.
        surprise = max((soc - clip(soc, 0.0, left)) ** 2 - GATE**2 * total, 0.0)
        assign(step.h, 1.0, step.identity[SOC], STATES)
        step.h[INVERSE_SOH] = -x[INVERSE_SOH] / max(1.0 - soc, 1.0 / LARGEST_INVERSE_SOH)
        add(p[SOC], surprise, step.h, STATES)
        add(p[INVERSE_SOH], surprise * step.h[INVERSE_SOH], step.h, STATES)
        step.h[INVERSE_SOH] = 0.0
        update(setup, step, cell, member, -soc, variance, setup.freedom)


@part
def _take_rest(setup: Record, channel: Record, step: Record, cell: Record, share: float) -> None:
    load_variance = (channel.steady_a**2 / (setup.rest_c_rate * setup.capacity_ah)) ** 2  # it may be a small load
    variance = load_variance + setup.rest_sigma_a**2
    # A long rest also tells a sound meter from a rough one, which a flat OCV curve cannot.
    is_recent = channel.from_load > 0 and abs(channel.steady_a - channel.sustained_a) > setup.offset_sigma_a
    assign(step.h, 1.0, step.identity[CURRENT_OFFSET], STATES)
    # A reading that has been there from the start is as likely a standing load, so one filter alone tries it as offset.
    is_doubtful = not channel.has_changed and abs(channel.steady_a) > setup.least_current_a
    for member in range(MEMBERS):
        if is_doubtful and member != WORN:
            continue
        miss_a = channel.steady_a - cell.bank_x[member, CURRENT_OFFSET]
        own_variance = cell.bank_p[member, CURRENT_OFFSET, CURRENT_OFFSET]
        if is_recent and channel.steady_s >= SETTLED_S:
            cell.log_weight[member] += share * log_likelihood(miss_a**2, own_variance + variance, setup.freedom)
        # Each rest counts anew, but not for ever: the worn filter allows for a leak that the meter does not see.
        if is_recent or own_variance > (variance if member == WORN else load_variance):
            update(setup, step, cell, member, miss_a, variance / share, math.inf)
