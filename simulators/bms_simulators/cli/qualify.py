"""`bms-sim qualify`."""

import contextlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bms_daemon.cli.log_options import read_log_aloud, with_log_options
from bms_daemon.cli.output_names import spare_other_files
from bms_daemon.core.errors import RunError
from bms_daemon.core.output_files import check_outputs
from bms_daemon.logs import ReadOptions
from bms_drivers import InputError

if TYPE_CHECKING:
    from bms_simulators.qualification.trial import Trial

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
    initial_soc: Annotated[
        float | None, typer.Option(help="The true SOC, 0 to 1, at the start of a log that has no soc_ref.")
    ] = None,
    capacity_ah: Annotated[
        float | None, typer.Option(help="The true capacity in such a log, if it is not the cell file's.")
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
    if not logs and (initial_soc, capacity_ah) != (None, None):
        raise InputError("--initial-soc and --capacity-ah describe a log. Give --log, or leave them out.")
    if junit:
        junit.unlink(missing_ok=True)  # so that a CI server cannot take an earlier verdict for this one

    import asyncio

    from bms_daemon.core.signals import until_signalled
    from bms_daemon.mqtt.request import parse_pairs
    from bms_simulators.qualification.cases import log_case, named_apart, scenario_case
    from bms_simulators.qualification.device_file import load_device_file
    from bms_simulators.qualification.junit import write_junit
    from bms_simulators.qualification.report import summary, write_report
    from bms_simulators.qualification.suite import SUITE, needless
    from bms_simulators.qualification.trial import Trial

    device = load_device_file(device_file, parse_pairs(thresholds or ()))
    names = scenarios or ([] if logs else list(SUITE))
    for name in set(skip or ()) - set(names):
        raise InputError(f"--skip {name}: it is not among the scenarios. Give any of {', '.join(names)}.")
    skipped = dict.fromkeys(skip or (), "--skip names it")
    skipped |= {name: reason for name in names if (reason := needless(name, device))}
    names = [name for name in names if name not in skipped]
    cases = [scenario_case(device, name) for name in names]
    cases += [log_case(device, read_log_aloud(path, read_options), initial_soc, capacity_ah) for path in logs or ()]
    trials = [Trial(device, case) for case in named_apart(cases, [*names, *(logs or ())])]
    if not trials:
        reasons = "; ".join(f"{name}: {reason}" for name, reason in skipped.items())
        raise InputError(f"nothing is left to run ({reasons}). Skip fewer, or give another --scenario.")
    if device.in_real_time:
        logger.info("this runs in real time, and takes %.1f minutes", sum(each.duration_s for each in trials) / 60)
    outcomes = [trial.outcome for trial in trials]

    def write(path: Path | None, writer: Callable[..., None]) -> None:
        if path:
            writer(path, device_file.name, outcomes, skipped)

    # Every scenario has failed so far, which must be on disk in case this process never gets further.
    write(junit, write_junit)
    write(report, write_report)
    asyncio.run(until_signalled(_play(trials, lambda: write(junit, write_junit))))
    for name, reason in skipped.items():
        print(f"SKIP  {name}: {reason}")
    print(f"\n{summary(outcomes)}", flush=True)
    write(junit, write_junit)
    write(report, write_report)
    for path in filter(None, (junit, report)):
        print(f"wrote {path}", flush=True)
    if failed := [outcome.name for outcome in outcomes if not outcome.passed]:
        raise RunError(f"{len(failed)} of {len(outcomes)} scenarios failed: {', '.join(failed)}.")


async def _play(trials: "list[Trial]", after_each: Callable[[], None]) -> None:
    from bms_simulators.plant.ways_out import StillOnError

    for trial in trials:
        with contextlib.suppress(StillOnError):  # it is logged as critical, and is among the verdicts
            await trial.play()
        print(trial.outcome, flush=True)
        after_each()
        if trial.ends_suite:
            return
