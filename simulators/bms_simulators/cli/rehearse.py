"""`bms-sim run --until-done`."""

import asyncio
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path

from bms_daemon.cli.progress import show_progress
from bms_daemon.rig.config import RigConfig
from bms_simulators.cli.options import announce_broker, log_in_scenario_time
from bms_simulators.rehearsal.preparing import temporary_folder
from bms_simulators.rehearsal.rehearsal import Rehearsal
from bms_simulators.rehearsal.summary import summary
from bms_simulators.scenarios.scenario import Scenario


def rehearse(
    config: RigConfig, scenario: Scenario, state_dir: Path | None, speed: float, use_broker: bool
) -> Rehearsal:
    """Play it, and print what it finds."""
    logging.getLogger("bms_daemon").setLevel(logging.WARNING)  # or each step would have its line
    with nullcontext(state_dir) if state_dir else temporary_folder() as folder:
        with show_progress() as progress, _logging_above_the_bar():
            tell = partial(print, flush=True)
            rehearsal = Rehearsal(config, scenario, Path(folder).absolute(), speed, use_broker, progress, tell)
            log_in_scenario_time(rehearsal.bench.player.now_s)
            if not state_dir:
                print(f"The journal is in {folder} until the end. To keep it, give --state-dir.", file=sys.stderr)
            asyncio.run(rehearsal.run(lambda: announce_broker(config) if use_broker else None))
        print(*summary(rehearsal), sep="\n")
    return rehearsal


@contextmanager
def _logging_above_the_bar() -> Iterator[None]:
    """The bar puts a stream of its own in the place of standard error."""
    handlers = [each for each in logging.getLogger().handlers if isinstance(each, logging.StreamHandler)]
    streams = [each.setStream(sys.stderr) for each in handlers]
    try:
        yield
    finally:
        for handler, stream in zip(handlers, streams, strict=True):
            handler.setStream(stream or handler.stream)
