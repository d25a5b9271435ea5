"""Drivers and emulators joined in memory give what they give through a pty or a socket."""

import os
from pathlib import Path

import pytest

from bms_daemon.rig.config import parse_config
from bms_simulators.bench.bench import Bench
from bms_simulators.bench.virtual_time import VirtualClock, run_in_virtual_time
from bms_simulators.scenarios.scenario import Scenario

FAULTS = [
    {"kind": "link_delay", "at_s": 2.2, "duration_s": 2},
    {"kind": "link_silence", "at_s": 6.2, "duration_s": 3},
    {"kind": "link_disconnect", "at_s": 14.2, "duration_s": 3},
]
DEVICES = [
    {"profile": "sim-modbus", "port": "/dev/ttyUSB0"},
    {"profile": "ea-psb", "port": "tcp://supply:502"},
    {"profile": "rigol-dl3000", "port": "/dev/ttyUSB0"},
    {"profile": "lines", "port": "/dev/ttyUSB0"},
    {"profile": "ivt-s", "port": "/dev/ttyUSB0"},
    {"profile": "maccor", "port": "tcp://cycler", "channel": 3},
]


async def play(device, in_memory):
    """The records, the kinds of event, and how many ports are open at the end."""
    config = parse_config({"rig": "lab", "channels": {"a": {"cell": "lg-hg2", "device": device}}}, Path("rig.toml"))
    scenario = Scenario.model_validate({"load": {"current_a": 1}, "faults": FAULTS})
    bench = Bench(config, scenario, emulate=True, use_broker=False, clock=VirtualClock(), in_memory=in_memory)
    records, events = [], []
    bench.player.truth_listeners.append(lambda _, truth, record: records.append((truth.time_s, record.voltage_v)))
    bench.player.event_listeners.append(lambda _, event: events.append(event.kind))
    before = ports_open()
    async with bench:
        await bench.wait(25.3)
        return records, events, ports_open() - before


def ports_open():
    targets = [os.path.realpath(each) for each in Path("/proc/self/fd").iterdir()]
    return sum("socket:" in each or "/dev/pt" in each for each in targets)


@pytest.mark.parametrize("device", DEVICES, ids=lambda device: device["profile"])
def test_records_and_link_faults_are_the_same_with_no_port_open(device):
    (records, events, ports), (real_records, real_events, real_ports) = (
        run_in_virtual_time(play(device, in_memory)) for in_memory in (True, False)
    )
    assert records == real_records and records[-1][0] > 24
    assert events == real_events and events.count("device_back") == 2
    assert ports <= 0 < real_ports
