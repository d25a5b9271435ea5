"""A config's devices, swapped for emulators."""

import pytest

from bms_daemon.rig.channel.publisher import ROUTINE_EVENTS
from bms_drivers import InputError
from bms_simulators.bench.fixture import BmsBench
from bms_simulators.bench.virtual_time import run_in_virtual_time
from bms_simulators.emulators import emulator_names
from support import ROOT

EXAMPLES = sorted((ROOT / "config").glob("*.toml"))
NEEDED_KEYS = {
    "daly": {"positive_current": "charge"},
    "pzem-017": {"positive_current": "discharge"},
    "arbin": {"port": "tcp://cycler", "channel": 3, "username": "lab"},
    "maccor": {"port": "tcp://cycler", "channel": 3},
    "neware": {"port": "tcp://cycler", "channel": "21-1-3"},
}
OWN_PROFILE = """
driver = "modbus"
[fields]
voltage_v = { address = 100, type = "f32" }
current_a = { address = 102, type = "i16", scale = -0.001 }
"""


def rig(**channels):
    return {"rig": "lab", "channels": {name: {"cell": "lg-hg2"} | table for name, table in channels.items()}}


def assert_follows_its_plant(bench, channel=None, cells=1):
    record, truth = bench.record(channel), bench.truth(channel)
    assert record.simulated
    assert record.current_a == pytest.approx(truth.current_a, abs=0.11)
    assert record.voltage_v == pytest.approx(truth.voltage_v, abs=0.06 * cells)
    assert abs(truth.current_a) > 0.3


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
@pytest.mark.slow
async def test_each_example_config_runs_on_emulators_without_trouble(bms_bench, path):
    await bms_bench.start(path, emulate=True)
    await bms_bench.run(12)
    for channel in bms_bench.config.channels:
        assert len(bms_bench.records(channel)) >= 3
        assert {event.kind for event in bms_bench.events(channel=channel)} <= {*ROUTINE_EVENTS, "limit_not_enforced"}
        assert bms_bench.record(channel).soc == pytest.approx(bms_bench.truth(channel).soc, abs=0.1)


@pytest.mark.parametrize("profile", sorted(set(emulator_names()) - {"simulator", "can", "bq79616"}))
async def test_the_default_load_is_one_that_the_instrument_can_show(bms_bench, profile):
    device = {"profile": profile, "port": "/dev/ttyUSB0", **NEEDED_KEYS.get(profile, {})}
    await bms_bench.start(emulate=True, cells=4, period_s=0.5, device=device, limits={"max_discharge_a": 1.2})
    await bms_bench.run(0.5)
    assert_follows_its_plant(bms_bench, cells=4)
    await bms_bench.run(15)
    assert bms_bench.events() == bms_bench.events("limit_not_enforced")
    assert max(abs(truth.current_a) for truth in bms_bench.truths()) < 1.2


@pytest.mark.parametrize("profile", ["ea-psb", "rigol-dl3000", "keithley-2400", "jbd", "jk-bms", "sim-scpi"])
async def test_a_scenarios_load_runs_through_a_controlled_instrument_until_it_trips(bms_bench, profile):
    scenario = {"load": {"current_a": 0.8}, "faults": [{"kind": "open_sense_lead", "at_s": 8}]}
    await bms_bench.start(None, scenario, emulate=True, control=True, device={"profile": profile, "port": "COM3"})
    await bms_bench.run(7)
    assert_follows_its_plant(bms_bench)
    await bms_bench.run(5)
    assert (bms_bench.truth().current_a, bms_bench.failures()) == (0, [])


async def test_channels_on_one_bus_share_its_fate_but_not_their_cells(bms_bench):
    device = {"profile": "sim-modbus", "port": "/dev/ttyUSB0", "parity": "E"}
    config = rig(a={"device": device | {"address": 1}}, b={"device": device | {"address": 2}})
    scenario = {"channels": {"a": {"load": {"current_a": 1}}, "b": {"load": {"current_a": 2}}}}
    await bms_bench.start(config, scenario, emulate=True)
    await bms_bench.run(2)
    assert [round(bms_bench.record(name).current_a, 1) for name in "ab"] == [1, 2]
    bms_bench.inject("link_disconnect", channel="a")
    await bms_bench.run(5)
    assert bms_bench.events("device_lost", channel="b")


async def test_one_instrument_for_two_channels_gets_an_emulator_for_each(bms_bench):
    device = {"profile": "sim-scpi", "port": "tcp://cycler.invalid:5025"}
    await bms_bench.start(rig(a={"device": device}, b={"device": device}), {"load": {"current_a": 1}}, emulate=True)
    await bms_bench.run(2)
    assert_follows_its_plant(bms_bench, "a")
    assert_follows_its_plant(bms_bench, "b")


async def test_combined_devices_share_one_plant_and_calibration_comes_out_right(bms_bench, tmp_path):
    (tmp_path / "shunt.toml").write_text(OWN_PROFILE)
    shunt = {"profile": str(tmp_path / "shunt.toml"), "port": "/dev/b", "calibration": {"current_gain": 10.0}}
    await bms_bench.start(
        emulate=True,
        cells=4,
        control=True,
        device={"profile": "jbd", "port": "/dev/a", "calibration": {"cell_offset_v": [0.3, 0, 0, 0]}},
        current_device=shunt,
        control_device={"profile": "bk-8600", "port": "/dev/c"},
    )
    assert (await bms_bench.command("set_current", current_a=2)).ok
    await bms_bench.run(3)
    assert bms_bench.record().current_a == pytest.approx(2, abs=0.02)
    assert bms_bench.record().cell_voltage_v == pytest.approx(bms_bench.truth().cell_voltage_v, abs=0.01)


async def test_an_mqtt_device_needs_neither_its_broker_nor_its_secrets(bms_bench):
    device = {
        "profile": "mqtt",
        "port": "mqtts://broker.invalid",
        "topic": "labview/cell",
        "username": "rig",
        "password_file": "/no/such/file",
        "fields": {"current_a": {"key": "I_mA", "scale": -0.001}},
    }
    await bms_bench.start(None, {"load": {"current_a": 1}}, emulate=True, device=device)
    await bms_bench.run(5)
    assert_follows_its_plant(bms_bench)


async def test_a_channels_capacity_makes_a_plant_of_cells_in_parallel(bms_bench):
    await bms_bench.start(emulate=True, capacity_ah=30, device={"profile": "sim-modbus", "port": "/dev/a"})
    await bms_bench.run(1)
    assert bms_bench.truth().capacity_ah == pytest.approx(30, rel=0.03)
    assert bms_bench.truth().current_a > 8 and bms_bench.truth().voltage_v > 3.8


async def test_a_table_that_the_daemon_would_refuse_is_refused(bms_bench):
    with pytest.raises(InputError, match=r"device\.port: missing"):
        await bms_bench.start(emulate=True, device={"profile": "sim-modbus"})


def test_a_seed_repeats_a_run_through_real_sockets(tmp_path):
    async def play(name, seed):
        bench = BmsBench(tmp_path / name)
        scenario = {"seed": seed, "faults": [{"kind": "link_corruption", "share": 0.1}]}
        await bench.start(None, scenario, emulate=True, device={"profile": "sim-modbus", "port": "/dev/a"})
        await bench.run(40)
        await bench.stop()
        return [(record.time_s, record.voltage_v, record.soc) for record in bench.records()]

    first, again, other = (run_in_virtual_time(play(name, seed)) for name, seed in zip("abc", (1, 1, 2), strict=True))
    assert first == again != other
