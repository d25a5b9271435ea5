"""The bounded least-squares problem for all table values at once."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.optimize import nnls

from bms_daemon.cell.curves import Floats
from bms_daemon.identification.design import Design, Knots, Structure
from bms_daemon.identification.soc_reference import Reference

K = lambda n, d: float(os.environ.get(n, d))

CORRELATED_ROWS = K("CORR", 100.0)  # model error is not white: this much importance is one independent measurement
OUTLIER_SIGMAS = 2.0
LEAST_ERROR = 1e-4  # of the full voltage
# Priors, as sigmas. A resistance's is relative to the cell's whole resistance, a voltage's to the full voltage.
RESISTANCE_OVER_SOC = K("RZ", 0.5)  # change across all of SOC
RESISTANCE_OVER_TEMPERATURE = K("RT", 0.05)  # change across 10 degC, beside that of the whole resistance
RESISTANCE_SIZE = K("RS", 2.0)
HYSTERESIS_SIZE = K("HS", 0.005)
OCV_BEND = K("OB", 1.0)  # change of slope across all of SOC
OCV_OVER_TEMPERATURE = K("OT", 0.002)  # change across 10 degC
OCV_SHAPE_OVER_TEMPERATURE = K("OS", 0.003)  # and how that varies across all of SOC
LEAST_OCV_SLOPE = 0.002  # of the full voltage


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


class Problem:
    """Holds the rows, their weights and the scale of the priors; `solve` finds the tables for a structure."""

    def __init__(self, reference: Reference, knots: Knots, rows: int, max_resistance_ratio: float | None) -> None:
        tracks = [track for track in reference.tracks if np.isfinite(track.voltage_v).any()]
        designs = [Design(track, knots, reference.capacity_ah, max(rows // len(tracks), 200)) for track in tracks]
        self.designs = [design for design in designs if design.importance.sum() > 0]
        self.knots, self._full_v, self._max_resistance_ratio = knots, reference.full_v, max_resistance_ratio
        self._weights = [design.importance / (CORRELATED_ROWS * (0.002 * self._full_v) ** 2) for design in self.designs]
        # To begin with: a cell that drops a twentieth of its voltage at 1C.
        self.resistance_ohm = np.full(len(knots.temperature_c), 0.05 * reference.full_v / reference.capacity_ah)

    def solve(self, structure: Structure) -> Solution:
        prior = self._prior(structure)
        normal, target = prior.copy(), np.zeros(len(prior))
        for design, weights in zip(self.designs, self._weights, strict=True):
            unknowns, weighted = design.unknowns(structure), design.columns(structure)
            weighted *= np.sqrt(weights)[:, None]
            normal[np.ix_(unknowns, unknowns)] += weighted.T @ weighted
            target[unknowns] += weighted.T @ (np.sqrt(weights) * design.voltage_v)
        values = self._bounded(structure, normal, target)
        residuals_v = [d.voltage_v - d.columns(structure) @ values[d.unknowns(structure)] for d in self.designs]
        misfit = [np.sqrt(weights) * residual_v for weights, residual_v in zip(self._weights, residuals_v, strict=True)]
        layers = len(self.knots.temperature_c)
        ocv_v, tables = np.split(values, [layers * len(self.knots.ocv_soc)])
        return Solution(
            structure,
            ocv_v.reshape(layers, -1),
            tables.reshape(structure.tables, layers, -1),
            residuals_v,
            np.concatenate([*misfit, [np.sqrt(max(values @ prior @ values, 0.0))]]),
        )

    def reweigh(self, solution: Solution) -> None:
        """Trust each part of each log as far as the model can follow it, and outliers less."""
        pairs = len(solution.structure.time_constants_s)
        whole_ohm = np.median(solution.tables[: 1 + pairs].sum(axis=0), axis=1)
        if whole_ohm.max() > 0:
            self.resistance_ohm = _smooth_in_log(self.knots.temperature_c, np.maximum(whole_ohm, 0.01 * whole_ohm.max()))
        pooled = np.median([np.average(r**2, weights=d.importance) for d, r in zip(self.designs, solution.residuals_v, strict=True)])
        for index, (design, residual_v) in enumerate(zip(self.designs, solution.residuals_v, strict=True)):
            variance = _local_variance(design.soc, residual_v, design.importance)
            # Without the pooled part, a log that is easy to follow, such as a slow discharge, would silence the rest.
            variance += K("POOL", 0.2) * pooled + (LEAST_ERROR * self._full_v) ** 2
            excess = np.maximum(np.abs(residual_v) / (OUTLIER_SIGMAS * np.sqrt(variance)), 1.0)
            self._weights[index] = design.importance / (CORRELATED_ROWS * variance * excess)

    def _prior(self, structure: Structure) -> Floats:
        knots, layers = self.knots, np.eye(len(self.knots.temperature_c))
        warming = _steps(knots.temperature_c / 10)
        # Cells change fastest near empty, and somewhat near full.
        freedom = 1 + K("LOWZ", 10) * np.exp(-_middles(knots.soc) / 0.1) + 2 * np.exp((_middles(knots.soc) - 1) / 0.05)
        along, level = _square(_steps(knots.soc) / freedom[:, None]), np.diag(np.gradient(knots.soc))
        level = level / np.interp(knots.soc, _middles(knots.soc), freedom) ** 2
        relative = np.kron(layers, along / RESISTANCE_OVER_SOC**2 + level / RESISTANCE_SIZE**2)
        relative += np.kron(_square(warming), level / RESISTANCE_OVER_TEMPERATURE**2 + along * K("RX", 10))
        scale = np.repeat(1 / self.resistance_ohm, len(knots.soc))
        blocks = [relative * np.outer(scale, scale)] * (1 + len(structure.time_constants_s))
        if structure.hysteresis_rate is not None:
            blocks.append(relative / (HYSTERESIS_SIZE * self._full_v) ** 2)

        soc, middles = knots.ocv_soc, _middles(knots.ocv_soc)
        slopes = np.diff(np.eye(len(soc)), axis=0) / np.diff(soc)[:, None]
        freedom = 1 + 100 * np.exp(-soc / 0.03) + 30 * np.exp((soc - 1) / 0.015)
        bends = _square(_steps(middles) @ slopes / freedom[1:-1, None]) / OCV_BEND**2
        shift = np.diag(np.gradient(soc) / freedom) / OCV_OVER_TEMPERATURE**2
        shape = _square(_steps(soc) / np.interp(middles, soc, freedom)[:, None]) / OCV_SHAPE_OVER_TEMPERATURE**2
        ocv = np.kron(layers / len(layers), bends) + np.kron(_square(warming), shift + shape)
        return np.asarray(block_diag(ocv / self._full_v**2, *blocks))

    def _bounded(self, structure: Structure, normal: Floats, target: Floats) -> Floats:
        """Solve for non-negative numbers whose sums are the values: OCV steps, and resistances or their excesses."""
        knots, pairs = self.knots, len(structure.time_constants_s)
        layers, mixing = len(knots.temperature_c), np.eye(structure.tables)
        for faster in range(1, pairs if self._max_resistance_ratio else 0):
            mixing[faster, faster : pairs + 1] = float(self._max_resistance_ratio or 1) ** -np.arange(pairs + 1.0 - faster)
        rising = np.kron(np.eye(layers), np.tri(len(knots.ocv_soc)))
        sums = block_diag(rising, np.kron(mixing, np.eye(layers * len(knots.soc))))
        least = np.zeros(len(target))
        least[: len(rising)] = np.tile(LEAST_OCV_SLOPE * self._full_v * knots.ocv_soc, layers)
        target, normal = sums.T @ (target - normal @ least), sums.T @ normal @ sums
        scale = 1 / np.sqrt(np.diag(normal))
        root = cholesky(normal * np.outer(scale, scale) + 1e-12 * np.eye(len(scale)))
        steps = nnls(root, solve_triangular(root, target * scale, trans="T"), maxiter=30 * len(scale))[0]
        return np.asarray(least + sums @ (steps * scale))


def _middles(knots: Floats) -> Floats:
    return (knots[1:] + knots[:-1]) / 2


def _steps(knots: Floats) -> Floats:
    """Takes values at the knots to their differences, scaled so that a random walk over the knots gives unit ones."""
    return np.diff(np.eye(len(knots)), axis=0) / np.sqrt(np.diff(knots))[:, None]


def _square(operator: Floats) -> Floats:
    return operator.T @ operator


def _smooth_in_log(temperature_c: Floats, values: Floats) -> Floats:
    """A gentle curve through the values, as Arrhenius' law would give."""
    degree = min(len(values) // 2, 2)
    return np.exp(np.polynomial.Polynomial.fit(temperature_c, np.log(values), degree)(temperature_c)) if degree else values


def _local_variance(soc: Floats, residual_v: Floats, importance: Floats) -> Floats:
    bins = np.clip(np.round(soc * 20), 0, 20).astype(np.intp)
    squares, mass = (np.convolve(np.bincount(bins, part, 21), [0.5, 1, 0.5], "same") for part in (importance * residual_v**2, importance))
    return np.asarray((squares / np.maximum(mass, 1e-300))[bins])


def temperature_knots(temperatures_c: Sequence[Floats]) -> Floats:
    """One for each temperature that logs were held at, and more where they stray far or leave a wide space."""
    candidates = [float(np.median(each)) for each in temperatures_c]
    strays = [float(value) for each in temperatures_c for value in np.quantile(each, [0.02, 0.98])]
    apart_c = max(5.0, np.ptp(candidates + strays) / 12)
    groups: list[list[float]] = []
    for value in sorted(candidates):
        if groups and value - groups[-1][0] < apart_c:
            groups[-1].append(value)
        else:
            groups.append([value])
    knots = [min(groups[0]), *(float(np.mean(group)) for group in groups[1:])]
    for value in sorted(strays, key=lambda value: -abs(value - np.mean(candidates))):
        if min(abs(value - knot) for knot in knots) > apart_c:
            knots.append(value)
    knots.sort()
    # Resistance is far from linear in temperature, so a wide space gets a knot for the priors to fill.
    middles = [(cold + warm) / 2 for cold, warm in zip(knots, knots[1:], strict=False) if warm - cold > K("MID", 17)]
    return np.unique(np.clip(np.round(knots + middles, 1), -100, 200))
