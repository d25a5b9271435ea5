"""What the daemon does about each kind of fault."""

import pytest

from bms_simulators.plant.faults import FAULT_KINDS

COVERED = set()


def of(*kinds):
    COVERED.update(kinds)
    return pytest.mark.parametrize("kind", kinds)


async def start(bench, load=None, plant=None, **channel):
    """A controlled channel that has been under load for a minute."""
    await bench.start(scenario={"load": load or {}, "plant": plant or {}}, **{"control": True} | channel)
    await bench.run(60)
    assert bench.truth().output_on


def soc_error(bench):
    return abs(bench.record().soc - bench.truths()[-1].soc)


def assert_tripped(bench, reason, by_s):
    assert [reason in event.message for event in bench.events("trip")] == [True]
    assert 60 <= bench.truth().switched_off_s <= by_s


@of("internal_short")
async def test_a_hard_short_in_one_cell_trips_the_string(bms_bench, kind):
    await start(bms_bench, cells=4)
    bms_bench.inject(kind, cell=3, resistance_ohm=0.01)
    await bms_bench.run(10)
    assert_tripped(bms_bench, "cell 3", by_s=63.01)


@of("internal_short")
async def test_a_soft_short_shows_in_that_cells_soc(bms_bench, kind):
    await start(bms_bench, cells=3, period_s=2)
    bms_bench.inject(kind, cell=2, resistance_ohm=4)
    await bms_bench.run(1800)
    first, second, third = bms_bench.record().cell_soc
    assert second < min(first, third) - 0.08


@of("capacity_loss")
async def test_lost_capacity_is_identified(bms_bench, kind):
    await start(bms_bench, period_s=10)
    bms_bench.inject(kind, share=0.2)
    await bms_bench.run(30_000)
    assert bms_bench.record().soh == pytest.approx(0.8, abs=0.05)
    assert soc_error(bms_bench) < 0.02


@of("resistance_rise")
async def test_risen_resistance_is_identified(bms_bench, kind):
    await start(bms_bench)
    before_ohm = bms_bench.record().r0_ohm
    bms_bench.inject(kind, share=0.5)
    await bms_bench.run(900)
    assert bms_bench.record().r0_ohm == pytest.approx(bms_bench.truth().r0_ohm, rel=0.1)
    assert bms_bench.record().r0_ohm > 1.3 * before_ohm
    assert soc_error(bms_bench) < 0.02


@of("soc_step")
async def test_a_swapped_pack_is_found_from_its_voltage(bms_bench, kind):
    await start(bms_bench)
    bms_bench.inject(kind, change=-0.3)
    await bms_bench.run(600)
    assert bms_bench.truth().soc < 0.5
    assert soc_error(bms_bench) < 0.03


@of("voltage_step")
async def test_a_step_of_one_cells_voltage_trips_and_outlasts_the_current(bms_bench, kind):
    await start(bms_bench, cells=3)
    bms_bench.inject(kind, cell=3, change_v=0.5)
    await bms_bench.run(10)
    assert_tripped(bms_bench, "cell 3", by_s=63.01)
    first_v, _, third_v = bms_bench.truth().cell_voltage_v
    assert third_v - first_v == pytest.approx(0.5)


@of("overheating")
async def test_overheating_trips_at_the_limit(bms_bench, kind):
    await start(bms_bench, limits={"max_temperature_c": 45})
    bms_bench.inject(kind, rate_c_per_s=1)
    await bms_bench.run(30)
    assert_tripped(bms_bench, "max_temperature_c", by_s=83.01)


@of("sensor_offset", "sensor_drift")
async def test_an_error_of_the_current_sensor_is_identified(bms_bench, kind):
    steps = [{"duration_s": 900, "c_rate": c_rate} for c_rate in (0.5, 0, -0.5, 0)]
    await start(bms_bench, load={"steps": steps}, period_s=10)
    bms_bench.inject(kind, current_a=0.1, **({"over_s": 20_000} if kind == "sensor_drift" else {}))
    await bms_bench.run(20_000)
    assert bms_bench.record().current_offset_a > 0.04
    assert soc_error(bms_bench) < 0.03  # counting alone would be 9 or 18 points out


@of("sensor_stuck")
async def test_a_frozen_device_goes_offline_and_trips(bms_bench, kind):
    await start(bms_bench)
    bms_bench.inject(kind)
    await bms_bench.run(20)
    assert bms_bench.events("device_lost")
    assert bms_bench.record().time_s < 62
    assert_tripped(bms_bench, "max_reading_age_s", by_s=67)


@of("sensor_stuck")
async def test_one_stuck_cell_voltage_trips_though_all_else_moves(bms_bench, kind):
    await start(bms_bench, load={"c_rate": 1}, cells=3)
    bms_bench.inject(kind, sensor="voltage", cell=2)
    await bms_bench.run(900)
    assert_tripped(bms_bench, "max_reading_age_s", by_s=900)


@of("sensor_spike")
@pytest.mark.parametrize("size", [{"voltage_v": 0.6}, {"voltage_v": 50}, {"current_a": 1000}])
async def test_a_spike_neither_trips_nor_moves_the_soc(bms_bench, kind, size):
    await start(bms_bench)
    before = soc_error(bms_bench)
    bms_bench.inject(kind, **size)
    await bms_bench.run(3)
    assert soc_error(bms_bench) == pytest.approx(before, abs=0.003)
    assert bms_bench.truth().output_on
    seen = [record.voltage_v > 4.3 for record in bms_bench.records()]
    assert sum(seen) + len(bms_bench.events("implausible_reading")) == 1


@of("open_sense_lead")
@pytest.mark.parametrize("where", [{}, {"cell": 7}])
async def test_an_open_sense_lead_trips_and_never_reaches_the_filter(bms_bench, kind, where):
    await start(bms_bench, cells=12)
    bms_bench.inject(kind, **where)
    await bms_bench.run(10)
    assert_tripped(bms_bench, f"cell {where.get('cell', 1)} ", by_s=63.01)
    assert min(min(record.cell_voltage_v) for record in bms_bench.records()) > 3.5


@of("reversed_polarity")
async def test_a_reversed_current_is_reported_as_such(bms_bench, kind):
    await bms_bench.start(scenario={"faults": [{"kind": kind}]})
    await bms_bench.run(300)
    assert len(bms_bench.events("current_sign_wrong")) == 1


@of("reversed_polarity")
async def test_reversed_sense_leads_trip(bms_bench, kind):
    await start(bms_bench)
    bms_bench.inject(kind, sensor="voltage")
    await bms_bench.run(10)
    assert_tripped(bms_bench, "min_cell_v", by_s=63.01)


LINKS = pytest.mark.parametrize(
    "link",
    [{}, {"emulate": True, "device": {"profile": "sim-modbus", "port": "/dev/ttyUSB0"}}],
    ids=["direct", "modbus-rtu"],
)


@of("link_silence", "link_disconnect")
@LINKS
async def test_a_dead_link_trips_and_the_output_goes_off_once_it_is_back(bms_bench, kind, link):
    await start(bms_bench, **link)
    bms_bench.inject(kind, duration_s=20)
    await bms_bench.run(19)
    assert bms_bench.events("device_lost") and bms_bench.events("output_off_failed")
    assert bms_bench.truth().output_on
    await bms_bench.run(15)
    assert bms_bench.events("device_back")
    assert_tripped(bms_bench, "max_reading_age_s", by_s=90)


@of("link_silence")
async def test_a_load_on_another_link_goes_off_when_the_meter_falls_silent(bms_bench, kind):
    await start(bms_bench, control_device={"profile": "simulator"})
    bms_bench.inject(kind, device="device")
    await bms_bench.run(10)
    assert_tripped(bms_bench, "max_reading_age_s", by_s=66)


@of("link_delay")
@LINKS
async def test_a_delay_costs_no_sample_until_it_passes_the_time_out(bms_bench, kind, link):
    await start(bms_bench, control=False, **link)
    bms_bench.inject(kind, delay_s=0.3, duration_s=20)
    await bms_bench.run(21.5)
    assert len(bms_bench.records()) == 82
    bms_bench.inject(kind, delay_s=2)
    await bms_bench.run(20)
    assert len(bms_bench.records()) == 82
    assert bms_bench.events("device_lost")


@of("link_corruption")
@LINKS
async def test_a_corrupted_reply_is_absent_never_wrong(bms_bench, kind, link):
    await start(bms_bench, load={"current_a": 2}, control=False, **link)
    bms_bench.inject(kind, share=0.3)
    await bms_bench.run(100)
    assert 100 < len(bms_bench.records()) < 150
    for record, truth in zip(bms_bench.records(), bms_bench.truths(), strict=True):
        assert (record.voltage_v, record.current_a) == pytest.approx((truth.voltage_v, 2), abs=0.015)


def test_every_kind_of_fault_has_a_test_here():
    assert set(FAULT_KINDS) == COVERED
