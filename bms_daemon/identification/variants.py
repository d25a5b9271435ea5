"""A cell made simpler, or wrong in a known way."""

from collections.abc import Callable

import numpy as np

from bms_daemon.cell import Cell, Curve, Model
from bms_daemon.cell.curves import SOC_GRID, sample_parameter

Curves = tuple[Curve, ...]


def mapped(cell: Cell, convert: Callable[[str, Curves], Curves]) -> Cell:
    """Convert each parameter of the circuit. `convert` gets its key, such as `r0_ohm` or `rc[1].tau_s`, and curves."""
    model = cell.model
    changes: dict[str, object] = {"ocv_v": convert("ocv_v", model.ocv_v), "r0_ohm": convert("r0_ohm", model.r0_ohm)}
    changes["rc"] = [
        {name: convert(f"rc[{place}].{name}", curves) for name, curves in pair if curves}
        for place, pair in enumerate(model.rc, start=1)
    ]
    if model.hysteresis:
        voltage_v = convert("hysteresis.voltage_v", model.hysteresis.voltage_v)
        changes["hysteresis"] = {"voltage_v": voltage_v, "rate": model.hysteresis.rate}
    if model.relative_capacity:
        changes["relative_capacity"] = convert("relative_capacity", model.relative_capacity)
    model = Model.model_validate(dict(model) | changes)
    # A cell fitted to a narrow range of SOC has cut-offs close enough for a changed OCV to pass them.
    middles_v = [_at_half_charge(curve, continue_slope=True) for curve in model.ocv_v]
    empty_v, full_v = min(cell.empty_v, min(middles_v) - 0.001), max(cell.full_v, max(middles_v) + 0.001)
    return cell.replace(model=model, empty_v=empty_v, full_v=full_v)


def at_one_temperature(cell: Cell, temperature_c: float) -> Cell:
    def convert(key: str, curves: Curves) -> Curves:
        if len(curves) == 1:
            return curves
        values = sample_parameter(curves, np.array([temperature_c]), continue_slope=key == "ocv_v")[0]
        return (Curve(soc=tuple(SOC_GRID.tolist()), values=tuple(values.tolist())),)

    return mapped(cell, convert)


def constant(cell: Cell, temperature_c: float) -> Cell:
    """Every parameter but the OCV takes its value at half charge."""

    def convert(key: str, curves: Curves) -> Curves:
        return curves if key == "ocv_v" else (Curve(value=_at_half_charge(curves[0])),)

    return mapped(at_one_temperature(cell, temperature_c), convert)


def miscalibrated(cell: Cell, *, ocv_shift_v: float = 0, r0: float = 1, rc_ohm: float = 1, rc_farad: float = 1) -> Cell:
    """Shift the OCV, and multiply R0 and each pair's resistance and capacitance by these factors."""
    factors = {"r0_ohm": r0, "r_ohm": rc_ohm, "c_f": rc_farad, "tau_s": rc_ohm * rc_farad}

    def convert(key: str, curves: Curves) -> Curves:
        factor, shift = factors.get(key.rpartition(".")[2], 1.0), ocv_shift_v if key == "ocv_v" else 0.0
        return tuple(_rescaled(curve, factor, shift) for curve in curves)

    return mapped(cell, convert)


def _at_half_charge(curve: Curve, *, continue_slope: bool = False) -> float:
    return float(np.interp(0.5, SOC_GRID, curve.sample(continue_slope=continue_slope)))


def _rescaled(curve: Curve, factor: float, shift: float) -> Curve:
    if curve.values is not None:
        return curve.model_copy(update={"values": tuple(factor * value + shift for value in curve.values)})
    first, *others = curve.polynomial or (curve.value or 0.0,)
    polynomial = (factor * first + shift, *(factor * other for other in others))
    return Curve(temperature_c=curve.temperature_c, polynomial=polynomial)
