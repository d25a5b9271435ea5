"""What the filter foretells, as it reaches a record."""

import pytest

DATASHEET = {"chemistry": "lfp", "capacity_ah": 5.0, "empty_v": 2.5, "full_v": 3.6}


async def test_the_time_to_cut_off_runs_to_the_steps_own_voltage(bms_bench):
    await bms_bench.start(control=True, period_s=5, limits={"max_discharge_a": 6, "max_charge_a": 1.5})
    assert (await bms_bench.command("start_procedure", steps="Discharge at 1C until 3.5 V; Rest for 1 hour")).ok
    await bms_bench.run(2600)
    driven = [record for record in bms_bench.records() if record.step_index == 0]
    halfway = driven[len(driven) // 2]
    assert halfway.time_to_cutoff_s == pytest.approx(driven[-1].time_s - halfway.time_s, abs=60)
    assert halfway.time_to_empty_s > halfway.time_to_cutoff_s + 500
    assert (halfway.discharge_limit_a, halfway.charge_limit_a) == (6, 1.5)
    assert halfway.discharge_limit_w == pytest.approx(6 * 3.5, rel=0.05)
    assert 0 < halfway.capacity_sigma_ah < 0.5
    assert bms_bench.record().time_to_cutoff_s is None


async def test_an_inline_datasheet_cell_runs_a_procedure_on_the_simulator(bms_bench):
    await bms_bench.start(cell=DATASHEET, control=True, period_s=10, procedure="full-charge")
    await bms_bench.run(4 * 3600)
    assert (bms_bench.events("trip"), len(bms_bench.events("procedure_done"))) == ([], 1)
    assert bms_bench.record().soc == pytest.approx(1, abs=0.02)


async def test_a_good_meter_narrows_the_sigma_of_a_count(bms_bench):
    table = {"cell": DATASHEET, "period_s": 30, "initial_soc": 0.8, "initial_soc_sigma": 0.005}
    table["device"] = {"profile": "simulator", "load": {"c_rate": 0.05}}
    await bms_bench.start({"rig": "r", "channels": {"plain": table, "good": table | {"current_accuracy_a": 0.001}}})
    await bms_bench.run(2 * 3600)
    assert bms_bench.record("good").soc_sigma < 0.8 * bms_bench.record("plain").soc_sigma
