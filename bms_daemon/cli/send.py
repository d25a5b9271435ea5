"""`bms-daemon send`."""

from typing import Annotated

import typer

from bms_daemon.cli.rig_arguments import ConfigPath, require_channel
from bms_daemon.core.errors import RunError


def send(
    config: ConfigPath,
    channel: Annotated[str, typer.Argument(metavar="CHANNEL")],
    command: Annotated[
        str, typer.Argument(metavar="COMMAND", help="set_current, stop, start_procedure, pause, resume, reset, set_soc")
    ],
    pairs: Annotated[
        list[str] | None,
        typer.Argument(metavar="[KEY=VALUE...]", help='Such as current_a=1.5, procedure=hppc or steps="Rest for 1 h".'),
    ] = None,
    timeout: Annotated[float, typer.Option(metavar="S", min=0.1, max=3600, help="Wait this long for the reply.")] = 10,
) -> None:
    """Send a command to a running daemon and print its reply."""
    import asyncio

    from bms_daemon.mqtt.commands import parse_command
    from bms_daemon.mqtt.request import parse_pairs, request
    from bms_daemon.rig.config import load_config

    rig = load_config(config)
    require_channel(rig, channel)
    fields = parse_pairs(pairs or ()) | {"command": command}
    parse_command({"id": "unsent"} | fields)
    reply = asyncio.run(request(rig.mqtt.connector(), rig.rig, channel, fields, timeout))
    print(reply.to_json().decode())
    if not reply.ok:
        raise RunError(f"{command} was refused: {reply.error}")
