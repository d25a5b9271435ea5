"""The emulated cyclers, as their makes' third-party clients and `serve_bus` see them."""

import asyncio
import contextlib

import pytest
from aurora_neware import NewareAPI
from pyctiarbin import CyclerInterface as ArbinClient
from pyctiarbin.messages import Msg
from pymacnet import CyclerInterface as MaccorClient
from pymacnet.messages import tx_read_aux_msg

from bms_drivers import InputError
from bms_simulators.emulators import EmulatedDevice, serve_bus
from support.cyclers import MAKES, HandCycler, keys_of
from support.emulators import Battery, connected


@contextlib.asynccontextmanager
async def two_channels(make):
    """The first is discharged, and the second charged."""
    batteries = [Battery((3.625,), 1.5, time_s=12.5), Battery((4.125,), -0.000295, 31.5, time_s=40.0)]
    tables = [{"channel": keys_of(make, number)["channel"]} for number in (1, 2)]
    devices = [EmulatedDevice(make, battery, table) for battery, table in zip(batteries, tables, strict=True)]
    async with serve_bus(devices, tcp_port=0) as served:
        yield batteries, int(served.port.rpartition(":")[2])


async def test_aurora_neware_reads_live_values_and_rows_and_stops_one_channel():
    def use(port):
        client = NewareAPI("127.0.0.1", port)
        client.neware_socket.settimeout(20)
        with client:
            return client.inquire(), client.download("21-1-2", 0), client.stop("21-1-1"), client.getchlstatus()

    async with two_channels("neware") as (batteries, port):
        live, rows, stopped, states = await asyncio.to_thread(use, port)
    shown = [(each["voltage"], each["current"], each["totaltime"], each["step_type"]) for each in live.values()]
    assert shown == [(3.625, -1.5, 12.5, "dc"), (4.125, 0.0003, 40, "cc")]
    assert (rows["volt"][0], rows["curr"][0], rows["testtime"][0]) == (4.125, 0.000295, 40_000)
    assert (stopped[0]["stop"], [each["status"] for each in states.values()]) == ("ok", ["stop", "working"])
    assert [battery.output_on for battery in batteries] == [False, True]


async def test_pycti_logs_in_reads_and_stops_one_channel(monkeypatch, tmp_path):
    monkeypatch.setenv("ARBIN_CTI_USERNAME", "lab")
    monkeypatch.setenv("ARBIN_CTI_PASSWORD", "any")

    def use(port):
        client = ArbinClient({"ip_address": "127.0.0.1", "port": port, "timeout_s": 20}, str(tmp_path / "none"))
        channels = [client.read_channel_status(number + 1) for number in range(client.get_num_channels())]
        aux = client._send_receive_msg(Msg.ChannelInfo.Client.pack({"channel": 1, "aux_options": 0x400}))
        stopped = client._send_receive_msg(Msg.StopSchedule.Client.pack({"channel": 0}))
        return channels, Msg.ChannelInfo.Server.unpack(aux), Msg.StopSchedule.Server.unpack(stopped)

    async with two_channels("arbin") as (batteries, port):
        channels, aux, stopped = await asyncio.to_thread(use, port)
    shown = [(each["status"], each["voltage_v"], each["current_a"], each["test_time_s"]) for each in channels]
    assert shown == [("Discharge", 3.625, -1.5, 12.5), ("Charge", 4.125, pytest.approx(0.000295), 40)]
    assert (aux["aux_temperature"], stopped["result"]) == ([31.5], "success")
    assert [battery.output_on for battery in batteries] == [False, True]


async def test_pymacnet_reads_each_channel_and_all_states():
    def use(port):
        ports = {"json_msg_port": port, "bin_msg_port": port}  # it only connects to the binary one
        client = MaccorClient({"server_ip": "127.0.0.1", "msg_buffer_size_bytes": 4096, **ports})
        channels = [client.read_channel_status(number + 1) for number in range(client.get_num_channels())]
        aux = client._send_receive_json_msg(tx_read_aux_msg | {"params": tx_read_aux_msg["params"] | {"Chan": 2}})
        return channels, aux["result"]["AuxValues"], client.read_all_channel_statuses()

    async with two_channels("maccor") as (_, port):
        channels, aux, states = await asyncio.to_thread(use, port)
    shown = [(each["RF1"], each["Voltage"], each["Current"], each["TestTime"]) for each in channels]
    assert shown == [(2, 3.625, 1.5, 12.5), (1, 4.125, 0.000295, 40)]
    assert (aux, [each["RF1"] for each in states]) == ([31.5], [2, 1])


async def test_a_link_fault_of_any_channel_is_the_cyclers():
    devices = [EmulatedDevice("maccor", Battery(), {"channel": number}) for number in (1, 2)]
    async with serve_bus(devices, tcp_port=0) as served, connected(served.port) as (reader, _):
        await asyncio.sleep(0.01)
        devices[1].faults.disconnected = True
        assert await asyncio.wait_for(reader.read(), 10) == b""


@pytest.mark.parametrize("make", MAKES)
async def test_a_bus_refuses_one_channel_twice_another_make_and_a_pty(make, tmp_path):
    device, other = (EmulatedDevice(name, Battery()) for name in (make, MAKES[MAKES.index(make) - 1]))
    for devices, port, cause in [
        ([device, device], {"tcp_port": 0}, "named twice"),
        ([device, other], {"tcp_port": 0}, "cannot share a port"),
        ([device], {"pty_link": tmp_path / "tty"}, "TCP only"),
    ]:
        with pytest.raises(InputError, match=cause):
            async with serve_bus(devices, **port):
                pass


def test_neware_logs_its_row_even_if_a_client_has_just_looked():
    cycler = HandCycler("neware")
    (channel,) = cycler.emulator.channels.values()
    cycler.tick()
    cycler.now_s += 0.99
    channel.look("live")
    cycler.tick(0.01)
    assert channel.count == 2
