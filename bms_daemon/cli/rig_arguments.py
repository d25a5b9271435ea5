"""Arguments that the commands on a rig share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bms_drivers import InputError

if TYPE_CHECKING:
    from bms_daemon.rig.config import RigConfig

ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="The rig's TOML file.")]


def require_channel(config: "RigConfig", channel: str) -> None:
    if channel not in config.channels:
        raise InputError(f"{config.path}: there is no channel {channel!r}. Give one of {', '.join(config.channels)}.")
