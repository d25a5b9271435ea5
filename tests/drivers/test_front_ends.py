"""The BQ79616 and VE.Direct drivers against scripted devices, and these and CAN against published frames."""

import json
import struct

import pytest
import serial

from bms_drivers import DeviceError, InputError, Reading
from bms_drivers.bq79616 import frames as bq
from bms_drivers.can.dbc import Dbc
from bms_drivers.links.port import Port
from bms_drivers.registry import BUILT_IN_FOLDER
from support.senders import Mute, Stack, sending, slcan, stack_results, ve_block
from support.wires import next_reading

pytestmark = pytest.mark.usefixtures("virtual_time")

LEAF_DBC = """VERSION ""
BO_ 475 Battery: 8 Vector__XXX
 SG_ Current : 7|11@0- (0.5,0) [0|0] "A" Vector__XXX
 SG_ Voltage : 23|10@0+ (0.5,0) [0|0] "V" Vector__XXX
"""


@pytest.fixture
def published(data_dir):
    entries = json.loads((data_dir / "frames-cyclers.json").read_text())

    def of(device, part="response"):
        found = [entry for entry in entries if entry["device"] == device and entry[part]]
        assert found
        return [entry | {"bytes": bytes.fromhex(entry[part])} for entry in found]

    return of


async def heard(lab, data, profile, **keys):
    wire = await lab.wire(Mute())
    async with sending(wire, lambda: data):
        return await lab.device(profile, wire.port, **keys).read()


async def test_published_pylontech_frames(lab, published):
    dbc = Dbc(BUILT_IN_FOLDER / "pylontech-can.dbc")
    names = {"charge_v": "ChargeVoltage", "discharge_v": "DischargeVoltage", "soc_pct": "StateOfCharge"}
    names |= {"charge_limit_a": "ChargeCurrentLimit", "discharge_limit_a": "DischargeCurrentLimit"}
    names |= {"soh_pct": "StateOfHealth"}
    imitators = [*published("discover-can"), *(each for each in published("orion-bms") if each["can_id"] == "0x356")]
    for entry in [*published("pylontech-can"), *imitators]:
        stated, can_id = entry["decoded"], int(entry["can_id"], 16)
        if can_id == 0x356:
            keys = {"fields": {"voltage_v": {"scale": 10}}} if entry in imitators else {}
            reading = await heard(lab, slcan(can_id, entry["bytes"]), "pylontech-can", **keys)
            assert (reading.voltage_v, -reading.current_a, reading.temperature_c) == pytest.approx(
                (stated["voltage_v"], stated["current_a"], stated["temperature_c"])
            )
            continue
        if can_id == 0x355:
            reading = await heard(lab, slcan(0x356, bytes(6)) + slcan(can_id, entry["bytes"]), "pylontech-can")
            assert reading.reported_soc == stated["soc_pct"] / 100
        for key, value in stated.items():
            signal = dbc.signal(names[key])
            assert signal.frame_id.number == can_id
            assert signal.raw(entry["bytes"]) * signal.layout.scale == pytest.approx(value)


async def test_published_leaf_frames_through_a_users_dbc(lab, published):
    (lab.folder / "leaf.dbc").write_text(LEAF_DBC)
    fields = {name: {"signal": name[:-2].title(), "invalid": [1023]} for name in ("current_a", "voltage_v")}
    for entry in published("nissan-leaf"):
        if entry["can_id"] == "0x1DB":
            reading = await heard(lab, slcan(0x1DB, entry["bytes"]), "can", dbc="leaf.dbc", fields=fields)
            assert reading == Reading(**{name: v for name, v in entry["decoded"].items() if v != 511.5})


async def test_published_vedirect_blocks(lab, published):
    entries, wire = published("victron-vedirect"), await lab.wire(Mute())
    device = lab.device("victron-vedirect", wire.port)
    async with sending(wire, lambda: b"".join(entry["bytes"] for entry in entries)):
        for stated in [entry["decoded"] for entry in entries if "history_only" not in entry["decoded"]] * 2:
            assert (reading := await device.read()) == Reading(-stated["current_a"], stated["voltage_v"])
            assert reading.reported_soc == pytest.approx(stated["soc_pct"] / 100)
    assert wire.requests == []


async def test_published_bq79616_replies(lab, published):
    framed, bare = published("bq79616")
    stated = framed["decoded"]
    shape = bq.read(stated["device"], stated["register"], 12).shape
    assert bq.take_frame(bytearray(framed["bytes"]), {0: [shape]}).payload == bytes.fromhex(stated["data"])
    _, device = await lab.connect("bq79616", Stack({0: bare["bytes"]}), cells=16)
    reading = await device.read()
    assert reading.cell_voltage_v == pytest.approx(bare["decoded"]["cells_v_1_to_16"], abs=5.1e-5)
    assert reading.voltage_v is None


async def start_up_of(lab, devices, **keys):
    stack = Stack(dict.fromkeys(range(devices + 1), stack_results(*[19000] * 16)))
    wire, device = await lab.connect("bq79616", stack, cells=16 * devices, **keys)
    await device.read()
    return wire.requests


async def test_published_bq79616_requests(lab, published):
    wanted = [entry["bytes"] for entry in published("bq79616", "request")]
    data = bytes.fromhex("02 B7 78 BC")
    examples = [bq.read(0, 0x215, 12).frame, bq.write(0, 0x100, *data), bq.read(bq.STACK, 0x215, 12).frame]
    assert [*examples, bq.write(bq.STACK, 0x100, *data)] == wanted[:4]
    *addressing, lone, wake_stack = wanted[4:]
    assert (await start_up_of(lab, 3))[: 1 + len(addressing)] == [b"\0", *addressing]
    assert lone in await start_up_of(lab, 1)
    assert (await start_up_of(lab, 2, bridge=True))[:3] == [b"\0", b"\0", wake_stack]


async def test_the_wake_ping_is_as_long_as_the_data_sheet_asks(lab, monkeypatch):
    bauds, write = [], Port.write
    monkeypatch.setattr(Port, "write", lambda port, data: (bauds.append(port._handle.baudrate), write(port, data)))
    await start_up_of(lab, 1)
    assert 2e-3 < 9 / bauds[0] < 2.5e-3
    assert set(bauds[1:]) == {1_000_000}
    assert b"\0" not in await start_up_of(lab, 1, wake=False)


async def test_an_adapter_that_cannot_ping_is_named(lab, monkeypatch):
    wire, device = await lab.connect("bq79616", Stack({}), cells=6)
    reconfigure = serial.Serial._reconfigure_port

    def only_standard_rates(port, **keys):
        if port.baudrate < 9600:
            raise ValueError("not supported")
        reconfigure(port, **keys)

    monkeypatch.setattr(serial.Serial, "_reconfigure_port", only_standard_rates)
    with pytest.raises(DeviceError, match="cannot be set to 4000 baud"):
        await device.read()
    assert wire.requests == []


async def test_cells_come_from_the_bottom_up_and_thermistors_with_them(lab):
    # TSREF is 5 V. Half of it is 25 degC, and 2.98 kohm under 10 kohm is 60 degC. The third pin is open.
    gpios = struct.pack(">4x4h", 29492, 16384, 7523, 32767)
    stack = Stack({0: stack_results(*range(19000, 19007)) + gpios, 1: stack_results(*range(20000, 20006)) + gpios})
    wire, device = await lab.connect("bq79616", stack, cells_per_device=[7, 2], thermistors=[1, 2, 3])
    reading = await device.read()
    expected_v = [count * 190.73e-6 for count in (*range(19000, 19007), 20000, 20001)]
    assert reading.cell_voltage_v == pytest.approx(expected_v)
    assert (reading.voltage_v, reading.current_a) == (pytest.approx(sum(expected_v)), None)
    assert (reading.temperature_c, reading.coldest_c) == pytest.approx((60, 25), abs=0.05)
    settings = ["90 00 00 03 01", "90 01 00 03 00", "d0 03 0a 01", "d0 00 0e 12", "d0 00 0f 02", "d0 03 0d 06"]
    assert [request[:-2].hex(" ") for request in wire.requests[-8:-2]] == settings


async def test_a_broken_chain_names_its_device_and_is_started_again(lab):
    stack = Stack({0: stack_results(*[19000] * 12)})
    wire, device = await lab.connect("bq79616", stack, cells=24)
    for pings in (1, 1, 2):
        with pytest.raises(DeviceError, match="device 2 of 2 in the stack: check the daisy chain"):
            await device.read()
        assert wire.requests.count(b"\0") == pings
    stack.results[1] = stack.results[0]
    assert len((await next_reading(device)).cell_voltage_v) == 24


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "cells_per_device: missing. Set the channel's `cells`"),
        ({"cells": 29}, "cells_per_device: missing, and 29 cells do not divide"),
        ({"cells": 20, "cells_per_device": [16, 6]}, "cells_per_device: adds up to 22"),
        ({"cells_per_device": [17]}, "cells_per_device.0: "),
        ({"cells": 8, "thermistors": [0]}, "thermistors.0: "),
        ({"cells": 7}, "port: another table describes the stack"),
    ],
)
async def test_a_bad_stack_is_refused_with_its_key(lab, keys, message):
    lab.device("bq79616", "tty", cells=6)
    with pytest.raises(InputError, match=rf"rig\.toml: channels\.a\.device\.{message}"):
        lab.device("bq79616", "tty", **keys)


@pytest.mark.parametrize(
    ("block", "reading"),
    [
        (ve_block(V=12800, T=-5, I=1500), Reading(-1.5, 12.8, -5.0)),
        (ve_block(V=12800, T="---", I="---"), Reading(None, 12.8)),
        (ve_block(V=12800, I=-15).replace(b"\t12", b"\t1:A0102000543\n2"), Reading(0.015, 12.8)),
    ],
)
async def test_vedirect_signs_unknown_values_and_hex_messages(lab, block, reading):
    assert await heard(lab, block, "victron-vedirect") == reading


async def test_vedirect_says_when_only_damaged_blocks_come(lab):
    with pytest.raises(DeviceError, match="wrong checksum"):
        await heard(lab, ve_block(V=12800, I=1).replace(b"128", b"129"), "victron-vedirect", timeout_s=0.3)
