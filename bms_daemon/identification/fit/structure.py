"""The search for the time constants, and for whether the cell needs saturation, hysteresis and all its pairs."""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import MAX_RC_PAIRS
from bms_daemon.core.progress import Progress
from bms_daemon.identification.fit.coverage import has_charging
from bms_daemon.identification.fit.design import Structure
from bms_daemon.identification.fit.least_squares import Problem, Solution
from bms_daemon.identification.fit.options import FitOptions
from bms_daemon.identification.reference.soc_reference import Reference

SATURATION_C_RATES = (0.1, 10.0)
HYSTERESIS_RATES = (5.0, 300.0)
SHORTEST_TAU_S = 0.5  # anything faster is part of R0 to all but the quickest rigs
LONGEST_TAU_S = 1e4
LONGEST_UNASKED_TAU_S = 1e3  # a slower pair stands in for hysteresis, and a filter cannot tell its voltage from OCV
WORTH_KEEPING = 0.03  # the share of the cost that a part of the model must save
SEARCH_STEPS = 6


def find_structure(problem: Problem, reference: Reference, options: FitOptions, progress: Progress) -> Solution:
    search = _Search(problem, reference, options)
    structure = search.seed()
    for _ in range(2):
        problem.reweigh(problem.solve(structure))
    progress("Searching time constants", 0.1)
    best = search.refine(structure)
    problem.reweigh(best)
    progress("Simplifying the model", 0.6)
    best = problem.solve(best.structure)
    while simpler := search.simplifications(best.structure):
        trial = min(map(problem.solve, simpler), key=lambda solution: solution.cost)
        if trial.cost > 1.5 * best.cost:
            break
        trial = search.refine(trial.structure)
        if trial.cost > (1 + WORTH_KEEPING) * best.cost:
            break
        best = trial
    return best


class _Search:
    """Maps a structure to a point in the unit cube, in which every bound and least ratio holds by construction."""

    def __init__(self, problem: Problem, reference: Reference, options: FitOptions) -> None:
        self._problem, self._options, self._capacity_ah = problem, options, reference.capacity_ah
        self._has_charging = has_charging(reference)
        intervals_s = [np.diff(track.time_s) for track in reference.tracks]
        finest_s = min(float(np.quantile(dt_s[dt_s > 0], 0.1)) for dt_s in intervals_s)
        longest_s = max(float(dt_s.sum()) for dt_s in intervals_s)
        room = options.min_tau_ratio ** ((options.rc_pairs or MAX_RC_PAIRS) - 1)
        shortest_s = options.min_tau_s or min(max(finest_s, SHORTEST_TAU_S), (options.max_tau_s or np.inf) / room)
        longest_s = min(longest_s / 4, LONGEST_UNASKED_TAU_S if options.rc_pairs is None else LONGEST_TAU_S)
        self._tau_s = (shortest_s, options.max_tau_s or max(longest_s, shortest_s * room))

    def seed(self) -> Structure:
        options, (shortest_s, longest_s) = self._options, self._tau_s
        pairs = options.rc_pairs
        if pairs is None:
            fitting = [
                n
                for n in range(1, MAX_RC_PAIRS + 1)
                if shortest_s * options.min_tau_ratio ** (n - 1) <= longest_s * 1.001
            ]
            pairs = max(fitting)
        taus_s = options.time_constants_s
        if taus_s is None:
            taus_s = tuple(np.geomspace(shortest_s, longest_s, 2 * pairs + 2)[1:-1:2].tolist())
        hysteresis = self._has_charging if options.hysteresis is None else options.hysteresis
        return Structure(
            tuple(sorted(taus_s)),
            self._capacity_ah if taus_s and options.saturation is not False else None,
            30.0 if hysteresis else None,
        )

    def simplifications(self, structure: Structure) -> list[Structure]:
        options, taus_s, simpler = self._options, structure.time_constants_s, []
        if options.saturation is None and structure.saturation_a is not None:
            simpler.append(replace(structure, saturation_a=None))
        if options.hysteresis is None and structure.hysteresis_rate is not None:
            simpler.append(replace(structure, hysteresis_rate=None))
        if options.rc_pairs is None and options.time_constants_s is None and len(taus_s) > 1:
            simpler += [replace(structure, time_constants_s=taus_s[:n] + taus_s[n + 1 :]) for n in range(len(taus_s))]
        return simpler

    def refine(self, start: Structure) -> Solution:
        # The cube is shifted to 1..2, because the first trust region and the differences scale with the point.
        def misfit(shifted: Floats) -> Floats:
            return self._problem.solve(self._structure_at(shifted - 1, start)).misfit

        point = 1 + np.clip(self._point_of(start), 0.02, 0.98)
        if len(point):
            steps = np.full(len(point), 2e-3)
            point = least_squares(misfit, point, bounds=(1, 2), diff_step=steps, ftol=3e-3, max_nfev=SEARCH_STEPS).x
        return self._problem.solve(self._structure_at(point - 1, start))

    def _tau_range_s(self, faster_s: float | None, slower_pairs: int) -> tuple[float, float]:
        ratio = self._options.min_tau_ratio
        return self._tau_s[0] if faster_s is None else faster_s * ratio, self._tau_s[1] / ratio**slower_pairs

    def _point_of(self, structure: Structure) -> Floats:
        taus_s = structure.time_constants_s if self._options.time_constants_s is None else ()
        point = [
            _share(tau_s, self._tau_range_s(taus_s[pair - 1] if pair else None, len(taus_s) - 1 - pair))
            for pair, tau_s in enumerate(taus_s)
        ]
        if structure.saturation_a is not None:
            point.append(_share(structure.saturation_a / self._capacity_ah, SATURATION_C_RATES))
        if structure.hysteresis_rate is not None:
            point.append(_share(structure.hysteresis_rate, HYSTERESIS_RATES))
        return np.array(point)

    def _structure_at(self, point: Floats, like: Structure) -> Structure:
        shares, taus_s = iter(point.tolist()), list(like.time_constants_s)
        for pair in range(len(taus_s) if self._options.time_constants_s is None else 0):
            taus_s[pair] = _between(
                next(shares), self._tau_range_s(taus_s[pair - 1] if pair else None, len(taus_s) - 1 - pair)
            )
        return Structure(
            tuple(taus_s),
            like.saturation_a and self._capacity_ah * _between(next(shares), SATURATION_C_RATES),
            like.hysteresis_rate and _between(next(shares), HYSTERESIS_RATES),
        )


def _between(share: float, bounds: tuple[float, float]) -> float:
    return float(bounds[0] * (bounds[1] / bounds[0]) ** share)


def _share(value: float, bounds: tuple[float, float]) -> float:
    return float(np.log(value / bounds[0]) / max(np.log(bounds[1] / bounds[0]), 1e-9))
