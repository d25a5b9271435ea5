"""A cell as parameters for other simulators. Whatever the target cannot hold raises an `ExportWarning`."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from bms_daemon.cell.cell import Cell
from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import ROOM_TEMPERATURE_C, Circuit, Tables
from bms_daemon.core.errors import InputError

__all__ = ["ExportWarning", "to_pybamm", "to_thevenin"]

_ZERO_CELSIUS_K = 273.15
_LEAST_OHM = 1e-9  # both targets divide by a pair's resistance
_SOC_MARGIN = 1e-6  # PyBaMM refuses to start on its own stop conditions, SOC 0 and 1
_IMMOVABLE_J_PER_K = 1e12

_Pick = Callable[[Circuit], Floats]


class ExportWarning(UserWarning):
    """The other simulator's model will differ from the cell's."""


def to_pybamm(cell: Cell, *, initial_soc: float = 1.0, temperature_c: float = ROOM_TEMPERATURE_C) -> Any:
    """`ParameterValues` for `pybamm.equivalent_circuit.Thevenin`, with as many RC elements as `cell.model.rc`.

    The cell is held at `temperature_c`, which also fixes its OCV and capacity. The current is 1C until you set another.
    """
    _check(initial_soc, temperature_c)
    import pybamm

    model, tables = cell.model, cell.tables
    if model.hysteresis:
        _warn("PyBaMM's Thevenin model has no hysteresis, so it was left out.")
    if model.charge_efficiency != model.discharge_efficiency:
        _warn("PyBaMM's Thevenin model has one efficiency, so that of discharge serves for charge too.")
    ocv_v = cell.ocv_v(tables.soc, temperature_c)
    temperature_k = temperature_c + _ZERO_CELSIUS_K
    r0_ohm = _pybamm_table(tables, lambda circuit: circuit.r0_ohm, "R0")
    parameters = {
        "chemistry": "ecm",
        "Cell capacity [A.h]": _usable_capacity_ah(cell, temperature_c),
        "Nominal cell capacity [A.h]": cell.capacity_ah,
        "Current function [A]": cell.capacity_ah,
        "Initial SoC": min(max(initial_soc, _SOC_MARGIN), 1 - _SOC_MARGIN),
        "Lower voltage cut-off [V]": cell.limits.min_cell_v,
        "Upper voltage cut-off [V]": cell.limits.max_cell_v,
        "Open-circuit voltage [V]": lambda soc: pybamm.Interpolant(tables.soc, ocv_v, soc, "OCV"),
        "R0 [Ohm]": lambda cell_c, _current_a, soc: r0_ohm(cell_c, soc),
        "Entropic change [V/K]": 0.0,
        "Initial temperature [K]": temperature_k,
        "Ambient temperature [K]": temperature_k,
        "Cell thermal mass [J/K]": _IMMOVABLE_J_PER_K,
        "Jig thermal mass [J/K]": _IMMOVABLE_J_PER_K,
        "Cell-jig heat transfer coefficient [W/K]": 1.0,
        "Jig-air heat transfer coefficient [W/K]": 1.0,
    }
    for index in range(len(model.rc)):
        parameters |= _pybamm_pair(cell, index)
    return pybamm.ParameterValues(parameters)


def to_thevenin(
    cell: Cell,
    *,
    initial_soc: float = 1.0,
    temperature_c: float = ROOM_TEMPERATURE_C,
    typical_current_a: float | None = None,
) -> dict[str, Any]:
    """The parameters for `Simulation` or `Prediction` of NREL's thevenin package, isothermal at `temperature_c`.

    Its resistances cannot depend on current, so a saturating pair gets the one at `typical_current_a` (default 1C).
    """
    _check(initial_soc, temperature_c)
    model, tables = cell.model, cell.tables
    current_a = cell.capacity_ah if typical_current_a is None else typical_current_a
    if not 0 < current_a < np.inf:
        raise InputError(f"typical_current_a is {current_a:g}. Give a current above zero.")
    if any(pair.saturation_a for pair in model.rc):
        _warn(
            f"thevenin's resistances do not depend on current, so a saturating pair has its value at {current_a:g} A."
        )

    def function_of(pick: _Pick) -> Callable[[Floats, Floats], Floats]:
        return lambda soc, cell_k: pick(tables.at(soc, cell_k - _ZERO_CELSIUS_K))

    def pair(index: int) -> dict[str, Any]:
        def r_ohm(circuit: Circuit) -> Floats:
            return np.maximum(circuit.settled_rc_v(current_a)[..., index] / current_a, _LEAST_OHM)

        c_f = function_of(lambda circuit: circuit.tau_s[..., index] / r_ohm(circuit))
        return {f"R{index + 1}": function_of(r_ohm), f"C{index + 1}": c_f}

    parameters = {
        "num_RC_pairs": len(model.rc),
        "soc0": initial_soc,
        "capacity": _usable_capacity_ah(cell, temperature_c),
        "ce": model.charge_efficiency / model.discharge_efficiency,
        "gamma": model.hysteresis.rate if model.hysteresis else 0.0,
        "ocv": lambda soc: tables.at(soc, temperature_c).ocv_v,
        "M_hyst": lambda soc: tables.at(soc, temperature_c).hysteresis_v,
        "R0": function_of(lambda circuit: circuit.r0_ohm),
        "isothermal": True,
        "T_inf": temperature_c + _ZERO_CELSIUS_K,
        # Required, but unused while isothermal.
        **dict.fromkeys(("mass", "Cp", "h_therm", "A_therm"), 1.0),
    }
    for index in range(len(model.rc)):
        parameters |= pair(index)
    return parameters


def _pybamm_pair(cell: Cell, index: int) -> dict[str, Any]:
    import pybamm

    number, tables = index + 1, cell.tables
    linear_ohm = _pybamm_table(tables, lambda circuit: np.maximum(circuit.rc_ohm[..., index], _LEAST_OHM), f"R{number}")
    tau_s = _pybamm_table(tables, lambda circuit: circuit.tau_s[..., index], f"tau{number}")
    saturation_a = _pybamm_table(tables, lambda circuit: circuit.saturation_a[..., index], f"saturation{number}")

    def r_ohm(cell_c: Any, current_a: Any, soc: Any) -> Any:
        if not cell.model.rc[index].saturation_a:
            return linear_ohm(cell_c, soc)
        drive = pybamm.sqrt((current_a / saturation_a(cell_c, soc)) ** 2 + 1e-12)  # never 0, so the ratio is 1 at rest
        return linear_ohm(cell_c, soc) * pybamm.arcsinh(drive) / drive

    return {
        f"R{number} [Ohm]": r_ohm,
        f"C{number} [F]": lambda cell_c, current_a, soc: tau_s(cell_c, soc) / r_ohm(cell_c, current_a, soc),
        f"Element-{number} initial overpotential [V]": 0.0,
    }


def _pybamm_table(tables: Tables, pick: _Pick, name: str) -> Callable[[Any, Any], Any]:
    """A parameter as a PyBaMM expression of temperature and SOC, which holds its edge values as the tables do."""
    import pybamm

    knots_c = tables.temperature_c
    values = pick(tables.at(tables.soc, knots_c[:, None]))

    def expression(cell_c: Any, soc: Any) -> Any:
        if len(knots_c) == 1:
            return pybamm.Interpolant(tables.soc, values[0], soc, name)
        held_c = pybamm.minimum(pybamm.maximum(cell_c, knots_c[0]), knots_c[-1])
        return pybamm.Interpolant((knots_c, tables.soc), values, (held_c, soc), name)

    return expression


def _usable_capacity_ah(cell: Cell, temperature_c: float) -> float:
    """Neither target has an efficiency of discharge, but a larger capacity does the same."""
    return float(cell.tables.at(0.5, temperature_c).capacity_ah) / cell.model.discharge_efficiency


def _check(initial_soc: float, temperature_c: float) -> None:
    if not 0 <= initial_soc <= 1:
        raise InputError(f"initial_soc is {initial_soc:g}. Give a share from 0 to 1, not a percentage.")
    if not -100 <= temperature_c <= 200:
        raise InputError(f"temperature_c is {temperature_c:g}. Give it in degC.")


def _warn(message: str) -> None:
    warnings.warn(message, ExportWarning, stacklevel=3)
