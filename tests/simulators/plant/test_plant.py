import math
import random
import statistics

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bms_daemon.cell import Cell, load_cell
from bms_drivers import InputError
from bms_simulators.plant import Plant, Setup, cell_string

QUIET = {"voltage_noise_v": 0, "current_noise_a": 0, "temperature_noise_c": 0}
LINEAR = Cell(
    name="linear",
    capacity_ah=2.0,
    empty_v=3.0,
    full_v=4.2,
    model={"ocv_v": {"polynomial": [3.0, 1.2]}, "r0_ohm": 0.05, "rc": [{"r_ohm": 0.03, "tau_s": 20.0}]},
)


class Hand:
    """A plant whose clock is moved by hand."""

    def __init__(self, cell=LINEAR, **setup):
        self.time_s = 0.0
        setup = {"sensors": QUIET, "load": {"current_a": 0}} | setup
        self.plant = Plant(cell, Setup.model_validate(setup), lambda: self.time_s)

    def at(self, time_s):
        self.time_s = time_s
        return self.plant.truth()

    def read(self, time_s):
        self.time_s = time_s
        return self.plant.measure()


def thevenin_twin(cell, soc, **changes):
    thevenin = pytest.importorskip("thevenin")
    tables = cell.tables

    def at(soc, kelvin=298.15):
        return tables.at(soc, kelvin - 273.15)

    parameters = {
        "num_RC_pairs": tables.rc_pairs,
        "soc0": soc,
        "capacity": cell.capacity_ah,
        "ce": 1.0,
        "gamma": 0.0,
        "mass": 1.0,
        "isothermal": True,
        "Cp": 45.0,
        "T_inf": 298.15,
        "h_therm": 0.08,
        "A_therm": 1.0,
        "ocv": lambda soc: float(at(soc).ocv_v),
        "M_hyst": lambda soc: 0.0,
        "R0": lambda soc, kelvin: float(at(soc, kelvin).r0_ohm),
    }
    for j in range(tables.rc_pairs):
        parameters[f"R{j + 1}"] = lambda soc, kelvin, j=j: float(at(soc, kelvin).rc_ohm[j])
        parameters[f"C{j + 1}"] = lambda soc, kelvin, j=j: float((c := at(soc, kelvin)).tau_s[j] / c.rc_ohm[j])
    state = thevenin.TransientState(soc=soc, T_cell=298.15, hyst=0.0, eta_j=np.zeros(tables.rc_pairs))
    return thevenin.Prediction(parameters | changes), state


WARMING = LINEAR.replace(
    model={
        "ocv_v": {"polynomial": [3.0, 2.0, -2.0, 1.2]},
        "r0_ohm": [{"temperature_c": 10.0, "value": 0.12}, {"temperature_c": 50.0, "value": 0.04}],
        "rc": [
            {"r_ohm": {"polynomial": [0.06, -0.04]}, "c_f": 100.0},
            {"r_ohm": [{"temperature_c": 10.0, "value": 0.08}, {"temperature_c": 50.0, "value": 0.02}], "c_f": 4000.0},
        ],
    }
)
HEAT = {"self_heating": True, "heat_capacity_j_per_k": 45.0, "cooling_w_per_k": 0.08}


@pytest.mark.parametrize(
    ("cell", "plant", "changes"),
    [
        (load_cell("cell-a"), {}, {}),
        (load_cell("cell-b"), {}, {}),
        (
            WARMING,
            {**HEAT, "hysteresis_v": 0.02, "hysteresis_rate": 30.0},
            {"isothermal": False, "gamma": 30.0, "M_hyst": lambda soc: 0.02},
        ),
    ],
    ids=["cell-a", "cell-b", "heat-and-hysteresis"],
)
@pytest.mark.slow
def test_the_plant_agrees_with_nrel_thevenin_to_a_millivolt(cell, plant, changes):
    pulses = [(1, 1.0), (9, 1.0), (290, 1.0), (3, 0.0), (120, 0.0), (20, -0.5), (100, -0.5), (7, 1.5)] * 7
    steps = [{"duration_s": duration_s, "c_rate": c_rate} for duration_s, c_rate in pulses]
    hand = Hand(cell, plant={"initial_soc": 0.7, **plant}, load={"steps": steps})
    twin, state = thevenin_twin(cell, 0.7, **changes)
    state.hyst = hand.plant.truth().voltage_v - float(cell.ocv_v(0.7) - cell.r0_ohm(0.7) * cell.capacity_ah)
    errors_v = []
    for duration_s, c_rate in pulses:
        state = twin.take_step(state, c_rate * cell.capacity_ah, duration_s)
        truth = hand.at(hand.time_s + duration_s)
        errors_v.append(abs(truth.voltage_v - state.voltage))
        assert truth.temperature_c == pytest.approx(state.T_cell - 273.15, abs=0.1)
    print(f"largest difference: {max(errors_v) * 1e3:.3f} mV")
    assert max(errors_v) < 0.001
    assert truth.soc == pytest.approx(state.soc, abs=1e-5)
    assert truth.soc < 0.25


def test_a_constant_current_gives_the_textbook_answer():
    truth = Hand(load={"current_a": 1}).at(30)
    assert truth.soc == pytest.approx(0.8 - 30 / 7200)
    assert truth.voltage_v == pytest.approx(3 + 1.2 * truth.soc - 0.05 - 0.03 * (1 - math.exp(-1.5)))


@settings(max_examples=15)
@given(st.lists(st.floats(0, 900), max_size=12))
def test_the_state_does_not_depend_on_when_it_was_looked_at(looks_s):
    setup = {"load": {"steps": [{"duration_s": 70, "c_rate": 1}, {"duration_s": 45.5, "c_rate": -0.3}]}}
    watched, alone = Hand(load_cell("lg-hg2"), **setup), Hand(load_cell("lg-hg2"), **setup)
    for time_s in sorted(looks_s):
        watched.at(time_s)
    assert watched.at(1000).voltage_v == pytest.approx(alone.at(1000).voltage_v, abs=1e-4)
    assert watched.at(1000).soc == pytest.approx(alone.at(1000).soc, abs=1e-5)


def test_a_set_point_tapers_at_its_limit_and_never_reverses():
    hand = Hand()
    hand.plant.set_current(-2, limit_v=4.1)
    assert hand.at(0).current_a == -2
    holding = hand.at(900)
    assert holding.voltage_v == pytest.approx(4.1, abs=1e-5)
    assert -1.9 < holding.current_a < -0.01
    assert hand.at(86_400).soc == pytest.approx(1.1 / 1.2, abs=1e-4)
    hand.plant.set_current(-2, limit_v=3.9)
    assert hand.at(86_500).current_a == 0


def test_a_load_cannot_pull_a_cell_below_no_volts():
    assert Hand(load={"c_rate": 5}).at(20_000).voltage_v == pytest.approx(0, abs=0.01)


def test_a_bms_blocks_one_direction():
    hand = Hand(load={"steps": [{"duration_s": 10, "current_a": 1}, {"duration_s": 10, "current_a": -1}]})
    hand.plant.set_fets(charge=True, discharge=False)
    assert (hand.at(5).current_a, hand.at(5).output_on) == (0, False)
    assert (hand.at(15).current_a, hand.at(15).output_on) == (-1, True)


def test_a_strings_soc_is_its_usable_share():
    truth = Hand(plant={"cells": 3, "initial_soc": 0.5, "soc_spread": 0.1}).at(0)
    assert sorted(truth.cell_soc) == pytest.approx([0.4, 0.5, 0.6])
    assert (truth.soc, truth.capacity_ah) == pytest.approx((0.5, 1.6))


def test_capacity_and_resistance_spread_between_cells():
    hand = Hand(plant={"cells": 2, "capacity_spread": 0.2}, load={"current_a": 1})
    assert sorted(hand.at(720).cell_soc) == pytest.approx([0.8 - 0.2 / 1.6, 0.8 - 0.2 / 2.4])
    hand = Hand(plant={"cells": 2, "resistance_spread": 0.2}, load={"current_a": 1})
    assert sorted(hand.at(0).cell_voltage_v) == pytest.approx([3.96 - 0.06, 3.96 - 0.04])


def test_sensors_have_gain_offset_and_steps():
    sensors = QUIET | {"current_gain": 1.1, "current_offset_a": 0.02, "voltage_step_v": 0.25, "temperature_offset_c": 2}
    reading = Hand(sensors=sensors, load={"current_a": 1}).read(0)
    assert (reading.current_a, reading.voltage_v, reading.temperature_c) == pytest.approx((1.12, 4.0, 27))


def test_noise_has_its_stated_sigma_and_follows_the_seed():
    def voltages_v(seed):
        hand = Hand(seed=seed, sensors={"voltage_noise_v": 0.002})
        return [hand.read(time_s).voltage_v for time_s in range(1000)]

    assert voltages_v(1) == voltages_v(1) != voltages_v(2)
    assert statistics.stdev(voltages_v(1)) == pytest.approx(0.002, rel=0.1)


@pytest.mark.parametrize("preset", ["lg-hg2", "cell-a", "cell-b"])
def test_the_default_load_cycles_inside_the_cells_limits(preset):
    cell = load_cell(preset)
    hand = Hand(cell, load=None)
    truths = [hand.at(time_s) for time_s in range(0, 20_000, 20)]
    assert all(cell.limits.min_cell_v < truth.voltage_v < cell.limits.max_cell_v for truth in truths)
    socs = [truth.soc for truth in truths]
    assert 0.18 < min(socs) < 0.21 and 0.84 < max(socs) < 0.87


def test_a_load_file_plays_each_row_over_the_interval_that_ends_at_it(tmp_path):
    (tmp_path / "load.csv").write_text("time_s,current_a\n100,0\n110,1\n130,2\n")
    hand = Hand(load={"file": tmp_path / "load.csv", "scale": 0.5, "repeat": False})
    assert [hand.at(time_s).current_a for time_s in (10, 11, 30, 31)] == [0.5, 1, 1, 0]
    assert hand.at(500).soc == pytest.approx(0.8 - 25 / 7200)


def test_a_load_can_start_late():
    hand = Hand(load={"current_a": 1, "at_s": 5})
    assert [hand.at(time_s).current_a for time_s in (0, 5, 6)] == [0, 0, 1]


def test_a_short_drains_and_heats_only_its_own_cell():
    short = {"kind": "internal_short", "at_s": 100, "duration_s": 100, "cell": 2, "resistance_ohm": 3.9}
    truth = Hand(plant={"cells": 2, "self_heating": True}, faults=[short]).at(200)
    assert truth.cell_soc == pytest.approx((0.8, 0.8 - 100 / 7200), abs=2e-4)
    assert truth.current_a == 0
    assert truth.temperature_c > 32


@given(st.floats(1e-6, 10), st.sampled_from(["lg-hg2", "cell-a"]))
def test_any_short_takes_the_voltage_down_without_ringing(ohm, preset):
    hand = Hand(load_cell(preset), faults=[{"kind": "internal_short", "resistance_ohm": ohm}])
    assert all(-0.01 < hand.at(time_s).voltage_v < 4.2 for time_s in (0, 1, 60, 300))


def test_an_open_tap_moves_its_cells_voltage_to_the_next():
    hand = Hand(plant={"cells": 3}, faults=[{"kind": "open_sense_lead", "cell": 2, "at_s": 5, "duration_s": 5}])
    assert hand.read(5).cell_voltage_v == pytest.approx((3.96, 0, 7.92))
    assert hand.read(10).cell_voltage_v == pytest.approx((3.96, 3.96, 3.96))


def test_a_spike_spoils_one_reading_and_a_drift_grows():
    spike = {"kind": "sensor_spike", "at_s": 1.5, "voltage_v": 1}
    hand = Hand(faults=[spike, {"kind": "sensor_drift", "at_s": 1, "current_a": 1, "over_s": 10}])
    readings = [hand.read(time_s) for time_s in range(4)]
    assert [reading.voltage_v for reading in readings] == pytest.approx([3.96, 3.96, 4.96, 3.96])
    assert [reading.current_a for reading in readings] == pytest.approx([0, 0, 0.1, 0.2])


def test_a_fault_on_a_cell_that_is_not_there_is_refused():
    with pytest.raises(InputError, match="cell 2 is beyond"):
        Hand(faults=[{"kind": "capacity_loss", "cell": 2}])


EVERY_CELL_FAULT = [
    {"kind": "internal_short", "at_s": 100, "duration_s": 200, "cell": 2},
    {"kind": "capacity_loss", "at_s": 50, "cell": 3},
    {"kind": "resistance_rise", "at_s": 400},
    {"kind": "soc_step", "at_s": 450, "duration_s": 100, "change": 0.1, "cell": 2},
    {"kind": "overheating", "at_s": 600, "duration_s": 300, "cell": 1},
]


@pytest.mark.parametrize("preset", ["lg-hg2", "cell-a"])
def test_the_compiled_equations_give_what_the_plain_ones_do(monkeypatch, preset):
    def run(least_cells_compiled):
        monkeypatch.setattr(cell_string, "LEAST_CELLS_COMPILED", least_cells_compiled)
        setup = {"load": {"c_rate": 2, "min_cell_v": 3.2}, "faults": EVERY_CELL_FAULT}
        plant = Plant(preset, setup, cells=3, soc_spread=0.1, self_heating=True, ambient_c=-30, hysteresis_v=0.01)
        plant.set_tap_currents([0, 0.1, -0.1])
        truths = [plant.step(50) and plant.truth() for _ in range(40)]
        return np.array([(t.current_a, *t.cell_soc, *t.cell_voltage_v, *t.cell_temperature_c) for t in truths])

    assert run(1) == pytest.approx(run(math.inf), abs=1e-7)


def test_a_seed_gives_the_noise_of_pythons_own_gauss():
    hand, chance = Hand(seed=3, sensors={"voltage_noise_v": 1}), random.Random("3//noise")
    noise_v = [hand.read(0).voltage_v - 3.96 for _ in range(800)]
    assert noise_v == pytest.approx([chance.gauss() for _ in range(2400)][::3], abs=1e-12)
