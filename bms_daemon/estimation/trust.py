"""How far each of `joint`'s two filters doubts the model, beyond the cell file's own settings."""

from typing import NamedTuple


class Doubt(NamedTuple):
    """The first six are sigmas of the model's error. The others multiply the setting of the same name."""

    ocv_error: float  # of full_v
    ocv_soc_error: float  # how far along SOC the OCV curve may lie at empty
    polarisation_error: float  # of the voltage across the pairs
    uncovered_load_error: float  # of the whole resistance times the current beyond those of the fit
    uncovered_error_per_c: float  # of the voltage across the resistances, for each degree beyond those of the fit
    fast_load_share: float  # how much of these last three is also fast and white error
    resistance_sigma: float = 1.0
    resistance_swing: float = 1.0
    polarisation_sigma: float = 1.0
    polarisation_swing: float = 1.0
    hysteresis_swing: float = 1.0
    slow_error: float = 1.0
    slow_error_soc: float = 1.0
    fast_error: float = 1.0
    white_error: float = 1.0
    drop_sigma: float = 1.0


# Each is the trusting filter's, then the cautious one's.
MODELLED = (
    Doubt(0.0003, 0.003, 0.03, 0.15, 0.01, 0.1),
    Doubt(0.004, 0.02, 0.4, 0.5, 0.02, 0.1, 2, 2, 5, 2, 3, 1.5, 1, 1, 1, 1),
)
DATASHEET = (
    Doubt(0.015, 0.1, 0.5, 0.5, 0.02, 0.1, 4, 2, 10, 2, 1, 1.33, 2, 1, 1, 1),
    Doubt(0.03, 0.2, 1, 1, 0.04, 0.1, 4, 3, 10, 3, 1, 1.33, 2, 1, 1, 1),
)
