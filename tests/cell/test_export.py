import os

import numpy as np
import pytest
import thevenin

from bms_daemon import Cell, InputError, load_cell
from bms_daemon.cell.export import ExportWarning, to_pybamm, to_thevenin
from bms_daemon.estimation import simulate

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"

STEPS = [(1.0, 600), (0.0, 120), (-0.2, 300), (2.0, 60)]  # C rate and seconds


def by_temperature(cold, warm):
    return [{"temperature_c": 0.0, **cold}, {"temperature_c": 40.0, **warm}]


def cell_with(**changes):
    model = {
        "ocv_v": by_temperature({"polynomial": [3.1, 1.6, -0.55]}, {"polynomial": [3.0, 1.7, -0.5]}),
        "r0_ohm": by_temperature({"soc": [0.0, 1.0], "values": [0.09, 0.05]}, {"value": 0.02}),
        "rc": [
            {"r_ohm": by_temperature({"value": 0.05}, {"polynomial": [0.02, -0.01]}), "tau_s": 8.0},
            {"r_ohm": 0.02, "c_f": {"polynomial": [4000.0, 6000.0]}},
            {"r_ohm": 0.0, "tau_s": 900.0},
        ],
        "relative_capacity": by_temperature({"value": 0.9}, {"value": 1.0}),
    }
    return Cell.model_validate(
        {"name": "x", "capacity_ah": 2.0, "empty_v": 2.5, "full_v": 4.3, "model": model | changes}
    )


def our_voltage_v(cell, temperature_c, initial_soc):
    """At every tenth second, the end of each step included."""
    current_a = np.concatenate([[0], *(np.full(10 * seconds, rate * cell.capacity_ah) for rate, seconds in STEPS)])
    time_s = np.arange(len(current_a)) / 10
    return simulate(cell, time_s, current_a, temperature_c, initial_soc=initial_soc)[1][100::100]


def pybamm_voltage_v(cell, parameters):
    import pybamm

    parameters["Current function [A]"] = "[input]"
    model = pybamm.equivalent_circuit.Thevenin(options={"number of rc elements": len(cell.model.rc)})
    simulation = pybamm.Simulation(model, parameter_values=parameters)
    voltages_v = []
    for rate, seconds in STEPS:
        inputs = {"Current function [A]": rate * cell.capacity_ah}
        solution = simulation.step(seconds, t_interp=np.arange(0, seconds + 1, 10.0), inputs=inputs, save=False)
        voltages_v += list(solution["Voltage [V]"].entries[1:])
    return np.array(voltages_v)


def thevenin_voltage_v(cell, parameters):
    experiment = thevenin.Experiment()
    for rate, seconds in STEPS:
        experiment.add_step("current_A", rate * cell.capacity_ah, (float(seconds), 10.0))
    solution = thevenin.Simulation(parameters).run(experiment)
    return np.concatenate([solution.get_steps(number).vars["voltage_V"][1:] for number in range(len(STEPS))])


@pytest.mark.parametrize(
    ("cell", "temperature_c"),
    [
        (load_cell("cell-a"), 25.0),
        (cell_with(), 10.0),
        (cell_with(rc=[{"r_ohm": 0.1, "tau_s": 5.0, "saturation_a": 1.0}]), -10.0),
        (cell_with(rc=[], charge_efficiency=0.9, discharge_efficiency=0.9), 25.0),
    ],
    ids=["polynomials", "between temperatures", "saturating, below the tables", "no pair"],
)
@pytest.mark.slow
def test_pybamm_gives_our_voltage(cell, temperature_c):
    parameters = to_pybamm(cell, initial_soc=1.0, temperature_c=temperature_c)

    assert pybamm_voltage_v(cell, parameters) == pytest.approx(our_voltage_v(cell, temperature_c, 1.0), rel=5e-5)


@pytest.mark.parametrize(
    "cell",
    [
        load_cell("cell-b"),
        cell_with(hysteresis={"voltage_v": 0.02, "rate": 30.0}, discharge_efficiency=0.9, charge_efficiency=0.8),
        cell_with(rc=[], discharge_efficiency=0.98),
    ],
    ids=["constants", "hysteresis and efficiencies", "no pair"],
)
def test_thevenin_gives_our_voltage(cell):
    parameters = to_thevenin(cell, initial_soc=0.5, temperature_c=10.0)

    assert thevenin_voltage_v(cell, parameters) == pytest.approx(our_voltage_v(cell, 10.0, 0.5), rel=5e-5)


def test_thevenin_gets_a_saturating_pair_at_the_typical_current():
    cell = cell_with(rc=[{"r_ohm": 0.1, "tau_s": 5.0, "saturation_a": 1.0}])

    with pytest.warns(ExportWarning, match="at 3 A"):
        parameters = to_thevenin(cell, typical_current_a=3.0)

    assert parameters["R1"](0.5, 298.15) == pytest.approx(0.1 * np.arcsinh(3) / 3)
    assert parameters["R1"](0.5, 298.15) * parameters["C1"](0.5, 298.15) == pytest.approx(5)


@pytest.mark.parametrize(
    ("changes", "lost"),
    [({"hysteresis": {"voltage_v": 0.02, "rate": 30.0}}, "hysteresis"), ({"charge_efficiency": 0.9}, "efficiency")],
)
def test_what_pybamm_cannot_hold_is_named(changes, lost):
    with pytest.warns(ExportWarning, match=lost):
        to_pybamm(cell_with(**changes))


@pytest.mark.parametrize("export", [to_pybamm, to_thevenin])
def test_a_percentage_or_kelvin_is_refused(export):
    with pytest.raises(InputError, match="percentage"):
        export(cell_with(), initial_soc=80)
    with pytest.raises(InputError, match="degC"):
        export(cell_with(), temperature_c=298.15)
