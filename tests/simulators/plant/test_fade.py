"""Fade with throughput and temperature, against closed forms."""

import math

import pytest

from bms_daemon.cell import Cell
from bms_drivers import InputError
from bms_simulators.plant import Plant

MODEL = {"ocv_v": {"polynomial": [3.0, 1.2]}, "r0_ohm": 0.05, "rc": [{"r_ohm": 0.03, "tau_s": 20.0}]}
LINEAR = Cell(name="linear", capacity_ah=2.0, empty_v=3.0, full_v=4.2, model=MODEL)
FADE = {"capacity_loss_per_100_cycles": 0.9, "resistance_rise_per_100_cycles": 5.0}


def cycle(plant, cycles, capacity_ah=2.0):
    """Each equivalent full cycle is five swings of 20 % each way, at 1C."""
    for _ in range(5 * cycles):
        plant.step(720, capacity_ah)
        plant.step(720, -capacity_ah)
    return plant.truth()


def arrhenius(temperature_c, j_per_mol=30e3):
    return math.exp(j_per_mol / 8.314 * (1 / 298.15 - 1 / (273.15 + temperature_c)))


@pytest.mark.parametrize(
    ("keys", "speed_up"),
    [
        ({}, 1),
        ({"ambient_c": 45}, arrhenius(45)),
        ({"ambient_c": 10, "fade_activation_j_per_mol": 50e3}, arrhenius(10, 50e3)),
        ({"ambient_c": 45, "fade_activation_j_per_mol": 0}, 1),
    ],
)
def test_capacity_falls_by_a_share_and_resistance_grows_in_line_with_throughput(keys, speed_up):
    plant = Plant(LINEAR, **FADE, **keys)
    fresh, worn = plant.truth(), cycle(plant, 4)
    assert worn.capacity_ah == pytest.approx(2.0 * 0.1 ** (0.04 * speed_up))
    assert worn.r0_ohm == pytest.approx(fresh.r0_ohm * (1 + 5 * 0.04 * speed_up))


def test_the_rc_pairs_grow_as_r0_does():
    plant = Plant(LINEAR, resistance_rise_per_100_cycles=5)
    worn = cycle(plant, 4)
    assert 3.0 + 1.2 * worn.soc - worn.voltage_v == pytest.approx(-2.0 * 0.08 * 1.2, rel=1e-3)
    assert worn.capacity_ah == pytest.approx(2.0)


@pytest.mark.parametrize("cells", [3, 8], ids=["in Python", "compiled"])
def test_each_cell_of_a_string_counts_cycles_of_its_own_first_capacity(cells):
    factors = [0.7, *[1.0] * (cells - 1)]
    worn = cycle(Plant(LINEAR, capacity_factor=factors, parallel=2, **FADE), 2, capacity_ah=4.0)
    assert worn.cell_capacity_ah == pytest.approx([4.0 * each * 0.1 ** (0.02 / each) for each in factors])
    assert worn.capacity_ah == pytest.approx(worn.cell_capacity_ah[0])


@pytest.mark.parametrize("steps", [1, 7, 3000])
def test_the_soc_follows_the_shrinking_capacity_whatever_the_step(steps):
    plant = Plant(LINEAR, initial_soc=1, capacity_loss_per_100_cycles=0.999)
    for _ in range(steps):
        plant.step(3000 / steps, 2.0)
    rate = -math.log(0.001) / 200  # of decay, for each first capacity that passes
    assert plant.truth().soc == pytest.approx(1 - math.expm1(rate * 3000 / 3600) / rate, abs=1e-8)


@pytest.mark.parametrize("steps", [1, 2000])
def test_a_warming_cell_fades_by_the_integral_of_arrhenius_law(steps):
    setup = {"load": {"current_a": 1}, "faults": [{"kind": "overheating", "rate_c_per_s": 0.02}]}
    plant = Plant(LINEAR, setup, **FADE)
    for _ in range(steps):
        plant.step(2000 / steps)
    weighted_as = sum(arrhenius(25 + 0.02 * (second + 0.5)) for second in range(2000))
    assert math.log(plant.truth().capacity_ah / 2, 0.1) == pytest.approx(weighted_as / (100 * 4 * 3600), rel=1e-5)


def test_fade_outlasts_a_fault_and_a_rest_adds_none():
    faults = [
        {"kind": "capacity_loss", "at_s": 8000, "duration_s": 10},
        {"kind": "soc_step", "at_s": 8000, "change": 0.1},
    ]
    plant = Plant(LINEAR, {"faults": faults}, **FADE)
    worn_ah = cycle(plant, 1).capacity_ah
    plant.step(800, 0)
    assert plant.truth().capacity_ah == pytest.approx(0.8 * worn_ah)
    plant.step(1e6)
    assert plant.truth().capacity_ah == pytest.approx(worn_ah)


def test_a_percentage_in_place_of_a_share_is_refused():
    with pytest.raises(InputError, match=r"capacity_loss_per_100_cycles: .*less than 1"):
        Plant(LINEAR, capacity_loss_per_100_cycles=20)


@pytest.mark.parametrize("version", [1, 2, 3])
async def test_a_scenario_starts_a_cell_at_70_percent(bms_bench, version):
    await bms_bench.start(None, {"version": version, "plant": {"capacity_factor": 0.7}}, cell=LINEAR, emulate=True)
    assert bms_bench.truth().capacity_ah == pytest.approx(1.4)


async def test_the_simulator_device_fades_too(bms_bench):
    device = {"profile": "simulator", "plant": FADE, "load": {"current_a": 2}}
    await bms_bench.start(cell=LINEAR, period_s=60, device=device)
    await bms_bench.run(1800)
    assert bms_bench.truth().capacity_ah == pytest.approx(2.0 * 0.1**0.0025)
