import math

import numpy as np
import pytest

from bms_daemon.cell import Cell
from bms_drivers import InputError
from bms_simulators.plant import Plant, Setup

QUIET = {"sensors": {"voltage_noise_v": 0, "current_noise_a": 0}, "load": {"current_a": 0}}
LINEAR = Cell(
    name="linear", capacity_ah=2.0, empty_v=3.0, full_v=4.2, model={"ocv_v": {"polynomial": [3.0, 1.2]}, "r0_ohm": 0.05}
)


def test_each_cell_has_its_own_soc_capacity_and_resistance():
    plant = Plant(LINEAR, QUIET, initial_soc=np.array([0.5, 0.7]), capacity_factor=[1, 0.5], resistance_factor=(1, 2))
    reading = plant.step(360, current_a=1)
    assert plant.truth().cell_soc == pytest.approx((0.45, 0.6))
    assert plant.truth().cell_capacity_ah == pytest.approx((2, 1))
    assert reading.cell_voltage_v == pytest.approx((3.54 - 0.05, 3.72 - 0.1))


def test_with_no_setup_a_plant_rests():
    plant = Plant("lg-hg2", cells=2)
    assert plant.step(600).time_s == plant.time_s == 600
    assert plant.truth().cell_soc == (0.8, 0.8)


def test_a_tap_drains_its_own_cell_unseen_and_whatever_the_contactor():
    plant = Plant(LINEAR, QUIET, cells=3)
    plant.set_tap_currents([0, 0.2, -0.1])
    plant.set_contactor(False)
    reading = plant.step(3600, current_a=1)
    assert reading.current_a == 0
    assert plant.truth().cell_soc == pytest.approx((0.8, 0.7, 0.85))
    assert reading.cell_voltage_v == pytest.approx((3.96, 3.84 - 0.01, 4.02 + 0.005))


def test_the_truth_tells_since_when_each_direction_is_cut():
    plant = Plant(LINEAR, QUIET)
    plant.step(10, current_a=1)
    plant.set_fets(charge=False, discharge=True)
    assert plant.step(10).current_a == 1
    plant.set_contactor(False)
    assert plant.step(10).current_a == 0
    truth = plant.truth()
    assert (truth.charge_cut_s, truth.discharge_cut_s, truth.switched_off_s) == (10, 20, 20)
    assert truth.soc == pytest.approx(0.8 - 20 / 7200)
    plant.set_contactor(True)
    truth = plant.truth()
    assert (truth.charge_cut_s, truth.discharge_cut_s, truth.current_a) == (10, None, 1)


def test_a_list_survives_being_laid_over_another_setup():
    setup = Setup.model_validate({"plant": {"initial_soc": [0.1, 0.2]}}).over(Setup(plant={"cells": 2}))
    assert Plant(LINEAR, Setup.model_validate(setup.model_dump())).truth().cell_soc == (0.1, 0.2)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: Plant(LINEAR, cells=3, initial_soc=[0.5, 0.5]), "initial_soc: has 2 values, but there are 3 cells"),
        (lambda: Plant(LINEAR, initial_soc=[0.5, 0.5], capacity_factor=[1]), "capacity_factor: has 1 values"),
        (lambda: Plant(LINEAR, initial_soc=[0.5, 50]), "plant.initial_soc: cell 2: must be a number from 0 to 1"),
        (lambda: Plant(LINEAR, initial_soc=[]), "give one number, or a list"),
        (lambda: Plant(LINEAR, resistance_factor=[True]), "cell 1: must be a number"),
        (lambda: Plant(LINEAR, soc=0.5), "plant.soc: unknown key"),
        (lambda: Plant(LINEAR).step(-1), "no time to step by"),
        (lambda: Plant(LINEAR).step(1, math.nan), "no current"),
        (lambda: Plant(LINEAR, now_s=lambda: 0).step(1), "follows its clock"),
        (lambda: Plant(LINEAR).set_tap_currents([0, 0]), "one for each cell"),
        (lambda: Plant(LINEAR).set_tap_currents([math.nan]), "one for each cell"),
    ],
)
def test_a_mistake_is_named(use, message):
    with pytest.raises(InputError, match=message):
        use()


def test_an_soc_step_moves_one_cell_once_and_ends_with_its_fault():
    faults = [
        {"kind": "soc_step", "change": 0.3, "cell": 2, "at_s": 1, "duration_s": 4},
        {"kind": "resistance_rise", "at_s": 2},
    ]
    plant = Plant("lg-hg2", {"load": {"current_a": 0}, "faults": faults}, cells=2, initial_soc=0.5)
    low_v, high_v = plant.step(3).cell_voltage_v
    assert plant.truth().cell_soc == pytest.approx((0.5, 0.8))
    assert high_v - low_v == pytest.approx(0.285, abs=0.01)
    plant.step(3)
    assert plant.truth().cell_soc == pytest.approx((0.5, 0.5))
