"""Resistance beyond the temperatures at which a model gives it."""

import numpy as np

from bms_daemon.cell.curves import Floats

USUAL_ACTIVATION_J_PER_MOL = 25e3  # about 2.5 times the resistance at 0 degC as at 25 degC
OHMIC_SHARE = 0.7  # of that energy, for R0: conduction slows less in the cold than reaction and diffusion do
EXTENDED_C = np.array([-30.0, -20.0, -10.0, 0.0, 10.0, 20.0, 30.0, 40.0, 50.0, 60.0])
_LEAST_STEP_C = 3.0
_GAS_J_PER_MOL_K = 8.314
_ZERO_CELSIUS_K = 273.15
_WARM_SHARE = 0.6  # a warm cell's resistance is ever more that of its metal, which does not fall


def extended(given_c: Floats) -> Floats:
    """These temperatures, and enough beyond them for the law to be interpolated linearly."""
    beyond = (given_c[0] - _LEAST_STEP_C > EXTENDED_C) | (given_c[-1] + _LEAST_STEP_C < EXTENDED_C)
    return np.union1d(given_c, EXTENDED_C[beyond])


def resistance_factors(temperature_c: Floats, given_c: Floats, activation_j_per_mol: float) -> Floats:
    """For each temperature, resistance over that at the nearest given one: 1 within their range."""
    nearest_k = np.clip(temperature_c, given_c[0], given_c[-1]) + _ZERO_CELSIUS_K
    exponent = activation_j_per_mol / _GAS_J_PER_MOL_K * (1 / (temperature_c + _ZERO_CELSIUS_K) - 1 / nearest_k)
    return np.exp(np.where(exponent < 0, _WARM_SHARE * exponent, exponent))
