"""`bms-daemon stop` and `bms-daemon off`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from bms_daemon.cli.rig_arguments import ConfigPath
from bms_daemon.core.errors import RunError


def stop(
    config: ConfigPath,
    channel: Annotated[str | None, typer.Argument(metavar="[CHANNEL]", help="By default, every channel.")] = None,
) -> None:
    """Switch outputs off and abandon their procedures. Needs no broker, and works with mistakes in the config."""
    _switch_off(config, "stop", channel)


def off(
    config: ConfigPath,
    for_restart: Annotated[
        bool, typer.Option("--for-restart", help="For a service manager: the next daemon may still auto_resume.")
    ] = False,
) -> None:
    """Switch every controlled output off, whether or not a daemon runs. Procedures keep their place."""
    _switch_off(config, "off", None, for_restart)


def _switch_off(path: Path, command: Literal["stop", "off"], channel: str | None, is_for_restart: bool = False) -> None:
    from bms_daemon.rig.config.salvage import salvage_config
    from bms_daemon.rig.stopping import stop_outputs

    warnings, doubts = stop_outputs(salvage_config(path), command, channel, is_for_restart)
    for name, warning in warnings.items():
        if warning is None:
            print(f"{name}: the output is off" + " at the instrument that could be read from the config" * bool(doubts))
    problems = [
        *filter(None, warnings.values()),
        *(f"{path}: {doubt}, so AN OUTPUT MAY STILL BE ON." for doubt in doubts),
    ]
    if problems:
        raise RunError("\n".join(problems))
    if not warnings:
        print("The daemon drives no output of this rig, so nothing was switched.")
