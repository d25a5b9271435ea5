"""Open-circuit voltage read straight off logs: from the ends of long rests, or from slow discharge and charge."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import isotonic_regression

from bms_daemon.cell import Curve
from bms_daemon.identification.fit.classical.phases import Stretch, settled
from bms_daemon.identification.fit.classical.points import (
    SAME_SOC,
    SAME_TEMPERATURE_C,
    Points,
    by_temperature,
    clusters,
)
from bms_daemon.identification.fit.classical.polynomials import LEAST_OCV_SLOPE_V
from bms_daemon.identification.fit.error_map import table
from bms_daemon.identification.fit.fitting import OCV_SOC
from bms_daemon.logs.log import Floats

FASTEST_SLOW_C_RATE = 0.11
LEAST_SLOW_SOC_SPAN = 0.7
SLOW_POINTS = 201
WIDEST_BETWEEN_RESTS_SOC = 0.15
STEEPEST_GUESS = 0.3  # of the voltage, for each unit of SOC

Resistance = Callable[[Floats, float], Floats]  # of the whole circuit, at these SOCs and a temperature


@dataclass(frozen=True)
class SlowHalf:
    """A slow discharge or charge, in rising order of SOC."""

    soc: Floats
    voltage_v: Floats
    current_a: float
    temperature_c: float


@dataclass(frozen=True)
class SlowTest:
    temperature_c: float
    first: SlowHalf  # the discharge, if there is one
    charge: SlowHalf | None  # if there are both

    def branches_v(self, soc: Floats, resistance_ohm: Resistance) -> Floats:
        """A row for each half: its voltage less the resistive drop.

        Two halves rarely hold the same charge, so the charge is stretched onto the discharge's range of SOC.
        """
        ends, drop_ohm = self.first.soc[[0, -1]], resistance_ohm(soc, self.temperature_c)
        return np.array(
            [
                np.interp(soc, np.interp(half.soc, half.soc[[0, -1]], ends), half.voltage_v) + half.current_a * drop_ohm
                for half in filter(None, (self.first, self.charge))
            ]
        )

    def ocv(self, resistance_ohm: Resistance) -> Points:
        soc = np.linspace(self.first.soc[0], self.first.soc[-1], SLOW_POINTS)
        return Points(self.temperature_c, soc, self.branches_v(soc, resistance_ohm).mean(axis=0))


def rest_points(stretches: Sequence[Stretch], shortest_s: float) -> list[Points]:
    """The voltage at the end of the longest rest at each SOC. A log that starts at rest is taken to have rested."""
    rests = []
    for stretch in stretches:
        track = stretch.track
        for phase in stretch.phases:
            if phase.direction == 0 and abs(track.soc[phase.last] - 0.5) <= 0.5 + SAME_SOC:
                voltage_v = settled(track.time_s[phase.rows], track.voltage_v[phase.rows])[1]
                duration_s = np.inf if phase.first == 0 and not stretch.after_gap else phase.duration_s
                rests.append((track.temperature_c[phase.last], track.soc[phase.last], voltage_v, duration_s))
    if not rests:
        return []
    # Where a test has long rests, its short ones are no match for them.
    timed_s = [rest[-1] for rest in rests if np.isfinite(rest[-1])] or [0.0]
    shortest_s = max(shortest_s, float(np.quantile(timed_s, 0.9)) / 4)
    temperatures_c, soc, voltages_v, durations_s = np.array(rests).T[:, [rest[-1] >= shortest_s for rest in rests]]
    layers = []
    for at_c, layer in by_temperature(temperatures_c):
        longest = [layer[near][durations_s[layer[near]].argmax()] for near in clusters(soc[layer], SAME_SOC)]
        layers.append(Points(at_c, soc[longest], voltages_v[longest]))
    return layers if any(len(layer.soc) > 2 for layer in layers) else []


def filled_from_load(rests: Points, stretches: Sequence[Stretch], resistance_ohm: Resistance) -> Points:
    """Add points beyond the rests, and between distant ones: the mean voltage under load, less the resistive drop."""
    seconds, soc_sums, voltage_sums = np.zeros((3, len(OCV_SOC)))
    for track in (stretch.track for stretch in stretches):
        alike = np.abs(track.temperature_c - rests.temperature_c) <= SAME_TEMPERATURE_C
        weights_s = np.diff(track.time_s, prepend=track.time_s[0]) * (alike & (np.abs(track.soc - 0.5) <= 0.5))
        ocv_v = track.voltage_v + track.current_a * resistance_ohm(track.soc, rests.temperature_c)
        knots = np.searchsorted((OCV_SOC[:-1] + OCV_SOC[1:]) / 2, track.soc)
        for sums, values in ((seconds, 1.0), (soc_sums, track.soc), (voltage_sums, ocv_v)):
            sums += np.bincount(knots, weights_s * values, len(OCV_SOC))
    soc, ocv_v = (sums[seconds > 0] / seconds[seconds > 0] for sums in (soc_sums, voltage_sums))
    between_rests = np.diff(rests.soc, prepend=-np.inf, append=np.inf)[np.searchsorted(rests.soc, soc)]
    wanted = (between_rests > WIDEST_BETWEEN_RESTS_SOC) & (np.abs(soc[:, None] - rests.soc).min(axis=1) > 0.003)
    soc, first = np.unique(np.r_[rests.soc, soc[wanted]], return_index=True)
    return Points(rests.temperature_c, soc, np.r_[rests.values, ocv_v[wanted]][first])


def slow_tests(stretches: Sequence[Stretch], capacity_ah: float) -> list[SlowTest]:
    """The slowest discharge and charge at each temperature."""
    halves = [half for stretch in stretches for half in _slow_halves(stretch, capacity_ah)]
    tests = []
    for at_c, layer in by_temperature(np.array([half.temperature_c for half in halves])):
        first, *others = sorted((halves[index] for index in layer), key=lambda h: (h.current_a < 0, abs(h.current_a)))
        tests.append(SlowTest(at_c, first, next((h for h in others if h.current_a < 0 < first.current_a), None)))
    return tests


def _slow_halves(stretch: Stretch, capacity_ah: float) -> Iterator[SlowHalf]:
    track = stretch.track
    for phase in stretch.phases:
        soc = track.soc[phase.rows]
        slow = phase.direction != 0 and abs(phase.current_a) <= FASTEST_SLOW_C_RATE * capacity_ah
        if slow and phase.steady and np.ptp(soc) >= LEAST_SLOW_SOC_SPAN:
            order = np.argsort(soc, kind="stable")
            temperature_c = float(np.median(track.temperature_c[phase.rows]))
            yield SlowHalf(soc[order], track.voltage_v[phase.rows][order], phase.current_a, temperature_c)


def ocv_curves(layers: Sequence[Points]) -> tuple[Curve, ...]:
    """Rising tables through the points. A temperature whose test stopped early borrows the shape of the fullest one."""
    fullest = max(layers, key=lambda layer: float(np.ptp(layer.soc)) + 1e-3 * len(layer.soc))
    spline = PchipInterpolator(fullest.soc, fullest.values)
    low, high = fullest.soc[[0, -1]]
    soc = np.r_[low, OCV_SOC[(low + 0.002 < OCV_SOC) & (high - 0.002 > OCV_SOC)], high]
    # The slope between two end points is too rough to continue far, so a straight line is guessed there instead.
    soc = np.r_[[0.0] if low > 0.1 else [], soc, [1.0] if high < 0.9 else []]
    slope_v = min(np.ptp(fullest.values) / (high - low), STEEPEST_GUESS * fullest.values.min())
    least_rise_v = LEAST_OCV_SLOPE_V * soc

    def shape(at: Floats) -> Floats:
        inside = np.clip(at, low, high)
        return np.asarray(spline(inside) + slope_v * (at - inside))

    curves = []
    for layer in layers:
        ocv_v = shape(soc) + np.interp(soc, layer.soc, layer.values - shape(layer.soc))
        curves.append(table(layer.temperature_c, soc, isotonic_regression(ocv_v - least_rise_v).x + least_rise_v, 6))
    return tuple(curves)
