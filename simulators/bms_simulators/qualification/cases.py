"""What a device is judged by: a shipped scenario, a user's own, or a measured log."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms_daemon.logs import Log
from bms_drivers import InputError
from bms_simulators.qualification.device_file import DeviceFile, Source
from bms_simulators.qualification.measured_log import as_sampled
from bms_simulators.qualification.suite import START_S, SUITE, shipped_runs
from bms_simulators.scenarios.scenario import Scenario, load_scenario, parse_scenario


class Case(NamedTuple):
    name: str
    runs: Mapping[str, Scenario]  # by label, which is empty for an only run
    log: Log | None = None  # in the plant's place
    notes: Sequence[str] = ()
    # Whether the judges see the truth between samples too. The suite needs none of that, as its faults last.
    is_watched: bool = False


def scenario_case(device: DeviceFile, source: Source) -> Case:
    if isinstance(source, Mapping):
        return Case("scenario", {"": parse_scenario(source, "the scenario", Path.cwd())}, is_watched=True)
    if source in SUITE:
        notes: list[str] = []
        return Case(str(source), shipped_runs(str(source), device, notes), notes=notes)
    if not Path(source).suffix and not os.path.lexists(source):
        raise InputError(f"{source}: no such scenario. Give a .toml file, or one of {', '.join(SUITE)}.")
    return Case(Path(source).stem, {"": load_scenario(Path(source))}, is_watched=True)


def log_case(
    device: DeviceFile, recording: Log, initial_soc: float | None = None, capacity_ah: float | None = None
) -> Case:
    if (span_s := float(np.ptp(recording.time_s))) < START_S + device.period_s:
        raise InputError(
            f"{recording.name}: lasts only {span_s:g} s, and judging starts after {START_S:g} s. Give a longer log."
        )
    sampled = as_sampled(recording, device, initial_soc, capacity_ah)
    end_s = float(sampled.time_s[-1])
    expect = [{"kind": "soc_error", "from_s": START_S, "max_error": device.thresholds.max_soc_error}]
    tables = {"description": "A measured log.", "duration_s": end_s, "expect": expect}
    return Case(recording.name, {"": parse_scenario(tables, recording.name, device.folder)}, sampled, sampled.notes)


def named_apart(cases: Sequence[Case], sources: Sequence[str | Path]) -> list[Case]:
    """Cases that share a name take that of their source, as it was given."""
    for source, count in Counter(map(str, sources)).items():
        if count > 1:
            raise InputError(f"{source}: is given {count} times. Give it once.")
    counts = Counter(case.name for case in cases)
    pairs = zip(cases, sources, strict=True)
    return [case._replace(name=str(source)) if counts[case.name] > 1 else case for case, source in pairs]
