"""A program or a board as the device under test."""

import asyncio
import os
import re
import threading
import tomllib
import tty
from pathlib import Path

import pytest

from bms_drivers import InputError
from bms_simulators import Plant, qualify
from bms_simulators.emulators import serve_emulator
from bms_simulators.qualification.cases import scenario_case
from bms_simulators.qualification.device_file import load_device_file
from bms_simulators.qualification.trial import Trial
from support import ROOT

EXAMPLE = ROOT / "examples/bms"
PROGRAM = """
import json, os, socket, sys, time
open("pid", "w").write(str(os.getpid()))
port = sys.argv[1]
fd = socket.create_connection(("127.0.0.1", port.split(":")[2])).detach() if "://" in port else os.open(port, os.O_RDWR)
for line in os.fdopen(fd):
    if not line.startswith("{{"):
        continue
    sample = json.loads(line)
    report = {{"time_s": sample["time_s"], "reported_soc": 0.8, "status": 4 * (sample["cell1_v"] > 1)}}
    if sample["time_s"] >= 0.3:
        {misbehave}
    os.write(fd, json.dumps(report).encode() + b"\\n")
"""
SCENARIO = {
    "duration_s": 2,
    "load": {"current_a": 1},
    "faults": [{"kind": "open_sense_lead", "at_s": 0.5, "cell": 1}],
    "expect": [{"kind": "soc_error", "max_error": 0.01}, {"kind": "cut_off", "from_s": 0.5, "within_s": 1.5}],
}
BATTERY = {"cell": "lg-hg2", "cells": 2, "period_s": 0.05}
REPORT = {"profile": "lines", "fields": {"contactor_closed": {"key": "status", "bit": 2}}}
ON_CAN = {"profile": "can", "dbc": str(EXAMPLE / "bms.dbc")}


@pytest.fixture
def program(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(misbehave="pass", **keys):
        Path("bms.py").write_text(PROGRAM.format(misbehave=misbehave))
        command = ["{python}", "-S", "bms.py", "{port}"]
        return BATTERY | {"command": command, "front_end": {"profile": "lines"}, "report": REPORT} | keys

    return write


def test_in_lock_step_a_slow_program_gets_the_same_verdicts_as_a_quick_one(program):
    quick = qualify(program(lock_step=True), SCENARIO)
    slow = qualify(program("time.sleep(0.7 * (sample['time_s'] == 0.5))", lock_step=True), SCENARIO)
    over_tcp = qualify(program(lock_step=True, front_end={"profile": "lines", "tcp": 0}), SCENARIO)
    assert quick and quick.verdicts == slow.verdicts == over_tcp.verdicts
    assert "cut at 0.5 s, 0.00 s after" in quick.verdicts[1].found


@pytest.mark.parametrize(
    "lock_step", [True, pytest.param(False, marks=pytest.mark.slow)], ids=["lock_step", "real_time"]
)
@pytest.mark.parametrize(
    ("misbehave", "message"),
    [
        ("1 / 0", "exited with status 1. It last printed: .*ZeroDivisionError"),
        ("os.abort()", "was killed: Abort"),
        ("sys.exit()", "exited with status 0"),
        ("report['reported_soc'] = float('nan')", "NaN"),
        ("report['reported_soc'] = 80", "If that is a percentage"),
        ("del report['status']", 'contactor_closed.* missing.* key = "status" .* report.fields.contactor_closed'),
        pytest.param("time.sleep(60)", "hangs or has stopped reporting", marks=pytest.mark.slow),
        pytest.param("report['time_s'] = 0.25", "hangs or has stopped reporting.* 0.25 s", marks=pytest.mark.slow),
    ],
)
def test_a_misbehaving_program_fails_with_the_cause_and_is_ended(program, misbehave, message, lock_step):
    outcome = qualify(program(misbehave, lock_step=lock_step, timeout_s=1), SCENARIO)
    assert not outcome
    assert re.search(message, outcome.verdicts[0].found), outcome
    with pytest.raises(ProcessLookupError):
        os.kill(int(Path("pid").read_text()), 0)


@pytest.mark.slow
def test_a_device_that_falls_silent_just_before_the_end_does_not_pass_on_its_last_value(program):
    scenario = {"duration_s": 0.6, "expect": [{"kind": "soc_error", "max_error": 0.01}]}
    outcome = qualify(program("continue", timeout_s=1), scenario)
    assert not outcome and "stopped reporting" in outcome.verdicts[0].found


async def test_a_run_that_is_stopped_while_it_awaits_the_last_report_fails(program, monkeypatch):
    async def finish(_):
        asyncio.current_task().cancel()
        await asyncio.sleep(1)

    monkeypatch.setattr("bms_simulators.dut.wired._RealTime.finish", finish)
    device = load_device_file(program())
    trial = Trial(device, scenario_case(device, {"duration_s": 0.3, "expect": SCENARIO["expect"][:1]}))
    await asyncio.wait([asyncio.create_task(trial.play())])
    assert [verdict.passed for verdict in trial.outcome.verdicts] == [False, True]


def test_a_switch_may_be_true_or_false_and_chatter_is_warned_of_once(program, caplog):
    chatty = "report['status'] = bool(report['status']); os.write(fd, b'{debug' + bytes([10]))"
    report = {"profile": "lines", "fields": {"contactor_closed": {"key": "status"}}}
    keys = program(chatty, lock_step=True, report=report)
    Path("bms.py").write_text(Path("bms.py").read_text().replace("4 * (", "("))
    assert qualify(keys, SCENARIO)
    assert caplog.messages == ["the device's report: skipped what is no sample: not valid JSON"]


@pytest.mark.parametrize("signal", ["reported_soc", "time_s"])
def test_a_misspelt_key_is_named(program, signal):
    report = REPORT | {"fields": REPORT["fields"] | {signal: {"key": "oops"}}}
    keys = program(lock_step=True, report=report, timeout_s=1, start_timeout_s=1)
    assert f'{{ key = "oops" }}. Check report.fields.{signal}' in qualify(keys, SCENARIO).verdicts[0].found


def test_a_program_that_never_speaks_fails_at_the_start(program):
    outcome = qualify(program(command=["sleep", "60"], lock_step=True, start_timeout_s=0.2), SCENARIO)
    assert "did not answer the first sample within 0.2 s" in outcome.verdicts[0].found


def test_a_reset_command_runs_before_the_scenario_and_must_succeed(program):
    assert qualify(program(lock_step=True, reset_command=["touch", "was reset"]), SCENARIO)
    assert Path("was reset").exists()
    assert "reset_command: the program exited" in str(qualify(program(reset_command=["false"]), SCENARIO))


@pytest.mark.slow
def test_a_board_on_a_serial_port_is_judged_in_real_time():
    board, port = os.openpty()
    tty.setraw(port)

    def firmware():
        with open(board, "rb", closefd=False) as lines:
            for _, line in zip(range(2000), lines, strict=False):
                if stopping.is_set():
                    return
                os.write(board, b'{"reported_soc": 0.8, "status": %d}\n' % (4 * (b'"cell1_v":0.0' not in line)))

    stopping, thread = threading.Event(), threading.Thread(target=firmware, daemon=True)
    thread.start()
    outcome = qualify(
        BATTERY | {"front_end": {"profile": "lines", "serial": os.ttyname(port)}, "report": REPORT}, SCENARIO
    )
    stopping.set()
    os.write(port, b"\n")
    thread.join(10)
    os.close(board), os.close(port)
    assert outcome and outcome.real_s >= 2


def test_a_board_on_a_can_bus_reads_the_front_ends_frames(monkeypatch):
    can = pytest.importorskip("can")
    monkeypatch.chdir(EXAMPLE)
    keys = tomllib.loads(Path("can.toml").read_text())
    del keys["command"]
    keys["front_end"]["can"] = "virtual:bench"

    def firmware(message):
        if message.arbitration_id == 0x101:
            cells.append(message.data)
        if message.arbitration_id == 0x102 and cells:
            status = message.data[:4] + (8000).to_bytes(2, "little") + bytes([3 * any(cells[-1][:2]), 0])
            bus.send(can.Message(arbitration_id=0x200, is_extended_id=False, data=status))

    cells = []
    with can.Bus("bench", "virtual") as bus, can.Notifier(bus, [firmware], 0.05):
        assert qualify(keys | {"period_s": 0.1}, SCENARIO)


async def test_a_report_can_come_from_modbus_registers():
    gauge = Plant("lg-hg2", ambient_c=80)
    gauge.set_output(False)
    async with serve_emulator("sim-modbus", gauge, tcp_port=0) as served:
        fields = {"reported_soc": {"address": 4, "scale": 1e-4}, "contactor_closed": {"address": 16}}
        report = {"profile": "sim-modbus", "port": served.port, "fields": fields}
        scenario = SCENARIO | {"duration_s": 0.2, "expect": [SCENARIO["expect"][0], {"kind": "no_cut_off"}]}
        keys = BATTERY | {"front_end": {"profile": "ivt-s", "tcp": 0}, "report": report}
        outcome = await asyncio.to_thread(qualify, keys, scenario)
    assert [verdict.passed for verdict in outcome.verdicts] == [True, False]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"command": "python bms.py"}, "command: give the program and its arguments as a list"),
        ({"command": ["./nothing"]}, "command: ./nothing cannot be started"),
        ({"command": None}, "front_end: give tcp, pty, serial or can"),
        ({"report": []}, "report: missing"),
        ({"front_end": {"profile": "line"}}, "front_end: .*Did you mean 'lines'"),
        ({"front_end": {"profile": "lines", "tcp": 0, "pty": "x"}}, "one of tcp, pty, serial and can"),
        ({"front_end": {"profile": "lines", "can": "virtual:x"}}, "sends no CAN frames"),
        ({"report": {"profile": "lines", "fields": {"soc": {}}}}, "report.fields.soc: unknown signal"),
        ({"report": {"profile": "lines", "fields": {"charge_on": {"kee": "a"}}}}, "fields.charge_on.kee: unknown key"),
        ({"report": {"profile": "lines", "fields": {"charge_on": {"bit": -1}}}}, "charge_on.bit: give a whole"),
        ({"report": ON_CAN}, "report.fields.reported_soc: missing"),
        ({"report": ON_CAN | {"fields": {"reported_soc": {"signal": "SOC"}}}}, r"'SOC'. Did you mean Soc\?"),
        ({"report": ON_CAN | {"fields": {"reported_soc": {"signal": "xyz"}}}}, "Give one of Current, .* Soc, "),
        ({"cells": 54, "report": REPORT | {"fields": {"balancing_mask": {}}}}, "holds only 53 cells. Give fields.bal"),
        ({"report": [REPORT, REPORT]}, "report.1.fields.contactor_closed: an earlier table"),
    ],
)
def test_a_bad_device_file_is_refused_with_its_key(program, changes, message):
    with pytest.raises(InputError, match=message):
        qualify(program() | changes, SCENARIO)
