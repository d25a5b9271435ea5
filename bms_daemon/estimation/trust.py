"""How far each of `joint`'s two filters doubts the model. docs/accuracy.md says which logs these were chosen on."""

from typing import NamedTuple

PASSES_A_TEMPERATURE = 2.0  # assumed of a file that does not say what it was fitted to
MIRRORED_SHARE = 0.5  # of the discharge current that a fit covers: it vouches for a charge of this much too


class ModelUncertainty(NamedTuple):
    # Sigmas of the model's error, beyond its error map.
    ocv_error: float  # of full_v. The trusting filter's is divided by the fit's passes
    ocv_soc_error: float  # how far along SOC the OCV curve may lie at empty
    polarisation_error: float  # of the whole resistance times the sustained current
    uncovered_load_error: float  # of the whole resistance times the current beyond those of the fit
    uncovered_error_per_c: float  # added to `polarisation_error` for each degree beyond those of the fit
    fast_load_share: float  # how much of these last three is also fast and white error
    # Factors on the cell file's settings of the same names.
    resistance_sigma: float
    resistance_swing: float
    polarisation_sigma: float
    polarisation_swing: float
    slow_error: float
    slow_error_soc: float
    fast_error: float
    white_error: float
    drop_sigma: float
    capacity_drift: float
    capacity_sigma: float
    sound_odds: float
    voltage_offset_sigma: float
    # The odds that the capacity is as configured, over `sound_odds`.
    capacity_odds: float
    floor_factor: float = 1.0  # on the error of one reading, below which sigma does not fall


_TRUSTING = ModelUncertainty(
    ocv_error=0.0062,
    ocv_soc_error=0.0086,
    polarisation_error=0.033,
    uncovered_load_error=0.45,
    uncovered_error_per_c=0.0095,
    fast_load_share=0.11,
    resistance_sigma=1.1,
    resistance_swing=2.1,
    polarisation_sigma=1.7,
    polarisation_swing=0.51,
    slow_error=0.85,
    slow_error_soc=4.4,
    fast_error=0.38,
    white_error=2.4,
    drop_sigma=1.1,
    capacity_drift=1.0,
    capacity_sigma=1.0,
    sound_odds=0.57,
    voltage_offset_sigma=0.9,
    capacity_odds=1.13,
)
_CAUTIOUS = _TRUSTING._replace(
    ocv_error=0.0096,
    ocv_soc_error=0.04,
    polarisation_error=0.3,
    resistance_sigma=3.0,
    polarisation_sigma=10.0,
    slow_error=1.3,
    slow_error_soc=2.9,
    capacity_drift=4.0,
    capacity_odds=0.94,
)
_TYPICAL = _CAUTIOUS._replace(
    ocv_error=0.009,
    ocv_soc_error=0.1,
    polarisation_error=0.3,
    resistance_sigma=4.0,
    capacity_sigma=1.3,
    floor_factor=2.0,
    capacity_odds=0.0,  # a rating is never quite the capacity
)

# Each is the trusting filter's, then the cautious one's.
MODELLED = (_TRUSTING, _CAUTIOUS)
DATASHEET = (_TYPICAL, _TYPICAL._replace(ocv_error=0.025, ocv_soc_error=0.2))
