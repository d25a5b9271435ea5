"""The CAN, BQ79616 and VE.Direct emulators: against the drivers, other people's clients, frames and the bench."""

import asyncio
import json

import can
import cantools
import numpy as np
import pytest
from vedirect_m8.vedirect import Vedirect

from bms_daemon.logs.log import Log
from bms_drivers import DeviceError, InputError, Reading
from bms_drivers.registry import BUILT_IN_FOLDER
from bms_simulators.emulators import EmulatedDevice, RecordedLog, serve_bus, serve_emulator
from bms_simulators.wiring import LinkFaults
from support.emulators import Battery, Wire, rtu
from support.senders import PACK_DBC, PACK_FIELDS
from support.wires import Lab, next_reading

CELLS_V = (3.701, 3.652, 3.803, 3.754)
PROFILES = ["can", "ivt-s", "pylontech-can", "bq79616", "victron-vedirect"]


@pytest.fixture
async def lab(tmp_path):
    lab = Lab(tmp_path)
    yield lab
    await lab.close()


@pytest.fixture
def keys(tmp_path):
    (tmp_path / "pack.dbc").write_text(PACK_DBC)
    own = {"can": {"dbc": str(tmp_path / "pack.dbc"), "fields": PACK_FIELDS}, "bq79616": {"thermistors": [2, 5]}}
    return {profile: own.get(profile, {}) for profile in PROFILES}


def assert_shows(reading, battery, profile):
    assert reading.voltage_v == pytest.approx(sum(battery.cell_voltage_v), abs=0.006)
    assert reading.current_a == (None if profile == "bq79616" else battery.current_a)
    assert reading.temperature_c == (None if profile == "ivt-s" else pytest.approx(battery.temperature_c, abs=0.02))
    if profile in ("can", "bq79616"):
        assert reading.cell_voltage_v == pytest.approx(battery.cell_voltage_v, abs=1e-4)


@pytest.mark.parametrize("profile", PROFILES)
async def test_the_driver_reads_each_emulator_through_every_link_fault(in_virtual_time, lab, link, keys, profile):
    battery, faults, now_s = Battery(CELLS_V, demand_a=2.5), LinkFaults(), asyncio.get_running_loop().time
    settings = keys[profile] | ({} if profile == "bq79616" else {"period_s": 0.5})
    async with serve_emulator(profile, battery, settings=settings, faults=faults, **link) as served:
        device = lab.device(profile, served.port, cells=4, **keys[profile])
        assert_shows(await device.read(), battery, profile)
        for fault, on in {"silent": True, "delay_s": 2.5, "corrupt_share": 0.4, "disconnected": True}.items():
            for setting in (on, type(on)()):
                setattr(faults, fault, setting)
                until_s = now_s() + 5
                while now_s() < until_s:
                    try:
                        voltage_v = (await device.read()).voltage_v
                    except DeviceError:
                        continue
                    assert voltage_v in (None, pytest.approx(sum(CELLS_V), abs=0.006))
                    await asyncio.sleep(0 if device.streams else 0.5)
            battery.demand_a *= -1
            await asyncio.sleep(0 if device.streams else 0.2)
            await next_reading(device)
            assert_shows(await device.read(), battery, profile)


@pytest.mark.parametrize("profile", PROFILES)
async def test_a_served_log_loses_no_row(in_virtual_time, lab, link, keys, profile):
    rows = np.arange(6)
    cells_v = 3.5 + 0.05 * rows[:, None] + 0.01 * np.arange(4)
    log = Log(name="log", time_s=1.0 * rows, current_a=rows - 2.0, voltage_v=cells_v.sum(1), cell_voltage_v=cells_v)
    async with serve_emulator(profile, RecordedLog(log), settings=keys[profile], **link) as served:
        await asyncio.sleep(2)
        device = lab.device(profile, served.port, cells=4, **keys[profile])
        readings = [await device.read() for _ in rows]
    assert [reading.voltage_v for reading in readings] == pytest.approx(log.voltage_v, abs=0.001)
    assert {reading.temperature_c for reading in readings} == {None}


async def test_two_can_nodes_share_a_port_and_a_wrong_bitrate_hears_neither(in_virtual_time, lab, link):
    nodes = [EmulatedDevice("ivt-s", Battery(demand_a=1)), EmulatedDevice("pylontech-can", Battery(demand_a=2))]
    async with serve_bus(nodes, **link) as served:
        wrong = Lab(lab.folder).device("ivt-s", served.port, bitrate=250_000)
        with pytest.raises(DeviceError, match=r"silent.*bitrate \(250000\)"):
            await wrong.read()
        await wrong.close()
        port = f"slcan:{served.port.replace('tcp:', 'socket:')}"
        assert [(await lab.device(node.profile, port).read()).current_a for node in nodes] == [1, 2]


@pytest.mark.parametrize("bridge", [False, True])
@pytest.mark.parametrize("layout", [[6], [16, 9, 12], [16] * 63])
async def test_a_stack_of_any_height_is_woken_addressed_and_read(in_virtual_time, lab, link, layout, bridge):
    battery, table = Battery(tuple(3 + n / 1000 for n in range(sum(layout)))), {"cells_per_device": layout}
    async with serve_emulator("bq79616", battery, settings=table | {"bridge": bridge}, **link) as served:
        reading = await lab.device("bq79616", served.port, bridge=bridge, **table).read()
    assert reading.cell_voltage_v == pytest.approx(battery.cell_voltage_v, abs=1e-4)


@pytest.mark.parametrize("cells", [6, 18])
async def test_a_stack_that_was_reset_is_started_again(in_virtual_time, lab, tmp_path, cells):
    async with serve_emulator("bq79616", Battery((3.7,) * cells), pty_link=tmp_path / "tty") as served:
        device = lab.device("bq79616", served.port, cells=cells)
        await device.read()
        with (tmp_path / "tty").open("wb", buffering=0) as line:
            line.write(b"\0")
        voltages_v = [(await next_reading(device)).voltage_v for _ in range(3)]
    assert voltages_v == pytest.approx([None if cells == 6 else 3.7 * cells] * 2 + [3.7 * cells], abs=0.002)


@pytest.fixture
def published(data_dir):
    return json.loads((data_dir / "frames-cyclers.json").read_text())


def test_the_stack_follows_tis_own_start_up_and_nothing_less(published):
    requests = [e["request"] for e in published if e["device"] == "bq79616" and e["kind"] == "vendor_example"]
    *addressing, dummy_read = [bytes.fromhex(request) for request in requests[4:] if request]
    wire, read_cell_1 = Wire("bq79616", Battery((3.3216,) * 48)), rtu(bytes.fromhex("80 02 05 86 01"))
    assert wire.send(b"".join([*addressing, dummy_read])) == b""  # asleep
    assert wire.send(b"\0" + dummy_read) == b""
    replies = wire.send(b"".join([*addressing, dummy_read]))
    assert replies == b"".join(rtu(bytes([0, device, 3, 0x4C, 0])) for device in (2, 1, 0))
    assert wire.send(read_cell_1)[4:6] == b"\x80\0"
    assert wire.send(rtu(bytes.fromhex("D0 03 0D 06")) + read_cell_1)[4:6] == bytes.fromhex("44 07")
    assert wire.send(read_cell_1[:-1] + b"\x55") == b""


def test_the_pylontech_emulator_sends_the_captured_frames(published):
    wire, sent = Wire("pylontech-can", Battery((48.66,), temperature_c=33), gauge_soc=0.26), []
    wire.send(b"O\r")
    wire.instrument.keep_time(sent.append)
    captured = [entry for entry in published if entry["device"] == "pylontech-can"][:3]
    data = [(entry["can_id"][2:], entry["response"].split()) for entry in captured]
    assert sent[:3] == [f"t{can_id}{len(each)}{''.join(each)}\r".encode() for can_id, each in data]


@pytest.mark.parametrize(
    ("profile", "expected"),
    [
        ("ivt-s", {"Current": 2.5, "Voltage1": 14.91, "CurrentFaults": 0, "Voltage3Index": 3}),
        ("pylontech-can", {"Current": -2.5, "Voltage": 14.91, "Temperature": 23, "StateOfCharge": 50}),
        ("can", {"Cell_001": 3652, "Cell_002": 3803, "Cell_003_ok": 1, "T2": 23}),
    ],
)
async def test_python_can_and_cantools_read_the_emulators(tmp_path, keys, profile, expected):
    database = cantools.database.load_file(keys[profile].get("dbc", BUILT_IN_FOLDER / f"{profile}.dbc"), strict=False)
    known = {(each.frame_id, each.is_extended_frame): each for each in database.messages if each.name != "Pack"}

    def listen(port):
        seen = {}
        with can.Bus(port, "slcan", ignore_config=True, bitrate=500_000, sleep_after_open=0) as bus:
            while not seen.keys() >= expected.keys():
                frame = bus.recv(20)
                if message := known.get((frame.arbitration_id, frame.is_extended_id)):
                    seen |= message.decode(frame.data)
        return {name: seen[name] for name in expected}

    settings, battery = keys[profile] | {"period_s": 0.05}, Battery(CELLS_V, demand_a=2.5)
    async with serve_emulator(profile, battery, settings=settings, pty_link=tmp_path / "tty") as served:
        assert await asyncio.to_thread(listen, served.port) == pytest.approx(expected)


NESTED_DBC = """BO_ 2147484672 Big: 24 N
 SG_ Kind M : 7|4@0+ (1,0) [0|0] "" N
 SG_ Page m2M : 3|4@0+ (1,0) [0|0] "" N
 SG_ Current : 12|13@0- (0.01,0) [0|0] "A" N
 SG_ Cell1 m3 : 167|32@0- (1,0) [0|0] "V" N
 SG_ Cell2 m5 : 167|32@0- (1,0) [0|0] "V" N
 SG_ Probe m1 : 160|8@1+ (0.5,-40) [0|0] "degC" N
SIG_VALTYPE_ 2147484672 Cell1 : 1;
SIG_VALTYPE_ 2147484672 Cell2 : 1;
SG_MUL_VAL_ 2147484672 Page Kind 2-2;
SG_MUL_VAL_ 2147484672 Probe Kind 1-1;
SG_MUL_VAL_ 2147484672 Cell1 Page 3-4;
SG_MUL_VAL_ 2147484672 Cell2 Page 5-5;
"""


async def test_a_profile_with_nested_pages_and_floats_in_fd_frames(in_virtual_time, lab, tmp_path):
    (tmp_path / "big.dbc").write_text(NESTED_DBC)
    names = {"current_a": "Current", "cell_voltage_v": "Cell{n}", "temperature_c": "Probe"}
    fields = "".join(f'fields.{field}.signal = "{signal}"\n' for field, signal in names.items())
    (profile := tmp_path / "big.toml").write_text(f'driver = "can"\ndbc = "big.dbc"\n{fields}')
    async with serve_emulator(str(profile), Battery((3.5, 3.75), demand_a=-7.25), tcp_port=0) as served:
        assert await lab.device("big.toml", served.port).read() == Reading(-7.25, 7.25, 23, None, (3.5, 3.75))


async def test_vedirect_m8_reads_the_emulator(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # it takes a virtual port only there or in /tmp

    def listen(port):
        client = Vedirect({"serial_port": port, "baud": 19200, "timeout": 5})
        blocks = [dict(client.read_data_single(timeout=20)) for _ in range(4)]
        client.close_serial()
        return blocks[-2] | blocks[-1]

    battery, settings = Battery(CELLS_V, demand_a=2.5), {"period_s": 0.05}
    async with serve_emulator("victron-vedirect", battery, settings=settings, pty_link=tmp_path / "vmodem0") as served:
        fields = await asyncio.to_thread(listen, served.port)
    assert [fields[label] for label in ("V", "I", "T", "P", "SOC", "H4")] == ["14910", "-2500", "23", "-37", "500", "0"]


async def test_the_driver_reads_past_the_emulators_hex_messages(in_virtual_time, lab):
    battery = Battery(CELLS_V, demand_a=-1)
    async with serve_emulator("victron-vedirect", battery, settings={"hex_messages": True}, tcp_port=0) as served:
        assert_shows(await lab.device("victron-vedirect", served.port).read(), battery, "victron-vedirect")


async def test_the_bench_emulates_can_tables_and_opens_none_of_their_buses(bms_bench, keys, monkeypatch):
    opened = []
    monkeypatch.setattr(can, "Bus", lambda *given, **_: opened.append(given))
    server = {"port": "socketcand:can0", "bus_options": {"host": "127.0.0.1", "port": 1}}
    own = {"profile": "can", "port": "virtual:a", "dbc": keys["can"]["dbc"]}
    channels = {
        "own": {
            "device": own | {"fields": {"cell_voltage_v": PACK_FIELDS["cell_voltage_v"]}},
            "current_device": own | {"fields": {"current_a": PACK_FIELDS["current_a"]}},
        },
        "stack": {
            "device": {"profile": "bq79616", "port": "/dev/a"},
            "current_device": {"profile": "ivt-s", "positive_current": "charge", **server},
        },
        "rack": {"device": {"profile": "pylontech-can", **server}},
        "imitator": {
            "device": {"profile": "pylontech-can", "port": "virtual:b", "fields": {"voltage_v": {"scale": 10}}}
        },
        "boat": {"device": {"profile": "victron-vedirect", "port": "/dev/b"}},
    }
    config = {"rig": "r", "channels": {name: {"cell": "lg-hg2", "cells": 4} | each for name, each in channels.items()}}
    await bms_bench.start(config, {"load": {"current_a": 1.5}}, emulate=True)
    await bms_bench.run(6)
    assert opened == []
    for name in channels:
        assert {event.kind for event in bms_bench.events(channel=name)} <= {"limit_not_enforced"}
        record, truth = bms_bench.record(name), bms_bench.truth(name)
        assert len(bms_bench.records(name)) >= 5
        assert (record.current_a, record.voltage_v) == pytest.approx((1.5, truth.voltage_v), abs=0.07), name


@pytest.mark.parametrize(
    ("profile", "settings", "message"),
    [("can", {}, "dbc: missing"), ("bq79616", {"cells_per_device": [6]}, "must add up to the 4 cells")],
)
def test_an_emulator_refuses_a_bad_table(profile, settings, message):
    with pytest.raises(InputError, match=f"the {profile} emulator: .*{message}"):
        Wire(profile, Battery(CELLS_V), **settings)
