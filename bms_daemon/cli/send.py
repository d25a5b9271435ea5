"""`bms-daemon send`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bms_daemon.cli.rig_arguments import ConfigPath, require_channel
from bms_daemon.core.errors import RunError

if TYPE_CHECKING:
    from bms_daemon.mqtt.payloads import Reply


def send(
    config: ConfigPath,
    channel: Annotated[str, typer.Argument(metavar="CHANNEL")],
    command: Annotated[
        str,
        typer.Argument(
            metavar="COMMAND",
            help="set_current, stop, start_procedure, pause, resume, reset, set_soc, new_cell, begin_test, end_test",
        ),
    ],
    pairs: Annotated[
        list[str] | None,
        typer.Argument(metavar="[KEY=VALUE...]", help='Such as current_a=1.5, procedure=hppc or steps="Rest for 1 h".'),
    ] = None,
    timeout: Annotated[float, typer.Option(metavar="S", min=0.1, max=3600, help="Wait this long for the reply.")] = 10,
) -> None:
    """Send a command to a running daemon and print its reply."""
    reply = _stop_locally(config, channel) if command == "stop" else None
    reply = reply or _send_through_broker(config, channel, command, pairs or [], timeout)
    print(reply.to_json().decode())
    if not reply.ok:
        raise RunError(f"{command} was refused: {reply.error}")


def _stop_locally(config: Path, channel: str) -> "Reply | None":
    from bms_daemon.mqtt.payloads import Reply
    from bms_daemon.rig.config.salvage import salvage_config
    from bms_daemon.rig.stopping import stop_through_daemon

    warnings = stop_through_daemon(salvage_config(config), "stop", channel)
    return Reply(id=None, ok=warnings[channel] is None, error=warnings[channel]) if warnings else None


def _send_through_broker(config: Path, channel: str, command: str, pairs: list[str], timeout_s: float) -> "Reply":
    import asyncio

    from bms_daemon.mqtt.commands import parse_command
    from bms_daemon.mqtt.request import parse_pairs, request
    from bms_daemon.rig.config import load_config

    rig = load_config(config)
    require_channel(rig, channel)
    fields = parse_pairs(pairs) | {"command": command}
    parse_command({"id": "unsent"} | fields)
    return asyncio.run(request(rig.mqtt.connector(), rig.rig, channel, fields, timeout_s))
