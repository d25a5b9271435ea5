"""A BMS on the taps of the emulated NGI N83624, in real time."""

import asyncio
import contextlib
import json
import math

import pytest

from bms_drivers import InputError
from bms_simulators import qualify
from bms_simulators.emulators import serve_emulator
from bms_simulators.qualification.cases import scenario_case
from bms_simulators.qualification.device_file import load_device_file
from bms_simulators.qualification.junit import write_junit
from bms_simulators.qualification.report import write_report
from bms_simulators.qualification.trial import Trial
from bms_simulators.wiring import Taps

BLEED_OHM = 10
BATTERY = {"cell": "lg-hg2", "cells": 3, "period_s": 0.05}
EMULATOR = {"profile": "ngi-n83624", "min_cell_v": 2.5, "max_cell_v": 4.3, "current_limit_a": 0.5}
# Cells so small that balancing takes two seconds. At 3 s one jumps to a voltage that the BMS must cut off.
SCENARIO = {
    "duration_s": 4.5,
    "plant": {"initial_soc": [0.5, 0.56, 0.5], "capacity_factor": 0.001},
    "load": {"current_a": -0.001},
    "faults": [{"kind": "soc_step", "at_s": 3, "cell": 1, "change": 0.4}],
    "expect": [
        {"kind": "soc_spread", "max_spread": 0.035, "by_s": 2.9},
        {"kind": "soc_error", "max_error": 0.05, "by_s": 2.9},
        {"kind": "no_cut_off", "by_s": 2.9},
        {"kind": "cut_off", "above_cell_v": 4.0, "within_s": 1},
    ],
}


class Bms:
    def __init__(self, window_v=0.02):
        self.window_v, self.charge_on = window_v, True

    def step(self, time_s, current_a, cells_v, temperature_c):
        self.charge_on &= max(cells_v) < 4.0
        balancing = [cell_v > min(cells_v) + self.window_v for cell_v in cells_v]
        return {"reported_soc": 0.51, "charge_on": int(self.charge_on), "balancing": balancing}


@contextlib.asynccontextmanager
async def on_taps(bms, folder, **keys):
    """The BMS as a board: it measures the taps, puts its resistors across them, and streams its state."""
    taps = Taps(24)

    async def firmware(_, writer):
        with contextlib.closing(writer):
            for _ in range(2000):
                if writer.is_closing():
                    return
                state = bms.step(None, None, [tap.voltage_v for tap in taps[:3]], None)
                for tap, is_on in zip(taps, state.pop("balancing"), strict=False):
                    tap.bleed_ohm = BLEED_OHM if is_on else math.inf
                writer.write(json.dumps(state).encode() + b"\n")
                await asyncio.sleep(0.05)

    board = await asyncio.start_server(firmware, "127.0.0.1", 0)
    with contextlib.closing(board), contextlib.chdir(folder):
        async with serve_emulator("ngi-n83624", taps, tcp_port=0) as served:
            port = f"tcp://127.0.0.1:{board.sockets[0].getsockname()[1]}"
            report = {"profile": "lines", "port": port, "fields": {"charge_on": {}}}
            yield taps, BATTERY | {"cell_emulator": EMULATOR | {"port": served.port} | keys, "report": report}


@pytest.mark.slow
@pytest.mark.parametrize(("window_v", "passed"), [(0.02, [True] * 4), (9, [False, True, True, True])])
async def test_one_scenario_gives_the_same_verdicts_on_the_taps_as_for_the_object(tmp_path, window_v, passed):
    as_object = BATTERY | {"object": Bms, "arguments": {"window_v": window_v}, "balance_ohm": BLEED_OHM}
    async with on_taps(Bms(window_v), tmp_path) as (taps, as_board):
        outcomes = [await asyncio.to_thread(qualify, device, SCENARIO) for device in (as_object, as_board)]
    assert [[verdict.passed for verdict in outcome.verdicts] for outcome in outcomes] == [passed, passed], outcomes
    assert "steps at 50 Hz" in str(outcomes[1]) and "lateness" not in str(outcomes[0])
    assert not taps.output_on


@pytest.mark.slow
@pytest.mark.parametrize(("max_cell_v", "message", "ends_suite"), [(3.9, "cell 1", False), (4.3, "off", True)])
async def test_a_fault_of_the_emulator_fails_the_scenario_and_leaves_it_off(tmp_path, max_cell_v, message, ends_suite):
    async def switch_off_at_the_panel():
        while not taps[2].is_on:
            await asyncio.sleep(0.01)
        await asyncio.sleep(1)
        taps[0].is_on = not ends_suite

    scenario = SCENARIO | {"faults": [SCENARIO["faults"][0] | {"at_s": 2}]}
    async with on_taps(Bms(), tmp_path, max_cell_v=max_cell_v) as (taps, keys), asyncio.timeout(60):
        device = load_device_file(keys)
        run = Trial(device, scenario_case(device, scenario))
        outcome, _ = await asyncio.gather(run.play(), switch_off_at_the_panel())
    assert outcome.verdicts[0].expected == "a working cell emulator" and message in outcome.verdicts[0].found
    assert run.ends_suite == ends_suite and not taps.output_on
    assert max(tap.set_v for tap in taps) <= max_cell_v


@pytest.mark.slow
async def test_a_tap_held_at_its_limit_is_not_judged_and_the_files_say_why(tmp_path):
    scenario = SCENARIO | {"plant": {"initial_soc": [0.5, 0.56, 0.5]}}
    async with on_taps(Bms(), tmp_path, current_limit_a=0.1) as (taps, device):
        outcome = await asyncio.to_thread(qualify, device, scenario)
    assert all("could not be judged: the tap of cell" in verdict.found for verdict in outcome.verdicts), outcome
    assert not outcome and not taps.output_on
    for write, path in ((write_junit, tmp_path / "j.xml"), (write_report, tmp_path / "r.html")):
        write(path, "device", [outcome], {})
        assert "a tap draws all of current_limit_a" in path.read_text()


@pytest.mark.slow
async def test_with_no_report_the_taps_show_only_balancing(tmp_path):
    expect = [{"kind": "soc_spread", "max_spread": most} for most in (0.05, 0.1)] + [{"kind": "no_cut_off"}]
    async with on_taps(Bms(), tmp_path) as (taps, device):
        taps[1].bleed_ohm = BLEED_OHM
        scenario = SCENARIO | {"duration_s": 1, "faults": [], "expect": expect}
        outcome = await asyncio.to_thread(qualify, device | {"report": [], "reports_soc": False}, scenario)
    assert [verdict.passed for verdict in outcome.verdicts] == [True, False, False], outcome


@pytest.mark.parametrize(
    ("scenario", "reason"),
    [
        ("open_sense_lead", "cannot show open_sense_lead"),
        ("overheating", "gives no temperature"),
        ("sensor_offset", "gives no current"),
    ],
)
async def test_a_fault_that_the_taps_cannot_carry_fails_unplayed(tmp_path, scenario, reason):
    async with on_taps(Bms(), tmp_path) as (taps, device):
        outcome = await asyncio.to_thread(qualify, device, scenario)
        with pytest.raises(InputError, match="Remove lock_step"):
            load_device_file(device | {"lock_step": True})
    assert all(not verdict.passed and reason in verdict.found for verdict in outcome.verdicts)
    assert not any(tap.set_v for tap in taps)
