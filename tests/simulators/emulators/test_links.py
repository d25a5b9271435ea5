"""Ports, link faults and shared buses."""

import asyncio
import json
import os
import socket
import termios

import pytest

from bms_drivers import InputError
from bms_simulators.emulators import EmulatedDevice, serve_bus, serve_emulator, tcp_port
from bms_simulators.emulators.scpi_profile import ProfiledScpi
from bms_simulators.wiring import LinkFaults
from support.emulators import Battery, connected, rtu

READ_VOLTAGE = rtu(bytes.fromhex("01 04 00 00 00 01"))
VOLTAGE_REPLY = rtu(b"\x01\x04\x02" + (370).to_bytes(2))


pytestmark = pytest.mark.usefixtures("in_virtual_time")


async def heard(reader, within_s=1.0):
    try:
        return await asyncio.wait_for(reader.read(4096), within_s)
    except TimeoutError:
        return None


async def test_clients_come_and_go_and_get_no_reply_meant_for_another(link):
    async with serve_emulator("pzem-017", Battery(), **link) as served:
        for _ in range(3):
            async with connected(served.port) as (reader, write):
                write(READ_VOLTAGE)
                assert await heard(reader) == VOLTAGE_REPLY
                write(READ_VOLTAGE + READ_VOLTAGE[:3])
            await asyncio.sleep(1)


async def test_silence_swallows_requests_and_ends(link):
    battery, faults = Battery(), LinkFaults(silent=True)
    async with (
        serve_emulator("rigol-dl3000", battery, faults=faults, **link) as served,
        connected(served.port) as (reader, write),
    ):
        write(b"INP OFF;INP?\n")
        assert await heard(reader) is None
        faults.silent = False
        write(b"INP?\n")
        assert (await heard(reader)).strip() == b"1"


async def test_delayed_replies_keep_their_order_and_come_when_the_delay_ends(link):
    faults = LinkFaults(delay_s=2)
    async with (
        serve_emulator("bk-8600", Battery(), faults=faults, **link) as served,
        connected(served.port) as (reader, write),
    ):
        write(b"INP?\n")
        assert [await heard(reader, 1.9), await heard(reader, 0.2)] == [None, b"1\n"]
        faults.delay_s = 1000
        write(b"MEAS:VOLT?\nMEAS:CURR?\n")
        assert await heard(reader) is None
        faults.delay_s = 0
        assert await asyncio.wait_for(reader.readexactly(18), 0.01) == b"3.700000\n0.000000\n"


async def test_corruption_hits_its_share_of_replies_repeatably(link):
    async def replies(seed):
        async with (
            serve_emulator("pzem-017", Battery(), faults=LinkFaults(corrupt_share=0.3), seed=seed, **link) as served,
            connected(served.port) as (reader, write),
        ):
            return [(write(READ_VOLTAGE), await heard(reader))[1] for _ in range(100)]

    first = await replies(1)
    assert 55 < first.count(VOLTAGE_REPLY) < 85
    assert first == await replies(1) != await replies(2)


async def test_a_disconnect_takes_the_port_away_and_gives_it_back(link):
    faults = LinkFaults()
    async with serve_emulator("pzem-017", Battery(), faults=faults, **link) as served:
        async with connected(served.port) as (reader, _):
            await asyncio.sleep(1)
            faults.disconnected = True
            assert await heard(reader) == b""
        with pytest.raises((ConnectionRefusedError, FileNotFoundError)):
            async with connected(served.port):
                pass
        faults.disconnected = False
        await asyncio.sleep(0.001)
        async with connected(served.port) as (reader, write):
            write(READ_VOLTAGE)
            assert await heard(reader) == VOLTAGE_REPLY
    assert not faults.watchers
    assert not os.path.lexists(served.port)


async def test_one_silent_device_leaves_the_rest_of_a_bus_answering(link):
    devices = [
        EmulatedDevice("pzem-017", Battery()),
        EmulatedDevice("pzem-017", Battery(), {"address": 2}, LinkFaults(silent=True)),
        EmulatedDevice("jk-bms", Battery((3.3,)), {"address": 3}),
    ]
    async with serve_bus(devices, **link) as served, connected(served.port) as (reader, write):
        for request, reply in (
            (rtu(bytes.fromhex("03 03 12 00 00 01")), rtu(b"\x03\x03\x02" + (3300).to_bytes(2))),
            (rtu(bytes.fromhex("02 04 00 00 00 01")), None),
            (READ_VOLTAGE, VOLTAGE_REPLY),
        ):
            write(request)
            assert await heard(reader) == reply


@pytest.mark.parametrize("other", ["pace-bms", "jbd"])
async def test_devices_that_would_talk_over_each_other_are_refused(other):
    with pytest.raises(InputError, match="address"):
        async with serve_bus([EmulatedDevice(name, Battery()) for name in ("jk-bms", other)], tcp_port=0):
            pass


async def test_a_real_serial_port_is_set_up_as_the_instrument_and_taken_again_after_a_replug(tmp_path):
    path = tmp_path / "ttyUSB"

    def plug_in_adapter():
        cable, adapter = os.openpty()
        path.unlink(missing_ok=True)
        path.symlink_to(os.ttyname(adapter))
        os.close(adapter)
        return cable

    async def check_and_pull(cable):
        _, _, control, _, speed, _, _ = termios.tcgetattr(cable)
        assert (speed, bool(control & termios.CSTOPB)) == (termios.B19200, True)
        os.write(cable, READ_VOLTAGE)
        await asyncio.sleep(0.1)
        assert os.read(cable, 100) == VOLTAGE_REPLY
        os.close(cable)

    cable = plug_in_adapter()
    async with serve_emulator("pzem-017", Battery(), serial_port=str(path), settings={"baud": 19200}):
        await check_and_pull(cable)
        path.unlink()
        await asyncio.sleep(3)
        cable = plug_in_adapter()
        await asyncio.sleep(1.5)
        await check_and_pull(cable)


async def test_a_port_that_cannot_be_had_is_named_and_nothing_is_overwritten(tmp_path):
    (notes := tmp_path / "notes").write_text("mine")
    (shortcut := tmp_path / "shortcut").symlink_to(notes)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for link, named in (
            ({"tcp_port": taken.getsockname()[1]}, "in use"),
            ({"tcp_port": 70000}, "not a TCP port"),
            ({"pty_link": notes}, "exists"),
            ({"pty_link": shortcut}, "exists"),
            ({"pty_link": tmp_path / "absent" / "tty"}, "No such"),
            ({"serial_port": str(notes)}, "Cannot open"),
            ({}, "exactly one"),
        ):
            with pytest.raises(InputError, match=named):
                async with serve_emulator("jbd", Battery(), **link):
                    pass
    assert shortcut.read_text() == "mine"


async def test_lines_stream_at_their_period_in_the_form_asked_for(link):
    async def lines(**settings):
        async with (
            serve_emulator("lines", Battery((3.5, 3.25), 2, None), settings=settings, **link) as served,
            connected(served.port) as (reader, _),
        ):
            await asyncio.sleep(1.6)
            return (await reader.read(4096)).decode().split()

    first, second = map(json.loads, await lines(period_s=0.5))
    assert second.pop("time_s") - first["time_s"] == pytest.approx(0.5)
    assert second == {"current_a": 2, "voltage_v": 6.75, "temperature_c": None, "cell1_v": 3.5, "cell2_v": 3.25}
    header, row, *_ = await lines(format="csv")
    assert header == "time_s,current_a,voltage_v,temperature_c,cell1_v,cell2_v"
    assert row.endswith(",2.0,6.75,,3.5,3.25")
    fields = {"voltage_v": {"key": "mV", "scale": 1e-3}}
    assert set(await lines(columns=["mV", "current_a"], fields=fields, positive_current="charge")) == {"6750.0,-2.0"}


@pytest.mark.parametrize(("most_unsent_bytes", "is_whole"), [(2**24, True), (2**21, False)])
async def test_a_slow_client_gets_every_byte_unless_it_leaves_too_many(monkeypatch, most_unsent_bytes, is_whole):
    reply = "".join(map(str, range(300_000)))  # eight of them are more than a socket takes at once
    monkeypatch.setattr(tcp_port, "MAX_UNSENT_BYTES", most_unsent_bytes)
    monkeypatch.setattr(ProfiledScpi, "execute", lambda *_: reply)
    async with serve_emulator("sim-scpi", Battery(), tcp_port=0) as served, connected(served.port) as (reader, write):
        write(b"DUMP?\n" * 8)
        received = b""
        while chunk := await reader.read(2**22):
            if len(received := received + chunk) == 8 * len(reply) + 8:
                break
    assert (received == (reply + "\n").encode() * 8) == is_whole
