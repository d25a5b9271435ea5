"""What has gone wrong with outputs on real benches, in virtual time."""

import asyncio
import os
from asyncio import sleep
from contextlib import closing

import pytest

from support.instrument import Instrument
from support.rig import running
from support.scripted import Registers

pytestmark = pytest.mark.usefixtures("virtual_time")

CHARGE = {"control": True, "procedure": ["Charge at 1 A for 1 hour"]}
PORT = {"profile": "supply", "port": "tcp://192.0.2.1:502"}


@pytest.mark.parametrize("tells_state", [True, False])
@pytest.mark.parametrize(
    "steps", ["Hold at 3.85 V for 1 hour", "Charge at 1 A for 20 seconds; Discharge at 1 A for 1 hour"]
)
async def test_the_panels_off_is_a_trip_and_is_never_undone(tmp_path, steps, tells_state):
    supply = Instrument(tells_state=tells_state, noise_v=0.001)
    async with running(tmp_path, supply, control=True) as rig:
        await rig.obey("start_procedure", steps=steps)
        await sleep(19.5)
        supply.press(False)
        await sleep(30)
        assert (supply.on, len(supply.switched_on_s)) == (False, 1)
        assert rig.messages("trip")
        assert not rig.messages("step_done")


@pytest.mark.parametrize("stop", [{"id": "same"}, {"id": None}, {"id": [], "why": "smoke"}])
async def test_a_stop_needs_no_id_and_may_be_repeated(tmp_path, stop):
    supply = Instrument()
    async with running(tmp_path, supply, control=True) as rig:
        for _ in range(2):
            await rig.obey("set_current", current_a=1.0)
            await rig.obey("stop", **stop)
            assert not supply.on


async def test_a_stop_goes_ahead_of_queued_set_points_and_voids_them(tmp_path):
    supply = Instrument()
    supply.latency_s = 0.1
    async with running(tmp_path, supply, control=True) as rig:
        await sleep(1)
        queued = [asyncio.create_task(rig.send("set_current", current_a=1 + n / 100)) for n in range(60)]
        await sleep(1)
        async with asyncio.timeout(1):
            await rig.obey("stop")
        replies = await asyncio.gather(*queued)
        assert (supply.on, len(supply.switched_on_s)) == (False, 1)
        assert "overtaken" in replies[-1].error


async def test_a_command_that_waits_for_the_first_reading_expires(tmp_path):
    supply = Instrument()
    read = supply.read

    async def slow_first_read():
        supply.read = read
        await sleep(55)
        return await read()

    supply.read = slow_first_read
    async with running(tmp_path, supply, control=True) as rig:
        assert "expired" in await rig.refusal("set_current", current_a=1.0)
        await sleep(60)
        assert supply.switched_on_s == []


@pytest.mark.parametrize("current_a", [6.0, -2.0])
async def test_a_set_point_at_the_limit_does_not_trip_on_noise_but_a_real_excess_does(tmp_path, current_a):
    supply = Instrument(noise_a=0.01)
    async with running(tmp_path, supply, control=True, limits={"max_discharge_a": 6, "max_charge_a": 2}) as rig:
        await rig.obey("set_current", current_a=current_a)
        await sleep(200)
        await rig.obey("set_current", current_a=current_a / 2)
        await rig.obey("set_current", current_a=current_a)
        assert not rig.messages("trip")
        supply.stray_a = 0.06 * current_a
        await sleep(3)
        assert "is above max_" in rig.messages("trip")[0]


async def test_a_hold_at_the_limits_of_current_and_voltage_does_not_trip_on_noise(tmp_path):
    supply = Instrument(rest_v=4.1, noise_a=0.01, noise_v=0.003)
    async with running(tmp_path, supply, control=True, limits={"max_charge_a": 1, "max_cell_v": 4.2}) as rig:
        await rig.obey("start_procedure", steps="Hold at 4.195 V for 30 minutes")
        await sleep(1810)
        assert (rig.messages("trip"), len(rig.messages("procedure_done"))) == ([], 1)
    assert supply.highest_v < 4.205


@pytest.mark.parametrize(
    ("current_a", "temperature_c", "key", "lifted"),
    [
        (-50.0, 25.0, "max_charge_a", 60),
        (-1.0, -20.0, "min_charge_temperature_c", -30),
        (-1.0, 55.0, "max_charge_temperature_c", 58),
    ],
)
async def test_a_charge_beyond_the_data_sheet_is_refused_with_the_key_that_lifts_it(
    tmp_path, current_a, temperature_c, key, lifted
):
    supply = Instrument(temperature_c=temperature_c)
    async with running(tmp_path, supply, control=True) as rig:
        assert key in await rig.refusal("set_current", current_a=current_a)
        assert key in await rig.refusal("start_procedure", steps=f"Charge at {-current_a} A for 1 minute")
        await rig.obey("set_current", current_a=1.0)
    async with running(tmp_path, supply, control=True, limits={key: lifted}) as rig:
        await rig.obey("set_current", current_a=current_a)


async def test_a_later_step_does_not_charge_a_cold_cell(tmp_path):
    supply = Instrument(temperature_c=-20.0)
    async with running(
        tmp_path, supply, control=True, procedure=["Rest for 5 seconds", "Charge at 1 A for 1 hour"]
    ) as rig:
        await sleep(15)
        assert "min_charge_temperature_c" in rig.messages("trip")[0]
    assert supply.charge_as == 0


async def test_the_data_sheets_charge_limits_do_not_judge_somebody_elses_load(tmp_path):
    cycler = Instrument(temperature_c=-20.0)
    cycler.on, cycler.set_a = True, -6.0
    async with running(tmp_path, cycler) as rig:
        await sleep(10)
        assert not rig.messages("trip")
    async with running(tmp_path, cycler, limits={"min_charge_temperature_c": 0}) as rig:
        await sleep(10)
        assert "min_charge_temperature_c" in rig.messages("trip")[0]


async def test_a_dead_probe_is_not_forgotten_at_a_restart(tmp_path):
    supply = Instrument()
    async with running(tmp_path, supply, control=True) as rig:
        await sleep(2)
        supply.temperature_c = None
        await sleep(10)
    async with running(tmp_path, supply, control=True) as rig:
        assert "require_temperature" in await rig.refusal("reset")
        await rig.refusal("set_current", current_a=-1.0)
    async with running(tmp_path, supply, control=True, limits={"require_temperature": False}) as rig:
        await rig.obey("reset")
        await rig.obey("set_current", current_a=-1.0)
        await sleep(20)
        assert supply.on


@pytest.mark.parametrize("tells_state", [True, False])
async def test_a_trickle_into_a_tripped_cell_is_cut(tmp_path, tells_state):
    supply = Instrument(rest_v=4.3, tells_state=tells_state)
    async with running(tmp_path, supply, control=True):
        await sleep(10)
        supply.set_a = -0.05
        supply.press(True)
        await sleep(3)
        assert not supply.on


async def test_a_limit_that_nothing_measures_is_reported_at_each_start_and_the_rig_runs(tmp_path):
    for _ in range(2):
        async with running(tmp_path, Instrument(temperature_c=None), control=True) as rig:
            await rig.obey("set_current", current_a=-1.0)
            await sleep(20)
            (note,) = rig.messages("limit_not_enforced")
            assert "max_temperature_c" in note
            assert not rig.messages("trip")


async def test_current_during_a_rest_trips_unless_the_config_allows_for_it(tmp_path):
    for folder, limits, trips in [("a", {}, True), ("b", {"max_stray_a": 3}, False)]:
        supply = Instrument()
        async with running(tmp_path / folder, supply, control=True, limits=limits, procedure=["Rest for 1 hour"]):
            await sleep(10)
            supply.stray_a = 2.0
            await sleep(4)
            assert supply.on != trips


async def test_a_meter_that_lags_does_not_pass_for_a_stray_current(tmp_path):
    supply = Instrument()
    async with running(tmp_path, supply, control=True, period_s=0.1) as rig:
        await rig.obey("set_current", current_a=10.0)
        await sleep(5)
        await rig.obey("set_current", current_a=0.0)
        supply.spikes = [{"current_a": 10 * 0.96**n} for n in range(150)]  # a time constant of 2.5 s
        await sleep(20)
        assert not rig.messages("trip")


async def test_an_edited_procedure_is_the_one_resumed_and_never_starts_unasked(tmp_path):
    supply = Instrument()

    def rig_at(current_a):
        return running(tmp_path, supply, control=True, procedure=[f"Discharge at {current_a} A for 1 hour"])

    async with rig_at(3):
        await sleep(10)
    async with rig_at(0.5) as rig:
        await rig.obey("resume")
        await sleep(2)
        assert supply.current_a == 0.5
        await rig.obey("stop")
    for current_a in (0.5, 0.7, 0.7):
        async with rig_at(current_a):
            await sleep(10)
            assert not supply.on


async def test_a_new_procedure_starts_by_itself_once_the_last_has_ended(tmp_path):
    supply = Instrument()
    for name, current_a in [("a", 1), ("b", 1), ("b", 2)]:
        steps = [f"Discharge at {current_a} A for 5 seconds"]
        async with running(tmp_path, supply, name=name, device=PORT, control=True, procedure=steps):
            await sleep(10)
    assert supply.charge_as == pytest.approx(5 + 10)


@pytest.mark.parametrize("is_own", [False, True])
async def test_a_procedure_file_that_was_edited_during_a_pause_is_read_again(tmp_path, is_own):
    supply, file = Instrument(), tmp_path / "mine.toml"
    file.write_text('steps = ["Rest for 2 seconds", "Discharge at 3 A for 1 hour"]')
    async with running(tmp_path, supply, control=True, procedure="mine.toml" if is_own else None) as rig:
        if not is_own:
            await rig.obey("start_procedure", procedure="mine.toml")
        await sleep(5)
        await rig.obey("pause")
        file.write_text(file.read_text().replace("3 A", "0.5 A"))
        await rig.obey("resume")
        await sleep(1.1)
        assert supply.current_a == 0.5
        assert "step 2" in rig.messages("procedure_changed")[0]


async def test_a_refusal_while_arming_is_reported_and_not_retried_for_ever(tmp_path):
    supply, tries = Instrument(), []

    async def refuse(window):
        tries.append(window)
        raise OSError("the panel is in local mode")

    supply.arm = refuse
    async with running(tmp_path, supply, **CHARGE) as rig:
        await sleep(60)
        assert "local mode" in rig.messages("procedure_refused")[0]
        assert (len(tries), rig.infos[-1].activity) == (3, "paused")


@pytest.mark.parametrize("name", ["loop.toml", "pipe.toml", "x" * 300 + ".toml", "loop.toml/inner.toml"])
async def test_a_name_that_is_no_file_is_refused(tmp_path, name):
    (tmp_path / "loop.toml").symlink_to("loop.toml")
    os.mkfifo(tmp_path / "pipe.toml")
    async with running(tmp_path, Instrument(), control=True) as rig:
        await rig.refusal("start_procedure", procedure=name)
        await rig.refusal("start_procedure", procedure="drive-cycle", profile=name)
        await rig.obey("set_current", current_a=1.0)


@pytest.mark.parametrize("key", ["min_temperature_c", "min_charge_temperature_c"])
async def test_the_coldest_probe_is_held_to_the_minimum(tmp_path, key):
    """Probes at 5 and -15 degC, on a device that is being charged."""
    profile = """driver = "modbus"
    fields.voltage_v = { address = 0, scale = 1e-3 }
    fields.current_a = { address = 1, scale = -1 }
    fields.temperature_c = { address = 2, type = "i16", count = 2 }"""
    (tmp_path / "pack.toml").write_text(profile)
    registers = Registers({0: 3800, 1: 1, 2: 5, 3: 0x10000 - 15}, mbap=True)

    async def serve(reader, writer):
        with closing(writer):
            while request := await reader.read(99):
                writer.write(registers.answer(request))

    async with await asyncio.start_server(serve, "127.0.0.1") as server:
        port = f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        device = {"profile": "pack.toml", "port": port, "calibration": {"temperature_offset_c": 1}}
        async with running(tmp_path, device=device, limits={key: 0}) as rig:
            await sleep(5)
    assert rig.records[-1].temperature_c == 6
    assert rig.messages("trip")[0].startswith(f"-14.0 degC is below {key}")


async def test_a_current_in_the_wrong_direction_trips(tmp_path):
    supply = Instrument()
    async with running(tmp_path, supply, control=True) as rig:
        await rig.obey("set_current", current_a=2.0)
        await sleep(5)
        supply.set_a = -2.0
        await sleep(4)
        assert (supply.on, len(rig.messages("trip"))) == (False, 1)


async def test_an_output_that_is_out_of_reach_trips_though_the_readings_go_on(bms_bench):
    await bms_bench.start(control=True, control_device={"profile": "simulator"})
    assert (await bms_bench.command("set_current", current_a=-1.0)).ok
    bms_bench.inject("link_silence", device="control_device", duration_s=12)
    await bms_bench.run(10)
    assert "no answer from the output" in bms_bench.events("trip")[0].message
    await bms_bench.run(5)
    assert not bms_bench.truth().output_on


@pytest.mark.parametrize("tells_state", [True, False])
@pytest.mark.parametrize("after_s", [3.05, 3.5, 3.95])
async def test_the_poll_in_which_the_panel_switched_off_is_not_moved_again(tmp_path, tells_state, after_s):
    supply = Instrument(tells_state=tells_state, noise_v=0.001)
    async with running(tmp_path, supply, control=True, period_s=1) as rig:
        await rig.obey("start_procedure", steps="Discharge at 0.99 A until 2.5 mAh")
        await sleep(1.5)
        await sleep(supply.switched_on_s[0] + after_s - asyncio.get_running_loop().time())
        supply.press(False)
        await sleep(10)
        await rig.obey("reset")
        await rig.obey("resume")
        await sleep(15)
        assert rig.messages("procedure_done")
    assert supply.charge_as == pytest.approx(9, abs=0.99)
