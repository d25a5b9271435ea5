"""`bms-daemon stop` and `bms-daemon off`."""

import sys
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


def off(config: ConfigPath) -> None:
    """Switch every controlled output off, whether or not a daemon runs. Procedures keep their place."""
    _switch_off(config, "off", None)


def _switch_off(path: Path, command: Literal["stop", "off"], channel: str | None) -> None:
    from bms_daemon.rig.config_salvage import salvage_config
    from bms_daemon.rig.stopping import stop_outputs

    config = salvage_config(path)
    warnings = stop_outputs(config, command, channel)
    for name, warning in warnings.items():
        if warning is None:
            print(f"{name}: the output is off")
    for problem in config.problems:
        print(f"note: {problem}", file=sys.stderr)
    if not warnings and config.problems:
        raise RunError("No controlled output could be found in the config. Switch the instruments off by hand.")
    if not warnings:
        print("The daemon drives no output of this rig, so nothing was switched.")
    if any(warnings.values()):
        raise RunError("\n".join(filter(None, warnings.values())))
