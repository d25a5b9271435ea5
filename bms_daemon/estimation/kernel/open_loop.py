"""The loop that runs the model with no filter."""

from bms_daemon.cell.curves import Floats
from bms_daemon.estimation.kernel.circuit import look_up, relax, set_temperature, soc_per_ampere, terminal_voltage
from bms_daemon.estimation.kernel.layout import IN_CURRENT, IN_TEMPERATURE, IN_TIME, SOC, Record


def run_model(
    tables: Floats, setups: Record, steps: Record, x: Floats, samples: Floats, soc: Floats, voltage_v: Floats
) -> None:
    """Fill `voltage_v` from the state `x`. Where `soc` is NaN it is counted and filled; elsewhere it is followed."""
    setup, step = setups[0], steps[0]
    for row in range(len(soc)):
        current_a = samples[IN_CURRENT, row]
        step.dt_s = samples[IN_TIME, row] - samples[IN_TIME, max(row - 1, 0)]
        set_temperature(tables, setup, step, samples[IN_TEMPERATURE, row])
        soc_change = -current_a * soc_per_ampere(setup, step, current_a)
        if soc[row] != soc[row]:
            soc[row] = x[SOC] + soc_change
        x[SOC] = soc[row]
        look_up(tables, step, x[SOC])
        relax(setup, step, x, current_a, soc_change)
        voltage_v[row] = terminal_voltage(setup, step, x, current_a)[0]
