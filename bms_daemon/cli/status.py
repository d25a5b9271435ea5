"""`bms-daemon status`."""

import json
from typing import Annotated

import typer

from bms_daemon.cli.rig_arguments import ConfigPath
from bms_daemon.core.errors import RunError


def status(
    config: ConfigPath,
    as_json: Annotated[bool, typer.Option("--json", help="For programs: with each channel's whole record.")] = False,
) -> None:
    """Show each channel of the running daemon in a line. Needs no broker."""
    from bms_daemon.rig.channel.status import ChannelStatus
    from bms_daemon.rig.config.salvage import salvage_config
    from bms_daemon.rig.links.local_socket import ask_daemon

    rig = salvage_config(config)  # the file may be in the middle of an edit
    answer = ask_daemon(rig, "status")
    if "channels" not in answer:
        raise RunError(
            f"{config}: {answer.get('error', 'no daemon answers')} ({rig.state_dir}). "
            "Start it with `bms-daemon run`, or ask as its user or group."
        )
    if as_json:
        print(json.dumps(answer, indent=2))
        return
    width = max(map(len, answer["channels"]))
    for name, channel in answer["channels"].items():
        print(f"{name:{width}}  {ChannelStatus.model_validate(channel).line()}")
