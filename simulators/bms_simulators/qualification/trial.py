"""Judges a device by one case, which may take several runs."""

import asyncio
import os
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from bms_daemon.logs import Log, read_log
from bms_drivers import InputError
from bms_simulators.qualification.cases import Case, log_case, scenario_case
from bms_simulators.qualification.device_file import DeviceFile, Source, load_device_file
from bms_simulators.qualification.outcome import Outcome
from bms_simulators.qualification.runner import Run
from bms_simulators.qualification.suite import SUITE, needless


def qualify(
    device: Source,
    scenario: Source | None = None,
    *,
    log: str | os.PathLike[str] | Log | None = None,
    thresholds: Mapping[str, Any] | None = None,
    initial_soc: float | None = None,
    capacity_ah: float | None = None,
) -> Outcome:
    """Judge a device by one scenario, or on one measured log.

    `device` is a device file, and `scenario` a name from `SUITE` or a scenario file. Either may be a dict of the
    file's content. `thresholds` go over the device file's. The last two are those of a log with no `soc_ref`.
    """
    settings = load_device_file(device, thresholds)
    if scenario is not None and log is None:
        if (initial_soc, capacity_ah) != (None, None):
            raise InputError("qualify: initial_soc and capacity_ah are for a log. Put a scenario's in its [plant].")
        if isinstance(scenario, str) and (reason := needless(scenario, settings)):
            return Outcome(scenario, "", settings, skipped=reason)
        case = scenario_case(settings, scenario)
    elif scenario is None and log is not None:
        case = log_case(settings, log if isinstance(log, Log) else read_log(Path(log)), initial_soc, capacity_ah)
    else:
        raise InputError(f"qualify: give a log or a scenario, such as one of {', '.join(SUITE)}.")
    return asyncio.run(Trial(settings, case).play())


class Trial:
    """Making one checks its input, and touches no port. `outcome` fails until each run has reached its very end."""

    def __init__(self, device: DeviceFile, case: Case) -> None:
        description = next(iter(case.runs.values())).description
        self.outcome = Outcome(case.name, description, device, notes=list(case.notes))
        self._runs = {label: Run(scenario, case, self.outcome) for label, scenario in case.runs.items()}
        self.duration_s = sum(run.duration_s for run in self._runs.values())
        self._gather_verdicts()

    @property
    def ends_suite(self) -> bool:
        return any(run.ends_suite for run in self._runs.values())

    async def play(self) -> Outcome:
        began_s = time.monotonic()
        try:
            for run in self._runs.values():
                await run.play()
                if run.ends_suite:
                    break
        finally:
            self._gather_verdicts()
            self.outcome.real_s = time.monotonic() - began_s
        return self.outcome

    def _gather_verdicts(self) -> None:
        self.outcome.verdicts = [
            replace(verdict, expected=f"{verdict.expected} ({label})") if label else verdict
            for label, run in self._runs.items()
            for verdict in run.verdicts
        ]
