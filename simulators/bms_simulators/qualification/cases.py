"""What a device is judged by: a shipped scenario, a user's own, or a measured log."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from bms_daemon.logs import Log
from bms_drivers import InputError
from bms_simulators.qualification.batteries import as_sampled
from bms_simulators.qualification.device_file import DeviceFile, Source
from bms_simulators.qualification.suite import START_S, SUITE, shipped_scenario
from bms_simulators.scenarios.scenario import Scenario, load_scenario, parse_scenario


class Case(NamedTuple):
    name: str
    scenario: Scenario
    log: Log | None = None  # in the plant's place


def scenario_case(device: DeviceFile, source: Source) -> Case:
    if isinstance(source, Mapping):
        return Case("scenario", parse_scenario(source, "the scenario", Path.cwd()))
    if source in SUITE:
        return Case(str(source), shipped_scenario(str(source), device))
    if not Path(source).suffix and not os.path.lexists(source):
        raise InputError(f"{source}: no such scenario. Give a .toml file, or one of {', '.join(SUITE)}.")
    return Case(Path(source).stem, load_scenario(Path(source)))


def log_case(device: DeviceFile, recording: Log) -> Case:
    sampled = as_sampled(recording, device)
    end_s = float(sampled.time_s[-1])
    if end_s <= START_S:
        raise InputError(
            f"{recording.name}: lasts only {end_s:g} s, and judging starts at {START_S:g} s. Give a longer log."
        )
    expect = [{"kind": "soc_error", "from_s": START_S, "max_error": device.thresholds.max_soc_error}]
    tables = {"description": " ".join(("A measured log.", *sampled.notes)), "duration_s": end_s, "expect": expect}
    return Case(recording.name, parse_scenario(tables, recording.name, device.folder), sampled)
