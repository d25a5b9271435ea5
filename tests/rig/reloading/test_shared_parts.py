"""A reload of channels that share a bus, a cycler or a chamber with one that is left alone."""

import asyncio
from importlib.resources import files

import pytest

from bms_drivers import InputError, Reading
from bms_drivers.chamber import ChamberState
from bms_simulators.emulators import EmulatedDevice, serve_bus
from bms_simulators.wiring.link_faults import LinkFaults
from support.cyclers import MAKES, keys_of
from support.edited_rig import controlled, edited_rig
from support.emulators import Battery
from support.senders import slcan

pytestmark = pytest.mark.usefixtures("virtual_time")


def errors_of(lab, name):
    return lab.rig._channels[name].health().device_errors


async def test_a_serial_bus_stays_open_for_the_others_and_is_made_anew_once_nobody_stays(tmp_path):
    def channel(address, profile="sim-modbus", **keys):
        return {"cell": "lg-hg2", "device": {"profile": profile, "port": "port", "address": address, **keys}}

    devices = [EmulatedDevice("sim-modbus", Battery(), {"address": address}) for address in (1, 2, 3)]
    own = tmp_path / "own.toml"
    own.write_text((files("bms_drivers") / "profiles/sim-modbus.toml").read_text())
    async with serve_bus(devices, pty_link=tmp_path / "port"), edited_rig(tmp_path, a=channel(1), b=channel(2)) as lab:
        await lab.reload(a=channel(1), c=channel(3, "own.toml"))
        with pytest.raises(InputError, match=r"c\.device\.port: .*Make them agree"):
            await lab.reload(a=channel(1), c=channel(3, baud=2400))
        own.write_text(own.read_text().replace('description = "', 'description = "Ours: ', 1))
        assert (await lab.reload(a=channel(1), c=channel(3, "own.toml"))).changed == {"c": ["device's profile"]}
        assert (errors_of(lab, "a"), errors_of(lab, "c"), len(lab.records["c"]) > 5) == (0, 0, True)
        await lab.reload(a=channel(1, baud=2400), c=channel(3, baud=2400))
        assert [(each.online, each.device_errors) for each in (lab.rig._channels[n].health() for n in "ac")] == [
            (True, 0)
        ] * 2


@pytest.mark.parametrize("make", MAKES)
async def test_a_cycler_keeps_its_connection_and_its_tests(tmp_path, make):
    def channel(number, **keys):
        return {"cell": "lg-hg2", "device": {"profile": make, "port": served.port} | keys_of(make, number), **keys}

    batteries = [Battery(demand_a=0.1) for _ in range(3)]
    devices = [EmulatedDevice(make, each, keys_of(make, number)) for number, each in enumerate(batteries, 1)]
    async with serve_bus(devices, tcp_port=0) as served:
        guarded = channel(1, control=True)
        async with edited_rig(tmp_path, a=guarded, b=channel(2)) as lab:
            cycler = lab.rig._channels["a"].device._cycler
            await lab.reload(a=guarded, c=channel(3))
            await lab.reload(a=guarded, c=channel(3, control=True))
            with pytest.raises(InputError, match=r"a: .*guards a test"):
                await lab.reload(c=channel(3, control=True))
            with pytest.raises(InputError, match=r"d\.device\.channel: a has .* already"):
                await lab.reload(a=guarded, c=channel(3, control=True), d=channel(1))
            assert lab.rig._channels["c"].device._cycler is cycler
            assert (cycler.link.losses, cycler.watched) == (0, [keys_of(make, n)["channel"] for n in (1, 3)])
            assert lab.rig._channels["c"].health().online
    assert all(each.output_on for each in batteries)


@pytest.mark.parametrize("make", MAKES)
@pytest.mark.parametrize("wait_s", [0.05, 0.3, 0.55, 0.8])
async def test_a_cyclers_channel_that_is_removed_in_mid_request_costs_the_others_no_connection(tmp_path, make, wait_s):
    def channel(number):
        return {"cell": "lg-hg2", "device": {"profile": make, "port": served.port} | keys_of(make, number)}

    slow = LinkFaults(delay_s=0.15)
    devices = [EmulatedDevice(make, Battery(demand_a=0.1), keys_of(make, number), slow) for number in (1, 2)]
    async with serve_bus(devices, tcp_port=0) as served, edited_rig(tmp_path, a=channel(1), b=channel(2)) as lab:
        await asyncio.sleep(wait_s)
        await lab.reload(b=channel(2))
        assert lab.rig._channels["b"].device._cycler.link.losses == 0


async def test_a_can_bus_takes_a_new_listener_and_an_edited_dbc(tmp_path):
    def channel(dbc):
        fields = {"current_a": {"signal": "I"}, "voltage_v": {"signal": "U"}}
        return {"cell": "lg-hg2", "device": {"profile": "can", "port": port, "dbc": dbc, "fields": fields}}

    async def send(_, writer):
        clients.append(writer)
        for _ in range(200):
            writer.write(slcan(0x100, bytes([10, 190])))
            await asyncio.sleep(0.1)

    dbc = 'BO_ 256 M: 2 X\n SG_ I : 0|8@1+ (0.1,0) [0|0] "A" X\n SG_ U : 8|8@1+ (0.02,0) [0|0] "V" X\n'
    clients = []
    for name in ("a.dbc", "b.dbc"):
        (tmp_path / name).write_text(dbc)
    async with await asyncio.start_server(send, "127.0.0.1") as server:
        port = f"slcan:tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        async with edited_rig(tmp_path, a=channel("a.dbc")) as lab:
            await lab.reload(a=channel("a.dbc"), b=channel("b.dbc"))
            (tmp_path / "b.dbc").write_text(dbc.replace("0.1,", "0.2,"))
            assert (await lab.reload(a=channel("a.dbc"), b=channel("b.dbc"))).changed == {"b": ["device's dbc"]}
            assert [lab.records["b"][0].current_a, *(lab.records[name][-1].current_a for name in "ab")] == [1, 1, 2]
            assert (len(clients), errors_of(lab, "a")) == (1, 0)
        clients[0].close()


class Oven:
    streams, output, range_c, set_point_c = False, None, (-40, 85), 25.0

    async def read(self):
        return Reading(temperature_c=self.set_point_c)

    async def read_state(self):
        return ChamberState(self.set_point_c, self.set_point_c, 0.1)

    async def set_temperature(self, temperature_c):
        self.set_point_c = temperature_c
        return await self.read_state()

    async def close(self):
        self.on = False


async def test_a_chamber_waits_for_a_new_channel_and_not_for_a_removed_one(tmp_path):
    oven = {"chambers": {"oven": {"profile": "x", "port": "tcp://x:9"}}}
    cooling, idle = controlled(1, chamber="oven"), controlled(2, chamber="oven")
    async with edited_rig(tmp_path, a=controlled(1)) as lab:
        lab.instruments[9] = Oven()
        await lab.reload(oven, a=cooling)
        await lab.reload(oven, a=cooling, b=idle)
        await lab.obey("a", "start_procedure", steps=["Set chamber to 10 degC", "Rest for 1 hour"])
        assert lab.messages("a", "chamber_waiting")[0].endswith("ask for that too: b.")
        with pytest.raises(InputError, match=r"a: it would be changed \(chamber\)"):
            await lab.reload({"chambers": {"oven": oven["chambers"]["oven"] | {"max_c": 60}}}, a=cooling, b=idle)
        await lab.reload(oven, a=cooling)
        assert (lab.instruments[9].set_point_c, len(lab.messages("a", "step_done"))) == (10, 1)


async def test_a_load_is_no_charge_device(tmp_path):
    load = {"profile": "rigol-dl3000", "port": "tcp://127.0.0.1:1"}
    with pytest.raises(InputError, match="charge_device: this instrument cannot charge"):
        async with edited_rig(tmp_path, a=controlled(1, charge_device=load)):
            pass


OVEN = {"chambers": {"oven": {"profile": "x", "port": "tcp://x:9"}}}
COLD_TEST = [
    "Set chamber to 10 degC",
    "Rest until the cell is within 1 degC of the chamber",
    "Charge at 1 A for 1 hour",
]


@pytest.mark.parametrize(("set_point_c", "cause"), [(25.0, "is set to 25"), (10.0, "is at 25")])
async def test_a_step_is_not_resumed_in_a_chamber_that_has_gone_back(tmp_path, set_point_c, cause):
    async def read_state():
        return ChamberState(cell.temperature_c, oven.set_point_c, 0.1)

    async with edited_rig(tmp_path, a=controlled(1)) as lab:
        oven = lab.instruments[9] = Oven()
        oven.read_state, cell = read_state, lab.instruments[1]
        cell.temperature_c = 10.0
        await lab.reload(OVEN, a=controlled(1, chamber="oven"))
        await lab.obey("a", "start_procedure", steps=COLD_TEST)
        await asyncio.sleep(30)
        assert cell.current_a == -1
        await lab.obey("a", "pause")
        oven.set_point_c, cell.temperature_c = set_point_c, 25.0
        await asyncio.sleep(3)
        assert cause in ((await lab.rig.command("a", {"command": "resume"})).error or "")
        oven.set_point_c = cell.temperature_c = 10.0
        await lab.obey("a", "resume")
        assert cell.current_a == -1


async def test_an_empty_holder_has_no_say_in_its_chamber_until_it_gets_a_cell(tmp_path):
    async with edited_rig(tmp_path, a=controlled(1)) as lab:
        oven, lab.instruments[2].shown = Oven(), {"voltage_v": 0.002}
        lab.instruments[9] = oven
        await lab.reload(OVEN, a=controlled(1, chamber="oven"), b=controlled(2, chamber="oven"))
        await lab.obey("a", "start_procedure", steps=["Set chamber to 10 degC"])
        assert oven.set_point_c == 10
        lab.instruments[2].shown = {}
        await asyncio.sleep(5)
        await lab.obey("a", "start_procedure", steps=["Set chamber to 40 degC"])
        await asyncio.sleep(30)
        assert oven.set_point_c == 10
        await lab.obey("b", "reset")
