"""Every tuned number of `joint`. `benchmarks/tuning.py` chooses them, and docs/filters.md has the equations.

All are relative to the cell's capacity, voltage, resistance or error map. A `_soc` is a span of charge, in capacities.
"""

from typing import NamedTuple


class Tuning(NamedTuple):
    # Factors on the cell file's settings of the same names.
    voltage_offset_factor: float = 0.661
    resistance_swing_factor: float = 0.237
    white_error_factor: float = 4.91
    slow_error_soc_factor: float = 2.33
    sound_odds_factor: float = 2.51

    # The bank.
    sound_share: float = 0.0918  # of each sigma of offset, capacity and resistance, on a sound bench
    worn_doubt: float = 0.0662  # a worn cell's doubt; also that of a fit which saw each SOC once
    doubt_odds: float = 0.0491  # before any evidence, for each step to a poorer model
    sharpness: float = 4.29  # by how much the filters overstate their noise
    largest_log_odds: float = 15.0
    forgetting_soc: float = 2.64

    # The model's error at a doubt of 1, which is a datasheet cell's.
    doubted_ocv: float = 0.0343  # of full_v
    doubted_level: float = 0.00473  # of full_v: what of that is the same at every SOC, and so never fades
    doubted_shift: float = 0.0518  # of the OCV curve along SOC, at empty
    doubted_resistance: float = 1.15
    doubted_capacity: float = 0.133

    # The model's error at any doubt.
    ocv_shift: float = 0.0182  # along SOC, at empty
    charge_sigma: float = 0.271  # of the resistance to a charge, beyond that to a discharge
    uncovered_error: float = 0.407  # of the drop that a current beyond those of the fit causes
    mirrored_share: float = 0.324  # of the fit's discharge current: it vouches for a charge of this much too
    load_error_soc: float = 0.264
    load_error_s: float = 1470.0
    settling_s: float = 131.0  # the memory of the sustained current, and of the innovations' size
    adaptive_noise: float = 17.1  # times that size, for one second
    freedom: float = 2.47  # of the Student's t that weighs an innovation
    bend_weight: float = 0.528  # of the squared distance between the OCV curve and its secant
    offset_drift_soc: float = 90.0  # over which the current offset wanders by its sigma

    # The start.
    past_c_rate: float = 0.116  # the sigma of the current before a start at rest
    usual_share: float = 0.745  # of `usual_c_rate`: what the current before a start under load had beyond the present
    near_full_soc: float = 0.0934  # a cell nearer than this to full cannot have been under load for long
    first_drop_sigma: float = 0.777  # of the first sample's drop across R0
    full_odds: float = 3.02  # that a start is at full
    full_error_share: float = 0.151  # of the OCV's error, which is least where a voltage defines SOC

    # The landmarks. The sigma of a rest or a full charge is the current's square over its `_c_rate`, with a floor.
    rest_c_rate: float = 0.0962
    rest_s: float = 40.6  # the shortest
    full_c_rate: float = 0.827
    empty_share: float = 0.263  # of the SOC that the model says is left at the cut-off
    landmark_sigma: float = 0.00159  # of SOC
    landmark_band: float = 0.00427  # of full_v: how near to either end the voltage must come


TUNED = Tuning()
