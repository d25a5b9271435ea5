"""Least-squares polynomials in SOC that a cell can use: positive, or rising, all the way from 0 to 1."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Legendre, Polynomial, legendre
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from bms_daemon.logs.log import Floats

CHECKED_SOC = np.linspace(0, 1, 401)
LEAST_OCV_SLOPE_V = 0.005
LEAST_SHARE_OF_SMALLEST = 0.25
ANCHOR_BEYOND_SOC = 0.1
ANCHOR_WEIGHT = 0.1


@dataclass(frozen=True)
class PolynomialFit:
    coefficients: tuple[float, ...]  # in rising powers of SOC
    r_squared: float
    constrained: bool  # the plain least-squares polynomial was not usable


def fit_rising(soc: Floats, ocv_v: Floats, degree: int) -> PolynomialFit:
    slopes = np.diff(_basis(CHECKED_SOC, degree), axis=0) / CHECKED_SOC[1]
    mean_slope_v = float(np.ptp(ocv_v) / np.ptp(soc))
    return _fit(soc, ocv_v, degree, slopes, LEAST_OCV_SLOPE_V, mean_slope_v)


def fit_positive(soc: Floats, values: Floats, degree: int) -> PolynomialFit:
    if not values.any():
        return PolynomialFit((0.0,), 1.0, constrained=False)
    # A table may touch zero, but a polynomial held to zero would be rounded to just below it.
    floor = max(LEAST_SHARE_OF_SMALLEST * float(values.min()), 1e-4 * float(values.max()))
    return _fit(soc, values, degree, _basis(CHECKED_SOC, degree), floor, 0.0)


def _basis(soc: Floats, degree: int) -> Floats:
    """Legendre polynomials keep a high degree well conditioned, which plain powers do not."""
    return np.asarray(legendre.legvander(2 * soc - 1, degree), dtype=np.float64)


def _anchors(soc: Floats, values: Floats, outer_slope: float) -> tuple[Floats, Floats]:
    """Points far from any measured one. Without them a polynomial runs wild there."""
    grid = CHECKED_SOC[::10]
    far = grid[np.abs(grid[:, None] - soc).min(axis=1) > ANCHOR_BEYOND_SOC]
    order = np.argsort(soc)
    beyond = far - np.clip(far, soc.min(), soc.max())
    return far, np.interp(far, soc[order], values[order]) + outer_slope * beyond


def _fit(soc: Floats, values: Floats, degree: int, bounded: Floats, floor: float, outer_slope: float) -> PolynomialFit:
    """Least squares, subject to `bounded @ weights >= floor`. Needs more distinct SOCs than `degree`."""
    scale = float(np.abs(values).max())
    anchor_soc, anchor_values = _anchors(soc, values, outer_slope)
    q, r = np.linalg.qr(np.vstack([_basis(soc, degree), ANCHOR_WEIGHT * _basis(anchor_soc, degree)]))
    weights = solve_triangular(r, q.T @ np.concatenate([values, ANCHOR_WEIGHT * anchor_values]) / scale)
    shortfall = floor / scale - bounded @ weights
    constrained = bool(shortfall.max() > 0)
    if constrained:
        weights += solve_triangular(r, _least_distance(solve_triangular(r, bounded.T, trans="T").T, shortfall))
    polynomial = Legendre(weights * scale, domain=[0, 1]).convert(kind=Polynomial)
    residual, spread = np.sum((polynomial(soc) - values) ** 2), np.sum((values - values.mean()) ** 2)
    r_squared = 1.0 if spread <= (1e-9 * scale) ** 2 else float(1 - residual / spread)
    return PolynomialFit(tuple(polynomial.coef.astype(float).tolist()), r_squared, constrained)


def _least_distance(rows: Floats, least: Floats) -> Floats:
    """The shortest x with `rows @ x >= least`, through its dual, which is a non-negative least-squares problem."""
    dual = np.vstack([rows.T, least]) / np.linalg.norm(rows, axis=1)
    target = np.eye(len(dual))[-1]
    residual: Floats = dual @ nnls(dual, target, maxiter=100 * len(least))[0] - target
    return -residual[:-1] / float(residual[-1])
