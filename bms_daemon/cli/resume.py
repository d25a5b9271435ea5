"""`bms-daemon resume`."""

from typing import TYPE_CHECKING, Annotated

import typer

from bms_daemon.cli.rig_arguments import ConfigPath
from bms_daemon.core.errors import InputError, RunError

if TYPE_CHECKING:
    from bms_daemon.api.connection import RigClient

AT_ONCE = 8  # channels, each on a connection of its own


def resume(
    config: ConfigPath,
    waiting: Annotated[bool, typer.Option("--waiting", help="Also those at a step `Wait for operator`.")] = False,
    timeout: Annotated[float, typer.Option(metavar="S", min=0.1, max=3600, help="Wait this long for each reply.")] = 10,
) -> None:
    """Resume every paused procedure of a running daemon. A trip is never cleared."""
    from concurrent.futures import ThreadPoolExecutor

    from bms_daemon.api.connection import connect

    outcomes = []
    with connect(config, timeout_s=timeout) as rig:
        pool = ThreadPoolExecutor(AT_ONCE)
        try:
            for name, outcome in zip(
                rig.channels, pool.map(lambda name: _resume(rig, name, waiting), rig.channels), strict=True
            ):
                if outcome:
                    outcomes.append(outcome)
                    print(f"{name}: {outcome[1]}", flush=True)
        finally:
            pool.shutdown(cancel_futures=True)  # after Ctrl-C, no further output goes on
    if not outcomes:
        print("No channel is paused.")
    if failed := sum(not is_fine for is_fine, _ in outcomes):
        raise RunError(f"{failed} channel(s) could not be resumed.")


def _resume(rig: "RigClient", channel: str, waiting: bool) -> tuple[bool, str] | None:
    """Whether all is well, and what to say. None for a channel that is not paused."""
    try:
        info = rig.info(channel)
        if info.activity != "paused":
            return None
        if info.awaits_operator and not waiting:
            return True, f"left at {info.awaits_operator!r}. Add --waiting if that is done."
        rig.send(channel, "resume")
    except (InputError, RunError) as error:
        return False, str(error)
    return True, f"resumed {info.procedure}."
