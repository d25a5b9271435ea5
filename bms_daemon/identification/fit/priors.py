"""What the fit believes before the data: tables are smooth, and change little with temperature but for their scale.

The priors decide only what the logs leave open. Each is a sigma, and relative, so that it suits any cell.
"""

import numpy as np
from scipy.linalg import block_diag

from bms_daemon.cell.curves import Floats
from bms_daemon.identification.fit.design import Knots, Structure

# Of a resistance, relative to the cell's whole resistance at that temperature.
SIZE = 2.0
OVER_SOC = 0.4  # its change across all of SOC
OVER_TEMPERATURE = 0.05  # its change across 10 degC
SHAPE_OVER_TEMPERATURE = 0.3  # and how that varies across all of SOC
SLOW_PAIR_S = 30.0  # a slower pair's are narrower: light loads hardly show it, and under a heavy one it counts in full
# Relative to the full voltage.
HYSTERESIS = 0.005  # takes the place of the whole resistance above
OCV_BEND = 1.0  # its change of slope across all of SOC
OCV_OVER_TEMPERATURE = 0.002
OCV_SHAPE_OVER_TEMPERATURE = 0.003


def prior_of(structure: Structure, knots: Knots, resistance_ohm: Floats, full_v: float, wary: bool) -> Floats:
    """The inverse covariance of all table values. If `wary`, slow pairs are kept small."""
    table, scale = _of_table(knots), np.repeat(1 / resistance_ohm, len(knots.soc))
    slowness = [1 + wary * tau_s / SLOW_PAIR_S for tau_s in (0.0, *structure.time_constants_s)]
    blocks = [factor * table * np.outer(scale, scale) for factor in slowness]
    if structure.hysteresis_rate is not None:
        blocks.append(table / (HYSTERESIS * full_v) ** 2)
    return np.asarray(block_diag(_of_ocv(knots) / full_v**2, *blocks))


def _of_table(knots: Knots) -> Floats:
    soc, middles = knots.soc, _middles(knots.soc)
    # Cells change fastest near empty, and somewhat near full.
    freedom = 1 + 10 * np.exp(-middles / 0.1) + 2 * np.exp((middles - 1) / 0.05)
    along = _square(_steps(soc) / freedom[:, None])
    level = np.diag(np.gradient(soc) / np.interp(soc, middles, freedom) ** 2)
    return _over_temperature(
        knots, along / OVER_SOC**2 + level / SIZE**2, level / OVER_TEMPERATURE**2 + along / SHAPE_OVER_TEMPERATURE**2
    )


def _of_ocv(knots: Knots) -> Floats:
    soc, middles = knots.ocv_soc, _middles(knots.ocv_soc)
    freedom = 1 + 100 * np.exp(-soc / 0.03) + 30 * np.exp((soc - 1) / 0.015)
    slopes = np.diff(np.eye(len(soc)), axis=0) / np.diff(soc)[:, None]
    bends = _square(_steps(middles) @ slopes / freedom[1:-1, None]) / OCV_BEND**2
    shift = np.diag(np.gradient(soc) / freedom) / OCV_OVER_TEMPERATURE**2
    shape = _square(_steps(soc) / np.interp(middles, soc, freedom)[:, None]) / OCV_SHAPE_OVER_TEMPERATURE**2
    return _over_temperature(knots, bends / len(knots.temperature_c), shift + shape)


def _over_temperature(knots: Knots, of_each: Floats, of_changes: Floats) -> Floats:
    warming = _square(_steps(knots.temperature_c / 10))
    return np.asarray(np.kron(np.eye(len(warming)), of_each) + np.kron(warming, of_changes), dtype=np.float64)


def _middles(knots: Floats) -> Floats:
    return (knots[1:] + knots[:-1]) / 2


def _steps(knots: Floats) -> Floats:
    """Takes values at the knots to their differences, scaled so that a random walk over the knots gives unit ones."""
    return np.diff(np.eye(len(knots)), axis=0) / np.sqrt(np.diff(knots))[:, None]


def _square(operator: Floats) -> Floats:
    return operator.T @ operator
