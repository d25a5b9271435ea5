"""A stand-in model for a cell of which only four numbers are known. It is typical of its chemistry, and no more."""

from typing import Any, Literal, NamedTuple

import numpy as np

from bms_daemon.cell.arrhenius import USUAL_ACTIVATION_J_PER_MOL
from bms_daemon.cell.curves import Floats

Chemistry = Literal["nmc", "nca", "lfp", "lead-acid"]

_SOC = np.array([0.0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96, 0.99, 1.0])
_TIME_CONSTANTS_S = (20.0, 400.0)
_ERROR = 0.002  # of full_v: what is left of a step of voltage, once the resistance has been identified
_RISE_NEAR_EMPTY = {"soc": (0.0, 0.1, 0.25, 1.0), "values": (2.5, 1.4, 1.0, 1.0)}  # of each resistance
_LIKE_RANGE = 0.1  # a full_v this near to the chemistry's, as a share, may be that chemistry's
_UNLIKE_ERROR = 0.04  # in place of `_ERROR`, for any other,
_NEAR_FULL = 0.9  # up to this SOC


class _Typical(NamedTuple):
    """One cell of a chemistry."""

    empty_v: float
    full_v: float
    ocv_v: tuple[float, ...]  # at `_SOC`
    drops: tuple[float, float, float]  # across R0 and each pair at 1C, as shares of full_v
    slopes_to_full: bool = True  # the rested voltage of a full cell follows its charge voltage


_LITHIUM_DROPS = (0.013, 0.008, 0.012)
_TYPICAL: dict[Chemistry, _Typical] = {
    "nmc": _Typical(
        2.7,
        4.2,
        (2.85, 3.15, 3.32, 3.43, 3.53, 3.6, 3.65, 3.71, 3.8, 3.89, 3.98, 4.07, 4.13, 4.17, 4.185),
        _LITHIUM_DROPS,
    ),
    "nca": _Typical(
        2.5,
        4.2,
        (2.75, 3.08, 3.25, 3.35, 3.47, 3.56, 3.63, 3.7, 3.79, 3.88, 3.97, 4.06, 4.12, 4.165, 4.18),
        _LITHIUM_DROPS,
    ),
    "lfp": _Typical(
        2.0,
        3.6,
        (2.3, 2.85, 3.07, 3.19, 3.24, 3.275, 3.29, 3.295, 3.3, 3.315, 3.33, 3.335, 3.345, 3.39, 3.5),
        (0.009, 0.006, 0.008),
        slopes_to_full=False,
    ),
    "lead-acid": _Typical(
        1.75,
        2.3,
        (1.85, 1.88, 1.905, 1.93, 1.96, 1.985, 2.01, 2.035, 2.06, 2.08, 2.1, 2.125, 2.145, 2.17, 2.2),
        (0.04, 0.03, 0.04),
        slopes_to_full=False,
    ),
}


def typical_model(chemistry: Chemistry, capacity_ah: float, empty_v: float, full_v: float) -> dict[str, Any]:
    """The `[model]` table of such a cell, or of a module of several in series."""
    typical = _TYPICAL[chemistry]
    ocv_v, error = _ocv_v(typical, empty_v, full_v)
    # A charge voltage below the chemistry's rested one cuts the top off its curve.
    cut_v = 0.0 if typical.slopes_to_full else max(round(full_v / typical.full_v) * typical.ocv_v[-1] - full_v, 0.0)

    def resistance(drop: float) -> dict[str, object]:
        ohm = drop * full_v / capacity_ah
        return _RISE_NEAR_EMPTY | {"values": [ohm * factor for factor in _RISE_NEAR_EMPTY["values"]]}

    ohmic, *pairs = map(resistance, typical.drops)
    return {
        "ocv_v": {"soc": _SOC.tolist(), "values": ocv_v.tolist()},
        "r0_ohm": ohmic,
        "rc": [{"r_ohm": r_ohm, "tau_s": tau_s} for r_ohm, tau_s in zip(pairs, _TIME_CONSTANTS_S, strict=True)],
        "error_v": {"soc": (0.0, _NEAR_FULL, 1.0), "values": (error * full_v, error * full_v, _ERROR * full_v + cut_v)},
        "activation_energy_j_per_mol": USUAL_ACTIVATION_J_PER_MOL,
        "coverage": {"discharge_a": 0.0, "charge_a": 0.0, "passes": 0.0},
    }


def _ocv_v(typical: _Typical, empty_v: float, full_v: float) -> tuple[Floats, float]:
    """The chemistry's curve between these voltages, and its error as a share of `full_v`."""
    in_series = max(round(full_v / typical.full_v), 1)
    curve_v = in_series * np.array(typical.ocv_v)
    knee_v, middle_v = np.interp((0.1, 0.5), _SOC, curve_v)
    bottom_v = empty_v + (curve_v[0] - in_series * typical.empty_v) / 2
    top_v = full_v * curve_v[-1] / (in_series * typical.full_v) if typical.slopes_to_full else min(curve_v[-1], full_v)
    if not (bottom_v < middle_v < top_v and abs(full_v / (in_series * typical.full_v) - 1) <= _LIKE_RANGE):
        # These are not this chemistry's voltages. A sloping curve is the least wrong guess at any other.
        sloping = _TYPICAL["nmc"]
        return np.interp(sloping.ocv_v, (sloping.empty_v, sloping.full_v), (empty_v, full_v)), _UNLIKE_ERROR
    # Other cut-offs move the ends of the curve, and leave its middle where the chemistry puts it.
    moved_v = (bottom_v, max(knee_v, (bottom_v + middle_v) / 2), middle_v, top_v)
    return np.interp(curve_v, (curve_v[0], knee_v, middle_v, curve_v[-1]), moved_v), _ERROR
