"""How far each of `joint`'s two filters doubts the model, beyond the cell file's own settings."""

from typing import NamedTuple


class Doubt(NamedTuple):
    """The first six are sigmas of the model's error. The others multiply the setting of the same name."""

    ocv_error: float  # of full_v
    ocv_soc_error: float  # how far along SOC the OCV curve may lie at empty
    polarisation_error: float  # of the whole resistance times the sustained current
    uncovered_load_error: float  # of the whole resistance times the current beyond those of the fit
    uncovered_error_per_c: float  # of the same as `polarisation_error`, for each degree beyond those of the fit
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


PASSES_A_TEMPERATURE = 2.0  # assumed of a file that does not say what it was fitted to
MIRRORED_SHARE = 0.5  # of the discharge current that a fit covers: it vouches for a charge of this much too

# Each is the trusting filter's, then the cautious one's.
MODELLED = (
    Doubt(0.005, 0.006, 0.04, 0.5, 0.015, 0.1, 1.5, 2, 2, 0.5, 1, 0.5, 0.8, 0.6, 2, 1.15),
    Doubt(0.015, 0.04, 0.3, 0.5, 0.015, 0.1, 3, 2, 10, 0.5, 1, 1.33, 3, 0.6, 2, 1.15),
)
DATASHEET = (
    Doubt(0.006, 0.1, 0.5, 0.5, 0.02, 0.1, 4, 2, 10, 2, 1, 1.33, 2, 1, 1, 1),
    Doubt(0.025, 0.2, 1, 1, 0.04, 0.1, 4, 2, 10, 2, 1, 1.33, 2, 1, 1, 1),
)
