"""What the three makes share, and the quirks of Arbin and Maccor."""

import asyncio
import json

import pytest

from bms_drivers import DeviceError, InputError, NoNewSampleError, SetPointError
from bms_drivers.cyclers.arbin_frames import MAGIC
from bms_drivers.cyclers.maccor import _AuxInputs
from bms_drivers.cyclers.sign import SignCheck
from support.cyclers import MAKES, HandCycler, all_new

each_make = pytest.mark.parametrize("make", MAKES)


@pytest.mark.parametrize(("make", "requests"), [("neware", 4), ("arbin", 1), ("maccor", 10)])
async def test_all_channels_share_one_connection_and_one_poll(lab, make, requests, monkeypatch):
    monkeypatch.setattr("bms_drivers.cyclers.neware.DOWNLOADS_PER_POLL", 140)
    wire = await lab.wire(cycler := HandCycler(make, 140))
    for number, battery in enumerate(cycler.batteries):
        battery.demand_a, battery.temperature_c = (number - 70) / 16, None
    devices = [lab.device(make, wire.port, number + 1, period_s=0.4) for number in range(140)]
    for _ in range(2):
        wire.requests.clear()
        cycler.tick()
        readings = await asyncio.gather(*(device.read() for device in devices))
    assert [reading.current_a for reading in readings] == [battery.demand_a for battery in cycler.batteries]
    marker = {"neware": b"<cmd>inquire", "arbin": MAGIC, "maccor": b"MacNet"}[make]
    assert (wire.connections, b"".join(wire.requests).count(marker)) == (1, requests)


@each_make
async def test_old_values_and_an_idle_channel_give_no_sample_and_a_new_test_does(lab, make):
    cycler, _, device = await lab.connect(make)
    assert [(each.time_s, each.temperature_c) for each in await all_new(device)] == [(100, 23)]
    cycler.tick(output_on=False)
    with pytest.raises(NoNewSampleError, match=r"no test is running \(\w+, 3.7000 V"):
        await device.read()
    cycler.tick(output_on=True, demand_a=-2.0)
    assert [(each.time_s, each.current_a) for each in await all_new(device)] == [(0, -2)]


@each_make
async def test_a_running_test_that_never_moves_is_a_fault_in_the_end(lab, make, monkeypatch):
    monkeypatch.setattr("bms_drivers.cyclers.channel.HUNG_AFTER_S", 0.0)
    monkeypatch.setattr("bms_drivers.cyclers.neware.LIVE_WITHIN_S", 0.0)
    _, _, device = await lab.connect(make)
    with pytest.raises(DeviceError, match="nothing has moved"):
        await all_new(device)


@each_make
async def test_a_stop_reaches_one_channel_and_may_be_repeated(lab, make):
    wire = await lab.wire(cycler := HandCycler(make, 3))
    output = lab.device(make, wire.port, 2).output
    with pytest.raises(SetPointError, match="own schedule"):
        await output.set_current(1.0)
    for _ in range(2):
        await output.switch_off()
        assert [battery.output_on for battery in cycler.batteries] == [True, False, True]


@each_make
@pytest.mark.parametrize(("is_taken", "cause"), [(True, "still runs"), (False, "refused to stop")])
async def test_a_test_that_runs_on_is_not_reported_as_stopped(lab, make, is_taken, cause, monkeypatch):
    monkeypatch.setattr("bms_drivers.cyclers.channel.READ_BACK_PAUSES_S", (0, 0))
    cycler, wire, device = await lab.connect(make, {"monitor_in_use": not is_taken} if make == "arbin" else {})
    (channel,) = cycler.emulator.channels.values()
    channel.stop = lambda: is_taken
    wire.tamper = lambda reply: cycler.tick() or reply
    with pytest.raises(DeviceError, match=cause):
        await device.output.switch_off()


@each_make
async def test_a_channel_that_the_cycler_lacks_fails_alone_and_the_list_shows_the_rest(lab, make):
    wire = await lab.wire(cycler := HandCycler(make, 2))
    cycler.batteries[1].output_on = False
    present, absent = (lab.device(make, wire.port, number) for number in (1, 9))
    for call in (absent.read, absent.output.switch_off):
        with pytest.raises(DeviceError, match=r"no channel \S*9 among the cycler's 2"):
            await call()
    assert (await present.read()).current_a == 1
    running, idle = await absent.list_channels()
    assert running.endswith(" 3.7000 V, +1.0000 A, 23.0 degC")
    assert " A" not in idle


@pytest.mark.parametrize("make", ["arbin", "maccor"])
@pytest.mark.parametrize(
    ("aux_v", "whole_v", "cells", "are_cells"),
    [
        ((3.5, 3.75), 7.25, None, True),
        ((3.5, 0.0), 7.25, 2, True),
        ((3.5, 0.125), 3.625, None, False),  # two electrodes
        ((3.5, 3.5), 3.5, None, False),  # sense leads on one cell
        ((3.5, 3.75), 11.0, 3, False),
    ],
)
async def test_auxiliary_voltages_are_cells_only_with_a_reason(lab, make, aux_v, whole_v, cells, are_cells):
    cycler, _, device = await lab.connect(make, cells=cells)
    cycler.tick(cell_voltage_v=aux_v, voltage_v=whole_v)
    assert (await device.read()).cell_voltage_v == (aux_v if are_cells else ())


async def test_an_arbin_whose_sign_disagrees_with_its_state_is_reported_and_read_by_its_state(lab, caplog):
    cycler, _, device = await lab.connect("arbin", {"positive_current": "discharge"})
    for current_a in (1.5, -0.5):
        cycler.tick(demand_a=current_a)
        assert (await device.read()).current_a == current_a
    assert caplog.text.count("disagrees with its state") == 1
    assert "(-0.5 A) disagrees with its state (charge)" in (await device.list_channels())[0]


@pytest.mark.parametrize("signed", [False, True])
async def test_maccors_direction_comes_from_its_state(lab, signed, caplog):
    cycler, _, device = await lab.connect("maccor", {"signed": signed})
    for current_a in (1.5, -0.5, 0.0005):
        cycler.tick(demand_a=current_a)
        assert (await device.read()).current_a == current_a
    assert not caplog.text


def test_a_state_that_lags_by_a_sample_does_not_turn_the_current_round(caplog):
    sign = SignCheck("cycler")
    currents_a = [sign.convert(1, given_a, "charge")[0] for given_a in (1, 1, 1, 1, -2, 1)]
    assert (currents_a, caplog.text) == ([-1, -1, -1, -1, 2, -1], "")
    for _ in range(3):
        sign.convert(1, -2, "charge")
    assert "disagrees" in caplog.text


def test_a_magnitude_in_a_step_of_no_known_direction_is_no_current():
    sign = SignCheck("cycler", may_be_unsigned=True)
    assert [sign.convert(1, given_a, None)[0] for given_a in (2.0, -2.0)] == [None, 2.0]
    sign.convert(1, -1.0, "discharge")
    assert sign.convert(1, 2.0, None)[0] == -2.0


async def six_of_a_maccor(lab):
    wire = await lab.wire(cycler := HandCycler("maccor", 6))
    return cycler, wire, [lab.device("maccor", wire.port, number) for number in range(1, 7)]


async def test_a_maccor_step_that_changes_within_a_poll_gives_no_mixed_sample(lab):
    cycler, wire, devices = await six_of_a_maccor(lab)
    wire.tamper_once(lambda reply: cycler.tick(demand_a=-2.0, voltage_v=4.0) or reply, skip=3)
    reading = await devices[0].read()
    assert (reading.time_s, reading.current_a, reading.voltage_v) == (101, -2, 4)


async def test_a_maccor_that_refuses_blocks_and_units_is_read_channel_by_channel(lab):
    _, wire, devices = await six_of_a_maccor(lab)
    wire.tamper = lambda reply: reply if json.loads(reply)["result"]["FNum"] in (2, 7) else b'{"err": 1}'
    reading = await devices[5].read()
    assert (reading.current_a, reading.temperature_c) == (1, None)


async def test_maccors_thermometers_take_turns_and_none_is_left_out(lab, monkeypatch):
    monkeypatch.setattr("bms_drivers.cyclers.maccor.THERMOMETERS_PER_POLL", 2)
    cycler, _, devices = await six_of_a_maccor(lab)
    warm = []
    for temperature_c in (23, 50, 50, 50):
        cycler.tick(temperature_c=temperature_c)
        warm.append(sum(each.temperature_c == 50 for each in await asyncio.gather(*(d.read() for d in devices))))
    assert warm == [0, 2, 4, 6]


@pytest.mark.parametrize("make", ["neware", "arbin"])
async def test_a_password_comes_from_a_file_or_the_environment_and_is_in_no_message(lab, make, monkeypatch):
    monkeypatch.setenv("RIGHT", 's3cret<&"é')
    (lab.folder / "wrong").write_text("s3cret\n")
    account = {"username": "lab", "password_env": "RIGHT"}
    _, wire, device = await lab.connect(make, account, **account)
    assert (await device.read()).current_a == 1
    with pytest.raises(InputError, match="same user and password"):
        lab.device(make, wire.port, username="lab", password_file="wrong")
    wire = await lab.wire(HandCycler(make, **account))
    with pytest.raises(DeviceError, match="login was refused") as refusal:
        await lab.device(make, wire.port, username="lab", password_file="wrong").read()
    assert "s3cret" not in str(refusal.value)


@pytest.mark.parametrize(
    ("make", "keys", "cause"),
    [
        ("arbin", {"password": "s3cret"}, "password: unknown key"),
        ("arbin", {"password_env": "UNSET_HERE"}, "password_env: no such environment variable"),
        ("arbin", {"password_env": "LONG"}, "password_env: .* at most 32 bytes"),
        ("arbin", {"password_file": "absent"}, "password_file: .*No such file"),
        ("arbin", {"channel": 0}, "channel"),
        ("neware", {"channel": 3}, 'channel: .*"21-1-2"'),
        ("neware", {"password_env": "LONG"}, "needs a username"),
        ("maccor", {"port": "/dev/ttyUSB0"}, "port: .*tcp://HOST:57570"),
    ],
)
async def test_a_bad_table_is_refused_with_its_key(lab, make, keys, cause, monkeypatch):
    monkeypatch.setenv("LONG", "s3cret" * 6)
    with pytest.raises(InputError, match=cause) as refusal:
        lab.device(make, **{"port": "tcp://127.0.0.1:1"} | keys)
    assert "s3cret" not in str(refusal.value)


@pytest.mark.parametrize(("unit", "value"), [("degc", 35), ("f", 95), ("k", 308.15), ("k", 35)])
def test_a_maccor_thermometer_is_read_in_any_unit(unit, value):
    assert _AuxInputs(["v", unit, unit], [3.7, value, None]).temperatures_c() == [pytest.approx(35)]
