"""The CAN driver against frames made by hand, on a real pty or socket."""

import asyncio
import re
import struct
import sys
import tomllib

import pytest

from bms_drivers import DeviceError, InputError, Reading
from bms_drivers.device import has_thermometer
from support import ROOT, run
from support.senders import PACK_DBC, PACK_FIELDS, Mute, ivt, sending, slcan
from support.wires import until

pytestmark = pytest.mark.usefixtures("virtual_time")


def pack(deciamperes=-25, millivolts=14800, ok=1):
    return slcan(0x100, struct.pack("<h", deciamperes) + struct.pack(">HB3x", millivolts, ok))


def cells(page, *millivolts, ok=3):
    return slcan(0x250, struct.pack("<BB2H", page, ok, *millivolts))


def probes(*raw, ok=1, clock_s=0.0):
    return slcan(0x100, struct.pack("<3Bxf", *raw, ok, clock_s), extended=True)


@pytest.fixture
def frames():
    return {"pack": pack(), "low": cells(0, 3701, 3702), "high": cells(1, 3703, 3704), "probes": probes(71, 58)}


@pytest.fixture
async def bus(lab, frames):
    """A wire that carries `frames`, and a way to put devices on it."""
    (lab.folder / "pack.dbc").write_text(PACK_DBC)
    wire = await lab.wire(Mute())
    wire.listen = lambda fields=PACK_FIELDS, **keys: lab.device(
        "can", f"slcan:{wire.port}", **{"dbc": "pack.dbc", "fields": fields, **keys}
    )
    async with sending(wire, lambda: b"".join(frames.values()), period_s=0.1):
        yield wire


async def after(device, wait_s):
    await asyncio.sleep(wait_s)
    return await device.read()


async def test_fields_pages_and_probes_are_read_beside_an_overlapping_signal(bus):
    reading = await bus.listen().read()
    assert reading == Reading(2.5, 14.8, 31.0, None, (3.701, 3.702, 3.703, 3.704))
    assert reading.coldest_c == 18.0


async def test_the_first_reading_waits_for_every_page(bus, frames):
    high = frames.pop("high")
    asyncio.get_running_loop().call_later(0.8, bus.send, high)
    assert (await bus.listen().read()).cell_voltage_v == (3.701, 3.702, 3.703, 3.704)


async def test_a_value_that_is_flagged_or_marked_is_absent_at_once(bus, frames):
    device = bus.listen()
    await device.read()
    frames.update(pack=pack(-0x8000, ok=0), high=cells(1, 3703, 3704, ok=2), probes=probes(255, 58))
    assert await device.read() == Reading(None, None, 18.0, None, (3.701, 3.702, None, 3.704))


async def test_a_flag_in_another_message_must_keep_coming(bus, frames):
    device = bus.listen({"current_a": {"signal": "Current", "valid_if": {"Probes.Ok": 1}}})
    assert (await device.read()).current_a == -2.5
    frames["probes"] = probes(71, 58, ok=0)
    assert (await device.read()).current_a is None
    frames["probes"] = probes(71, 58)
    assert (await device.read()).current_a == -2.5
    del frames["probes"]
    assert (await after(device, 0.6)).current_a is None


@pytest.mark.parametrize(
    ("stopped", "left"),
    [
        ("high", Reading(2.5, 14.8, 31.0, None, (3.701, 3.702, None, None))),
        ("probes", Reading(2.5, 14.8, None, None, (3.701, 3.702, 3.703, 3.704))),
        ("pack", Reading(None, None, 31.0, None, (3.701, 3.702, 3.703, 3.704))),
    ],
)
async def test_a_signal_that_has_stopped_is_absent_and_comes_back(bus, frames, stopped, left):
    device = bus.listen()
    whole = await after(device, 0)
    assert await after(device, 0.3) == whole
    frame = frames.pop(stopped)
    assert await after(device, 0.6) == left
    frames[stopped] = frame
    assert await after(device, 0.2) == whole


async def test_one_frames_current_is_given_once(bus, frames):
    device = bus.listen(timeout_s=0.15)
    await device.read()
    del frames["pack"]
    reading = await device.read()
    assert (reading.current_a, reading.voltage_v) == (None, 14.8)


async def test_no_value_outlives_its_adapter(bus, frames):
    device = bus.listen(max_age_s=60)
    await device.read()
    del frames["probes"]
    bus.unplug()
    await bus.plug_in()
    assert (await after(device, 0.2)).temperature_c is None


async def test_a_slow_signal_stands_for_its_max_age(bus, frames):
    device = bus.listen(PACK_FIELDS | {"temperature_c": {"signal": "T1", "max_age_s": 10}})
    await device.read()
    del frames["probes"]
    assert (await after(device, 9)).temperature_c == 31
    assert (await after(device, 1.1)).temperature_c is None


async def test_a_slow_poll_gets_the_latest_frame_and_no_old_one(bus, frames):
    device = bus.listen()
    await device.read()
    await asyncio.sleep(1)
    frames["pack"] = pack(70)
    assert (await after(device, 1)).current_a == -7
    bus.silent = True
    with pytest.raises(DeviceError, match=r"nothing from 0x100, 0x00000100, 0x250 within 3 s. The bus is silent"):
        await after(device, 1)


async def test_short_frames_long_frames_and_unknown_pages_spoil_nothing_else(bus, frames):
    frames.update(pack=slcan(0x100, b"\x0a\0\x39"), low=slcan(0x250, b"\0\3\x10\x0e\x11\x0e\0\0"), odd=cells(9, 1, 1))
    assert await bus.listen().read() == Reading(-1.0, None, 31.0, None, (3.6, 3.601, 3.703, 3.704))


async def test_cells_by_index_or_by_list_and_a_float_clock(bus, frames):
    frames.update({n: slcan(54, struct.pack(">BH", n, 33000 + n)) for n in range(4)}, probes=probes(0, 0, clock_s=7.5))
    indexed = bus.listen({"cell_voltage_v": {"signal": "CellVoltage", "index": "Number", "first": 1}}, cells=2)
    assert await indexed.read() == Reading(voltage_v=6.6003, cell_voltage_v=(3.3001, 3.3002))
    listed = {"cell_voltage_v": {"signal": ["Cell_003", "Cell_000"], "scale": 1e-3}, "time_s": {"signal": "Clock"}}
    assert await bus.listen(listed).read() == Reading(None, 7.405, None, 7.5, (3.704, 3.701))


async def test_a_wrong_dbc_is_told_from_a_dead_bus(bus, lab):
    with pytest.raises(DeviceError, match=r"nothing from 0x521, 0x522 .* The bus carries 0x100, 0x00000100, 0x250"):
        await lab.device("ivt-s", bus.port).read()


@pytest.mark.parametrize(("keys", "opening"), [({}, b"C\rS6\rL\r"), ({"acknowledge": True}, b"C\rS6\rO\r")])
async def test_devices_share_a_bus_and_send_it_no_frame(bus, lab, frames, keys, opening):
    frames["shunt"] = ivt(0, -1500) + ivt(1, 14790)
    bms, shunt = bus.listen(), lab.device("ivt-s", f"slcan:{bus.port}@115200", **keys)
    assert [each.current_a for each in await asyncio.gather(bms.read(), shunt.read())] == [2.5, -1.5]
    await bms.close()
    assert (await shunt.read()).voltage_v == 14.79
    assert b"".join(bus.requests) == opening
    await shunt.close()
    await until(lambda: b"".join(bus.requests) == opening + b"C\r", 1)


@pytest.mark.parametrize("fault_bit", [2, 4, 8])
async def test_the_ivt_s_gives_its_wirings_sign_and_no_faulty_result(bus, lab, frames, fault_bit):
    frames["shunt"] = ivt(0, -123456) + ivt(1, 400123, fault_bit) + ivt(4, 251)
    shunt = lab.device("ivt-s", bus.port, positive_current="charge")
    assert (await shunt.read(), has_thermometer(shunt)) == (Reading(123.456), False)
    frames["shunt"] = ivt(0, -123456, fault_bit) + ivt(1, 400123)
    assert await shunt.read() == Reading(None, 400.123)


async def test_the_ivt_s_is_still_read_while_it_signals_an_over_current(bus, lab, frames):
    frames["shunt"] = ivt(0, 654321, 1) + ivt(1, 400123, 1)
    assert await lab.device("ivt-s", bus.port).read() == Reading(654.321, 400.123)


async def test_a_profile_finds_its_dbc_beside_itself(bus, lab):
    (lab.folder / "mine").mkdir()
    (lab.folder / "mine/other.dbc").write_bytes(PACK_DBC.replace("\n", "\r\n").encode("cp1252"))
    (lab.folder / "mine/bms.toml").write_text('driver = "can"\ndbc = "other.dbc"\nfields.current_a.signal = "Current"')
    device = lab.device("mine/bms.toml", bus.port, fields={"temperature_c": {"signal": "T2"}})
    assert await device.read() == Reading(-2.5, None, 18.0)


def field(name="current_a", **source):
    return {"fields": {name: source}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"port": None}, "port: missing.*socketcan:can0"),
        ({"port": "can0"}, "port: not a CAN bus"),
        ({"port": "sockcan:can0"}, "port: python-can has no interface 'sockcan'.*socketcan"),
        ({"port": "udp_multicast:none"}, "port: udp_multicast would take frames from any host"),
        ({"port": "socketcand:can0"}, "bus_options: socketcand needs its server"),
        ({"bitrate": 333_000}, "bitrate: slcan takes only"),
        ({"bus_options": {"fd": True}}, "bus_options: slcan takes none"),
        ({"dbc": "absent.dbc"}, r"dbc: .*absent\.dbc: No such file"),
        ({"fields": {}}, "fields: give at least one"),
        (field(signal="Curent"), r"fields.current_a: .*pack\.dbc has no signal 'Curent'. Did you mean Current"),
        (field(signal="Ok"), "fields.current_a: .*Write Pack.Ok or Probes.Ok"),
        (field(signal="Current", invalid=[511.5]), "fields.current_a: 511.5 is no raw value of Pack.Current"),
        (field(signal="Current", valid_if={"Ok": 2}), "fields.current_a: 2 is no raw value of Pack.Ok"),
        (field(signal="Current", scale=0), "fields.current_a.scale: must not be zero"),
        (field("cell_voltage_v", signal="Cell_{n:03}", count=5), "fields.cell_voltage_v: .*no signal 'Cell_004'"),
        (field("cell_voltage_v", signal="Cell_{n}"), "fields.cell_voltage_v: .*no signal 'Cell_1'.*Cell_00"),
        (field("cell_voltage_v", signal="CellVoltage", index="Number"), "fields.cell_voltage_v: .*`first`"),
        (field("temperature_c", signal="T1", index="Number", first=0), "fields.temperature_c: .*Add `count`"),
        (field("temperature_c", signal="T1", index="Page", first=0, count=1), "fields.temperature_c: .*same message"),
    ],
)
async def test_a_bad_table_is_refused_with_its_key_and_cure(lab, keys, message):
    (lab.folder / "pack.dbc").write_text(PACK_DBC)
    with pytest.raises(InputError, match=rf"rig\.toml: channels\.a\.device\.{message}"):
        lab.device("can", **{"port": "slcan:tty", "dbc": "pack.dbc", "fields": PACK_FIELDS, **keys})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,current\n0,1\n", "not a valid DBC file .*line 1"),
        ('VERSION ""\n', "describes no signal"),
        (PACK_DBC + " " * 2**22, "larger than the limit"),
        (PACK_DBC + "SG_MUL_VAL_ 592 Cell_000 Page 0-4294967295;\n", "SG_MUL_VAL_ ranges"),
        (PACK_DBC.replace("0|16@1- (0.1", "600|16@1- (0.1"), "Pack.Current does not fit"),
        (PACK_DBC.replace("Cells: 6", "Cells: 99999"), "line 8: longer than 4096 bytes"),
        (PACK_DBC.replace("4|20@", "4|99999@"), "line 7: longer than 4096 bytes"),
        (PACK_DBC.replace("(0.1,0)", "(0,0)"), "Pack.Current has a factor of 0"),
    ],
    ids=["csv", "empty", "huge", "ranges", "bits", "message", "signal", "factor"],
)
async def test_a_bad_dbc_is_refused_with_its_name(lab, text, message):
    (lab.folder / "bad.dbc").write_text(text)
    with pytest.raises(InputError, match=rf"channels\.a\.device\..*bad\.dbc: .*{message}"):
        lab.device("can", "slcan:tty", dbc="bad.dbc", fields=PACK_FIELDS)


async def test_pages_with_no_multiplexer_are_refused(lab):
    (lab.folder / "bad.dbc").write_text(PACK_DBC.replace("Page M", "Page"))
    with pytest.raises(InputError, match=r"cell_voltage_v: Cells.Cell_000 and Cells.Cell_002 are the same bits"):
        lab.device("can", "slcan:tty", dbc="bad.dbc", fields=PACK_FIELDS)


async def test_devices_on_one_bus_must_agree_on_its_bitrate(lab):
    lab.device("ivt-s", "virtual:bus")
    with pytest.raises(InputError, match="bitrate: this device wants 250000, but another on its bus 500000"):
        lab.device("pylontech-can", "virtual:bus", bitrate=250_000)


async def test_the_tables_in_the_docs_load(lab):
    page = (ROOT / "docs/can.md").read_text()
    (lab.folder / "bms.dbc").write_text(re.findall(r"```dbc\n(.*?)```", page, re.DOTALL)[0])
    tables = [tomllib.loads(block)["channels"] for block in re.findall(r"```toml\n(.*?)```", page, re.DOTALL)]
    assert len(tables) >= 2
    for channel in (channel for table in tables for channel in table.values()):
        lab.device(cells=channel.get("cells"), **channel["device"])


WITHOUT_THE_EXTRA = """
import sys
from pathlib import Path
sys.modules.update(can=None, cantools=None)
import bms_simulators.bench.emulation
from bms_drivers import InputError, registry
from bms_drivers.settings import DeviceContext, DeviceSettings
print(registry.list_profiles()["can"])
for profile in ("victron-vedirect", "ivt-s"):
    try:
        registry.open_device(DeviceSettings(profile=profile, port="/tty"), DeviceContext(Path("rig.toml"), ("a",), ""))
    except InputError as error:
        print(error)
"""


def test_without_the_extra_only_can_fails_and_says_what_to_install():
    listed, refused = run(sys.executable, "-c", WITHOUT_THE_EXTRA, check=True).stdout.splitlines()
    assert listed.startswith("Any device on a CAN bus")
    assert re.fullmatch(r"rig\.toml: a\.profile: CAN needs .* pip install 'bms-daemon\[can\]'", refused)
