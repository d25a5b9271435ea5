"""R0 and one RC pair, read from the edges of a current pulse and the rest that follows it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, isotonic_regression

from bms_daemon.identification.fit.classical.phases import Phase, Stretch, settled
from bms_daemon.identification.reference.soc_reference import SocTrack
from bms_daemon.identification.scenarios import rows_of
from bms_daemon.logs.log import Floats

ONE_TAU_SHARE = 1 - math.exp(-1)
FEWEST_PULSE_ROWS = 3
FEWEST_REST_ROWS = 6
TAUS_TO_SETTLE = 2.0


class Pulse(NamedTuple):
    temperature_c: float  # before it
    start_soc: float
    end_soc: float
    duration_s: float
    r0_ohm: float
    r1_ohm: float
    tau_s: float


def measure_pulses(stretch: Stretch) -> Iterator[Pulse]:
    """Measure each steady pulse that has a rest on both sides."""
    phases = stretch.phases
    for before, pulse, after in zip(phases, phases[1:], phases[2:], strict=False):
        between_rests = before.direction == 0 and after.direction == 0
        sampled = pulse.last - before.last >= FEWEST_PULSE_ROWS and after.last - pulse.last >= FEWEST_REST_ROWS
        if between_rests and sampled and pulse.steady and pulse.duration_s > 0:
            measured = _measure(rows_of(stretch.track, slice(before.last, after.last + 1)), pulse)
            if measured and (before.first == 0 or before.duration_s >= TAUS_TO_SETTLE * measured.tau_s):
                yield measured


def _measure(track: SocTrack, pulse: Phase) -> Pulse | None:
    """The track runs from the row before the pulse to the end of the rest after it."""
    time_s, last = track.time_s, pulse.last - pulse.first + 1
    signed_v = track.voltage_v * pulse.direction  # falls in the pulse and then recovers, on charge too
    on_row, off_row = _step_end(-signed_v, 1), _step_end(signed_v, last + 1)
    relaxation = _relaxation(time_s[off_row:] - time_s[off_row], signed_v[off_row:])
    if relaxation is None:
        return None
    remaining_v, tau_s = relaxation
    on_delay_s, off_delay_s = time_s[on_row] - time_s[0], time_s[off_row] - time_s[last]
    if max(on_delay_s, off_delay_s) > tau_s:  # most of the relaxation was not sampled
        return None
    pair_v = remaining_v * math.exp(off_delay_s / tau_s)
    # A short pulse charges the pair only part of the way.
    full_pair_v = pair_v / -math.expm1(-pulse.duration_s / tau_s)
    # Each step is seen a sample or two after its edge, by when the pair has moved too.
    on_step_v = signed_v[0] - signed_v[on_row] + full_pair_v * math.expm1(-on_delay_s / tau_s)
    off_step_v = signed_v[off_row] - signed_v[last] - (pair_v - remaining_v)
    if min(on_step_v, off_step_v) <= 0:
        return None
    amps = abs(pulse.current_a)
    r0_ohm, r1_ohm = float(on_step_v + off_step_v) / 2 / amps, full_pair_v / amps
    return Pulse(track.temperature_c[0], track.soc[0], track.soc[last], pulse.duration_s, r0_ohm, r1_ohm, tau_s)


def _step_end(rising_v: Floats, row: int) -> int:
    """The row at which the voltage has finished the step whose current changed at `row`: that one, or the next."""
    first_v, second_v, third_v = np.diff(rising_v[row - 1 : row + 3])
    return row + 1 if second_v > max(first_v / 3, 2 * third_v) else row


def _relaxation(elapsed_s: Floats, rising_v: Floats) -> tuple[float, float] | None:
    """The height and time constant of a rise, from the time that it takes to reach 63 %."""
    end_s, end_v = settled(elapsed_s, rising_v)
    smooth_v = isotonic_regression(rising_v).x
    seen_v = float(end_v - smooth_v[0])
    if seen_v <= 3 * np.std(rising_v - smooth_v):
        return None
    level_v = smooth_v[0] + ONE_TAU_SHARE * seen_v
    row = int(np.searchsorted(smooth_v, level_v))
    crossing_s = float(np.interp(level_v, smooth_v[row - 1 : row + 1], elapsed_s[row - 1 : row + 1]))

    # A rest that ends before the voltage has settled shows only part of the height.
    def excess_share(tau_s: float) -> float:
        return math.expm1(-crossing_s / tau_s) / math.expm1(-end_s / tau_s) - ONE_TAU_SHARE

    if crossing_s <= 0 or excess_share(end_s) > 0:  # a rest shorter than the time constant cannot show it
        return None
    tau_s = brentq(excess_share, crossing_s / 2, end_s)
    return seen_v / -math.expm1(-end_s / tau_s), tau_s
