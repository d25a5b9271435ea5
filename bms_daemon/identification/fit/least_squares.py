"""The bounded least-squares problem for all table values at once."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.optimize import nnls

from bms_daemon.cell.curves import Floats
from bms_daemon.identification.fit.coverage import SLOW_C_RATE, USUAL_DROP, highest_c_rate
from bms_daemon.identification.fit.design import Design, Knots, Structure, corners_of, mean_squares
from bms_daemon.identification.fit.options import FitOptions
from bms_daemon.identification.fit.priors import prior_of
from bms_daemon.identification.reference.soc_reference import Reference

CORRELATED_ROWS = 100.0  # model error is not white: this much importance is one independent measurement
OUTLIER_SIGMAS = 3.0
ERROR_SOC = np.array([0, 0.03, 0.07, 0.12, 0.2, 0.4, 0.6, 0.8, 0.95, 1])
POOLED_SHARE = 0.2
QUICK_S = 100.0  # pairs slower than this are less surely known, so they do not set the priors' scale
# These four are shares of the full voltage.
FIRST_ERROR = 2e-3
LEAST_ERROR = 3e-5
LEAST_OCV_SLOPE = 2e-3
DRIFT = 1e-3


@dataclass(frozen=True)
class Solution:
    structure: Structure
    ocv_v: Floats  # temperature by SOC
    tables: Floats  # R0, the pairs and hysteresis, by temperature by SOC
    residuals_v: list[Floats]
    misfit: Floats  # weighted residuals, and last the priors' cost

    @property
    def cost(self) -> float:
        return float(self.misfit @ self.misfit)


class _Weights:
    """Generalised least squares for one log, whose error is noise and a slow drift of its own.

    Logs of one cell differ by some millivolts, from its age and its past. Without the drift, slow pairs take that up.
    """

    def __init__(self, design: Design, variance: Floats | float, drift_v: float) -> None:
        self._roots = np.sqrt(design.importance / (CORRELATED_ROWS * variance))
        self._shapes, sizes, _ = np.linalg.svd(design.drift * (drift_v * self._roots)[:, None], False)
        self._taken = self._shapes * (1 - 1 / np.sqrt(1 + sizes**2))

    def apply(self, rows: Floats) -> Floats:
        """Whiten these rows in place."""
        np.multiply(rows.T, self._roots, out=rows.T)
        rows -= self._taken @ (self._shapes.T @ rows)
        return rows


class Problem:
    """Holds the rows, their weights and the scale of the priors; `solve` finds the tables for a structure."""

    def __init__(self, reference: Reference, knots: Knots, rows: int, options: FitOptions) -> None:
        tracks = [track for track in reference.tracks if np.isfinite(track.voltage_v).any()]
        designs = [Design(track, knots, reference.capacity_ah, max(rows // len(tracks), 200)) for track in tracks]
        self.designs = [design for design in designs if design.importance.sum() > 0]
        self.knots, self._full_v, self._max_resistance_ratio = knots, reference.full_v, options.max_resistance_ratio
        # Whoever asks for a number of pairs has logs that show them, however slow.
        self._wary = options.rc_pairs is None
        self._drift_v = DRIFT * self._full_v if self._wary else 0.0
        self._weights = [_Weights(design, (FIRST_ERROR * self._full_v) ** 2, self._drift_v) for design in self.designs]
        # Slow tests hardly show resistance. Left free, it would take up their hysteresis, and be wild at any real load.
        self._slow = highest_c_rate(reference.tracks, reference.capacity_ah) < SLOW_C_RATE
        self._usual_ohm = USUAL_DROP * reference.full_v / reference.capacity_ah
        self.resistance_ohm = np.full(len(knots.temperature_c), self._usual_ohm * (0.05 if self._slow else 2.0))

    def solve(self, structure: Structure) -> Solution:
        prior = prior_of(structure, self.knots, self.resistance_ohm, self._full_v, self._wary)
        layers, expected = len(self.knots.temperature_c), np.zeros(len(prior))
        if self._slow:
            pairs = len(structure.time_constants_s)
            shares = np.repeat([0.5, *[0.5 / pairs] * pairs] if pairs else [1.0], layers * len(self.knots.soc))
            expected[layers * len(self.knots.ocv_soc) :][: len(shares)] = self._usual_ohm * shares
        normal, target = prior.copy(), prior @ expected
        for design, weights in zip(self.designs, self._weights, strict=True):
            unknowns, weighted = design.unknowns(structure), weights.apply(design.columns(structure))
            normal[np.ix_(unknowns, unknowns)] += weighted.T @ weighted
            target[unknowns] += weighted.T @ weights.apply(design.voltage_v.copy())
        values = self._bounded(structure, normal, target)
        residuals_v = [d.voltage_v - d.columns(structure) @ values[d.unknowns(structure)] for d in self.designs]
        misfit = [
            weights.apply(residual_v.copy()) for weights, residual_v in zip(self._weights, residuals_v, strict=True)
        ]
        ocv_v, tables = np.split(values, [layers * len(self.knots.ocv_soc)])
        return Solution(
            structure,
            ocv_v.reshape(layers, -1),
            tables.reshape(structure.tables, layers, -1),
            residuals_v,
            np.concatenate([*misfit, [np.sqrt(np.abs((values - expected) @ prior @ (values - expected)))]]),
        )

    def reweigh(self, solution: Solution) -> None:
        """Trust each SOC and temperature as far as the model can follow it, and outliers less."""
        pairs = len(solution.structure.time_constants_s)
        quick = np.exp(-np.r_[0.0, solution.structure.time_constants_s] / QUICK_S)
        whole_ohm = 1.5 * np.median(np.tensordot(quick, solution.tables[: 1 + pairs], 1), axis=1)
        # One that would not show at 1C gives the priors no scale.
        if whole_ohm.max() > self._usual_ohm * LEAST_ERROR / USUAL_DROP and not self._slow:
            self.resistance_ohm = _exponential_through(
                self.knots.temperature_c, np.maximum(whole_ohm, 0.01 * whole_ohm.max())
            )
        fitted = list(zip(self.designs, solution.residuals_v, strict=True))
        columns = [(design.soc, design.temperature_c, design.importance, miss_v**2) for design, miss_v in fitted]
        local = mean_squares(columns, ERROR_SOC, self.knots.temperature_c)[0].ravel()
        # Without the pooled part, a region that is easy to follow would silence the rest.
        pooled = np.median([np.average(square, weights=importance) for *_, importance, square in columns])
        for index, (design, residual_v) in enumerate(fitted):
            corners, shares = corners_of(design.soc, design.temperature_c, ERROR_SOC, self.knots.temperature_c)
            variance = (local[corners] * shares).sum(axis=1) + POOLED_SHARE * pooled + (LEAST_ERROR * self._full_v) ** 2
            excess = np.maximum(np.abs(residual_v) / (OUTLIER_SIGMAS * np.sqrt(variance)), 1.0)
            self._weights[index] = _Weights(design, variance * excess, self._drift_v)

    def _bounded(self, structure: Structure, normal: Floats, target: Floats) -> Floats:
        """Solve for non-negative numbers whose sums are the values: OCV steps, and resistances or their excesses."""
        knots, pairs = self.knots, len(structure.time_constants_s)
        layers, mixing = len(knots.temperature_c), np.eye(structure.tables)
        for faster in range(1, pairs if self._max_resistance_ratio else 0):
            mixing[faster, faster : pairs + 1] = float(self._max_resistance_ratio or 1) ** -np.arange(
                pairs + 1.0 - faster
            )
        rising = np.kron(np.eye(layers), np.tri(len(knots.ocv_soc)))
        sums = block_diag(rising, np.kron(mixing, np.eye(layers * len(knots.soc))))
        least = np.zeros(len(target))
        least[: len(rising)] = np.tile(LEAST_OCV_SLOPE * self._full_v * knots.ocv_soc, layers)
        target, normal = sums.T @ (target - normal @ least), sums.T @ normal @ sums
        scale = 1 / np.sqrt(np.diag(normal))
        root = cholesky(normal * np.outer(scale, scale) + 1e-12 * np.eye(len(scale)))
        steps = nnls(root, solve_triangular(root, target * scale, trans="T"), maxiter=30 * len(scale))[0]
        return np.asarray(least + sums @ (steps * scale))


def _exponential_through(temperature_c: Floats, values: Floats) -> Floats:
    if len(values) == 1:
        return values
    return np.asarray(np.exp(np.polyval(np.polyfit(temperature_c, np.log(values), 1), temperature_c)))
