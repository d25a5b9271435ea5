"""`bms-daemon send`."""

from contextlib import suppress
from typing import Annotated

import typer

from bms_daemon.cli.rig_arguments import ConfigPath
from bms_drivers import InputError


def send(
    config: ConfigPath,
    channel: Annotated[str, typer.Argument(metavar="CHANNEL")],
    command: Annotated[
        str,
        typer.Argument(
            metavar="COMMAND",
            help="set_current, stop, start_procedure, queue_procedure, clear_queue, pause, resume, skip, goto, reset, "
            "set_soc, new_cell, begin_test, end_test, note, set_cell_id",
        ),
    ],
    pairs: Annotated[
        list[str] | None,
        typer.Argument(metavar="[KEY=VALUE...]", help='Such as current_a=1.5, procedure=hppc or steps="Rest for 1 h".'),
    ] = None,
    timeout: Annotated[float, typer.Option(metavar="S", min=0.1, max=3600, help="Wait this long for the reply.")] = 10,
) -> None:
    """Send a command to a running daemon and print its reply."""
    from bms_daemon.api.sending import RefusedError, Sender
    from bms_daemon.mqtt.request import parse_pairs

    fields = {}
    with suppress(*([InputError] if command == "stop" else [])):  # no slip may hold up a stop
        fields = parse_pairs(pairs or [])
    try:
        print(Sender(config).send(channel, command, fields, timeout).to_json().decode())
    except RefusedError as refusal:
        print(refusal.reply.to_json().decode())
        raise
