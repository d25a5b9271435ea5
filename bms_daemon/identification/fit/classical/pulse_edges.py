"""`fit_pulse_edges`: a cell with one RC pair, read off the pulses and rests in logs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bms_daemon.cell import Curve, Model, RcPair
from bms_daemon.cell.curves import SOC_GRID, Floats, sample_parameter
from bms_daemon.core.errors import InputError
from bms_daemon.core.progress import Progress, silent
from bms_daemon.identification.fit.classical.open_circuit import filled_from_load, ocv_curves, rest_points, slow_tests
from bms_daemon.identification.fit.classical.phases import Stretch, stretches_of
from bms_daemon.identification.fit.classical.points import Measured, Points, by_temperature, clusters
from bms_daemon.identification.fit.classical.pulses import Pulse, measure_pulses
from bms_daemon.identification.fit.error_map import table
from bms_daemon.identification.fit.fitting import Fit, finish_fit, with_voltages
from bms_daemon.identification.fit.options import FitOptions
from bms_daemon.identification.reference.soc_reference import reference_soc
from bms_daemon.logs.log import Log

OTHER_LENGTH_RATIO = 3.0
SAME_SET_OF_PULSES_SOC = 0.04
TAUS_TO_OCV = 4.0
LONG_ENOUGH_REST_S = 600.0
UNMEASURED_SOC = 0.25
_CURE = "or use the least-squares method, which takes any load."


@dataclass(frozen=True)
class _Candidate:
    model: Model
    measured: Measured
    note: str


def fit_pulse_edges(
    logs: Sequence[Log], options: FitOptions | None = None, progress: Progress = silent
) -> tuple[Fit, Measured]:
    """Return the fit, and the points that its tables go through."""
    options = options or FitOptions()
    taken = ("name", "capacity_ah", "initial_soc", "full_v", "empty_v")
    plain = FitOptions(**{key: getattr(options, key) for key in taken})
    if options not in (plain, replace(plain, rc_pairs=1)):
        raise InputError(
            "the pulse-edge method measures one plain RC pair, and searches nothing. Drop the options on pairs, "
            f"time constants, hysteresis and saturation, {_CURE}"
        )
    progress("Measuring pulses", 0.0)
    reference = reference_soc(logs, options.capacity_ah, options.initial_soc)
    stretches = [stretch for track in reference.tracks for stretch in stretches_of(track, reference.capacity_ah)]
    pulses = [pulse for stretch in stretches for pulse in measure_pulses(stretch)]
    if not pulses:
        raise InputError(
            "these logs hold no steady pulse with a rest before it and a visible relaxation after it. "
            f"Add an HPPC test or a pulsed discharge, {_CURE}"
        )
    # One pair cannot follow short and long pulses at once, so each length is tried, with each source of OCV.
    candidates = [each for alike in _by_length(pulses) for each in _candidates(alike, stretches, reference.capacity_ah)]
    if not candidates:
        raise InputError(
            f"these logs give no OCV. Add long rests at three SOCs or more, or a discharge at C/10 or slower, {_CURE}"
        )
    fits = []
    for done, candidate in enumerate(candidates):
        progress("Comparing models", (done + 1) / (len(candidates) + 1))
        fits.append((finish_fit(candidate.model, reference, options.name), candidate))
    fit, best = min(fits, key=lambda pair: np.nanmean([log.rmse_v for log in pair[0].logs]))
    warnings = [*fit.warnings, *_unmeasured(best.measured)]
    return with_voltages(replace(fit, notes=[*fit.notes, best.note], warnings=warnings), options), best.measured


def _by_length(pulses: Sequence[Pulse]) -> list[list[Pulse]]:
    ordered = sorted(pulses, key=lambda pulse: pulse.duration_s)
    groups = [[ordered[0]]]
    for pulse in ordered[1:]:
        if pulse.duration_s > OTHER_LENGTH_RATIO * groups[-1][-1].duration_s:
            groups.append([])
        groups[-1].append(pulse)
    return groups


def _candidates(pulses: Sequence[Pulse], stretches: Sequence[Stretch], capacity_ah: float) -> Iterator[_Candidate]:
    temperature_c, start_soc, end_soc, duration_s, r0_ohm, r1_ohm, tau_s = np.array(pulses).T
    layers = by_temperature(temperature_c)

    def points(soc: Floats, values: Floats) -> list[Points]:
        return [Points(at_c, soc[layer], values[layer]) for at_c, layer in layers]

    # R0 is the mean of two edges; the pair is seen after the second.
    measured = {
        "r0_ohm": points((start_soc + end_soc) / 2, r0_ohm),
        "rc[1].r_ohm": points(end_soc, r1_ohm),
        "rc[1].tau_s": points(end_soc, tau_s),
    }
    r0, r1, tau = (tuple(map(_median_curve, layers_of_one)) for layers_of_one in measured.values())

    def resistance_ohm(soc: Floats, at_c: float) -> Floats:
        return np.interp(soc, SOC_GRID, sum(sample_parameter(curves, np.array([at_c]))[0] for curves in (r0, r1)))

    rests = rest_points(stretches, min(TAUS_TO_OCV * float(np.median(tau_s)), LONG_ENOUGH_REST_S))
    sources = {
        "the ends of rests": rests,
        "the slow test": [test.ocv(resistance_ohm) for test in slow_tests(stretches, capacity_ah)],
    }
    filled = [filled_from_load(layer, stretches, resistance_ohm) for layer in rests]
    if any(len(more.soc) > len(layer.soc) for more, layer in zip(filled, rests, strict=True)):
        sources["the ends of rests and, away from them, the voltage under load"] = filled
    for source, ocv in sources.items():
        if ocv:
            yield _Candidate(
                Model(ocv_v=ocv_curves(ocv), r0_ohm=r0, rc=(RcPair(r_ohm=r1, tau_s=tau),)),
                {"ocv_v": ocv, **measured},
                f"R0 and the RC pair are from {len(pulses)} pulse(s) of about {np.median(duration_s):.0f} s, "
                f"and the OCV is from {source}.",
            )


def _median_curve(points: Points) -> Curve:
    groups = list(clusters(points.soc, SAME_SET_OF_PULSES_SOC))
    soc, values = (np.array([np.median(column[near]) for near in groups]) for column in (points.soc, points.values))
    soc, first = np.unique(soc.round(4), return_index=True)
    if len(soc) == 1:
        return Curve(temperature_c=points.temperature_c, value=float(f"{values[0]:.4g}"))
    return table(points.temperature_c, soc, values[first], 4)


def _unmeasured(measured: Measured) -> Iterator[str]:
    for key, what in (("ocv_v", "OCV"), ("r0_ohm", "pulse")):
        edges = np.sort(np.concatenate([[0, 1], *(layer.soc.clip(0, 1) for layer in measured[key])]))
        for hole in np.flatnonzero(np.diff(edges) > UNMEASURED_SOC):
            yield f"No {what} was measured from {edges[hole]:.0%} to {edges[hole + 1]:.0%} SOC: it is a guess there."
