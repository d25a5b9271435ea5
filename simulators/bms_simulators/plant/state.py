"""The truth about a plant at one instant."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class PlantState:
    """What is really so, with no sensor in between."""

    time_s: float
    soc: float  # of a string, its usable share
    current_a: float
    voltage_v: float
    temperature_c: float  # of the hottest cell
    capacity_ah: float  # of a string, the usable charge
    r0_ohm: float
    output_on: bool  # false too while a BMS blocks the load's direction
    switched_off_s: float | None  # when a live output was cut; None while it is live, or if it never was
    cell_soc: tuple[float, ...]
    cell_voltage_v: tuple[float, ...]
    cell_temperature_c: tuple[float, ...] = ()
    cell_capacity_ah: tuple[float, ...] = ()
    tap_current_a: tuple[float, ...] = ()
    charge_cut_s: float | None = None  # since when the contactor or a switch has blocked it; None while it may flow
    discharge_cut_s: float | None = None
    jumped_s: float | None = None  # when a fault of the cells or a step of the load last changed them at once
