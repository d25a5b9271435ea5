"""Steps end when the cell is really there: not on one odd sample, and not in a trip."""

from asyncio import sleep
from collections import deque

import pytest

from bms_drivers import ControlRange
from support.instrument import OHM, Instrument
from support.rig import running
from support.service import eventually

pytestmark = pytest.mark.usefixtures("virtual_time")


@pytest.mark.parametrize(
    ("steps", "spike"),
    [
        ("Discharge at 1 A until 2.8 V", {"voltage_v": 2.79}),
        ("Discharge at 1 A until 2.8 V", {"voltage_v": 2.0}),
        ("Charge at 1 A until 4.2 V", {"voltage_v": 4.3}),
        ("Hold at 3.84 V until C/25", {"current_a": 0.0}),
        ("Hold at 3.84 V until C/25", {"voltage_v": 4.2}),
        ("Hold at 3.84 V until C/25", {"voltage_v": 3.0}),
    ],
)
async def test_one_odd_sample_neither_ends_a_step_nor_trips(tmp_path, steps, spike):
    supply = Instrument(noise_v=0.001)
    async with running(tmp_path, supply, control=True) as rig:
        await rig.obey("start_procedure", steps=steps)
        for _ in range(2):
            await sleep(15)
            supply.spikes.append(spike)
        await sleep(15)
        assert rig.messages("step_done") + rig.messages("trip") == []
        assert abs(supply.current_a) > 0.8
    assert supply.highest_v < 3.86


@pytest.mark.parametrize("rest_v", [4.1, 3.5])
async def test_a_hold_is_done_only_once_it_holds(tmp_path, rest_v):
    supply = Instrument(rest_v, noise_v=0.001)
    async with running(tmp_path, supply, control=True, period_s=5) as rig:
        await rig.obey("start_procedure", steps="Hold at 3.8 V until C/25")
        await sleep(3000)
        assert rig.messages("procedure_done")
    assert supply.rest_v == pytest.approx(3.8, abs=0.008)


async def test_a_hold_that_begins_under_the_last_steps_load_finds_its_direction(tmp_path):
    supply = Instrument(3.9)
    async with running(tmp_path, supply, control=True) as rig:
        await rig.obey("start_procedure", steps="Discharge at 10 A for 5 seconds; Hold at 3.8 V for 1 hour")
        await sleep(200)
        assert supply.voltage_v == pytest.approx(3.8, abs=0.003)


async def test_a_hold_is_vetted_against_where_the_cell_is(tmp_path):
    load = Instrument(4.1)
    load.range = ControlRange(max_discharge_a=10, max_charge_a=0)
    async with running(tmp_path, load, control=True) as rig:
        await rig.obey("start_procedure", steps="Hold at 3.8 V until C/25")
        await rig.obey("stop")
        load.rest_v = 3.5
        await sleep(2)
        assert "cannot charge" in await rig.refusal("start_procedure", steps="Hold at 3.8 V until C/25")


@pytest.mark.parametrize(
    "steps", ["Discharge at 1 A until 4.19 V", "Charge at 1 A until 4.1 V; Hold at 4.1 V until C/25"]
)
async def test_a_step_begun_past_its_end_moves_no_charge(tmp_path, steps):
    supply = Instrument(4.18)
    async with running(tmp_path, supply, control=True, procedure=steps.split("; ")) as rig:
        await sleep(6)
        assert rig.messages("procedure_done")
    assert supply.charge_as == 0


@pytest.mark.slow
@pytest.mark.parametrize(("peak_a", "peak_s"), [(2, 5), (9, 5), (5, 600)])
async def test_a_repeated_drive_cycle_stops_at_the_cut_off(tmp_path, peak_a, peak_s):
    rows = [f"{n},{peak_a if n % (peak_s + 5) < peak_s else 0.5}" for n in range(600)]
    (tmp_path / "drive.csv").write_text("\n".join(["time_s,current_a", *rows]))
    supply = Instrument(3.2)
    async with running(tmp_path, supply, control=True) as rig:
        await rig.obey("start_procedure", procedure="drive-cycle", profile="drive.csv", repeat=2)
        await sleep(3500)
        assert (rig.messages("trip"), len(rig.messages("step_done"))) == ([], 2)
    assert supply.lowest_v == pytest.approx(2.8, abs=0.01)


async def test_a_pulse_that_jumps_past_the_limit_ends_its_step_without_a_trip(tmp_path):
    supply = Instrument(3.0)
    steps = ["Discharge at 10 A for 1 minute or until 2.8 V", "Rest for 10 seconds"]
    async with running(tmp_path, supply, control=True, procedure={"steps": steps, "repeat": 2}) as rig:
        await sleep(40)
        assert (rig.messages("trip"), len(rig.messages("procedure_done"))) == ([], 1)
    assert supply.charge_as <= 2 * 2 * 10


async def test_a_cell_that_rests_past_the_steps_voltage_is_not_pulsed_again(tmp_path):
    supply = Instrument(2.83)
    steps = ["Discharge at 10 A for 1 minute or until 2.8 V", "Rest for 10 seconds"]
    async with running(tmp_path, supply, control=True) as rig:
        await sleep(5.5)
        await rig.obey("start_procedure", steps=steps)
        await eventually(lambda: supply.current_a > 0)
        supply.spikes.extend([{}, {"voltage_v": 2.79}, {"voltage_v": 2.79}])
        await sleep(20)
        assert (rig.messages("trip"), len(rig.messages("procedure_done"))) == ([], 1)
    assert supply.charge_as == pytest.approx(10)


async def test_a_voltage_that_stays_past_the_limit_trips_and_the_step_is_not_done(tmp_path):
    supply = Instrument()
    async with running(tmp_path, supply, control=True, procedure=["Discharge at 1 A until 2.8 V"]) as rig:
        await sleep(10.5)
        supply.shown = {"voltage_v": 2.5}
        await sleep(2)
        assert (supply.on, len(rig.messages("trip")), rig.messages("step_done")) == (False, 1, [])


@pytest.mark.parametrize("max_reading_age_s", [5, 30])
async def test_a_steps_time_runs_through_a_lost_link(tmp_path, max_reading_age_s):
    supply = Instrument()
    async with running(tmp_path, supply, control=True, limits={"max_reading_age_s": max_reading_age_s}) as rig:
        await rig.obey("start_procedure", steps="Discharge at 1 A for 20 seconds")
        await sleep(5)
        supply.is_linked = False
        await sleep(9)
        supply.is_linked = True
        await sleep(3)
        await rig.send("reset")
        await rig.send("resume")
        await sleep(30)
        assert rig.messages("procedure_done")
    assert supply.on_for_s == pytest.approx(20, abs=1)


async def test_a_step_ends_on_time_while_only_the_readings_are_lost(tmp_path):
    supply = Instrument()
    async with running(tmp_path, supply, control=True, limits={"max_reading_age_s": 60}) as rig:
        await rig.obey("start_procedure", steps="Discharge at 1 A for 20 seconds")
        await sleep(15)
        supply.shown = {"current_a": None}
        await sleep(20)
    assert supply.charge_as == pytest.approx(20, abs=1.6)


@pytest.mark.slow
@pytest.mark.parametrize(("lag_s", "period_s"), [(1, 0.2), (2, 1)])
async def test_a_hold_on_a_lagging_meter_ends_at_its_current(tmp_path, lag_s, period_s):
    supply = Instrument(4.15, noise_v=0.001)
    read, earlier = supply.read, deque(maxlen=round(lag_s / period_s) + 1)

    async def lagging_read():
        earlier.append(await read())
        return earlier[0]

    supply.read = lagging_read
    async with running(tmp_path, supply, control=True, period_s=period_s) as rig:
        await rig.obey("start_procedure", steps="Charge at 1.5 A until 4.2 V; Hold at 4.2 V until 0.5 A")
        await sleep(450)
        assert rig.messages("procedure_done")
    assert (4.2 - supply.rest_v) / OHM == pytest.approx(0.5, abs=0.06)
    assert supply.highest_v < 4.21


CHARGE, DISCHARGE = (
    "Charge at 1C until 4.2 V; Hold at 4.2 V until C/5",
    "Discharge at 2C until 2.8 V; Hold at 2.8 V until C/5",
)


@pytest.mark.parametrize(
    ("steps", "period_s", "scenario"),
    [
        *(
            (CHARGE, 1, {"seed": seed, "plant": {"initial_soc": 0.9}, "sensors": {"voltage_noise_v": 0.007}})
            for seed in range(3)
        ),
        (CHARGE, 1, {"plant": {"initial_soc": 1.0}}),
        (CHARGE, 5, {"plant": {"initial_soc": 0.95, "resistance_factor": 4}}),
        (DISCHARGE, 1, {"plant": {"initial_soc": 0.03, "ambient_c": 0}}),
    ],
)
async def test_a_hold_neither_wanders_on_noise_nor_jumps_back_to_a_current_that_was_too_much(
    bms_bench, steps, period_s, scenario
):
    await bms_bench.start(scenario=scenario, control=True, period_s=period_s)
    assert (await bms_bench.command("start_procedure", steps=steps)).ok
    for _ in range(20):
        await bms_bench.run(0 if bms_bench.events("procedure_done") else 100)
    assert (bms_bench.events("trip"), len(bms_bench.events("procedure_done"))) == ([], 1)
    pairs = zip(bms_bench.records(), bms_bench.truths(), strict=True)
    held_v = [truth.voltage_v for record, truth in pairs if record.step_index == 1]
    assert 2.775 < min(held_v[5:], default=3) <= max(held_v[5:], default=3) < 4.22
