"""Clients that other people wrote for the real instruments read and drive our emulators."""

import asyncio
import re
import subprocess

import pytest

from bms_daemon.cell import load_cell
from bms_simulators.emulators import serve_emulator
from support import program, run, started
from support.emulators import Battery

STRING_V = (3.301, 3.312, 3.323, 3.334, 3.345)


async def mbpoll(port, options, *values):
    program("mbpoll")
    if port.startswith("tcp://"):
        link = ["-p", port.rpartition(":")[2], "127.0.0.1"]
    else:
        link = ["-m", "rtu", "-P", "none", port]
    done = await asyncio.to_thread(run, "mbpoll", "-0", "-1", "-o", 10, *options.split(), *link, *values)
    if done.returncode:
        return done.stderr
    return [float(value) for value in re.findall(r"^\[\d+]:\s+(\S+)", done.stdout, re.MULTILINE)]


@pytest.mark.parametrize(
    ("profile", "options", "expected"),
    [
        ("sim-modbus", "-t 4:int -B -r 0", [166150]),
        ("sim-modbus", "-t 4:int -r 2", [-25000]),
        ("sim-modbus", "-t 4 -r 19 -c 3", [5, 33010, 33120]),
        ("pzem-017", "-t 3 -r 0 -c 4", [1662, 250, 415, 0]),
        ("jk-bms", "-t 4:int -B -r 4760", [-2500]),
        ("jk-bms", "-t 4 -r 4610 -c 2", [3312, 3323]),
        ("pace-bms", "-t 4 -r 0 -c 2", [0x10000 - 250, 1662]),
        ("pace-bms", "-t 4 -r 19 -c 2", [3345, 0]),
        ("ea-psb", "-t 4:float -B -r 121 -c 3", [80, 120, 5000]),
        ("ea-psb", "-t 4 -r 507 -c 2", [round(16.615 / 80 * 52428), round(2.5 / 120 * 52428)]),
        ("riden-rd60xx", "-t 4 -r 10", [1662]),
    ],
)
async def test_mbpoll_reads(link, profile, options, expected):
    battery = Battery(STRING_V, 2.5, voltage_v=16.61501)
    async with serve_emulator(profile, battery, settings={"address": 1}, **link) as served:
        assert await mbpoll(served.port, options) == expected


async def test_mbpoll_reads_a_cell_from_the_serve_command(link, tmp_path):
    (scenario := tmp_path / "steady.toml").write_text("[load]\ncurrent_a = 1.5\n")
    port = ["--tcp", 0] if "tcp_port" in link else ["--pty", link["pty_link"]]
    cell = ["--cell", "cell-a", "--initial-soc", 0.5, "--scenario", scenario]
    with started("bms-sim", "serve", "--profile", "simulator", *cell, *port, stdout=subprocess.PIPE) as process:
        address = process.stdout.readline().strip()
        (voltage,), (current,) = await mbpoll(address, "-t 4:int -B -r 0"), await mbpoll(address, "-t 4:int -r 2")
    model = load_cell("cell-a")
    assert voltage * 1e-4 == pytest.approx(model.ocv_v(0.5) - 1.5 * model.r0_ohm(0.5), abs=0.03)
    assert current * -1e-4 == pytest.approx(1.5, abs=0.03)
    assert process.returncode == 0
    assert not list(tmp_path.glob("tty*"))


async def test_mbpoll_sets_a_current_and_is_refused_an_odd_jk_address(link):
    battery = Battery(output_on=False)
    async with serve_emulator("sim-modbus", battery, **link) as served:
        await mbpoll(served.port, "-t 4:int -B -r 17", 15000)
        await mbpoll(served.port, "-t 4 -r 16", 1)
    assert battery.current_a == pytest.approx(-1.5)
    async with serve_emulator("jk-bms", battery, **link) as served:
        assert "Illegal data address" in await mbpoll(served.port, "-t 4 -r 4609")


async def test_rd6006_reads_and_charges(tmp_path):
    rd6006 = pytest.importorskip("rd6006")
    battery = Battery((3.71,), temperature_c=-5, output_on=False)

    def use(port):
        supply = rd6006.RD6006(port)
        with supply.instrument.serial:
            supply.read_timeout = 10
            supply.voltage, supply.current, supply.enable = 4.25, 1.5, 1
            supply.status()
            return supply.type, supply.measvoltage, supply.meascurrent, supply.meastemp_external, supply.CVCC

    for model_id, model in ((60062, 6006), (60181, 6018)):
        link, settings = tmp_path / str(model), {"model_id": model_id}
        async with serve_emulator("riden-rd60xx", battery, pty_link=link, settings=settings) as served:
            assert await asyncio.to_thread(use, served.port) == (model, 3.71, 1.5, -5, 1)
        assert (battery.current_a, battery.limit_v) == pytest.approx((-1.5, 4.25))


async def test_dalybms_reads_and_switches(tmp_path):
    dalybms = pytest.importorskip("dalybms")
    battery = Battery(STRING_V, 6.3)

    def use(port):
        board = dalybms.DalyBMS(address=4)
        board.connect(port)
        with board.serial:
            read = board.get_all()
            board.set_discharge_mosfet(False)
            return read, board.get_mosfet_status()

    async with serve_emulator("daly", battery, pty_link=tmp_path / "tty") as served:
        read, after = await asyncio.to_thread(use, served.port)
    assert read["soc"] == {"total_voltage": 16.6, "current": 6.3, "soc_percent": 50.0}
    assert tuple(read["cell_voltages"].values()) == STRING_V
    assert read["cell_voltage_range"]["highest_cell"] == 5
    assert read["temperatures"] == {1: 23}
    assert read["mosfet_status"]["mode"] == "discharging"
    assert read["errors"] == []
    assert (after["mode"], after["charging_mosfet"], after["discharging_mosfet"]) == ("stationary", True, False)
    assert battery.fets == (True, False)


def visa_address(port):
    return f"TCPIP::127.0.0.1::{port.rpartition(':')[2]}::SOCKET" if port.startswith("tcp") else f"ASRL{port}::INSTR"


VISA_OPTIONS = {"read_termination": "\n", "write_termination": "\n", "timeout": 10_000}


async def test_pymeasure_reads_and_drives_the_keithley(link):
    keithley = pytest.importorskip("pymeasure.instruments.keithley")
    battery = Battery((3.712,), output_on=False)

    def use(port):
        meter = keithley.Keithley2400(visa_address(port), visa_library="@py", **VISA_OPTIONS)
        meter.reset()
        meter.output_off_state = "HIMP"
        meter.source_mode, meter.compliance_voltage, meter.source_current = "current", 4.2, 0.75
        meter.enable_source()
        read = meter.voltage, meter.current, battery.current_a, meter.measure_all()["current"], meter.source_enabled
        meter.shutdown()
        errors = meter.check_errors()
        meter.adapter.close()
        return read, errors

    async with serve_emulator("keithley-2400", battery, **link) as served:
        assert await asyncio.to_thread(use, served.port) == ((3.712, 0.75, -0.75, 0.75, True), [])
    assert not battery.output_on


@pytest.mark.parametrize("profile", ["rigol-dl3000", "siglent-sdl1000x", "bk-8600"])
async def test_pyvisa_drives_the_loads(link, profile):
    pyvisa = pytest.importorskip("pyvisa")

    def use(port):
        with pyvisa.ResourceManager("@py").open_resource(visa_address(port), **VISA_OPTIONS) as load:
            for command in ("SYSTem:REMote", ":SOURce:CURRent:LEVel:IMMediate 1.25", ":SOUR:INP:STAT 1"):
                load.write(command)
            return load.query_ascii_values(":MEASure:VOLTage:DC?") + load.query_ascii_values("meas:curr?")

    async with serve_emulator(profile, Battery(output_on=False), **link) as served:
        assert await asyncio.to_thread(use, served.port) == [3.7, 1.25]
