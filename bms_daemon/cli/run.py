"""`bms-daemon run`."""

import math
from typing import Annotated

import typer

from bms_daemon.cli.rig_arguments import ConfigPath
from bms_drivers import InputError

SWITCH_INTERVAL_S = 0.0005  # how long a thread that reads a large file can keep the polls waiting, at each turn


def run(
    config: ConfigPath,
    duration: Annotated[float | None, typer.Option(metavar="S", help="Stop after this many seconds.")] = None,
) -> None:
    """Poll the rig's instruments and publish their SOC until stopped."""
    import asyncio
    import gc
    import sys

    from bms_daemon.cli import systemd
    from bms_daemon.cli.background_log import log_in_background
    from bms_daemon.core.event_loop import run_precisely
    from bms_daemon.core.signals import until_signalled
    from bms_daemon.rig.config import load_config
    from bms_daemon.rig.safety.guard import GuardProcess
    from bms_daemon.rig.service import Rig

    if duration is not None and not 0 <= duration < math.inf:
        raise InputError("--duration: give a number of seconds, 0 or more.")
    rig_config = load_config(config)
    log_in_background()
    sys.setswitchinterval(SWITCH_INTERVAL_S)

    async def serve() -> None:
        async with Rig(rig_config, guard=GuardProcess(), use_socket=True) as rig:
            gc.freeze()  # a full collection of numba's objects would stall the polls
            systemd.notify(f"READY=1\nSTATUS=Polling the channels of {rig_config.rig}")
            watchdog = asyncio.create_task(systemd.feed_watchdog(rig.longest_poll_s))
            try:
                await rig.wait(duration)
            finally:
                systemd.notify("STOPPING=1")
                watchdog.cancel()

    run_precisely(until_signalled(serve()))
