"""`bms-sim qualify`."""

import contextlib
import logging
from pathlib import Path
from typing import Annotated

import typer

from bms_daemon.cli.log_options import read_log_aloud, with_log_options
from bms_daemon.cli.output_names import spare_other_files
from bms_daemon.core.errors import RunError
from bms_daemon.core.output_files import check_outputs
from bms_daemon.logs import ReadOptions
from bms_drivers import InputError

logger = logging.getLogger(__name__)


@with_log_options
def qualify(
    device_file: Annotated[Path, typer.Argument(metavar="DEVICE", help="A TOML file that says what the BMS is.")],
    scenarios: Annotated[
        list[str] | None,
        typer.Option("--scenario", metavar="NAME|FILE", help="In place of the whole suite: one of it, or your own."),
    ] = None,
    logs: Annotated[
        list[Path] | None, typer.Option("--log", metavar="LOG", help="In place of the suite: score it on this log.")
    ] = None,
    skip: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Leave this scenario out.")] = None,
    thresholds: Annotated[
        list[str] | None,
        typer.Option("--threshold", metavar="KEY=VALUE", help="In place of the file's, such as max_soc_error=0.03."),
    ] = None,
    junit: Annotated[Path | None, typer.Option(metavar="FILE.xml", help="Write the verdicts as JUnit XML.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a report with plots.")] = None,
    *,
    read_options: ReadOptions,
) -> None:
    """Judge your own BMS: a Python object, a program or a board. The exit status is 0 only if it passes."""
    check_outputs([junit, report], [device_file, *(scenarios or ()), *(logs or ())])
    spare_other_files("--junit", junit, ".xml")
    spare_other_files("--report", report, ".html")

    import asyncio

    from bms_daemon.core.signals import until_signalled
    from bms_daemon.mqtt.request import parse_pairs
    from bms_simulators.plant.ways_out import StillOnError
    from bms_simulators.qualification.cases import log_case, scenario_case
    from bms_simulators.qualification.device_file import load_device_file
    from bms_simulators.qualification.junit import write_junit
    from bms_simulators.qualification.report import summary, write_report
    from bms_simulators.qualification.runner import Run
    from bms_simulators.qualification.suite import SUITE

    device = load_device_file(device_file, parse_pairs(thresholds or ()))
    names = scenarios or ([] if logs else list(SUITE))
    for name in set(skip or ()) - set(names):
        raise InputError(f"--skip {name}: it is not among the scenarios. Give any of {', '.join(names)}.")
    skipped = dict.fromkeys(skip or (), "--skip names it")
    if device.cells == 1 and not (scenarios or logs):
        skipped["balancing"] = "a single cell needs none"
    cases = [scenario_case(device, name) for name in names if name not in skipped]
    cases += [log_case(device, read_log_aloud(path, read_options)) for path in logs or ()]
    runs = [Run(device, case) for case in cases]
    if not runs:
        raise InputError("--skip leaves nothing to run. Skip fewer.")
    if device.in_real_time:
        logger.info("this runs in real time, and takes %.1f minutes", sum(run.duration_s for run in runs) / 60)

    async def play() -> None:
        for run in runs:
            with contextlib.suppress(StillOnError):  # it is logged as critical, and is among the verdicts
                await run.play()
            print(run.outcome, flush=True)
            if run.ends_suite:
                return

    asyncio.run(until_signalled(play()))
    outcomes = [run.outcome for run in runs]
    for name, reason in skipped.items():
        print(f"SKIP  {name}: {reason}")
    print(f"\n{summary(outcomes)}", flush=True)
    for path, write in ((junit, write_junit), (report, write_report)):
        if path:
            write(path, device_file.name, outcomes, skipped)
            print(f"wrote {path}", flush=True)
    if failed := [outcome.name for outcome in outcomes if not outcome.passed]:
        raise RunError(f"{len(failed)} of {len(outcomes)} scenarios failed: {', '.join(failed)}.")
