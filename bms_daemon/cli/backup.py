"""`bms-daemon backup`."""

from pathlib import Path
from typing import Annotated

import typer

from bms_daemon.cli.progress import show_progress
from bms_daemon.cli.rig_arguments import ConfigPath


def backup(
    config: ConfigPath, out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder.")]
) -> None:
    """Copy the rig's state_dir soundly, also while the daemon runs."""
    from bms_daemon.rig.backup import back_up
    from bms_daemon.rig.config import load_config

    state_dir = load_config(config).state_dir
    with show_progress() as progress:
        size_bytes = back_up(state_dir, out, progress)
    print(f"{out}: {size_bytes / 1e6:,.1f} MB from {state_dir}")
    print("A daemon that starts from it keeps each controlled channel tripped until reset.")
