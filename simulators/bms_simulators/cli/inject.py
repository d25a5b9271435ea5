"""`bms-sim inject`."""

from typing import Annotated

import typer

from bms_daemon.cli.broker_address import PLAIN_PORT
from bms_daemon.core.errors import RunError
from bms_simulators.cli.options import check_name, named_broker

TIMEOUT_S = 10.0


def inject(
    rig: Annotated[str, typer.Argument(metavar="RIG", callback=check_name)],
    channel: Annotated[str, typer.Argument(metavar="CHANNEL", callback=check_name)],
    kind: Annotated[str, typer.Argument(metavar="KIND", help="A kind of fault, such as open_sense_lead, or clear.")],
    pairs: Annotated[
        list[str] | None, typer.Argument(metavar="[KEY=VALUE...]", help="As in a scenario: cell=3 duration_s=10.")
    ] = None,
    broker: Annotated[str, typer.Option(metavar="HOST:PORT", help="The bench's broker.")] = f"127.0.0.1:{PLAIN_PORT}",
) -> None:
    """Inject a fault into a running demo, run or serve."""
    import asyncio

    from bms_daemon.mqtt.request import parse_pairs, request
    from bms_simulators.scenarios.player import parse_injection

    fields = parse_pairs(pairs or ()) | {"kind": kind}
    parse_injection(fields)
    mqtt = named_broker(broker, None)
    assert mqtt is not None
    reply = asyncio.run(request(mqtt.connector(), rig, channel, fields, TIMEOUT_S, leaf="fault"))
    print(reply.to_json().decode())
    if not reply.ok:
        raise RunError(f"{kind} was refused: {reply.error}")
