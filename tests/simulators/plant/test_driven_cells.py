"""A plant on the emulated NGI N83624, over a real socket or pty."""

import asyncio
import contextlib
import math
import re
import signal
import sys
from pathlib import Path

import pytest

from bms_drivers import DeviceError, InputError, OutputOffError, SetPointError
from bms_drivers.registry import BUILT_IN_FOLDER, open_device
from bms_drivers.settings import DeviceContext, DeviceSettings
from bms_simulators.emulators import serve_emulator
from bms_simulators.emulators.ngi import NgiN83624
from bms_simulators.plant import Plant
from bms_simulators.plant.driven_cells import DrivenCells
from bms_simulators.plant.pacing import Pacer
from bms_simulators.plant.ways_out import StillOnError
from bms_simulators.wiring import LinkFaults, Taps
from support import ROOT
from support.scripted import Scpi
from support.wires import Lab, until

TABLE = {"profile": "ngi-n83624", "min_cell_v": 2.5, "max_cell_v": 4.3, "current_limit_a": 0.5}
PAGE = ROOT / "docs/cell-emulators.md"


@pytest.fixture
def heard(monkeypatch):
    lines, execute = [], NgiN83624.execute
    monkeypatch.setattr(NgiN83624, "execute", lambda self, line: (lines.append(line), execute(self, line))[1])
    return lines


@contextlib.asynccontextmanager
async def wired(plant, faults=None, settings=None, link=None, **keys):
    taps = Taps(24)
    link = link or {"tcp_port": 0}
    async with serve_emulator("ngi-n83624", taps, faults=faults, settings=settings, **link) as served:
        yield taps, DrivenCells(plant, TABLE | {"port": served.port} | keys, guard=False)


@pytest.mark.parametrize("kind", ["tcp", "pty"])
async def test_twelve_cells_at_50_hz_and_a_balancing_current_shows_in_its_cells_soc(virtual_time, tmp_path, kind):
    plant, pacer = Plant("lg-hg2", initial_soc=[0.5 + 0.01 * cell for cell in range(12)]), Pacer(0.02)
    before = plant.truth()
    async with wired(plant, link={"pty_link": tmp_path / "tty"} if kind == "pty" else None) as (taps, cells):
        taps[6].bleed_ohm = 20.0
        async with cells:
            await cells.run(pacer, 3.0)
            assert [tap.voltage_v for tap in taps[:12]] == pytest.approx(plant.truth().cell_voltage_v, abs=1e-5)
            bleed_a = taps[6].current_a
        assert not taps.output_on
    drawn_ah = [
        (a - b) * c for a, b, c in zip(before.cell_soc, plant.truth().cell_soc, before.cell_capacity_ah, strict=True)
    ]
    assert drawn_ah == pytest.approx([0] * 6 + [bleed_a * 3 / 3600] + [0] * 5, rel=0.005)
    assert bleed_a > 0.18
    assert (pacer.lateness.steps, pacer.lateness.missed) == (151, 0)


async def test_limits_and_voltages_are_read_back_before_any_output_goes_on(virtual_time, heard):
    async with wired(Plant("lg-hg2", cells=2), first_channel=23) as (taps, cells), cells:
        assert [(tap.is_on, tap.limit_a) for tap in taps[21:]] == [(False, 0), (True, 0.5), (True, 0.5)]
    before_on = heard[: heard.index("OUTP23:ONOFF 1")]
    assert {"SOUR24:OUTCURR 500", "SOUR24:OUTCURR?", "SOUR24:VOLT?"} < set(before_on)
    assert heard[-4:] == ["OUTP23:ONOFF 0", "OUTP24:ONOFF 0", "OUTP23:ONOFF?", "OUTP24:ONOFF?"]


async def test_only_what_safety_needs_is_asked_and_an_unanswered_query_is_named(virtual_time, monkeypatch):
    execute, unknown = NgiN83624.execute, ["RANG", "CAPR"]
    monkeypatch.setattr(
        NgiN83624, "execute", lambda self, line: None if any(word in line for word in unknown) else execute(self, line)
    )
    async with wired(Plant("lg-hg2")) as (taps, cells), cells:
        assert taps.output_on
    unknown.append("MODE?")
    async with wired(Plant("lg-hg2")) as (taps, cells):
        with pytest.raises(DeviceError, match=r"The query was OUTP1:MODE\?"):
            await cells.__aenter__()
        assert not taps.output_on


async def test_a_limit_that_is_not_taken_keeps_the_outputs_off(virtual_time, heard):
    async with wired(Plant("lg-hg2"), settings={"rated_a": 0.1}) as (_, cells):
        with pytest.raises(DeviceError, match=r"SOUR1:OUTCURR. with 0, not 500"):
            await cells.__aenter__()
    assert "OUTP1:ONOFF 1" not in heard


async def test_a_plant_that_leaves_the_window_ends_the_run_and_nothing_outside_was_sent(virtual_time, heard):
    plant = Plant("lg-hg2", {"load": {"c_rate": -3}}, initial_soc=[0.5, 0.9])
    async with wired(plant) as (taps, cells), cells:
        with pytest.raises(SetPointError, match=r"cell 2 would be at 4.3"):
            await cells.run(Pacer(1.0), 600)
        assert not taps.output_on
    sent_v = [float(line.split()[1]) for line in heard if ":VOLT " in line]
    assert 4.29 < max(sent_v) <= 4.3


@pytest.mark.parametrize("voltages_v", [[3, math.nan], [3, math.inf], [3, 2.4999], [4.3001, 3], [3], [3, 3, 3]])
async def test_no_part_of_a_bad_set_is_sent(virtual_time, heard, voltages_v):
    async with wired(Plant("lg-hg2", cells=2)) as (_, cells), cells:
        heard.clear()
        for send in (cells._emulator.exchange, cells._emulator.switch_on):
            with pytest.raises(SetPointError):
                await send(voltages_v)
        await asyncio.sleep(1)
        assert heard == []


async def drive(cells, duration_s=60):
    async with cells:
        await cells.run(Pacer(0.1), duration_s)


async def test_cancelling_again_and_again_does_not_cut_switching_off_short(virtual_time):
    async with wired(Plant("lg-hg2", cells=3), LinkFaults(delay_s=0.01)) as (taps, cells):
        for after_s in (0.02, 0.1, 0.17, 0.19, 0.21, 1):
            task = asyncio.create_task(drive(cells))
            await asyncio.sleep(after_s)
            while task.cancel():
                await asyncio.sleep(0.003)
            assert task.cancelled() and not taps.output_on


@pytest.mark.parametrize(("fault", "for_s"), [("disconnected", 0.02), ("disconnected", 3), ("silent", 5)])
async def test_a_lost_link_that_comes_back_leaves_the_outputs_off(virtual_time, fault, for_s):
    async with wired(Plant("lg-hg2", cells=3), faults := LinkFaults(), timeout_s=1) as (taps, cells):
        task = asyncio.create_task(drive(cells))
        await asyncio.sleep(1.03)
        assert taps.output_on
        setattr(faults, fault, True)
        await asyncio.sleep(for_s)
        setattr(faults, fault, False)
        with pytest.raises(DeviceError):
            await task
        assert not taps.output_on


async def test_one_lost_reply_does_not_end_the_run(virtual_time):
    async with wired(Plant("lg-hg2", cells=3), faults := LinkFaults(), timeout_s=1) as (_, cells), cells:
        faults.silent = True
        asyncio.get_running_loop().call_later(0.1, setattr, faults, "silent", False)
        await cells.run(pacer := Pacer(0.1), 2)
    assert 8 <= pacer.lateness.missed <= 10


async def test_a_link_that_stays_lost_is_said_loudly(virtual_time, caplog):
    async with wired(Plant("lg-hg2"), faults := LinkFaults()) as (_, cells):
        asyncio.get_running_loop().call_later(1, setattr, faults, "disconnected", True)
        with pytest.raises(StillOnError, match="MAY STILL BE ON"):
            await drive(cells)
        assert caplog.records[-1].levelname == "CRITICAL"


async def test_an_instrument_that_was_never_reached_raises_no_false_alarm(virtual_time):
    async with wired(Plant("lg-hg2"), LinkFaults(disconnected=True)) as (_, cells):
        with pytest.raises(DeviceError, match="refused"):
            await drive(cells)


async def test_a_channel_that_goes_off_by_itself_takes_the_others_with_it(virtual_time):
    async with wired(Plant("lg-hg2", cells=4)) as (taps, cells), cells:
        taps[2].is_on = False
        with pytest.raises(OutputOffError, match="channel 3 has gone off"):
            await cells.run(Pacer(0.1), 1)
        assert not taps.output_on


@pytest.mark.parametrize(
    ("on_s", "off_s", "is_overload"), [(0.2, 3, False), (1.2, 3, True), (0.2, 0.2, True)], ids=["inrush", "held", "pwm"]
)
async def test_a_tap_at_its_limit_is_an_overload_unless_that_is_brief_and_rare(virtual_time, on_s, off_s, is_overload):
    async with wired(Plant("lg-hg2", cells=2)) as (taps, cells), cells:
        for bleed_ohm, duration_s in [(1, on_s), (math.inf, off_s)] * 8:
            taps[1].bleed_ohm = bleed_ohm
            await cells.run(Pacer(0.1), duration_s)
    assert ("tap of cell 2" in (cells.overload or "")) == is_overload
    assert ["draws all of current_limit_a" in warning for warning in cells.warnings] == [True]


@pytest.mark.parametrize(("told", "sign"), [("charge", 1), ("discharge", -1)])
async def test_a_reversed_sign_can_be_set_and_is_pointed_out(virtual_time, caplog, told, sign):
    plant, settings = Plant("lg-hg2"), {"positive_current": "charge", "bleeding": 1}
    async with wired(plant, settings=settings, positive_current=told) as (_, cells), cells:
        await cells.exchange()
        assert plant.truth().tap_current_a[0] == pytest.approx(sign * 0.12, abs=0.005)
    assert ("Check the sign" in caplog.text) == (sign < 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"min_cell_v": None}, "cell_emulator.min_cell_v: missing"),
        ({"max_cell_v": None}, "cell_emulator.max_cell_v: missing"),
        ({"current_limit_a": None}, "cell_emulator.current_limit_a: missing"),
        ({"max_cell_v": math.nan}, "max_cell_v: .*finite"),
        ({"max_cell_v": 4200}, "max_cell_v: above the instrument's rating"),
        ({"current_limit_a": 500}, "current_limit_a: above the instrument's rating"),
        ({"min_cell_v": 4.4}, "must be below"),
        ({"first_channel": 14}, "12 cells from channel 14 on do not fit"),
        ({"profile": "jbd"}, "no cell emulator"),
    ],
)
def test_a_bad_table_is_refused_before_any_port_is_touched(changes, message):
    table = {key: value for key, value in (TABLE | {"port": "none"} | changes).items() if value is not None}
    with pytest.raises(InputError, match=message):
        DrivenCells(Plant("lg-hg2", cells=12), table)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("current_limit = ", "# ", "current_limit: missing"),
        ("SOUR{n}:VOLT {value}", "VOLT {value}", "channel's number"),
        ("{value}", "{volts}", "only placeholders"),
        (', query = "OUTP{n}:ONOFF?"', "", "output.query: missing"),
    ],
)
def test_an_unsafe_profile_is_refused(tmp_path, old, new, message):
    (tmp_path / "mine.toml").write_text((BUILT_IN_FOLDER / "ngi-n83624.toml").read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        DrivenCells(Plant("lg-hg2"), TABLE | {"profile": "mine.toml", "port": "none"}, tmp_path / "bms.toml")


def test_a_channel_of_the_daemon_cannot_name_one():
    context = DeviceContext(Path("rig.toml"), ("channels", "a", "device"), "lg-hg2")
    with pytest.raises(InputError, match=r"channels.a.device.profile: ngi-n83624 is a cell emulator"):
        open_device(DeviceSettings(profile="ngi-n83624", port="none"), context)


async def test_the_profile_in_the_docs_with_one_switch_and_one_list_for_all(virtual_time, tmp_path):
    (profile,) = re.findall(r"```toml\n(driver.*?)```", PAGE.read_text(), re.DOTALL)
    (tmp_path / "mine.toml").write_text(profile)
    instrument, lab, plant = Scpi({}), Lab(tmp_path), Plant("lg-hg2", cells=2)
    wire = await lab.wire(instrument, "tcp")

    def answer(request):
        switched = [each for each in wire.requests if each.startswith(b"SIM:OUTP O")]
        replies = {b"*IDN?": b"Maker,Model,0,1", b"SIM:OUTP?": b"1" if switched and b"ON" in switched[-1] else b"0"}
        replies[b"SIM:MEAS:BMS:CURR? 1"] = b",".join(b"0.%02d" % channel for channel in range(1, 17))
        return replies[request.strip()] + b"\n" if b"?" in request else None

    instrument.answer = answer
    table = TABLE | {"profile": "mine.toml", "port": wire.port, "first_channel": 3}
    async with DrivenCells(plant, table, tmp_path / "a.toml", guard=False) as cells:
        await cells.exchange()
        assert plant.truth().tap_current_a == (0.03, 0.04)
    await lab.close()
    assert re.search(rb"CELL 1,1,4,4,[34].\d+,0.5\nSIM:OUTP:IMM\nSIM:OUTP ON\n", b"".join(wire.requests))


TWO_LIMITS = """driver = "cell-emulator"
channels = 8
rated_v = 5
rated_a = 5
link.terminator = "\\r\\n"
setup = [{ command = "MODE 2,(@{first}:{last})", query = "MODE? (@{channels})", reads = 2 }]
current_limit = [
    { command = "SOUR{n}:CURR:SRC {value}", query = "SOUR{n}:CURR:SRC?" },
    { command = "SOUR{n}:CURR:SNK {value}", query = "SOUR{n}:CURR:SNK?", scale = -1 },
]
voltage = { command = "SOUR{n}:VOLT {value}", query = "SOUR{n}:VOLT?", scale = 1e-3 }
current = { query = "MEAS:CURR? (@{first}:{last})" }
output = { on = "OUTP{n} 1", off = "OUTP{n} 0", query = "OUTP{n}?" }
"""


@pytest.mark.parametrize("shape", ["docs", "ngi", "two limits"])
async def test_an_own_profile_is_emulated_and_driven(virtual_time, tmp_path, shape):
    profiles = {"ngi": (BUILT_IN_FOLDER / "ngi-n83624.toml").read_text(), "two limits": TWO_LIMITS}
    (profiles["docs"],) = re.findall(r"```toml\n(driver.*?)```", PAGE.read_text(), re.DOTALL)
    (path := tmp_path / "mine.toml").write_text(profiles[shape])
    plant, taps = Plant("lg-hg2", initial_soc=[0.3, 0.6]), Taps(3)
    async with serve_emulator(str(path), taps, settings={"bleeding": "3", "bleed_ohm": 38}, tcp_port=0) as served:
        table = TABLE | {"profile": str(path), "port": served.port, "first_channel": 2}
        async with DrivenCells(plant, table, guard=False) as cells:
            await cells.run(Pacer(0.1), 0.5)
            assert taps.measure().cell_voltage_v == pytest.approx((0, *plant.truth().cell_voltage_v), abs=1e-4)
            assert plant.truth().tap_current_a == pytest.approx((0, 0.1), abs=0.002)
    assert not taps.output_on


@contextlib.asynccontextmanager
async def example(tmp_path, taps):
    """The script in the docs, as a process of its own with its guard."""
    (source,) = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)
    async with serve_emulator("ngi-n83624", taps, settings={"bleeding": 3}, tcp_port=0) as served:
        script = source.replace("tcp://127.0.0.1:7000", served.port)
        process = await asyncio.create_subprocess_exec(sys.executable, "-c", script, cwd=tmp_path, stdout=-1, stderr=-1)
        try:
            await until(lambda: all(tap.is_on for tap in taps), 90)
            yield process
        finally:
            if process.returncode is None:
                process.kill()
            await process.communicate()


@pytest.mark.slow
async def test_the_example_in_the_docs(tmp_path):
    async with example(tmp_path, taps := Taps(12)) as process:
        printed = (await process.stdout.read()).decode()
        assert (await process.wait(), taps.output_on) == (0, False)
    socs = [float(number) for number in re.findall(r"0\.\d+", printed.splitlines()[-1])]
    assert "at 50 Hz" in printed and socs[2] < 0.8 and socs[:2] + socs[3:] == [0.8] * 11


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP", "SIGKILL", "SIGSTOP"])
async def test_a_signal_leaves_the_outputs_off(tmp_path, name):
    number, by_guard = getattr(signal, name), name in ("SIGKILL", "SIGSTOP")
    async with example(tmp_path, taps := Taps(12)) as process:
        process.send_signal(number)
        if by_guard:
            await until(lambda: (tmp_path / "guard.log").exists() and "is off" in (tmp_path / "guard.log").read_text())
        else:
            assert await process.wait() == -number
        assert not taps.output_on
        if name == "SIGSTOP":
            process.send_signal(signal.SIGCONT)
            assert (await process.wait(), taps.output_on) == (1, False)
    assert (tmp_path / "guard.log").exists() == by_guard
