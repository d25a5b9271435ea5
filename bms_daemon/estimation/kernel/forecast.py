"""The circuit run ahead from a cell's state, with the capacity and resistance that have been identified."""

from bms_daemon.cell.curves import Floats
from bms_daemon.estimation.kernel.bank import expected_voltage
from bms_daemon.estimation.kernel.circuit import look_up, relax, soc_per_ampere
from bms_daemon.estimation.kernel.compiling import part
from bms_daemon.estimation.kernel.layout import SOC, Record


@part
def run_ahead(tables: Floats, setup: Record, ahead: Record, cell: Record, x: Floats, current_a: float) -> float:
    """Advance the circuit state `x` by `ahead.dt_s` at this current, and return the voltage then."""
    soc_change = -current_a * soc_per_ampere(setup, ahead, current_a) * cell.inverse_soh
    x[SOC] += soc_change
    look_up(tables, ahead, x[SOC])
    relax(setup, ahead, x, current_a, soc_change)
    return expected_voltage(setup, ahead, cell, x, current_a)
