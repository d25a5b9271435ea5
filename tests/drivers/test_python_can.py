"""The interfaces that python-can serves, on their thread and so in real time."""

import asyncio
import contextlib
import struct
import threading
import time

import can
import pytest

from bms_drivers import DeviceError
from support.wires import next_reading, until

CURRENT = struct.pack(">BBi", 0, 0, 1500)
VOLTAGE = struct.pack(">BBi", 1, 0, 3700)


def listening_threads():
    return [thread for thread in threading.enumerate() if thread.name.startswith("listen to")]


async def test_two_devices_share_one_thread_that_sends_nothing_and_ends(lab):
    messages = [
        can.Message(arbitration_id=0x521, data=CURRENT, is_extended_id=False),
        can.Message(arbitration_id=0x522, data=VOLTAGE, is_extended_id=False),
        can.Message(arbitration_id=0x356, data=struct.pack("<3h", 4866, -20, 330), is_extended_id=False),
        can.Message(arbitration_id=0x521, data=bytes(6), is_extended_id=True),
        can.Message(arbitration_id=0x521, data=bytes(6), is_extended_id=False, is_error_frame=True),
        can.Message(arbitration_id=0x521, dlc=6, is_extended_id=False, is_remote_frame=True),
    ]
    devices = [lab.device(profile, "virtual:shared") for profile in ("ivt-s", "pylontech-can")]
    with can.Bus("shared", "virtual") as bus:
        reads = asyncio.gather(*(device.read() for device in devices))
        while not reads.done():
            for message in messages:
                bus.send(message)
            await asyncio.sleep(0.03)
        assert [(each.current_a, each.voltage_v) for each in reads.result()] == [(1.5, 3.7), (2.0, 48.66)]
        assert len(listening_threads()) == 1
        for device in devices:
            await device.close()
        assert bus.recv(0) is None
    await until(lambda: not listening_threads(), 5)


async def test_an_adapter_that_hangs_blocks_no_loop_and_gets_no_second_thread(lab, monkeypatch):
    freed, asked = threading.Event(), []

    def hang(*_, **options):
        asked.append(options)
        freed.wait(20)
        raise can.CanInitializationError("no such channel")

    monkeypatch.setattr(can, "Bus", hang)
    device, started_s = lab.device("ivt-s", "pcan:PCAN_USBBUS1", timeout_s=0.05), time.monotonic()
    for _ in range(2):
        with pytest.raises(DeviceError, match="does not respond"):
            await device.read()
    assert time.monotonic() - started_s < 10
    await until(lambda: asked)
    assert asked == [{"ignore_config": True, "state": can.BusState.PASSIVE, "bitrate": 500_000}]
    freed.set()
    async with asyncio.timeout(20):
        while "cannot be opened (no such channel)" not in await failure(device):
            pass


async def failure(device):
    with pytest.raises(DeviceError) as caught:
        await device.read()
    return str(caught.value)


async def test_an_adapter_that_is_unplugged_fails_the_poll_at_once(lab, monkeypatch):
    def unplugged(*_):
        time.sleep(0.05)
        raise OSError("Network is down")

    monkeypatch.setattr(can.BusABC, "recv", unplugged)
    assert "Network is down" in await failure(lab.device("ivt-s", "virtual:gone", timeout_s=200))


async def test_a_socketcand_server_that_goes_away_is_found_again(lab):
    writers = []

    async def serve(reader, writer):
        writers.append(writer)
        with contextlib.suppress(OSError, asyncio.IncompleteReadError), contextlib.closing(writer):
            writer.write(b"< hi >")
            for expected in (b"< open can0 >", b"< rawmode >"):
                assert await reader.readuntil(b">") == expected
                writer.write(b"< ok >")
            while not (writer.is_closing() or reader.at_eof()):
                await asyncio.sleep(0.05)
                writer.write(f"< frame 521 1.0 {CURRENT.hex()} >< frame 522 1.0 {VOLTAGE.hex()} >".encode())

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    port = server.sockets[0].getsockname()[1]
    device = lab.device("ivt-s", "socketcand:can0", bus_options={"host": "127.0.0.1", "port": port}, timeout_s=0.3)
    assert (await next_reading(device)).current_a == 1.5
    for each in (server, *writers):
        each.close()
    async with asyncio.timeout(8):  # python-can alone would retry for 10 s
        while True:
            try:
                await device.read()
            except DeviceError as error:
                if "refused" in str(error):
                    break
    async with await asyncio.start_server(serve, "127.0.0.1", port):
        assert (await next_reading(device)).current_a == 1.5
        await device.close()
        for writer in writers:
            writer.close()
        await asyncio.sleep(0.06)
