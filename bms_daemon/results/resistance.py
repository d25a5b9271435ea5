"""DC resistance, from the voltage's response to a steady current that follows a rest."""

import numpy as np

from bms_daemon.logs.log import Floats
from bms_daemon.results.boundaries import FEWEST_DYNAMIC_LEVELS, Steps
from bms_daemon.results.integration import Timing
from bms_daemon.results.trace import Trace

PULSE_S = 10.0
SHORTEST_PULSE_S = 9.5  # a 10 s pulse whose last row came a little early
LATEST_FIRST_ROW_S = 61.0
SWITCHING_S = 0.005
UNANSWERED_SHARE = 0.25  # of the next row's change in voltage
REACHED_SHARE = 0.9  # of the pulse's current


def resistances(trace: Trace, steps: Steps, timing: Timing) -> dict[str, Floats]:
    """For each step: at its first row at full current, how far into the step that is, and after 10 s."""
    time_s, current_a, voltage_v = trace.log.time_s, trace.log.current_a, trace.log.voltage_v
    is_pulse = np.append(False, steps.is_rest[:-1]) & ~steps.is_rest & ~steps.is_dynamic
    is_pulse &= ~np.isin(steps.starts, timing.gap_rows) & (timing.lead_s <= LATEST_FIRST_ROW_S)
    starts, lasts = steps.starts[is_pulse], steps.lasts[is_pulse]
    began_s, rested = time_s[starts] - timing.lead_s[is_pulse], starts - 1

    early = np.minimum(starts[:, None] + np.arange(FEWEST_DYNAMIC_LEVELS), lasts[:, None])
    early_a = np.abs(current_a[early])
    first = starts + np.argmax(early_a >= REACHED_SHARE * early_a.max(axis=1, keepdims=True), axis=1)
    # In the row that a cycler logs as it switches, the voltage may not have answered yet.
    second = np.minimum(first + 1, lasts)
    first_v, second_v = (np.abs(voltage_v[rows] - voltage_v[rested]) for rows in (first, second))
    first = np.where((time_s[first] - began_s < SWITCHING_S) & (first_v < UNANSWERED_SHARE * second_v), second, first)

    # Between the rows on either side of 10 s, if both are of the pulse and near enough.
    after = np.clip(np.searchsorted(time_s, began_s + PULSE_S), first, lasts)
    before = np.maximum(after - 1, first)
    after_s, before_s = time_s[after] - began_s, time_s[before] - began_s
    is_covered = (after_s >= SHORTEST_PULSE_S) & (after_s - before_s <= 1.05 * PULSE_S) & (before_s <= 1.05 * PULSE_S)
    is_covered &= np.abs(current_a[after] - current_a[first]) <= (1 - REACHED_SHARE) * np.abs(current_a[after])
    with np.errstate(divide="ignore", invalid="ignore"):
        first_ohm, before_ohm, after_ohm = (
            (voltage_v[rested] - voltage_v[rows]) / (current_a[rows] - current_a[rested])
            for rows in (first, before, after)
        )
        share = np.where(after_s > before_s, np.clip((PULSE_S - before_s) / (after_s - before_s), 0, 1), 1)
        pulse_ohm = np.where(is_covered, before_ohm + share * (after_ohm - before_ohm), np.nan)

    def by_step(values: Floats, ohm: Floats) -> Floats:
        column = np.full(len(is_pulse), np.nan)
        column[is_pulse] = np.where(np.isfinite(ohm) & (ohm > 0), values, np.nan)
        return column

    return {
        "resistance_ohm": by_step(first_ohm, first_ohm),
        "resistance_after_s": by_step(time_s[first] - began_s, first_ohm),
        "resistance_10s_ohm": by_step(pulse_ohm, pulse_ohm),
    }
